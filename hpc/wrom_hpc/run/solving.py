"""Run the full-order solves: each group takes points from a queue and stores its solutions."""

import gc
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats, bisection_order
from wrom.base.parallel import anywhere, on_root, total
from wrom.errors import SolveError
from wrom.kkt.solver import KKTSolver
from wrom.kkt.stability import UnstableError
from wrom.operators.system import OptimalitySystem
from wrom_hpc.run.claim import write_plan
from wrom_hpc.run.groups import RankGroups, freed_together, team_of
from wrom_hpc.run.plan import Plan
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.queue import Queue
from wrom_hpc.run.stopping import Stopped
from wrom_hpc.run.study import Study
from wrom_hpc.store.snapshots import SnapshotStore

_TRIES = 3

type Failure = dict[str, Any]  # an entry of the summary's `failed_solves`


@contextmanager
def working(
    study: Study, store: SnapshotStore, ranks: RankGroups, progress: Progress
) -> Iterator["Worker"]:
    """Yield a `Worker`, collectively. Its solver keeps what it learns from round to round."""
    with freed_together(UnstableError, Stopped) as held:
        held.enter_context(closing(store))
        yield Worker(study, store, ranks, progress, held)


class Worker:
    """A `Worker` does one rank's part of its group's solves, and lists their `failures`."""

    def __init__(
        self,
        study: Study,
        store: SnapshotStore,
        ranks: RankGroups,
        progress: Progress,
        held: ExitStack,
    ) -> None:
        self._study, self._store, self._ranks, self._progress = study, store, ranks, progress
        self._held, self._rounds = held, 0
        self.failures: dict[str, Failure] = {}

    def solve_missing(self, plan: Plan) -> None:
        """Solve the plan's points that the store lacks, collectively, until asked to stop.

        Raise `UnstableError` if the run is to start again with a gentler scheme.
        """
        progress, world, plan = self._progress, self._ranks.world, plan.settled()
        tolerance = self._study.job.tables.solver.tolerance
        on_root(world, lambda: write_plan(progress.folder, plan, tolerance))
        stages = {
            stage: {
                k: p for k, p in points.items() if k not in self._store and k not in self.failures
            }
            for stage, points in plan.solves().items()
        }
        missing = {key: point for points in stages.values() for key, point in points.items()}
        if not missing or progress.stop_reason():
            return
        clear_queue = partial(shutil.rmtree, progress.folder.queue, ignore_errors=True)
        on_root(world, clear_queue)
        shares = world.bcast(_shares(missing, self._study.solving.system, self._ranks.group.count))
        for stage, points in stages.items():
            if points:
                with progress.stage(stage):
                    failures = self._solve_all(stage, points, shares)
                for error in filter(self._calls_for_restart, failures.values()):
                    raise error
                self._take_stock(stage, points, failures)
            if progress.stop_reason():
                break
        on_root(world, clear_queue)

    @cached_property
    def _solver(self) -> KKTSolver:
        study, ranks, system = self._study, self._ranks, self._study.solving.system
        self._held.callback(self._forget_solver)
        solver = KKTSolver(
            system,
            study.job.tables.solver,
            memory=ranks.memory,
            announce=self._progress.console.voice(ranks.group.comm.rank == 0).warn,
            remembered=study.forecast.remembered,
            team=self._held.enter_context(team_of(ranks.world, ranks.group)),
            unstabilized=study.solving.unstabilized,
        )
        return self._held.enter_context(solver)

    def _forget_solver(self) -> None:
        """Free the solver's arrays for the later stages. Its parts refer to each other."""
        vars(self).pop("_solver", None)
        gc.collect()

    def _calls_for_restart(self, error: SolveError) -> bool:
        return isinstance(error, UnstableError) and self._study.scheme.with_half_delta() is not None

    def _solve_all(
        self, stage: str, points: dict[str, Floats], shares: list[list[str]]
    ) -> dict[str, SolveError]:
        """Solve until each point is stored or has failed, even if the queue's files are lost."""
        failures: dict[str, SolveError] = {}
        left = points
        for _ in range(_TRIES):
            own = [[key for key in share if key in left] for share in shares]
            failures |= self._solve_stage(stage, left, own)
            left = {k: p for k, p in left.items() if k not in self._store and k not in failures}
            asked = anywhere(self._ranks.world, self._progress.watch.reason is not None)
            if not left or asked or any(map(self._calls_for_restart, failures.values())):
                return failures
        where = self._study.problem.space.describe
        cause = "was never handed out: is another run using the folder?"
        lost = {k: SolveError(f"the solve at {where(p)} {cause}") for k, p in left.items()}
        return failures | lost

    def _solve_stage(
        self, stage: str, points: dict[str, Floats], shares: list[list[str]]
    ) -> dict[str, SolveError]:
        """Work through one queue, and return the failures of all groups by key."""
        group, progress, solver = self._ranks.group, self._progress, self._solver
        self._rounds += 1
        # Each queue has its own name, as a network file system may still show earlier claims.
        name = f"{self._store.attempt}-{self._rounds}"
        queue = Queue(progress.folder.queue / name, shares, group.index)
        tasks, leads = iter(queue), group.comm.rank == 0
        failures: dict[str, SolveError] = {}
        with progress.console.progress(_label(stage), len(points)) as show:
            while key := group.comm.bcast(next(tasks, None) if leads else None):
                stop = False
                try:
                    solution = solver.solve(points[key])
                except SolveError as error:
                    failures[key], stop = error.with_traceback(None), self._calls_for_restart(error)
                else:
                    index_map = self._study.solving.index_map
                    self._store.write(key, points[key], solution, index_map, group.index)
                if anywhere(group.comm, stop or progress.watch.reason is not None) and leads:
                    queue.stop()
                if progress.world.rank == 0:
                    show(max(1, queue.claimed() - group.count + 1))
        self._store.share()
        return {key: e for part in progress.world.allgather(failures) for key, e in part.items()}

    def _take_stock(
        self, stage: str, points: dict[str, Floats], failures: dict[str, SolveError]
    ) -> None:
        console, names = self._progress.console, self._study.problem.space.names
        self._progress.advanced = True
        for error in list(failures.values())[:1]:
            others = len(failures) - 1
            more = f", as are {others} more that summary.json lists" * bool(others)
            console.warn(f"{error}; it is left out{more}")
        if any(isinstance(error, UnstableError) for error in failures.values()):
            console.warn("a run with another delta needs a folder of its own: choose one with -o")
        solved = sum(key in self._store for key in points)
        console.say(f"{_label(stage)}: {solved} of {len(points)} solved")
        for key, error in failures.items():
            parameters = dict(zip(names, points[key].tolist(), strict=True))
            self.failures[key] = {"parameters": parameters, "cause": str(error)}


