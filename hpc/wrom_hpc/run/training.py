"""Turn one sampling rule's snapshots into its stored and tested reduced model."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

import wrom
from wrom.base.arrays import FIELDS
from wrom.base.parallel import on_root
from wrom.errors import InputError, WromError
from wrom.fem.discretization import Discretization
from wrom.online.accuracy import Accuracy
from wrom.online.file import read_model, write_model
from wrom.online.model import TrainedModel
from wrom.online.newton import newton_advice
from wrom.reduction.breaches import breaches
from wrom.reduction.spaces import Bases
from wrom.sampling.rules import TrainingSet
from wrom_hpc.control_limits import stored_limits
from wrom_hpc.run.compressing import Reduction, reduction_of
from wrom_hpc.run.flow import reducible
from wrom_hpc.run.folder import RunFolder
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.record import RunRecord
from wrom_hpc.run.results import RuleResult
from wrom_hpc.run.stored import StoredSolves
from wrom_hpc.run.study import Study
from wrom_hpc.run.testing import ModelTest
from wrom_hpc.store.bases import StoredBases, clear_bases, write_index, write_part
from wrom_hpc.store.snapshots import SnapshotStore

_MISSED = 2  # A quadrature whose error passes this multiple of its tolerance gets a warning.
_ABOVE = {
    "solver.tolerance": "above the solver's tolerance",
    "reduction.quadrature": "that matter beside reduction.quadrature",
}


def train(
    record: RunRecord,
    training: TrainingSet,
    reduction: Reduction | None,
    store: SnapshotStore,
    progress: Progress,
) -> RuleResult:
    """Build the rule's model collectively, unless the folder already holds this very one.

    `reduction` is the rule's, if its growth has made it already.
    """
    study = record.study
    accuracy = record.for_models()  # what is known before the model's test, which adds to it
    rule, plan = training.rule, study.plan
    solved = StoredSolves.among(study, store, training.points, training.weights != 0)
    test_sets = plan.test_sets_of(rule)
    tests = {name: StoredSolves.among(study, store, plan.tests[name]) for name in test_sets}
    if not all(each.keys for each in (solved, *tests.values())):
        raise WromError(
            f"{rule}: no model can be built and tested, as all its solves of a set failed"
        )
    identity = _identity(study, training, accuracy, [solved, *tests.values()])
    if result := on_root(progress.world, lambda: _finished(progress.folder, rule, identity)):
        progress.console.say(f"{rule}: the stored model is up to date")
    else:
        outputs = tuple(study.problem.outputs)
        schedule = study.problem.given_schedule
        blank = TrainedModel(rule, plan.space, outputs, [], identity, accuracy, schedule)
        result = _build(record, training, reduction, solved, tests, blank, progress)
    if remark := _shortfall(study, result):
        progress.console.warn(remark)
    for remark in _on_unsolved(result, tests):
        progress.console.warn(remark)
    return result


def _build(
    record: RunRecord,
    training: TrainingSet,
    reduction: Reduction | None,
    solved: StoredSolves,
    tests: dict[str, StoredSolves],
    blank: TrainedModel,
    progress: Progress,
) -> RuleResult:
    """Build, test and store the model, of which `blank` holds all but the reduced systems."""
    study, plan = record.study, record.study.plan
    rule, identity = blank.rule, blank.identity
    world, folder, console = progress.world, progress.folder, progress.console
    variants = (plan.truncations_of(rule), plan.methods, plan.spaces)
    reduction = reduction or reduction_of(record, training, solved, *variants, progress)
    modes, bases, systems = reduction.modes, reduction.bases, reduction.systems
    with progress.stage("pod", rule):
        on_root(world, lambda: folder.result(rule).unlink(missing_ok=True))
        on_root(world, folder.discard_report)
        _store_bases(reducible(record, solved.store, progress), folder.bases(rule), identity, bases)
    counts, misfit = {field: len(modes[field].vectors) for field in FIELDS}, reduction.misfit
    console.say(f"{rule}: POD of {len(solved.keys)} snapshots keeps {_counted(counts)} modes")
    quadrature = {}
    if chosen := systems[0].quadrature:
        quadrature = {"sites": chosen.size, "error": misfit}
        console.say(f"{rule}: {chosen.size} points sum the non-affine terms to {misfit:.1e}")
        if misfit > _MISSED * plan.quadrature:
            console.warn(
                f"{rule}: no points were found for reduction.quadrature = {plan.quadrature:g}; "
                f"the best have an error of {misfit:.1e}"
            )
    with progress.stage("test", rule), solved.store.keeping_open():
        model, settings = replace(blank, systems=systems), study.job.tables.solver
        points = np.vstack([plan.tests["job"], plan.checks_of(rule), plan.far_of(rule)])
        checks = StoredSolves.among(study, solved.store, points)
        far = checks.points[checks.kept >= len(points) - len(plan.far_of(rule))].tolist()
        model = replace(model, accuracy=replace(model.accuracy, far=far))
        exam = ModelTest(model, bases, tests, checks, study.forecast.test_block, settings)
        result = RuleResult(
            rule=rule,
            identity=identity,
            snapshots=len(solved.keys),
            modes=counts,
            spectrum={field: each.singular_values.tolist() for field, each in modes.items()},
            errors=exam.errors,
            speedups=exam.speedups,
            tested=tests["job"].points.tolist(),
            test_errors=exam.test_errors,
            test_estimates=exam.test_estimates,
            quantity_errors=exam.quantity_errors,
            quadrature=quadrature,
            used=exam.used,
            typical=exam.typical,
            unsolved=exam.unsolved,
            breaches=_breaches(reducible(record, solved.store, progress), exam.calibrated, bases),
        )
        tested = replace(exam.calibrated, accuracy=replace(record.accuracy_of(result), far=far))
        on_root(world, lambda: write_model(tested, folder.model(rule)))
        on_root(world, lambda: result.save(folder.result(rule)))
    progress.advanced = True
    console.say(f"{rule}: model projected and tested on {len(tests['job'].keys)} points")
    return result


def _breaches(on: Discretization, model: TrainedModel, bases: Bases) -> list[dict[str, Any]]:
    limits, solver = on.functionals.excess, model.truncated()
    if not limits or len(on.problem.hard_limits) == len(on.problem.limits):
        return []
    return breaches(solver, limits, bases.vectors[solver.system.bases["state"]])


def _shortfall(study: Study, result: RuleResult) -> str | None:
    wanted = {field: each.modes for field, each in study.plan.truncations.items()}
    if study.goal or study.job.tables.reduction.tolerance is not None or result.modes == wanted:
        return None
    if study.problem.control.has_few_modes and result.modes["state"] == wanted["state"]:
        return None  # such a control has few modes by its nature
    kind = "of positive energy" if result.rule.endswith("-signed") else _ABOVE[study.plan.floor]
    kind = "" if min(result.modes.values()) == result.snapshots else f" {kind}"
    return (
        f"{result.rule}: the {result.snapshots} snapshots hold only {_counted(result.modes)} modes"
        f"{kind}, fewer than the {_counted(wanted)} asked for; going on with those"
    )


def _on_unsolved(result: RuleResult, tests: dict[str, StoredSolves]) -> Iterator[str]:
    counts = Counter((k["method"], k["spaces"], k["test_set"]) for k in result.unsolved)
    for (method, spaces, name), count in counts.items():
        tried = len(tests[name].keys)
        yield (
            f"{result.rule}: the reduced Newton method ({method}, {spaces}) fails at {count} of "
            f"{tried} test points{', which its errors leave out' * (count < tried)}; the model "
            f"answers NaN at such points. {newton_advice(spaces).capitalize()}"
        )


def _counted(counts: dict[str, int]) -> str:
    if len(set(counts.values())) == 1:
        return str(counts["state"])
    return " / ".join(f"{count} {field}" for field, count in counts.items())


def _identity(
    study: Study, training: TrainingSet, accuracy: Accuracy, solved: list[StoredSolves]
) -> str:
    """Return a hash of all that the rule's model and results depend on."""
    tables = study.job.tables
    solves = [[(key, each.store.record(key).solve) for key in each.keys] for each in solved]
    weights = [f"{weight:.10e}" for weight in training.pod_weights]
    described = [
        wrom.__version__,
        study.fingerprint,
        study.problem.time.rule.name,
        tables.model_dump(include={"parameters", "reduction", "stabilization", "outputs"}),
        tables.solver.tolerance,
        solves,
        weights,
        asdict(accuracy),
        [each.modes for each in study.plan.truncations_of(training.rule).values()],
    ]
    described += [tables.flow.tolerance] if tables.flow else []
    described += study.plan.space.digests.items()
    return sha256(json.dumps(described).encode()).hexdigest()


