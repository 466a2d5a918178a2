"""Judge each round of a training set that grows to a tolerance. All calls are collective.

A model that passes its test points is checked by solves where its indicator is largest, which may
be a corner that no draw of the law comes near. If it fails there, those solves become snapshots.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from wrom.accuracy.goal import AccuracyGoal
from wrom.base.arrays import Floats
from wrom.base.parallel import on_root
from wrom.errors import WromError
from wrom.online.names import EXCESS
from wrom.online.system import TruncatedSystem
from wrom.reduction.truncation import TruncationCriterion
from wrom.sampling import greedy
from wrom.sampling.region import Region
from wrom.sampling.rules import GREEDY, PROBE_STREAM, TrainingSet, fresh_draws
from wrom_hpc.run.compressing import Reduction
from wrom_hpc.run.plan import TrainingGrowth
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.record import RunRecord
from wrom_hpc.run.replays import replayed_errors
from wrom_hpc.run.stored import StoredSolves
from wrom_hpc.store.snapshots import SnapshotStore

FIRST_ROUND = 8
_CHECKS = 4
_CANDIDATES = (256, 384, 1024)  # for one, two and more parameters


@dataclass(frozen=True)
class ToleranceRounds:
    """These rounds hold `greedy` to the law's whole region, and any other rule to draws of it."""

    record: RunRecord
    rule: str
    store: SnapshotStore
    progress: Progress

    def first(self) -> TrainingGrowth | None:
        """Return the first set of `greedy`, spread over the region. Other rules have their own."""
        if self.rule != GREEDY:
            return None
        plan = self.record.study.plan
        places = plan.space.scaled(self._cover)
        count = min(FIRST_ROUND, plan.most_samples, len(places))
        chosen = [np.linalg.norm(places - plan.space.scaled(plan.space.median), axis=1).argmin()]
        while len(chosen) < count:
            apart = np.linalg.norm(places[:, None] - places[chosen], axis=2).min(axis=1)
            chosen.append(apart.round(9).argmax())
        return TrainingGrowth(TrainingSet(GREEDY, self._cover[chosen], np.ones(count)), count)

    def judged(self, growth: TrainingGrowth, reduction: Reduction) -> tuple[TrainingGrowth, bool]:
        """Return the growth as done, with points to check, or as it is, and if it suffices."""
        study, progress, [system] = self.record.study, self.progress, reduction.systems
        goal, levels = cast(AccuracyGoal, study.goal), len(system.sizes)
        with progress.stage("test", self.rule), self.store.keeping_open():
            enough = self._criterion(growth, reduction)
            modes, error = on_root(progress.world, lambda: enough.least_modes(system))
            if error <= enough.allowed and study.problem.hard_limits and EXCESS in goal.of:
                modes, error = self._keeping_limits(growth, reduction, modes, error, enough.allowed)
        met, count = error <= enough.allowed, int(np.count_nonzero(growth.training.weights))
        checks = self._worst(growth, reduction, _CHECKS) if met and not growth.checks else ()
        if len(checks):
            return replace(growth, checks=np.asarray(checks).tolist()), True
        verdict = f"{modes} modes suffice" if met else f"their {levels} modes are too few"
        progress.console.say(f"{self.rule}: {count} snapshots; {verdict}")
        # Once they are twice as many as its modes, more snapshots no longer change a POD.
        at_cap = growth.asked >= study.plan.most_samples
        is_stuck = count >= max(2 * levels, 3 * FIRST_ROUND)
        if not (met or at_cap or is_stuck):
            return growth, False
        limit = None if met else self._limit(levels, at_cap=at_cap and levels > 0.7 * count)
        far = Region.of(study.plan.space).beyond(_CHECKS, _CHECKS // 2).tolist()
        return replace(
            growth, done=True, modes=modes, error=error * goal.unit, limit=limit, far=far
        ), met

    def extended(self, growth: TrainingGrowth, reduction: Reduction, asked: int) -> TrainingGrowth:
        """Add to the set of `greedy` the points just checked, and then the worst of the rest."""
        training, more = growth.training, asked - growth.asked
        checks = self.record.study.plan.including(growth).checks_of(GREEDY)[:more]
        added = np.vstack([checks, self._worst(growth, reduction, more - len(checks))])
        weights = np.append(training.weights, np.full(len(added), training.weights.mean()))
        return TrainingGrowth(
            TrainingSet(GREEDY, np.vstack([training.points, added]), weights), asked
        )

    @cached_property
    def _cover(self) -> Floats:
        study = self.record.study
        return Region.of(study.plan.space).cover(
            _CANDIDATES[min(len(study.plan.space), 3) - 1],
            study.job.tables.training.seed,
            PROBE_STREAM,
            6,
        )

    def _solvable(self, points: Floats, growth: TrainingGrowth) -> Floats:
        """Leave out the points whose nearest full-order solve has failed."""
        plan = self.record.study.plan.including(growth)
        return points[~self.record.are_failing(points, plan)]

    def _keeping_limits(
        self, growth: TrainingGrowth, reduction: Reduction, modes: int, error: float, allowed: float
    ) -> tuple[int, float]:
        """Return these modes, or else all, with an error that covers the limits at full order."""
        [system], settings = reduction.systems, self.record.study.job.tables.solver
        yardstick, tests = self.record.yardsticks()[EXCESS], self._tests(growth)
        for count in dict.fromkeys([modes, len(system.sizes)]):
            solver = TruncatedSystem(system, count)
            errors = replayed_errors(solver, reduction.bases, tests, settings)
            used = float(np.nanmax(yardstick.used(errors, 0 * errors), initial=0))
            if used <= allowed / 2:
                break
        return count, max(error, used)

    def _tests(self, growth: TrainingGrowth) -> StoredSolves:
        study = self.record.study
        plan = study.plan.including(growth)
        points = np.vstack([plan.tests["job"], *[plan.checks_of(GREEDY)] * (self.rule == GREEDY)])
        if not (tests := StoredSolves.among(study, self.store, points)).keys:
            raise WromError("no model can be tested, as all test solves failed")
        return tests

    def _criterion(self, growth: TrainingGrowth, reduction: Reduction) -> TruncationCriterion:
        record, study = self.record, self.record.study
        goal = cast(AccuracyGoal, study.goal)
        fresh = self._cover if self.rule == GREEDY else fresh_draws(study.plan.space)
        truths = self._tests(growth).truths(
            study.forecast.test_block, record.yardsticks(), goal.of, reduction.bases.vectors
        )
        allowed = cast(float, record.modes_share()) / goal.unit
        return TruncationCriterion(truths, self._solvable(fresh, growth), goal.of, allowed)

    def _worst(self, growth: TrainingGrowth, reduction: Reduction, count: int) -> Floats:
        [system], candidates = reduction.systems, self._solvable(self._cover, growth)
        taken = np.vstack([growth.training.points, *growth.checks])

        def chosen() -> Floats:
            residuals = TruncatedSystem(system, len(system.sizes)).residuals(candidates)
            return candidates[greedy.worst(candidates, taken, count, residuals)]

        with self.progress.stage("test", self.rule):
            return (
                on_root(self.progress.world, chosen)
                if count and len(candidates)
                else candidates[:0]
            )

    def _limit(self, levels: int, *, at_cap: bool) -> str:
        """Name what keeps the model from more modes, or from doing better with them."""
        study = self.record.study
        if levels >= max(each.modes for each in study.plan.truncations.values()):
            return study.plan.cap
        if self.record.failures:
            return "the failure of solves nearby"
        if at_cap:
            return "training.samples"
        return "reduction.tolerance" if study.job.tables.reduction.tolerance else study.plan.floor
