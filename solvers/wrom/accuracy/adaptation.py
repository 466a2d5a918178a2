"""The mesh and the steps are refined until their error meets its share of the tolerance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wrom.accuracy.estimate import Probing
from wrom.accuracy.estimator import ErrorEstimator, Estimates, sound
from wrom.accuracy.goal import DISCRETIZATION_SHARE, AccuracyGoal
from wrom.accuracy.level import PARTS, ErrorLevel, Measurement
from wrom.accuracy.point_estimate import PointEstimate
from wrom.accuracy.probes import Known, Probes
from wrom.accuracy.reference import estimates_as_given
from wrom.accuracy.refining import refinements
from wrom.accuracy.seeding import seeded
from wrom.base import limits
from wrom.base.arrays import Floats
from wrom.base.parallel import on_root
from wrom.errors import SolveError
from wrom.kkt.footprint import TYPICAL_TERMS, count_terms
from wrom.mesh.dofmap import DofMap
from wrom.mesh.mesh import Mesh
from wrom.mesh.true_shape import TrueShape
from wrom.problem.time import TimeGrid
from wrom.solving.assembled import AssembledJob

_MOST_LEVELS = 30
_SPARE_TERMS = 4  # affine terms that the next mesh may add, as its τ has other model cells
_FIRST_BALANCE = 1e-3  # times the tolerance
_SOLVER_SHARE = 0.03  # of the tolerance, for what the solver leaves
TIGHTEST = 1e-12
_NONLINEAR = 1e-9  # the loosest tolerance for Newton's method, whose residual says less


@dataclass(frozen=True)
class Adaptation:
    """An adaptation records the levels measured so far. Once it is `done`, the last is in use."""

    levels: tuple[ErrorLevel, ...] = ()
    done: bool = False
    limit: str | None = None  # what kept the error from its share
    seeded: bool = False
    missed: tuple[str, ...] = ()  # the data and places whose edges the mesh does not follow
    tightened: float = 1.0  # the factor by which the modes have needed a tighter solver

    def solver_tolerance(self, fineness: float) -> float:
        """Return the solver's tolerance. While measuring, the balance asks for a digit less."""
        balance = _FIRST_BALANCE * fineness
        for last in self.levels[-1:]:
            balance = last.balance * (1 if last.measures else fineness) * (1 if self.done else 10)
            balance = min(balance, 1 / (max(k.sensitivity for k in self.levels[-2:]) or 1e-300))
        return max(TIGHTEST, float(f"{_SOLVER_SHARE * balance * self.tightened:.0e}"))

    def used(self, goal: AccuracyGoal) -> dict[str, float]:
        """Return the share of each goal's tolerance that is used, or nothing if that is unknown."""
        return self.levels[-1].used(goal) if self.levels and not self.missed else {}

    @property
    def cause(self) -> str | None:
        """Say what limits the mesh and the steps, if anything does."""
        if self.missed:
            return f"the edges of {' and '.join(self.missed)} are too thin or intricate to follow"
        return self.limit and f"{self.limit} limits the mesh and the steps"


