"""A solve's error against the PDE is estimated by solves of a higher degree and of more steps."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from wrom.accuracy.data import missed_in_space, missed_in_time
from wrom.accuracy.duals import dual_loads
from wrom.accuracy.layers import skipped_layers
from wrom.accuracy.transfer import interpolation
from wrom.base.arrays import Floats
from wrom.base.parallel import anywhere, concatenated
from wrom.errors import SolveError
from wrom.fem.discretization import Discretization
from wrom.job import schema
from wrom.kkt.footprint import INEXACT
from wrom.kkt.solver import KKTSolver
from wrom.mesh.dofmap import DofMap
from wrom.operators.nonaffine import StateAdjoint
from wrom.problem.time import TimeGrid
from wrom.solving.assembled import AssembledJob
from wrom.solving.single import quantities_of

#: The finer solve has an error too. At a singularity it is about half that of the coarser one.
_UNSEEN = 2.0
_UNSEEN_IN_TIME = 1.5  # 4/3 at order 2; data that jump in time converge more slowly
#: A flow's damping can flatten the state in every degree, and no gap would show it. So the finer
#: solve takes the least of these shares with which it stays bounded.
_DAMPING_SHARES = (0.0, 1 / 3, 1.0)
_DUAL_TOLERANCE, _DEEP = 1e-4, 1e-8


@dataclass
class PointEstimate:
    """An estimate holds the quantities at one parameter point, and their absolute errors."""

    values: dict[str, float]
    balance: float  # as `KKTSolver.balance`
    mesh: dict[str, float] = field(default_factory=dict)
    steps: dict[str, float] = field(default_factory=dict)
    cells: dict[str, Floats] = field(default_factory=dict)  # the goals' `mesh`, cell by cell


def estimate(
    assembled: AssembledJob, points: Floats, goals: Sequence[str], tolerance: float
) -> list[PointEstimate | SolveError]:
    """Estimate the errors at each parameter point, for a scheme with weak Dirichlet data.

    The `goals`' errors are traced to the cells, which guards against cancellation. `tolerance` is
    the solver's. The call is collective over the job's ranks, and holds one discretisation at once.
    """
    low, failures = assembled.discretization, dict[int, SolveError]()
    settings = probe_settings(assembled.job.tables.solver, low.index_map.dimension, tolerance)
    found: dict[int, PointEstimate] = {}
    solutions: dict[int, StateAdjoint] = {}

    @contextmanager
    def noting_failure(k: int) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            failures[k] = error.with_traceback(None)

    with KKTSolver(low.system, settings, unstabilized=low.unstabilized) as solver:
        for k, point in enumerate(points):
            with noting_failure(k):
                solution = solver.solve(point)
                values = quantities_of(low, point, solution)
                found[k] = PointEstimate(values, solver.balance(point, solution))
                state = solution.state + low.lifting_at(point)
                solutions[k] = _whole(low, (state, solution.adjoint))
    left = list(found)
    for share in _DAMPING_SHARES if low.stabilization.is_damped else _DAMPING_SHARES[-1:]:
        rich = _Enriched(low, share)
        with KKTSolver(rich.discretization.system, settings, fallbacks=share == 1) as solver:
            for k in left:
                failures.pop(k, None)
                with noting_failure(k):
                    rich.measure(found[k], solver, points[k], solutions[k], goals)
        del rich, solver
        if not (left := [k for k in left if k in failures]):
            break
    time = low.problem.time
    if not time.is_steady:
        # Stiff modes ring in the last state, whose order is then 1.
        sees_last = any(each.final for each in low.problem.observations)
        unseen = _UNSEEN if sees_last else _UNSEEN_IN_TIME
        finer = assembled.with_steps(2 * time.steps).discretization
        rows = low.index_map.slice
        with KKTSolver(finer.system, settings) as solver:
            for k, each in found.items():
                with noting_failure(k):
                    state, adjoint = (_halved(part[rows], time) for part in solutions[k])
                    start = finer.unknowns_of(points[k], (state, adjoint))
                    better = solver.solve(points[k], start=start)
                    values = quantities_of(finer, points[k], better)
                    missed = missed_in_time(finer.problem, points[k])
                    each.steps = {
                        name: float(np.hypot(gap, missed * each.values[name]))
                        for name, gap in _gaps(each.values, values, unseen).items()
                    }
    return [failures.get(k) or found[k] for k in range(len(points))]


def probe_settings(settings: schema.Solver, dimension: int, tolerance: float) -> schema.Solver:
    """Ask for exact steps or a tight tolerance, so that no rank count changes the marked cells."""
    changes: dict[str, object] = {"tolerance": tolerance, "warm_start": False}
    if settings.blocks == "auto" and dimension == 2:
        changes["blocks"] = "lu"
    elif settings.blocks in ("auto", *INEXACT):
        changes["tolerance"] = min(tolerance, _DEEP)
    return settings.model_copy(update=changes)


class _Enriched:
    """The enriched space has the next degree on the same mesh, for dual-weighted residuals."""

    def __init__(self, low: Discretization, damping: float) -> None:
        self._low, nodes = low, low.index_map.dofmap
        scheme = replace(low.scheme, degree=nodes.degree + 1, damping=damping)
        self.discretization = Discretization(low.problem, scheme, low.index_map.comm, duals=True)
        rich = self.discretization.index_map.dofmap
        self._up, self._down = interpolation(nodes, rich), interpolation(rich, nodes)
        self._misplaced = low.problem.misplaced()
        outputs = low.problem.outputs
        self._misplaced_outputs = {name: each.misplaced() for name, each in outputs.items()}
        self._hats = interpolation(DofMap(nodes.cells, 1), rich)

    def measure(
        self,
        found: PointEstimate,
        solver: KKTSolver,
        point: Floats,
        solution: StateAdjoint,
        goals: Sequence[str],
    ) -> None:
        low, rich, problem = self._low, self.discretization, self._low.problem
        rows = rich.index_map.slice
        raised = ((self._up @ solution[0])[rows], (self._up @ solution[1])[rows])
        start = rich.unknowns_of(point, raised)
        residuals = _whole(rich, solver.residual(point, start))
        better = solver.solve(point, start=start)
        if rich.scheme.damping < 1 and not problem.time.is_steady:
            moved = np.abs(better.state - start[0]).max(initial=0)
            if anywhere(rich.index_map.comm, not moved <= np.ptp(solution[0])):
                raise SolveError("with less damping, errors outgrow the state")
        own, values = (better.state, better.adjoint), quantities_of(rich, point, better)
        # The optimum is the cost's own dual.
        traces = {}
        if problem.control.optimizes:
            optimum = (better.state + rich.lifting_at(point), better.adjoint)
            traced = self._traced(residuals, _whole(rich, optimum))
            traces["cost"] = traced * problem.time.mean_step / 2
        duals = {}
        for name in [each for each in goals if each not in traces]:
            loads = rich.at_free_nodes(dual_loads(rich, name, point, own, values))
            solved = solver.solve_linearized(point, own, loads, _DUAL_TOLERANCE)
            dual = _whole(rich, (solved.state, solved.adjoint))
            traces[name] = self._traced(residuals, dual)
            duals[name] = (self._down @ dual[0], self._down @ dual[1])
        control = np.nan_to_num(low.applied_control(point, solution[1][low.index_map.slice]))
        fields = (solution[0], concatenated(low.index_map.comm, control), solution[1])
        nodes = low.index_map.dofmap
        layers = skipped_layers(problem, nodes, low.free, point, fields, found.values, duals)
        missed = missed_in_space(problem, point, rich.scheme.degree)
        for name, gap in _gaps(found.values, values, _UNSEEN).items():
            relative = missed + self._misplaced + self._misplaced_outputs.get(name, 0)
            unseen = layers[name] + relative * abs(found.values[name])
            traced = traces.get(name, np.zeros(len(unseen)))
            seen = max(gap, traced.sum())
            found.mesh[name] = float(np.hypot(seen, unseen.sum()))
            if name in goals:
                shares = traced * seen**2 / (traced.sum() or 1) + unseen * unseen.sum()
                found.cells[name] = shares / (found.mesh[name] or 1)

    def _traced(self, residuals: StateAdjoint, dual: StateAdjoint) -> Floats:
        """Return by cell the residuals, tested with what the low degree lacks of the dual.

        Each vertex's hat function takes its share first, within which oscillations cancel.
        """
        state, adjoint = (z - self._up @ (self._down @ z) for z in dual)
        by_node = np.vecdot(residuals[0], adjoint) + np.vecdot(residuals[1], state)
        cells = self._low.problem.mesh.cells
        by_vertex = np.abs(by_node @ self._hats) / np.bincount(cells.ravel())
        return np.asarray(by_vertex[cells].sum(axis=1))


def _halved(stages: Floats, time: TimeGrid) -> Floats:
    """Interpolate the stages to the middles of each step's halves, with their neighbours' slope."""
    slopes = np.gradient(stages, time.times, axis=1) if time.steps > 1 else 0 * stages
    slopes *= time.lengths
    halves = np.stack([stages - slopes / 4, stages + slopes / 4], axis=2)
    return halves.reshape(len(stages), 2 * stages.shape[1])


def _whole(discretization: Discretization, fields: StateAdjoint) -> StateAdjoint:
    """Gather all ranks' rows on every rank, which takes little memory beside the factors."""
    state, adjoint = (concatenated(discretization.index_map.comm, each) for each in fields)
    return state, adjoint


def _gaps(
    values: Mapping[str, float], better: Mapping[str, float], factor: float
) -> dict[str, float]:
    return {name: factor * abs(better[name] - value) for name, value in values.items()}
