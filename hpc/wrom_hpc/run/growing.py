"""Grow a rule's training set in rounds: to the job's tolerance, or greedily to its samples."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from wrom.base.arrays import FIELDS
from wrom.base.parallel import on_root
from wrom.errors import InputError, WromError
from wrom.online.system import TruncatedSystem
from wrom.reduction.truncation import TruncationCriterion
from wrom.sampling import greedy
from wrom.sampling.rules import GREEDY, TrainingSet, training_set
from wrom_hpc.run.compressing import Reduction, reduction_of
from wrom_hpc.run.plan import Plan, TrainingGrowth
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.stored import StoredSolves
from wrom_hpc.run.study import Study
from wrom_hpc.store.snapshots import SnapshotStore
from wrom_hpc.tables import read_record, write_record

_FIRST_ROUND = 8
_GROWTH = 1.4  # the factor by which each round multiplies the samples
_MOST_STEERING_MODES = 120


def grow(
    study: Study,
    rule: str,
    allowed: float | None,
    solve: Callable[[Plan], None],
    store: SnapshotStore,
    progress: Progress,
) -> tuple[TrainingGrowth, Reduction | None]:
    """Grow the set collectively; return the last reduction too, if the run needs no other.

    `solve` solves what a plan lacks, and `allowed` is the modes' share of the error.
    """
    world, plan, seed = progress.world, study.plan, study.job.tables.training.seed
    path, identity = progress.folder.result(f"{rule}.growth"), _identity(study, allowed)
    growth = _usable(rule, plan, min(_FIRST_ROUND, plan.most_samples), seed)
    if record := on_root(world, lambda: read_record(path, identity)):
        growth = TrainingGrowth.from_record(rule, record)
    enough = last = None
    while True:
        solve(plan.including(growth))
        progress.stop_if_asked()
        if growth.done:
            return growth, last
        if allowed is not None and enough is None:
            with progress.stage("test", rule):
                enough = _criterion(study, store, allowed)
        growth, last = _next(study, growth, enough, store, progress)
        on_root(world, partial(write_record, path, identity, growth.record()))


def _next(
    study: Study,
    growth: TrainingGrowth,
    enough: TruncationCriterion | None,
    store: SnapshotStore,
    progress: Progress,
) -> tuple[TrainingGrowth, Reduction | None]:
    plan, training = study.plan, growth.training
    rule, seed = training.rule, study.job.tables.training.seed
    at_cap = growth.asked >= plan.most_samples
    if enough is None and at_cap:
        return replace(growth, done=True), None
    reduction = _model(study, training, enough is not None, store, progress)
    [system] = reduction.systems
    if enough is not None:
        with progress.stage("test", rule):
            modes, error = on_root(progress.world, lambda: enough.least_modes(system))
        met = error <= enough.allowed
        levels, count = len(system.sizes), int(np.count_nonzero(training.weights))
        verdict = f"{modes} modes suffice" if met else f"their {levels} modes are too few"
        progress.console.say(f"{rule}: {count} snapshots; {verdict}")
        # Once they are twice as many as its modes, more snapshots no longer change a POD.
        if met or at_cap or count >= max(2 * levels, 3 * _FIRST_ROUND):
            cause = "training.samples" if at_cap else _what_cuts_modes(study, levels)
            limit = None if met else cause
            growth = replace(growth, done=True, modes=modes, error=error, limit=limit)
            models = len(plan.training) * len(plan.methods) * len(plan.spaces)
            return growth, reduction if modes == levels and models == 1 else None
    asked = min(ceil(_GROWTH * growth.asked), plan.most_samples)
    if rule != GREEDY:
        return _usable(rule, plan, asked, seed), None
    with progress.stage("test", rule):
        more, residuals = asked - growth.asked, TruncatedSystem(system, len(system.sizes)).residuals
        extend = partial(greedy.extended, training, more, plan.space, seed, residuals)
        grown = on_root(progress.world, extend)
    return TrainingGrowth(grown, asked), None


def _usable(rule: str, plan: Plan, asked: int, seed: int) -> TrainingGrowth:
    """Return the rule's training set, enlarged if the density vanishes at all its nodes."""
    while True:
        try:
            return TrainingGrowth(training_set(rule, plan.space, asked, seed), asked)
        except InputError:
            if asked >= plan.most_samples:
                raise
            asked = min(ceil(_GROWTH * asked), plan.most_samples)


def _model(
    study: Study, training: TrainingSet, as_asked: bool, store: SnapshotStore, progress: Progress
) -> Reduction:
    """Build the job's default model, or else a compact one with all modes to steer growth."""
    plan = study.plan
    solved = StoredSolves.among(study, store, training.points, training.weights != 0)
    if not solved.keys:
        raise WromError(f"{training.rule}: no model can be built, as all its solves failed")
    truncations = plan.truncations
    if not as_asked:
        truncations = {
            f: replace(truncations[f], modes=_MOST_STEERING_MODES, tolerance=None) for f in FIELDS
        }
    variant = (plan.methods[:1], plan.spaces[:1]) if as_asked else (["offline-online"], ["compact"])
    return reduction_of(study, training, solved, truncations, *variant, progress)


def _criterion(study: Study, store: SnapshotStore, allowed: float) -> TruncationCriterion:
    tests = StoredSolves.among(study, store, study.plan.tests["job"])
    if not tests.keys or study.goal is None:
        raise WromError("no model can be tested, as all test solves failed")
    values = tests.quantities(study.forecast.test_block)
    return TruncationCriterion(study.plan.space, tests.points, values, study.goal.of, allowed)


def _what_cuts_modes(study: Study, levels: int) -> str:
    if levels >= max(each.modes for each in study.plan.truncations.values()):
        return "reduction.modes"
    by_energy = study.job.tables.reduction.tolerance is not None
    return "reduction.tolerance" if by_energy else study.plan.floor


def _identity(study: Study, allowed: float | None) -> Any:
    tables = study.job.tables
    names = {"parameters", "reduction", "stabilization", "outputs", "test"}
    described = tables.model_dump(include=names)
    sizes = [tables.training.seed, study.plan.most_samples, tables.solver.tolerance, allowed]
    return [study.fingerprint, described, sizes, study.plan.tests["job"].tolist()]
