"""A study claims its run folder, and says what is about to happen. Most calls are collective."""

import shutil
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from wrom.base.files import write_atomically
from wrom.base.parallel import on_root
from wrom.errors import InputError
from wrom.job.file import load_job
from wrom.reading.parameters import remarks_on_law
from wrom.solving.advice import warnings_for
from wrom_hpc.console import Console, size_text
from wrom_hpc.run.earlier import bring_back, earlier_run, set_aside, set_aside_solves
from wrom_hpc.run.fingerprint import (
    Fingerprint,
    adapted_entry,
    as_given,
    derived_keys,
    differences,
    without_sampling,
)
from wrom_hpc.run.folder import RunFolder
from wrom_hpc.run.groups import RankGroups
from wrom_hpc.run.inputs import keep_mesh
from wrom_hpc.run.plan import Plan
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.results import write_samples
from wrom_hpc.run.study import Study
from wrom_hpc.store.snapshots import SnapshotStore
from wrom_hpc.tables import read_record, to_json, write_record


def as_first_claimed(study: Study, progress: Progress) -> Study:
    """Return the study under the fingerprint by which its folder knows the same job.

    Release 0.2 left out a shared control's training keys where they state the usual defaults.
    """
    folder = progress.folder

    def known() -> Fingerprint:
        stored = as_given((folder.manifest() or {}).get("problem", {}))
        omitted = study.fingerprint.keys() - stored.keys()
        rest = {key: value for key, value in study.fingerprint.items() if key not in omitted}
        if omitted and omitted <= {"training.rule", "training.samples"} and rest == stored:
            with suppress(InputError):
                if load_job(folder.job).document.get("training") == study.job.document["training"]:
                    return rest
        return study.fingerprint

    return replace(study, fingerprint=on_root(progress.world, known))


def claim(study: Study, progress: Progress, held: ExitStack) -> None:
    """Lock the folder for as long as `held` is open, and make it that of the study's job."""
    folder, console = progress.folder, progress.console
    rules = [each.rule for each in study.plan.training]
    if kept := on_root(progress.world, lambda: _claim(folder, study, held)):
        console.say(
            "other samples or laws give another shared control; the one so far is now in "
            f"{kept}, with its solves and models"
        )
    for name in on_root(progress.world, lambda: folder.set_aside_models(rules)):
        console.say(f"the job no longer lists the rule of {name}: it is now in models/earlier/")


def _claim(folder: RunFolder, study: Study, held: ExitStack) -> Path | None:
    """Claim the folder, and return where any results of another shared control were moved."""
    held.enter_context(folder.lock())
    text = study.job.as_toml(folder=folder.path).encode()
    is_same_job = folder.job.is_file() and folder.job.read_bytes() == text
    if folder.lost_its_manifest() and folder.has_solves() and not is_same_job:
        raise InputError(
            f"{folder.path}: its run.json is damaged, so only its own job is known to fit its "
            f"solves; run {folder.job} once, or choose another folder with -o"
        )
    moved_to = _make_room_for_control(folder, study) if study.job.tables.control.shared else None
    earlier = earlier_run(folder, study.fingerprint)
    known = (earlier.manifest() or {}).get("problem") or folder.stored_fingerprint() or {}
    _register(folder, study, {k: known[k] for k in derived_keys(study.fingerprint) if k in known})
    # What an earlier attempt concluded must not pass for this one's.
    for name in ("summary.json", "errors.csv", "speedups.csv", "spectrum.csv"):
        (folder.path / name).unlink(missing_ok=True)
    if not is_same_job:
        folder.discard_report()
    keep_mesh(study.job, folder)
    write_atomically(folder.job, text)
    for path in (folder.plan, folder.path / "samples.csv"):
        path.unlink(missing_ok=True)
    bring_back(folder, earlier)
    return moved_to


def _make_room_for_control(folder: RunFolder, study: Study) -> Path | None:
    """Set aside the results of a job that differs from this one only in its samples or laws."""
    stored = (folder.manifest() or {}).get("problem", study.fingerprint)
    problem = without_sampling(stored)
    if problem != without_sampling(study.fingerprint):
        return None
    # Release 0.2 tied the mesh of the search to the training keys, on which it does not depend.
    levels = RunFolder(folder.sharing).levels
    if as_given(stored) != problem and (record := read_record(levels, as_given(stored))):
        write_record(levels, problem, record)
    return set_aside(folder, stored) if as_given(stored) != study.fingerprint else None


