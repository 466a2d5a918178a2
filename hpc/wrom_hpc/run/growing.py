"""Grow a rule's training set in rounds: to the job's tolerance, or greedily to its samples."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

from wrom.base.arrays import FIELDS
from wrom.base.parallel import on_root
from wrom.errors import InputError, WromError
from wrom.online.names import CONSISTENT
from wrom.online.system import TruncatedSystem
from wrom.sampling import greedy
from wrom.sampling.rules import GREEDY, TrainingSet, training_set
from wrom_hpc.run.compressing import Reduction, reduction_of
from wrom_hpc.run.plan import Plan, TrainingGrowth
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.record import RunRecord
from wrom_hpc.run.rounds import FIRST_ROUND, ToleranceRounds
from wrom_hpc.run.stored import StoredSolves
from wrom_hpc.run.study import Study
from wrom_hpc.store.snapshots import SnapshotStore
from wrom_hpc.tables import read_record, write_record

_GROWTH = 1.4  # the factor by which each round multiplies the samples
_MOST_STEERING_MODES = 120


def grow(
    record: RunRecord,
    rule: str,
    solve: Callable[[Plan], None],
    store: SnapshotStore,
    progress: Progress,
) -> tuple[TrainingGrowth, Reduction | None]:
    """Grow the set collectively; return the last reduction too, if the run needs no other.

    `solve` solves what a plan lacks.
    """
    study, world = record.study, progress.world
    plan, seed = study.plan, study.job.tables.training.seed
    path = progress.folder.result(f"{rule}.growth")
    identity = _identity(study, record.modes_share())
    rounds = ToleranceRounds(record, rule, store, progress) if study.goal else None
    growth = (rounds and rounds.first()) or _usable(
        rule, plan, min(FIRST_ROUND, plan.most_samples), seed
    )
    if stored := on_root(world, lambda: read_record(path, identity)):
        growth = TrainingGrowth.from_record(rule, stored)
    reduction = None
    while True:
        solve(plan.including(growth))
        progress.stop_if_asked()
        if growth.done:
            is_only = len(plan.training) * len(plan.methods) * len(plan.spaces) == 1
            is_final = reduction and is_only and growth.modes == len(reduction.systems[0].sizes)
            return growth, reduction if is_final else None
        if rounds:
            reduction = reduction or _model(record, growth.training, True, store, progress)
            judged, suffices = rounds.judged(growth, reduction)
        else:
            judged, suffices = replace(growth, done=growth.asked >= plan.most_samples), False
        if not (judged.done or suffices):
            asked = min(ceil(_GROWTH * growth.asked), plan.most_samples)
            if rule != GREEDY:
                judged = _usable(rule, plan, asked, seed)
            elif rounds and reduction:
                judged = rounds.extended(growth, reduction, asked)
            else:
                judged = _extended(record, growth, asked, store, progress)
            reduction = None
        growth = judged
        on_root(world, partial(write_record, path, identity, growth.record()))


def _extended(
    record: RunRecord, growth: TrainingGrowth, asked: int, store: SnapshotStore, progress: Progress
) -> TrainingGrowth:
    study, training = record.study, growth.training
    seed = study.job.tables.training.seed
    [system] = _model(record, training, False, store, progress).systems
    with progress.stage("test", training.rule):
        more, residuals = asked - growth.asked, TruncatedSystem(system, len(system.sizes)).residuals
        extend = partial(greedy.extended, training, more, study.plan.space, seed, residuals)
        return TrainingGrowth(on_root(progress.world, extend), asked)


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
    record: RunRecord,
    training: TrainingSet,
    as_asked: bool,
    store: SnapshotStore,
    progress: Progress,
) -> Reduction:
    """Build the job's default model, or else a compact one with all modes to steer growth."""
    study, plan = record.study, record.study.plan
    solved = StoredSolves.among(study, store, training.points, training.weights != 0)
    if not solved.keys:
        raise WromError(f"{training.rule}: no model can be built, as all its solves failed")
    truncations = plan.truncations
    if not as_asked:
        truncations = {
            f: replace(truncations[f], modes=_MOST_STEERING_MODES, tolerance=None) for f in FIELDS
        }
    variant = (plan.methods[:1], plan.spaces[:1]) if as_asked else ([CONSISTENT], ["compact"])
    return reduction_of(record, training, solved, truncations, *variant, progress)


def _identity(study: Study, allowed: float | None) -> Any:
    tables = study.job.tables
    names = {"parameters", "reduction", "stabilization", "outputs", "test"}
    described = tables.model_dump(include=names)
    described |= study.plan.space.digests
    described |= {"flow": tables.flow.tolerance} if tables.flow else {}
    sizes = [tables.training.seed, study.plan.most_samples, tables.solver.tolerance, allowed]
    return [study.fingerprint, described, sizes, study.plan.tests["job"].tolist()]
