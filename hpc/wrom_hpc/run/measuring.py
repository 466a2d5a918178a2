"""Measure the discretisation's error against the PDE, as a stage of a run."""

import warnings
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from wrom.accuracy.estimator import ErrorEstimator
from wrom.accuracy.level import ErrorLevel, Measurement
from wrom.accuracy.probes import probe_points
from wrom.accuracy.reference import estimates_as_given, reference_job
from wrom.base.parallel import on_root
from wrom.errors import InputError, SolveError
from wrom.online.accuracy import far_from_the_pde
from wrom.online.names import FAR
from wrom.solving.assembled import AssembledJob
from wrom_hpc.run.folder import RunFolder
from wrom_hpc.run.groups import RankGroups
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.stored import StoredSolves
from wrom_hpc.run.study import Study
from wrom_hpc.store.snapshots import SnapshotStore
from wrom_hpc.tables import read_record, write_record

_SOLVER_TOLERANCE = 1e-8
#: One rough solve is enough to tell whether a scheme is per cents from the PDE.
_ROUGH = {"discretization.degree": 1, "solver.tolerance": 1e-5, "interpolation.tolerance": 1e-3}


def measure(
    study: Study,
    again: Callable[[AssembledJob], ErrorLevel] | None,
    store: SnapshotStore,
    ranks: RankGroups,
    progress: Progress,
) -> ErrorLevel | None:
    """Return the error, collectively, or None. An adapted study is measured `again` if need be."""
    world, folder, console = ranks.world, progress.folder, progress.console
    if not study.job.tables.accuracy.check:
        return None
    if record := on_root(world, lambda: read_record(folder.accuracy, _identity(study))):
        level = ErrorLevel(**record)
    else:
        try:
            with progress.stage("accuracy"):
                if study.scheme.reference:
                    level = _by_reference(study, store)
                else:
                    assembled = AssembledJob.of(study.job, study.solving)
                    level = again(assembled) if again else _by_itself(study, assembled, ranks)
        except SolveError as error:
            console.warn(f"the error against the PDE is unknown: {error}")
            return None
        on_root(world, lambda: store_level(folder, study, level))
    if study.goal is None and level.error["cost"] > FAR:
        console.warn(far_from_the_pde(level.error["cost"]))
    return level


def store_level(folder: RunFolder, study: Study, level: ErrorLevel) -> None:
    write_record(folder.accuracy, _identity(study), asdict(level))


def _identity(study: Study) -> Any:
    described = study.job.tables.model_dump(include={"parameters", "outputs"})
    return [study.fingerprint, described | study.plan.space.digests]


def _by_itself(study: Study, assembled: AssembledJob, ranks: RankGroups) -> ErrorLevel:
    estimator = ErrorEstimator(ranks.world, ranks.group, ranks.memory)
    tolerance = max(_SOLVER_TOLERANCE, study.job.tables.solver.tolerance)
    points, goals = probe_points(study.problem.space), study.goal.of if study.goal else ["cost"]
    found = estimates_as_given(assembled, points, goals, tolerance, estimator)
    return Measurement(found, study.goal).level(study.solving)


def _by_reference(study: Study, store: SnapshotStore) -> ErrorLevel:
    """Compare a reference scheme with the stored solve at the test point nearest the median."""
    problem, space, index_map = study.problem, study.problem.space, study.compressing.index_map
    tests = StoredSolves.among(study, store, study.plan.tests["job"])
    if not tests.keys:
        raise SolveError("no test point was solved")
    median = space.median
    nearest = np.linalg.norm((tests.points - median) / (space.high - space.low), axis=1).argmin()
    [point] = points = tests.points[[nearest]]
    quantities = StoredSolves.among(study, store, points).quantities(1)
    values = {name: each.item() for name, each in quantities.items()}
    with warnings.catch_warnings(action="ignore"):  # The run has given its own warnings.
        try:
            comm = index_map.comm
            reference, _ = reference_job(study.job, study.scheme, comm, _ROUGH).covering(point)
        except InputError as error:  # Every rank gets the same error from reading a job.
            raise SolveError(str(error)) from None
        found = reference.solve(point).values
    errors = {k: abs(each - found[k]) / max(abs(found[k]), 1e-300) for k, each in values.items()}
    vertices = len(problem.mesh.points)
    return ErrorLevel(vertices, index_map.size, problem.time.steps, 1, errors, {}, {}, 1.0)