def before_deriving(progress: Progress) -> None:
    """Set aside solves of an unknown mesh or control, before a stage derives either anew.

    A manifest that was written again after damage does not name the solves' mesh or control.
    The stages' own records vouch for those, but only if they are complete and so stay as they are.
    """
    folder = progress.folder

    def set_aside_unknown_solves() -> Path | None:
        stored = folder.stored_fingerprint() or {}
        is_complete = all(key in stored for key in derived_keys(stored))
        return None if is_complete else set_aside_solves(folder)

    if kept := on_root(progress.world, set_aside_unknown_solves):
        progress.console.warn(
            "nothing is left that says which mesh or control the stored solves belong to, so "
            f"they are made again; the old ones are now in {kept}"
        )


def claim_derived(given: Study, derived: Study, progress: Progress) -> None:
    """Enter in the manifest the mesh and the control that the stages have found."""
    more = derived.fingerprint | (adapted_entry(derived.problem) if given.goal else {})
    on_root(progress.world, lambda: _register(progress.folder, given, more))


def _register(folder: RunFolder, study: Study, more: Fingerprint) -> None:
    """Write the manifest, unless the folder's solves belong to another problem."""
    fingerprint, delta = study.fingerprint | more, study.scheme.delta
    if stored := folder.stored_fingerprint():
        # `before_deriving` has made sure that entries which the manifest lost are the same still.
        lost = {key: more[key] for key in derived_keys(stored) if key in more}
        if changes := differences(lost | stored, fingerprint):
            raise InputError(
                f"{folder.path}: its solves belong to another problem: {'; '.join(changes[:5])}. "
                f"{_remark_on_table(study, changes)}Choose another folder with -o"
            )
    # The folder's own job states the lowered δ, and running that must not erase the mark.
    marked = (folder.manifest() or {}).get("lowered_delta") == delta
    folder.write_manifest(fingerprint, delta if study.lowered or marked else None)


def _remark_on_table(study: Study, changes: list[str]) -> str:
    """Name the law's table if it gives any of the changed entries, which the job does not show."""
    tables = study.job.tables
    if not (table := study.problem.space.table_law):
        return ""
    unstated = (k for k, each in tables.parameters.items() if k in table.names and not each.range)
    keys = (f"law.{'+'.join(table.names)} ", *(f"parameters.{k}.range[" for k in unstated))
    if not any(each.startswith(keys) for each in changes):
        return ""
    return (
        f"The table {tables.law.samples} (law.samples) gives the law of {', '.join(table.names)}, "
        "and any of their ranges that the job leaves out. "
    )


def write_plan(folder: RunFolder, plan: Plan, tolerance: float) -> None:
    """Write the samples and the solves wanted at the solver's `tolerance`, on this rank alone."""
    write_samples(folder.path, plan.space.names, plan.training)
    wanted = {stage: list(points) for stage, points in plan.solves().items()}
    write_atomically(folder.plan, to_json({"tolerance": tolerance, **wanted}))


def introduce(study: Study, console: Console) -> None:
    """Print the scheme, the approximations and any warnings. The call is collective."""
    goal = f", to a tolerance of {study.goal}" if study.goal else ""
    console.say(f"solving with {study.scheme.summary}{goal}")
    on_law = remarks_on_law(study.job.tables, study.problem.space)
    for remark in (*on_law, *study.problem.approximations):
        console.say(str(remark))
    world = study.compressing.index_map.comm
    advice = on_root(world, lambda: warnings_for(study.problem, study.scheme))
    for remark in (*advice, *study.plan.remarks):
        console.warn(remark)


def announce(study: Study, store: SnapshotStore, ranks: RankGroups, progress: Progress) -> None:
    console, path, needs = progress.console, progress.folder.path, study.forecast
    plan = study.plan.settled()
    reused = sum(key in store for key in plan.points())
    solves = f"{plan.count} solves ({reused} stored)"
    if plan.growing:
        others = len(list(store)) - reused
        solves += " and more in rounds" + f" ({others} stored)" * bool(others)
    console.say(
        f"{study.job.path.name}: {study.solving.unknowns:,} unknowns, {solves}, "
        f"{ranks.world.size} rank(s) in {ranks.group.count} group(s), into {path}"
    )
    if store.damaged:
        console.warn(f"{store.damaged} stored record(s) are damaged, and so not used")
    if needs.memory > ranks.memory:
        console.warn(
            f"each rank needs about {size_text(needs.memory)} and has "
            f"{size_text(ranks.memory)}; more ranks, or --ranks-per-solve, would spread it"
        )
    free = on_root(ranks.world, lambda: shutil.disk_usage(path).free)
    if not reused and needs.disk > free:
        needed = size_text(needs.disk)
        console.warn(f"the run needs about {needed} of disk, and {size_text(free)} are free")
