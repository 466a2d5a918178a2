"""The run, from a job file to tested models and a report."""

import os
import shutil
import time
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from wrom.errors import InputError, located
from wrom.fem.discretization import Discretization
from wrom.files import write_atomically
from wrom.parallel import on_root
from wrom.pod.slots import check_reducible
from wrom.problem.advice import warnings_for
from wrom.problem.build import build_problem
from wrom.problem.job import Job, load_job
from wrom.resources import memory_per_rank
from wrom.stack import MPI, Comm, petsc_options
from wrom_hpc.console import Console, size_text
from wrom_hpc.run import groups
from wrom_hpc.run.context import Run
from wrom_hpc.run.fingerprint import differences, fingerprint
from wrom_hpc.run.folder import RunFolder, default_folder
from wrom_hpc.run.forecast import forecast
from wrom_hpc.run.plan import Plan, make_plan
from wrom_hpc.run.results import RuleResult, write_results, write_samples
from wrom_hpc.run.solving import solve_missing
from wrom_hpc.run.stopping import Stopped, StopWatch
from wrom_hpc.run.summary import summarize
from wrom_hpc.run.training import shortfall, train
from wrom_hpc.store.snapshots import SnapshotStore
from wrom_hpc.tables import to_json


def run_job(
    job: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    overrides: Iterable[str] = (),
    *,
    ranks_per_solve: int = 1,
    max_time: float | None = None,
    memory: float | None = None,
    report: bool = True,
    quiet: bool = False,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """What `wrom run` does. Returns the summary, or raises `Stopped`. Collective over `comm`.

    `max_time` is in seconds, and `memory` in bytes for each rank.
    """
    world = comm or MPI.COMM_WORLD
    console = Console(speaks=world.rank == 0 and not quiet)
    start = console.start
    watch = StopWatch(max_time, start)
    with watch.listening(), ExitStack() as held:
        in_folder = Path(job) / "job.toml"  # a run folder stands for its job
        loaded = load_job(in_folder if in_folder.is_file() else job, overrides)
        held.enter_context(petsc_options(loaded.tables.solver.petsc, override=True))
        folder = RunFolder(default_folder(loaded.path) if output is None else Path(output))
        run = _set_up(loaded, folder, world, ranks_per_solve, memory, console, watch, held)
        reused = sum(key in run.store for points in run.plan.solves().values() for key in points)
        _announce(run, reused)
        run.seconds["setup"] = time.perf_counter() - start
        results: list[RuleResult] = []

        def finish(state: str) -> dict[str, Any]:
            summary = summarize(run, results, reused, time.perf_counter() - start, state)
            on_root(world, lambda: write_atomically(folder.summary, to_json(summary)))
            run.note_progress(state, "")
            return summary

        try:
            run.stop_if_asked()
            solve_missing(run)
            for training in run.plan.training:
                results.append(train(run, training))
                if remark := shortfall(run, results[-1]):
                    console.warn(remark)
            on_root(world, lambda: write_results(folder.path, results))
            if report:
                run.stop_if_asked()
                with run.stage("report"):
                    from wrom_hpc.report.page import write_report

                    write_report(run, results)
        except Stopped as stop:
            stop.summary = finish("stopped")
            raise
        return finish("finished")


def _set_up(
    job: Job,
    folder: RunFolder,
    world: Comm,
    ranks_per_solve: int,
    memory: float | None,
    console: Console,
    watch: StopWatch,
    held: ExitStack,
) -> Run:
    """Every check on the input comes before the folder is touched."""
    group = groups.split(world, ranks_per_solve)
    if 1 < group.count < world.size:
        held.callback(group.comm.Free)
    on_root(world, folder.check_is_ours)
    problem = build_problem(job)
    plan = make_plan(job, problem)
    with located(job.path):
        compressing = Discretization(problem, world)  # first, so that forms compile once
        check_reducible(compressing.system, compressing.measures)
        solving = compressing if group.count == 1 else Discretization(problem, group.comm)
    allowed = memory or memory_per_rank(world)
    solver = job.tables.solver
    expected = forecast(problem, solving.system, plan, solver, world.size, ranks_per_solve, allowed)
    identity = fingerprint(job, problem)
    on_root(world, lambda: _claim(folder, job, identity, plan, problem.space.names, held))
    rules = [each.rule for each in plan.training]
    for name in on_root(world, lambda: folder.set_aside_models(rules)):
        console.say(f"the job no longer lists the rule of {name}: it is now in models/earlier/")
    store = SnapshotStore(folder.snapshots, world, problem.time.steps, solver.tolerance)
    return Run(
        job, problem, identity, plan, expected, allowed, world, group,
        solving, compressing, folder, store, console, watch,
    )  # fmt: skip


def _claim(
    folder: RunFolder,
    job: Job,
    identity: dict[str, str],
    plan: Plan,
    names: tuple[str, ...],
    held: ExitStack,
) -> None:
    held.enter_context(folder.lock())
    stored = folder.stored_fingerprint()
    if stored and (changes := differences(stored, identity)):
        raise InputError(
            f"{folder.path}: its solves belong to another problem: {'; '.join(changes[:5])}. "
            "Choose another folder with -o"
        )
    folder.write_manifest(identity)
    # What an earlier attempt concluded must not pass for this one's.
    for name in ("summary.json", "report.html", "errors.csv", "speedups.csv", "spectrum.csv"):
        (folder.path / name).unlink(missing_ok=True)
    write_atomically(folder.path / "job.toml", job.as_toml())
    write_samples(folder.path, names, plan.training)
    wanted = {stage: list(points) for stage, points in plan.solves().items()}
    write_atomically(folder.plan, to_json({"tolerance": job.tables.solver.tolerance, **wanted}))


def _announce(run: Run, reused: int) -> None:
    problem, console, group = run.problem, run.console, run.group
    solves = sum(map(len, run.plan.solves().values()))
    console.say(
        f"{run.job.path.name}: {problem.unknowns:,} unknowns, {solves} solves ({reused} stored), "
        f"{run.world.size} rank(s) in {group.count} group(s), into {run.folder.path}"
    )
    for approximation in problem.approximations:
        console.say(str(approximation))
    for remark in (*warnings_for(problem), *run.plan.remarks):
        console.warn(remark)
    if run.store.damaged:
        console.warn(f"{run.store.damaged} stored record(s) are damaged, and so not used")
    if run.forecast.memory > run.memory:
        console.warn(
            f"each rank needs about {size_text(run.forecast.memory)} and has "
            f"{size_text(run.memory)}; more ranks, or --ranks-per-solve, would spread it"
        )
    free = on_root(run.world, lambda: shutil.disk_usage(run.folder.path).free)
    if not reused and run.forecast.disk > free:
        needed = size_text(run.forecast.disk)
        console.warn(f"the run needs about {needed} of disk, and {size_text(free)} are free")
