"""A run leads from a job to tested reduced models and a report."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any

from wrom.base.arguments import as_amount, as_count, as_flag, as_overrides, as_path, wrong_argument
from wrom.base.memory import memory_per_rank
from wrom.base.parallel import on_root
from wrom.base.stack import MPI, Comm, petsc_options
from wrom.fem.scheme import Scheme
from wrom.job.file import Job, load_job
from wrom.mesh.mesh import Mesh
from wrom.online.file import read_model
from wrom.reading.mesh import mesh_of
from wrom_hpc.console import Console
from wrom_hpc.report.answer import answer_of
from wrom_hpc.run.adapting import adapt_study, adapter_for, tighten
from wrom_hpc.run.audit import OutdatedSolvesError, check_still_solutions, first_breach
from wrom_hpc.run.claim import announce, as_first_claimed, claim, claim_derived, introduce
from wrom_hpc.run.earlier import set_aside_outdated
from wrom_hpc.run.folder import RunFolder, default_folder
from wrom_hpc.run.groups import RankGroups, divided, smallest_group
from wrom_hpc.run.growing import grow
from wrom_hpc.run.inputs import with_kept_fields
from wrom_hpc.run.measuring import measure
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.record import RunRecord
from wrom_hpc.run.restarts import until_stable
from wrom_hpc.run.results import write_results
from wrom_hpc.run.sharing import share
from wrom_hpc.run.solving import working
from wrom_hpc.run.stopping import Stopped, StopRequest
from wrom_hpc.run.study import Study, prepare
from wrom_hpc.run.summary import write_summary
from wrom_hpc.run.training import train
from wrom_hpc.store.snapshots import SnapshotStore


def run_job(
    job: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    overrides: Iterable[str] = (),
    *,
    ranks_per_solve: int | None = None,
    max_time: float | None = None,
    memory: float | None = None,
    report: bool = True,
    quiet: bool = False,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """Do what `wrom run` does, collectively over `comm`. Return the summary, or raise `Stopped`.

    `max_time` is in seconds, `memory` in bytes a rank. Solves default to the fewest ranks that fit.
    """
    overrides = as_overrides(overrides)
    if not isinstance(job, Mapping):
        in_folder = RunFolder(as_path("job", job)).job  # a run folder stands for its job
        job = in_folder if in_folder.is_file() else job
    output = None if output is None else as_path("output", output)
    if ranks_per_solve is not None:
        ranks_per_solve = as_count("ranks_per_solve", ranks_per_solve)
    max_time = None if max_time is None else as_amount("max_time", max_time, "seconds", least=0)
    memory = None if memory is None else as_amount("memory", memory, "bytes", least=1)
    report, quiet = as_flag("report", report), as_flag("quiet", quiet)
    world = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(world, MPI.Intracomm) or world == MPI.COMM_NULL:
        raise wrong_argument("comm", "an mpi4py communicator that this rank belongs to", comm)
    console = Console(speaks=world.rank == 0, quiet=quiet)
    watch = StopRequest(max_time, console.start)
    with watch.listening():
        given = load_job(job, overrides)
        folder = RunFolder(output or default_folder(given.path))
        given = with_kept_fields(given, folder)
        progress = Progress(folder, world, console, watch)
        mesh, memory = mesh_of(given, world), memory or memory_per_rank(world)
        if ranks_per_solve is None:
            ranks_per_solve = smallest_group(given, mesh, world.size, memory)
        with (
            petsc_options(given.tables.solver.petsc, override=True),
            divided(world, ranks_per_solve, memory) as ranks,
        ):
            on_root(world, folder.check_is_ours)
            attempt = partial(_attempt, given, mesh, ranks=ranks, progress=progress, report=report)
            return until_stable(attempt, given, mesh, progress)


def _attempt(
    job: Job, mesh: Mesh, scheme: Scheme, *, ranks: RankGroups, progress: Progress, report: bool
) -> dict[str, Any]:
    study = prepare(job, scheme, ranks, mesh)  # all checks come before the folder is touched
    study = as_first_claimed(study, progress)
    with ExitStack() as held:
        claim(study, progress, held)
        introduce(study, progress.console)
        try:
            return _carry_out(study, ranks, progress, report=report)
        except OutdatedSolvesError:
            kept = on_root(ranks.world, lambda: set_aside_outdated(progress.folder))
            progress.console.warn(
                "the stored solves are those of a scheme that has since been corrected for "
                f"this job, so the run starts again; its earlier results are now in {kept}"
            )
            return _carry_out(study, ranks, progress, report=report)


def _carry_out(
    study: Study, ranks: RankGroups, progress: Progress, *, report: bool
) -> dict[str, Any]:
    """Run the stages, and return the summary. A run that is stopped sums up those so far."""
    record = RunRecord(study)
    try:
        for made in _stages(study, ranks, progress, report=report):
            record = made
    except Stopped as stop:
        stop.summary = write_summary("stopped", record, ranks, progress)
        raise
    return write_summary("finished", record, ranks, progress)


def _stages(
    given: Study, ranks: RankGroups, progress: Progress, *, report: bool
) -> Iterator[RunRecord]:
    """Run the stages in their order, and give the record after each."""
    record, study, folder = RunRecord(given), given, progress.folder
    if (level := study.problem.control.shared_level) is not None:
        study, sharing = share(study, level, ranks, progress)
        yield (record := replace(record, sharing=sharing))
    unadapted, reduction = study, None
    while True:
        if unadapted.goal:
            study, adaptation = adapt_study(unadapted, given, folder, ranks, progress)
            yield (record := replace(record, adaptation=adaptation))
        if study is not given:
            claim_derived(given, study, progress)
        steps, tolerance = study.problem.time.steps, study.job.tables.solver.tolerance
        store = SnapshotStore(folder.snapshots, ranks.world, steps, tolerance)
        check_still_solutions(study, store)
        yield (record := replace(record, study=study, store=store, stored_before=frozenset(store)))
        announce(study, store, ranks, progress)
        progress.end_setup()
        with working(study, store, ranks, progress) as worker:
            yield (record := replace(record, failures=MappingProxyType(worker.failures)))
            worker.solve_missing(study.plan)
            for rule in study.plan.growing:
                growth, reduction = grow(record, rule, worker.solve_missing, store, progress)
                study = replace(study, plan=study.plan.including(growth))
                yield (record := replace(record, study=study))
        noisy = any(each.limit == "solver.tolerance" for each in study.plan.grown.values())
        if not (noisy and tighten(unadapted, study, record.adaptation, progress)):
            break
    progress.stop_if_asked()
    if breach := first_breach(study, store):
        progress.console.warn(breach)
    again = None
    if study.goal and record.adaptation.seeded:  # outputs may have changed since it was adapted
        again = partial(adapter_for(study.goal, given, ranks).measured, state=record.adaptation)
    error_level = measure(study, again, store, ranks, progress)
    yield (record := replace(record, level=error_level))

    for training in study.plan.training:
        progress.stop_if_asked()
        result = train(record, training, reduction, store, progress)
        yield (record := replace(record, results=(*record.results, result)))
    del reduction  # the report needs the memory
    on_root(ranks.world, lambda: write_results(folder.path, record.results))
    if optimum := record.sharing:
        best = min(record.results, key=lambda each: each.quantity_errors["cost"])
        model, error = folder.model(best.rule), best.quantity_errors["cost"]
        fresh, overfitted = on_root(ranks.world, lambda: optimum.checked(read_model(model), error))
        yield (record := replace(record, fresh=fresh))
        if overfitted:
            progress.console.warn(overfitted)
    for remark in (*record.missed_chances(), *record.shortfalls()):
        progress.console.warn(remark)

    if not report:  # Only the first rank need then read the model.
        alone = partial(answer_of, record, progress, with_spread=False)
        yield replace(record, answer=on_root(ranks.world, lambda: alone().described))
        return
    progress.stop_if_asked()
    with progress.stage("report"):
        from wrom_hpc.report.page import write_report  # Matplotlib loads slowly

        answer = answer_of(record, progress, with_spread=True)
        write_report(record, answer, store, ranks, progress)
    yield replace(record, answer=answer.described)