def _label(stage: str) -> str:
    return stage.replace("_", " ")


def _shares(points: dict[str, Floats], system: OptimalitySystem, groups: int) -> list[list[str]]:
    """Give each group a compact part of the parameter space, which makes its warm starts good."""
    keys, table = list(points), np.array(list(points.values()))
    ranks = table.argsort(axis=0).argsort(axis=0)
    order = bisection_order(ranks * _influence(table, system), np.arange(len(keys)), leaf=1)
    shares = np.array_split(order, groups)
    # Factors are reused from one neighbour to the next; guesses learn faster from scattered points.
    return [
        [keys[k] for k in (each if system.time.steps == 1 else np.sort(each))] for each in shares
    ]


def _influence(points: Floats, system: OptimalitySystem) -> Floats:
    """Estimate how much each parameter, between its quartiles, changes the matrix and load."""
    low, middle, high = np.quantile(points, [0.25, 0.5, 0.75], axis=0)
    moved = np.eye(len(middle), dtype=bool)
    probes = np.vstack([np.where(moved, low, middle), np.where(moved, high, middle), middle])
    last_step = {name: values[-1] for name, values in system.time.symbols.items()}
    probes = np.column_stack([probes, np.tile([*last_step.values()], (len(probes), 1))])
    influence = np.full(len(middle), 1e-12)
    for terms in (system.state_operator, system.state_load, system.adjoint_load):
        squares = total(system.index_map.comm, np.array([array @ array for _, array in terms]))
        thetas = Tape.record(terms.thetas, [*system.space.names, *last_step]).table(probes)
        weighted = thetas * np.sqrt(squares)
        change = np.linalg.norm(weighted[: len(low)] - weighted[len(low) : -1], axis=1)
        influence += np.nan_to_num(change / (np.linalg.norm(weighted[-1]) or 1))
    return influence