@dataclass(frozen=True)
class Adapter:
    """An adapter measures and refines, collectively. Its jobs are those of the rank's group."""

    goal: AccuracyGoal
    probes: Probes
    estimator: ErrorEstimator
    shape: TrueShape

    def levels(
        self, assembled: AssembledJob, state: Adaptation
    ) -> Iterator[tuple[AssembledJob, Adaptation]]:
        """Give after each level the job and the record to resume from.

        Each level has fresh probes, so the last one's error is that of points which the mesh was
        not made for.
        """
        if not state.seeded:
            assembled, state = self._seeded(assembled, state)
            if state.done:
                yield assembled, state
        while not state.done:
            assembled, state = self._next(assembled, state)
            yield assembled, state

    def measured(self, assembled: AssembledJob, state: Adaptation) -> ErrorLevel:
        """Measure the last level anew, at its own probes if it has kept them."""
        last, probing = state.levels[-1], self._probing(assembled, state)
        points = np.array(last.probes[: last.points]) if last.probes else self.probes.seeds[::5]
        found = Measurement(sound(self.estimator.estimates(assembled, probing, points)), self.goal)
        return found.level(assembled.discretization, self._beyond(probing))

    def _seeded(self, given: AssembledJob, state: Adaptation) -> tuple[AssembledJob, Adaptation]:
        world = self.estimator.world
        for each in seeded(given, self.probes.seeds, self.goal.of, self.shape, world):
            problem = each.assembled.problem
            sizes = (problem.mesh, problem.time, given.scheme.degree)
            if not (limit := on_root(world, partial(self._limit, *sizes))):
                return each.assembled, replace(state, seeded=True, missed=tuple(each.missed))
        state = replace(state, done=True, limit=limit, levels=())
        if limit != "the memory":  # the mesh stays as it is, but its error can be told
            points = self.probes.next_round(0, self.probes.seeds[:0], None)
            found = estimates_as_given(given, points, self.goal.of, _NONLINEAR, self.estimator)
            state = replace(
                state, levels=(Measurement(found, self.goal).level(given.discretization),)
            )
        return given, state

    def _next(self, assembled: AssembledJob, state: Adaptation) -> tuple[AssembledJob, Adaptation]:
        probing, fineness = self._probing(assembled, state), assembled.job.tables.accuracy.fineness
        found = self._measure(probing, state)
        level = found.level(assembled.discretization)
        state = replace(state, levels=(*state.levels, level))
        if state.solver_tolerance(fineness) < probing.tolerance / 15:
            return assembled, state  # the solver's noise may be in this level
        limit = None
        if found.used(*PARTS).max() > DISCRETIZATION_SHARE:
            limit = "the number of refinements" if len(state.levels) >= _MOST_LEVELS else None
            limit = limit or ("rounding" if found.rounding() > 0.9 * DISCRETIZATION_SHARE else None)
            if not limit:
                finer, limit = self._refined(assembled, found)
                if finer:
                    return finer, state
        level = found.level(assembled.discretization, self._beyond(probing))
        return assembled, replace(state, levels=(*state.levels[:-1], level), done=True, limit=limit)

    def _refined(
        self, assembled: AssembledJob, found: Measurement
    ) -> tuple[AssembledJob | None, str]:
        """Return the job on the next level, or else what limits it. The first rank refines."""
        world, limits_met = self.estimator.world, ["the rounding of the coordinates"]
        terms = _SPARE_TERMS + count_terms(assembled.discretization.system)

        def first_that_fits() -> AssembledJob | None:
            for mesh, edges in refinements(assembled.problem, found, self.shape):
                time = assembled.problem.time
                time = time if time.is_steady else replace(time, knots=tuple(edges), substeps=1)
                if not (limit := self._limit(mesh, time, assembled.scheme.degree, terms)):
                    return assembled.alone().on(mesh, edges)
                limits_met.append(limit)
            return None

        return assembled.derived(world, first_that_fits), world.bcast(limits_met[-1])

    def _probing(self, assembled: AssembledJob, state: Adaptation) -> Probing:
        tolerance = state.solver_tolerance(assembled.job.tables.accuracy.fineness)
        control = assembled.problem.control
        if assembled.problem.is_nonlinear or control.limits or control.has_discrete_adjoint:
            tolerance = min(tolerance, _NONLINEAR)
        return Probing(assembled, self.goal.of, tolerance, self.shape)

    def _measure(self, probing: Probing, state: Adaptation) -> Measurement:
        """Probe in rounds, until one finds too large an error or there are enough."""
        known: Known | None = None
        for last in (each for each in state.levels[-1:] if each.probes):
            shares = np.array([last.at_probes[name] for name in self.goal.of])
            known = np.array(last.probes), shares.max(axis=0)
        taken, results = self.probes.seeds[:0], list[PointEstimate | SolveError]()
        while len(points := self.probes.next_round(len(state.levels), taken, known)):
            taken = np.vstack([taken, points])
            results += self.estimator.estimates(probing.assembled, probing, points)
            found = Measurement(sound(results), self.goal)
            if (used := found.used(*PARTS).max(axis=0)).max() > DISCRETIZATION_SHARE:
                break
            known = np.array([each.point for each in found.found]), used
        return found

    def _beyond(self, probing: Probing) -> list[PointEstimate]:
        points: Floats = self.probes.beyond()
        results: Estimates = []
        # Before a shared control is found, its mesh serves no model that could be asked there.
        if len(points) and probing.assembled.problem.control.shared_level is None:
            results = self.estimator.estimates(probing.assembled, probing, points)
        return [each for each in results if isinstance(each, PointEstimate)]

    def _limit(
        self, mesh: Mesh, time: TimeGrid, degree: int, terms: int = TYPICAL_TERMS
    ) -> str | None:
        if not self.estimator.fits(mesh, degree, time, terms):
            return "the memory"
        if 3 * len(DofMap(mesh.cells, degree)) * time.steps > self.goal.max_unknowns:
            return "accuracy.max_unknowns"
        return "the limit on time.steps" if 2 * time.steps > limits.TIME_STEPS else None
