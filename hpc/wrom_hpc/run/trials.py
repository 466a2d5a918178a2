"""Solve at full order under chosen controls, spread over the groups and kept in a store."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from hashlib import sha256
from itertools import chain
from pathlib import Path

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import from_each_rank
from wrom.errors import SolveError
from wrom.kkt.solver import KKTSolver, Solution
from wrom.operators.nonaffine import StateAdjoint
from wrom.quantities.excess import Excess
from wrom.shared.forward import ForwardProblem
from wrom.shared.search import Trials
from wrom_hpc.run.groups import RankGroups, freed_together
from wrom_hpc.run.stopping import Stopped
from wrom_hpc.run.study import Study
from wrom_hpc.store.snapshots import SnapshotStore

_TOLERANCE = 1e-9  # the solver's tightest tolerance
_PIECES = 5  # duals of one solve's limits, which bind at many instants


class ControlTrials:
    """`ControlTrials` solves under trial controls, collectively. `forward` spans all ranks."""

    def __init__(
        self, study: Study, ranks: RankGroups, folder: Path, identity: str, held: ExitStack
    ) -> None:
        problem, scheme, self._ranks, self._identity = study.problem, study.scheme, ranks, identity
        self.forward = self._own = ForwardProblem(problem, scheme, ranks.world)
        if ranks.group.count > 1:
            self._own = ForwardProblem(problem, scheme, ranks.group.comm)
        self._store = SnapshotStore(folder, ranks.world, problem.time.steps, _TOLERANCE)
        held.enter_context(closing(self._store))
        settings = study.job.tables.solver.model_copy(update={"tolerance": _TOLERANCE})
        own = self._own.with_adjoint
        solver = KKTSolver(own.system, settings, memory=ranks.memory, unstabilized=own.unstabilized)
        self._solver = held.enter_context(solver)

    def solve(self, points: Floats, control: Floats) -> Trials:
        """Return states and adjoints on the world's index map. A failure reaches all ranks.

        Under hard limits, the duals' states and then their adjoints follow the points' adjoints.
        """
        group, world, store = self._ranks.group, self._ranks.world, self._store
        name = self._identity.encode() + control.tobytes()
        keys = world.bcast([sha256(name + each.tobytes()).hexdigest()[:24] for each in points])
        excess, pieces = self._own.idle.functionals.excess, 0
        if self._own.problem.hard_limits:
            pieces = _PIECES if self._own.is_linear else 1
        duals = [[f"{key[:-2]}l{k}" for k in range(pieces)] for key in keys]
        distinct = {key: k for k, key in enumerate(keys)}.values()  # a point may come twice
        missing = [k for k in distinct if any(key not in store for key in (keys[k], *duals[k]))]

        def solve(k: int) -> None:
            solution = self._solver.solve(points[k], forcing=self._own.load(points[k], control))
            store.write(keys[k], points[k], solution, self._own.index_map, group.index)
            if not (excess and pieces):
                return
            about = solution.state, 0 * solution.state
            found = Excess(excess).pieces(points[k], solution.state, pieces)
            for key, weights in zip(duals[k], found, strict=True):
                dual = self._dual(points[k], about, weights)
                store.write(key, points[k], dual, self._own.index_map, group.index)

        by_groups(solve, missing, self._ranks)
        store.share()
        rows = self.forward.index_map.owned
        stored = [(keys, "adjoint"), *(([*chain(*duals)], each) for each in ("state", "adjoint"))]
        others = np.concatenate([store.read(*each, rows) for each in stored if each[0]])
        return Trials(store.read(keys, "state", rows), others)

    def _dual(self, point: Floats, about: StateAdjoint, weights: Floats) -> Solution:
        """Return the adjoint of some weights on the state, and the state of its control.

        The optimum is a sum of such controls, so a basis without their states finds it slowly.
        """
        own, solve = self._own, partial(self._solver.solve_linearized, point, about)
        dual = solve(own.idle.at_free_nodes((0 * weights, weights)), _TOLERANCE)
        load = own.load(point, own.steepest(point, dual.adjoint))
        return replace(dual, state=solve((load, 0 * load), _TOLERANCE).state)


@contextmanager
def trying(study: Study, ranks: RankGroups, folder: Path, identity: str) -> Iterator[ControlTrials]:
    with freed_together(SolveError, Stopped) as held:
        yield ControlTrials(study, ranks, folder, identity, held)


def by_groups[T](action: Callable[[int], T], tasks: Sequence[int], ranks: RankGroups) -> list[T]:
    """Share tasks among groups; all ranks get the ordered results or the first `SolveError`."""
    group, found = ranks.group, dict[int, T | SolveError]()
    for task in tasks[group.index :: group.count]:
        try:
            found[task] = action(task)
        except SolveError as error:
            found[task] = error.with_traceback(None)
            break
    for part in from_each_rank(ranks.world, found):
        found |= part
    for task in sorted(found):
        if isinstance(failure := found[task], SolveError):
            raise failure
    return [each for task in tasks if not isinstance(each := found[task], SolveError)]
