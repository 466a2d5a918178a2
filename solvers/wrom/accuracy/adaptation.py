"""The mesh and the steps are refined until their error meets its share of the tolerance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from wrom.accuracy.estimator import ErrorEstimator, ErrorLevel
from wrom.accuracy.goal import MESH_SHARE, STEPS_SHARE, AccuracyGoal
from wrom.base import limits
from wrom.base.arrays import Floats, Mask
from wrom.fem.refinement import refine
from wrom.mesh.dofmap import DofMap
from wrom.mesh.mesh import Mesh
from wrom.problem.time import TimeGrid
from wrom.solving.assembled import AssembledJob

PROBES = 8
_FEW_PROBES, _FAR = 4, 3.0  # enough to steer by, while the error is this many times its share
_MOST_LEVELS = 30
_FIRST_BALANCE = 1e-3
_SOLVER_SHARE = 0.03  # of the tolerance, for what the solver leaves

#: This takes a count and a level's number to the parameter points to measure at.
type Probes = Callable[[int, int], Floats]


@dataclass(frozen=True)
class Adaptation:
    """An adaptation records the levels measured so far. Once it is `done`, the last is in use."""

    levels: tuple[ErrorLevel, ...] = ()
    done: bool = False
    limit: str | None = None  # what kept the error from its share

    def solver_tolerance(self, goal: AccuracyGoal) -> float:
        """Return the solver's tolerance: a digit looser while measuring, or more if far off."""
        aim, balance = goal.tolerance, _FIRST_BALANCE
        for last in self.levels[-1:]:
            balance = last.balance
            if not self.done:
                aim = min(10 * aim * max(1, _excess(last, goal) / 3), max(aim, 0.1))
        return max(1e-12, float(f"{_SOLVER_SHARE * aim * balance:.0e}"))


def adapt(
    assembled: AssembledJob,
    state: Adaptation,
    goal: AccuracyGoal,
    probes: Probes,
    estimator: ErrorEstimator,
) -> Iterator[tuple[AssembledJob, Adaptation]]:
    """Measure and refine, and give after each level the job and the record to resume from.

    The call is collective, and `assembled` is the group's. Each level has fresh parameter points,
    so the last one's error is that of points which the mesh was not made for.
    """
    degree, time = assembled.scheme.degree, assembled.problem.time
    if not state.done and not estimator.fits(assembled.problem.mesh, degree, time):
        yield assembled, replace(state, done=True, limit="the memory")
        return
    while not state.done:
        few = bool(state.levels) and _excess(state.levels[-1], goal) > _FAR
        points = probes(_FEW_PROBES if few else PROBES, len(state.levels))
        level, shares = estimator.measure(assembled, points, goal.of, state.solver_tolerance(goal))
        state = replace(state, levels=(*state.levels, level))
        if _excess(level, goal) <= 1:
            state = replace(state, done=not few or len(points) < _FEW_PROBES)
        elif len(state.levels) >= _MOST_LEVELS:
            state = replace(state, done=True, limit=f"the limit of {_MOST_LEVELS} refinements")
        else:
            for mesh, steps in _refinements(assembled, state, goal, shares):
                time = assembled.problem.time.with_steps(steps)
                if not (limit := _limit(mesh, time, degree, goal, estimator)):
                    assembled = assembled.with_steps(steps, mesh)
                    break
            state = replace(state, done=bool(limit), limit=limit)
        yield assembled, state


def _excess(level: ErrorLevel, goal: AccuracyGoal) -> float:
    return max(level.error[name] for name in goal.of) / goal.discretization_share


def _refinements(
    assembled: AssembledJob, state: Adaptation, goal: AccuracyGoal, shares: Floats
) -> Iterator[tuple[Mesh, int]]:
    """Give the next mesh and number of steps, then smaller moves in case that one is too large."""
    problem, level, unit = assembled.problem, state.levels[-1], state.levels[0].steps
    from_mesh = max(level.from_mesh[name] for name in goal.of)
    from_steps = max(level.from_steps[name] for name in goal.of)
    mesh_goal = max(MESH_SHARE * goal.tolerance, goal.discretization_share - from_steps)
    steps_goal = max(STEPS_SHARE * goal.tolerance, goal.discretization_share - from_mesh)
    steps = level.steps
    # Space comes first, while steps are few and cheap.
    if from_steps > steps_goal and from_steps > from_mesh / 2:
        factor = min(3, np.sqrt(from_steps / (0.9 * steps_goal)))  # the rule has order 2
        steps = unit * ceil(steps * factor / unit)  # every instant of the job's stays one
    if from_mesh <= mesh_goal or from_steps > 2 * from_mesh:
        for fewer in dict.fromkeys([max(steps, level.steps + unit), level.steps + unit]):
            yield problem.mesh_with_fields(), fewer
        return
    # Splitting a cell about halves its share.
    fraction = float(np.clip(2.2 * (1 - 0.9 * mesh_goal / from_mesh), 0.2, 0.8))
    for halvings in range(3):
        mesh = refine(problem.mesh_with_fields(), _marked(shares, fraction / 2**halvings))
        yield mesh, level.steps if halvings else steps


def _marked(shares: Floats, fraction: float) -> Mask:
    """Mark the fewest cells that hold this fraction of the sum, and any ties (Dörfler, 1996)."""
    ranked = np.sort(shares)[::-1]
    last = ranked[np.searchsorted(np.cumsum(ranked), fraction * ranked.sum())]
    return np.asarray(shares >= last * (1 - 1e-3))


def _limit(
    mesh: Mesh, time: TimeGrid, degree: int, goal: AccuracyGoal, estimator: ErrorEstimator
) -> str | None:
    if 3 * len(DofMap(mesh.cells, degree)) * time.steps > goal.max_unknowns:
        return "accuracy.max_unknowns"
    if 2 * time.steps > limits.TIME_STEPS:
        return "the limit on time.steps"
    return None if estimator.fits(mesh, degree, time) else "the memory"