def _finished(folder: RunFolder, rule: str, identity: str) -> RuleResult | None:
    result = RuleResult.load(folder.result(rule))
    if result is None or result.identity != identity:
        return None
    try:
        StoredBases.open(folder.bases(rule), identity)
        return result if read_model(folder.model(rule)).identity == identity else None
    except InputError:
        return None


def _store_bases(discretization: Discretization, folder: Path, identity: str, bases: Bases) -> None:
    problem = discretization.problem
    index_map = discretization.index_map
    lifting = discretization.lifting
    on_root(index_map.comm, lambda: clear_bases(folder))
    vectors = {**bases.vectors, "lifting": lifting.stacked(len(index_map.owned))[:, :, None]}
    limits, limit_vectors = stored_limits(discretization)
    vectors |= limit_vectors
    unfolded = discretization.unfolded
    vectors, size = {name: unfolded(each) for name, each in vectors.items()}, len(unfolded.nodes)
    entries = index_map.comm.allgather(write_part(folder, unfolded.owned, size, vectors))
    placement = problem.placement
    shared = {
        "points": problem.mesh.points,
        "cells": problem.mesh.cells,
        "input_vertices": problem.mesh.input_vertices,
        "map_of_vertex": placement.map_of_vertex,
        "times": problem.time.instants,
        "lifting_profiles": discretization.separation.profiles(lifting.thetas),
    }
    shapes = {name: (len(each), size, each.shape[2]) for name, each in vectors.items()}
    notes = {
        "identity": identity,
        "maps": asdict(placement.maps),
        "degree": index_map.dofmap.degree,
        "start": problem.time.start,
        "time_rule": problem.time.rule.name,
        **limits,
    }
    parts = {name: part for entry in entries for name, part in entry.items()}

    def write() -> None:
        controlled = problem.controlled(index_map.dofmap).astype(np.int64)
        controlled = controlled[index_map.dofmap.with_parents(unfolded.nodes.parents)]
        write_index(folder, parts, shared | {"controlled": controlled}, shapes, notes)

    on_root(index_map.comm, write)
