"""A solve's error against the PDE is estimated by solves of a higher degree and of more steps.

Both must see whatever is thin, which `seeding` has seen to. On a curved domain, a third solve moves
the walls toward their true places.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wrom.accuracy.enriched import Enriched
from wrom.accuracy.hard_limits import Replayed, replaying
from wrom.accuracy.magnitudes import magnitudes
from wrom.accuracy.point_estimate import PointEstimate, Probe
from wrom.base.arrays import Floats
from wrom.base.hosts import made_once
from wrom.errors import InputError, SolveError
from wrom.fem.discretization import Discretization
from wrom.job import schema
from wrom.kkt.footprint import INEXACT
from wrom.kkt.solver import KKTSolver
from wrom.mesh.true_shape import TrueShape
from wrom.online.names import EXCESS, norm_of
from wrom.problem.time import TimeGrid
from wrom.solving.assembled import AssembledJob
from wrom.solving.replay import Replay
from wrom.solving.single import quantities_of

#: The finer solve has an error too. At order 2 this factor would be 4/3. Stiff modes ring in the
#: last state, whose order is then 1.
_UNSEEN_IN_TIME, _UNSEEN_AT_THE_END = 1.6, 2.0
_OF_STEPS = 0.04  # the least estimate, over the sum of the steps' indicators, which cannot cancel
_UNSEEN_IN_SHAPE = 2.0
#: A flow's damping can flatten the state in every degree, and no gap would show it. So the finer
#: solve takes the least of these shares with which it stays bounded.
_DAMPING_SHARES = (0.0, 1 / 3, 1.0)
_DEEP, _ROUGH = 1e-8, 30


@dataclass
class Probing:
    """A probing estimates errors on one mesh and time grid, for a scheme with weak Dirichlet data.

    The `goals`' errors are traced to the cells and the steps, which also guards against
    cancellation. `tolerance` is the solver's. Calls are collective over the job's ranks.
    """

    assembled: AssembledJob
    goals: Sequence[str]
    tolerance: float
    shape: TrueShape

    def __call__(self, points: Floats) -> list[PointEstimate | SolveError]:
        low = self.assembled.discretization
        probes, failures = dict[int, Probe](), dict[int, SolveError]()

        @contextmanager
        def noting_failure(k: int) -> Iterator[None]:
            try:
                yield
            except SolveError as error:
                failures[k] = error.with_traceback(None)

        def measure_sound(
            on: Discretization, measure: Callable[[Probe, KKTSolver, Replay | None], None]
        ) -> None:
            with (
                KKTSolver(on.system, self.settings) as solver,
                replaying(on, self.settings) as replay,
            ):
                for k in sorted(probes.keys() - failures.keys()):
                    with noting_failure(k):
                        measure(probes[k], solver, replay)

        with KKTSolver(low.system, self.settings, unstabilized=low.unstabilized) as solver:
            for k, point in enumerate(points):
                with noting_failure(k):
                    probes[k] = self._probe(solver, point)
        left = list(probes)
        for share in _DAMPING_SHARES if low.stabilization.is_damped else _DAMPING_SHARES[-1:]:
            rich = self._enriched(share)
            with (
                KKTSolver(
                    rich.discretization.system, self.settings, fallbacks=share == 1
                ) as solver,
                replaying(rich.discretization, self.settings) as replay,
            ):
                for k in left:
                    failures.pop(k, None)
                    with noting_failure(k):
                        rich.measure(probes[k], solver, self.goals, replay)
            del rich, solver, replay
            if not (left := [k for k in left if k in failures]):
                break
        if not low.problem.time.is_steady:
            measure_sound(self._finer, self._measure_steps)
        if self.shape:
            measure_sound(self._displaced[0], self._measure_shape)
        return [failures.get(k) or probes[k].found for k in range(len(points))]

    @cached_property
    def settings(self) -> schema.Solver:
        tolerance = min(self.tolerance, _DEEP) if self.shape else self.tolerance
        return probe_settings(
            self.assembled.job.tables.solver, self.assembled.problem.mesh.dimension, tolerance
        )

    def _probe(self, solver: KKTSolver, point: Floats) -> Probe:
        low = self.assembled.discretization
        # A residual says little of an error, so two stops on the way show how they go together.
        solution = rough = solver.solve(point, tolerance=_ROUGH * self.settings.tolerance)
        if rough.residual > self.settings.tolerance and not low.system.limits:
            solution = solver.solve(point, start=(rough.state, rough.adjoint))
        unknowns, values = (solution.state, solution.adjoint), quantities_of(low, point, solution)
        sizes = magnitudes(low, point, unknowns, values)
        for name in self.goals:
            norm = norm_of(name, low.problem.outputs)
            values[name], sizes[name] = values[norm], sizes[norm]
        found = PointEstimate(point, values, sizes, solver.balance(point, solution))
        if solution is not rough:
            apart = {
                k: abs(each - values[k]) for k, each in quantities_of(low, point, rough).items()
            }
            found.solver = {
                k: apart[norm_of(k, low.problem.outputs)] / rough.residual for k in values
            }
        return Probe(low, unknowns, found)

    def _enriched(self, damping: float) -> Enriched:
        """Keep the last enriched space, which further probes on this mesh mostly need again."""
        kept: Enriched | None = vars(self).pop("_kept", None)
        if not kept or kept.discretization.scheme.damping != damping:
            del kept
            kept = Enriched(self.assembled.discretization, damping)
        vars(self)["_kept"] = kept
        return kept

    @cached_property
    def _finer(self) -> Discretization:
        return self.assembled.with_steps(2 * self.assembled.problem.time.steps).discretization

    @cached_property
    def _displaced(self) -> tuple[Discretization, float]:
        mesh, comm = self.assembled.problem.mesh_with_fields(), self.assembled.comm

        def displaced(sign: int) -> tuple[Discretization, float]:
            moved, share = made_once(comm, lambda: self.shape.displaced(mesh, sign))
            return self.assembled.on(moved).discretization, share

        try:
            return displaced(1)
        except InputError:  # a point on the wall has left the domain
            return displaced(-1)

    def _measure_steps(self, probe: Probe, solver: KKTSolver, replay: Replay | None) -> None:
        finer, found, problem = self._finer, probe.found, probe.low.problem
        state, adjoint = (_halved(each, problem.time) for each in probe.owned)
        start = finer.unknowns_of(found.point, (state, adjoint))
        better = solver.improve(found.point, start)
        gaps = found.gaps(quantities_of(finer, found.point, better))
        if names := probe.fields_among(self.goals):
            fields = finer.fields(found.point, better.state, better.adjoint)
            apart = {name: fields[name][:, 1::2] - probe.fields[name] for name in names}
            gaps |= probe.field_gaps(probe.low, apart, gaps)
        sees_last = any(each.is_once for each in problem.observations)
        for name, gap in gaps.items():
            output = problem.outputs.get(name)
            is_flux = output and output.kind == "flux"  # its indicators are not in its units
            is_traced = name in found.indicators and not is_flux
            traced = found.indicators[name].steps.sum() if is_traced else 0
            rings = sees_last or is_flux or (output and (output.extreme or output.is_excess))
            unseen = _UNSEEN_AT_THE_END if rings else _UNSEEN_IN_TIME
            found.steps[name] = max(unseen * gap, _OF_STEPS * float(traced))
        if replay:
            replayed = Replayed.of(replay, probe, probe.applied.repeat(2, axis=1), start[0])
            found.steps[EXCESS] = replayed.error(
                _UNSEEN_IN_TIME * replayed.gap, found.steps[EXCESS]
            )

    def _measure_shape(self, probe: Probe, solver: KKTSolver, replay: Replay | None) -> None:
        (moved, share), found = self._displaced, probe.found
        other = solver.improve(found.point, probe.unknowns)
        gaps = found.gaps(quantities_of(moved, found.point, other))
        if names := probe.fields_among(self.goals):
            fields = moved.fields(found.point, other.state, other.adjoint)
            apart = {name: fields[name] - probe.fields[name] for name in names}
            gaps |= probe.field_gaps(probe.low, apart, gaps)
        found.shape = {name: _UNSEEN_IN_SHAPE * gap / share for name, gap in gaps.items()}
        if replay:
            replayed = Replayed.of(replay, probe, probe.applied, probe.unknowns[0])
            bound = _UNSEEN_IN_SHAPE * replayed.gap / share
            found.shape[EXCESS] = replayed.error(bound, found.shape[EXCESS])


def probe_settings(settings: schema.Solver, dimension: int, tolerance: float) -> schema.Solver:
    """Ask for exact steps or a tight tolerance, so that no rank count changes the marked cells."""
    changes: dict[str, object] = {"tolerance": tolerance, "warm_start": False}
    if settings.blocks == "auto" and dimension < 3:
        changes["blocks"] = "lu"
    elif settings.blocks in ("auto", *INEXACT):
        changes["tolerance"] = min(tolerance, _DEEP)
    return settings.model_copy(update=changes)


def _halved(stages: Floats, time: TimeGrid) -> Floats:
    """Interpolate the stages to the middles of each step's halves, with their neighbours' slope."""
    slopes = np.gradient(stages, time.times, axis=1) if time.steps > 1 else 0 * stages
    slopes *= time.lengths
    halves = np.stack([stages - slopes / 4, stages + slopes / 4], axis=2)
    return halves.reshape(len(stages), 2 * stages.shape[1])
