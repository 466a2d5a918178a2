"""Adapt the mesh and the time steps to the job's tolerance, level by level."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from wrom.accuracy.adaptation import Adaptation, adapt
from wrom.accuracy.estimator import ErrorEstimator, ErrorLevel
from wrom.accuracy.goal import AccuracyGoal
from wrom.accuracy.probes import probe_points
from wrom.base.files import write_atomically
from wrom.base.parallel import on_root
from wrom.errors import InputError
from wrom.mesh.files import read_mesh
from wrom.mesh.formats.gmsh_text import as_stored, gmsh_text
from wrom.mesh.mesh import Mesh
from wrom.solving.assembled import AssembledJob
from wrom_hpc.console import percent_text
from wrom_hpc.run.claim import before_deriving
from wrom_hpc.run.folder import RunFolder
from wrom_hpc.run.groups import RankGroups
from wrom_hpc.run.measuring import store_level
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.study import Study, prepare
from wrom_hpc.tables import read_record, write_record


def adapt_study(
    given: Study, goal: AccuracyGoal, folder: RunFolder, ranks: RankGroups, progress: Progress
) -> tuple[Study, Adaptation]:
    """Adapt the study collectively, going on from the last level that the folder holds."""
    world, space = ranks.world, given.problem.space
    state, mesh, steps = on_root(world, lambda: _stored(folder, given)) or (
        Adaptation(), as_stored(given.problem.mesh_with_fields()), given.problem.time.steps,
    )  # fmt: skip
    if not state.done:
        before_deriving(progress)
        start = AssembledJob(given.job.with_steps(steps), ranks.group.comm, given.scheme, mesh)
        estimator = ErrorEstimator(world, ranks.group, ranks.memory)
        levels = adapt(start, state, goal, lambda n, k: probe_points(space, n, k), estimator)
        while not state.done:
            progress.stop_if_asked()
            with progress.stage("accuracy"):
                assembled, state = next(levels)
                mesh, steps = assembled.problem.mesh_with_fields(), assembled.problem.time.steps
                on_root(world, partial(_store, folder, given, state, mesh, steps))
            progress.advanced = True
            for level in state.levels[-1:]:
                progress.console.say(_describe(level, goal))
        del assembled, levels, start
        if state.levels:
            on_root(world, lambda: store_level(folder, given, state.levels[-1]))
    job = given.job.with_steps(steps)
    # Empirical quadrature picks its points discretely, so a loose solver's noise would change them
    # from one run to the next. Newton's last digits are cheap.
    if not job.tables.solver.states("tolerance") and not given.solving.system.nonaffine:
        job = job.with_keys({"solver.tolerance": state.solver_tolerance(goal)})
    study = replace(prepare(job, given.scheme, ranks, mesh), fingerprint=given.fingerprint)
    on_root(world, lambda: _publish(folder, study, mesh))
    return study, state


def _describe(level: ErrorLevel, goal: AccuracyGoal) -> str:
    steps = f" and {level.steps} steps" * bool(level.from_steps["cost"])
    errors = ", ".join(f"{name} {percent_text(level.error[name])}" for name in goal.of)
    return f"accuracy: with {level.nodes:,} nodes{steps} the error is about: {errors}"


def _mesh_path(folder: RunFolder, state: Adaptation) -> Path:
    """Name each level's mesh apart, so that a kill between two writes leaves a matching pair."""
    return folder.levels.with_name(f"mesh-{len(state.levels)}.msh")


def _store(folder: RunFolder, given: Study, state: Adaptation, mesh: Mesh, steps: int) -> None:
    path = _mesh_path(folder, state)
    write_atomically(path, gmsh_text(mesh))
    record = {**asdict(state), "steps": steps, "mesh": mesh.digest()}
    write_record(folder.levels, given.fingerprint, record)
    for earlier in set(path.parent.glob("mesh-*.msh")) - {path}:
        earlier.unlink()


def _stored(folder: RunFolder, given: Study) -> tuple[Adaptation, Mesh, int] | None:
    record: Any = read_record(folder.levels, given.fingerprint)
    if record is None:
        return None
    levels = tuple(ErrorLevel(**each) for each in record["levels"])
    state = Adaptation(levels, record["done"], record["limit"])
    try:
        mesh = read_mesh(_mesh_path(folder, state))
    except InputError:
        return None
    return (state, mesh, record["steps"]) if mesh.digest() == record["mesh"] else None


def _publish(folder: RunFolder, study: Study, mesh: Mesh) -> None:
    """Write the adapted mesh, and a job on it that states the problem of the stored solves."""
    write_atomically(folder.path / "mesh.msh", gmsh_text(mesh))
    fixed = {
        "mesh": {"file": "mesh.msh"},
        "accuracy": None,
        "discretization.scheme": study.scheme.name,
    }
    write_atomically(folder.path / "adapted.toml", study.job.as_toml(fixed, folder.path))
