"""Adapt the mesh and the time steps to the job's tolerance, level by level."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

from wrom.accuracy.adaptation import TIGHTEST, Adaptation, Adapter
from wrom.accuracy.estimator import ErrorEstimator
from wrom.accuracy.goal import AccuracyGoal
from wrom.accuracy.level import ErrorLevel
from wrom.accuracy.probes import ROUND, LawProbes
from wrom.base.files import write_atomically
from wrom.base.hosts import made_once
from wrom.base.parallel import on_root
from wrom.errors import InputError
from wrom.job.file import Job
from wrom.kkt.footprint import SolveSize
from wrom.mesh.files import read_mesh
from wrom.mesh.formats.gmsh_text import as_stored, gmsh_text
from wrom.mesh.mesh import Mesh
from wrom.mesh.true_shape import TrueShape
from wrom.online.names import families_of
from wrom.reading.series import is_of_fields
from wrom.solving.assembled import AssembledJob
from wrom_hpc.console import percent_text
from wrom_hpc.run.claim import before_deriving
from wrom_hpc.run.folder import RunFolder
from wrom_hpc.run.forecast import run_bytes
from wrom_hpc.run.groups import RankGroups, at_most
from wrom_hpc.run.measuring import store_level
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.study import Study, prepare
from wrom_hpc.tables import read_record, write_record

_TIGHTER = 1e-3


def adapter_for(goal: AccuracyGoal, posed: Study, ranks: RankGroups, per_solve: int = 0) -> Adapter:
    """Return the adapter of a run, for the curves of its study as the job has `posed` it.

    The run's own solves will have `per_solve` ranks, if they have fewer than the probes.
    """

    def later(mesh: Mesh, size: SolveSize) -> float:
        return run_bytes(mesh, replace(size, ranks=per_solve or size.ranks), ranks.world.size)

    estimator = ErrorEstimator(ranks.world, ranks.group, ranks.memory, later)
    return Adapter(goal, LawProbes.of(posed.problem), estimator, TrueShape(posed.problem.curves))


def adapt_study(
    given: Study, posed: Study, folder: RunFolder, ranks: RankGroups, progress: Progress
) -> tuple[Study, Adaptation]:
    """Adapt a study that has a goal, collectively, from the last level that the folder holds."""
    world, goal = ranks.world, cast(AccuracyGoal, given.goal)
    state, mesh, time = made_once(
        world,
        lambda: (
            _stored(folder, given)
            or (Adaptation(), as_stored(given.problem.mesh_with_fields()), {})
        ),
    )
    job, solving = given.job.with_keys(time), None
    if not state.done:
        before_deriving(progress)
        with at_most(ROUND, ranks) as probing:  # more groups than probes would stand idle
            start = AssembledJob(job, probing.group.comm, given.scheme, mesh)
            levels = adapter_for(goal, posed, probing, ranks.per_solve).levels(start, state)
            while not state.done:
                progress.stop_if_asked()
                with progress.stage("accuracy"):
                    assembled, state = next(levels)
                    mesh, job = assembled.problem.mesh_with_fields(), assembled.job
                    on_root(world, partial(_store, folder, given, state, mesh, job))
                progress.advanced = True
                for level in state.levels[-1:]:
                    progress.console.say(_describe(level, goal))
            solving = assembled.discretization if state.levels and probing is ranks else None
            del assembled, levels, start
        if state.levels:
            on_root(world, lambda: store_level(folder, given, state.levels[-1]))
    # Empirical quadrature picks its points discretely, so a loose solver's noise would change them
    # from one run to the next. Newton's last digits are cheap.
    system = given.solving.system
    if not (job.tables.solver.states("tolerance") or system.nonaffine or system.is_transposed):
        job = job.with_keys(
            {"solver.tolerance": state.solver_tolerance(job.tables.accuracy.fineness)}
        )
    study = prepare(job, given.scheme, ranks, mesh, solving)
    study = replace(study, fingerprint=given.fingerprint)
    on_root(world, lambda: _publish(folder, study, mesh))
    return study, state


def tighten(given: Study, study: Study, state: Adaptation, progress: Progress) -> bool:
    """Note in the folder that the solver is to be tighter, if wrom has chosen its tolerance."""
    if given.job.tables.solver.states("tolerance") or study.job.tables.solver.tolerance <= TIGHTEST:
        return False
    state = replace(state, tightened=state.tightened * _TIGHTER)
    mesh = study.problem.mesh_with_fields()
    on_root(progress.world, lambda: _store(progress.folder, given, state, mesh, study.job))
    progress.console.say("the solver's noise limits the modes, so the solves are made more closely")
    return True


def _describe(level: ErrorLevel, goal: AccuracyGoal) -> str:
    steps = f" and {level.steps} steps" * bool(level.from_steps["cost"])
    worst = {k: max(level.error[each] for each in own) for k, own in families_of(goal.of).items()}
    errors = ", ".join(f"{name} {percent_text(error)}" for name, error in worst.items())
    return f"accuracy: with {level.nodes:,} nodes{steps} the error is about: {errors}"


def _mesh_path(folder: RunFolder, state: Adaptation) -> Path:
    """Name each level's mesh apart, so that a kill between two writes leaves a matching pair."""
    return folder.levels.with_name(f"mesh-{len(state.levels)}.msh")


def _store(folder: RunFolder, given: Study, state: Adaptation, mesh: Mesh, job: Job) -> None:
    path = _mesh_path(folder, state)
    write_atomically(path, gmsh_text(mesh))
    record = {**asdict(state), "time": job.document.get("time"), "mesh": mesh.digest()}
    write_record(folder.levels, given.fingerprint, record)
    for earlier in set(path.parent.glob("mesh-*.msh")) - {path}:
        earlier.unlink()


def _stored(folder: RunFolder, given: Study) -> tuple[Adaptation, Mesh, dict[str, Any]] | None:
    """Return the record, its mesh, and the job's keys for its steps."""
    record: Any = read_record(folder.levels, given.fingerprint)
    if record is None:
        return None
    if "steps" in record:  # format 2 has only divided all steps alike
        record["time"] = given.job.with_steps(record.pop("steps")).document.get("time")
    time, digest = {"time": record.pop("time")}, record.pop("mesh")
    levels = tuple(ErrorLevel(**each) for each in record["levels"])
    state = Adaptation(**record | {"levels": levels, "missed": tuple(record.get("missed", ()))})
    try:
        mesh = read_mesh(_mesh_path(folder, state))
    except InputError:
        return None
    return (state, mesh, time) if mesh.digest() == digest else None


def keys_for_mesh(file: str) -> dict[str, Any]:
    """Return the keys that move a job to a stored mesh, and leave its axis and periodic sides."""
    return {**dict.fromkeys(("mesh.box", "mesh.cells", "mesh.tags")), "mesh.file": file}


def _publish(folder: RunFolder, study: Study, mesh: Mesh) -> None:
    """Write the adapted mesh, and a job on it that states the problem of the stored solves."""
    write_atomically(folder.path / "mesh.msh", gmsh_text(mesh))
    fixed = {
        **keys_for_mesh("mesh.msh"),
        **{
            f"series.{name}.tolerance": study.job.tables.tolerance_of(study.job.tables.series[name])
            for name in study.job.tables.series
            if is_of_fields(study.job, study.job.tables.series[name])
        },
        "accuracy": None,
        "curve": None,
        "discretization.scheme": study.scheme.name,
    }
    write_atomically(folder.path / "adapted.toml", study.job.as_toml(fixed, folder.path))
