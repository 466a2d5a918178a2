"""This module holds the results of a run's stages, and sums up their errors against the PDE."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from wrom.accuracy.adaptation import Adaptation
from wrom.accuracy.level import ErrorLevel
from wrom.base.arrays import Floats, Mask
from wrom.online.accuracy import Accuracy
from wrom.online.names import EXCESS
from wrom.online.yardstick import Yardstick
from wrom.reduction.truncation import FEW_FAILURES
from wrom.sampling.region import Region
from wrom.sampling.rules import GREEDY, fresh_draws
from wrom_hpc.run.plan import Plan
from wrom_hpc.run.results import RuleResult
from wrom_hpc.run.sharing import SharedOptimum
from wrom_hpc.run.solving import Failure
from wrom_hpc.run.study import Study
from wrom_hpc.store.snapshots import SnapshotStore

_DRAWS = 4000


@dataclass(frozen=True)
class RunRecord:
    """A run record holds what the stages have returned so far. Each stage makes a new one."""

    study: Study  # with the adapted mesh and the grown sets, once there are any
    store: SnapshotStore | None = None
    stored_before: frozenset[str] = frozenset()
    adaptation: Adaptation = field(default_factory=Adaptation)
    level: ErrorLevel | None = None  # the discretisation's error, as measured
    failures: Mapping[str, Failure] = field(default_factory=dict)
    results: Sequence[RuleResult] = ()
    sharing: SharedOptimum | None = None
    fresh: dict[str, float] = field(default_factory=dict)  # a shared control, on fresh samples
    answer: Mapping[str, Any] | None = None  # as `report/answer.py` describes it

    @property
    def shared_control(self) -> dict[str, Any] | None:
        if not self.sharing:
            return None
        amplitudes = self.study.problem.control.fixed_schedule
        more = {} if amplitudes is None else {"amplitudes": amplitudes.values.tolist()}
        return self.sharing.record() | self.fresh | more

    @property
    def discretization_error(self) -> dict[str, float]:
        return dict(self.level.error) if self.level else {}

    def are_failing(self, points: Floats, plan: Plan) -> Mask:
        """Mark the points that lie nearer to a failed solve of the plan than to any other."""
        if not self.failures:
            return np.zeros(len(points), dtype=bool)
        failed = np.array([[*each["parameters"].values()] for each in self.failures.values()])
        solved = [
            point for key, point in plan.settled().points().items() if key not in self.failures
        ]
        return plan.space.nearest(points, np.vstack([failed, *solved])) < len(failed)

    def failed_weight(self) -> float:
        """Return the share of the law that failed solves stand for, in the set that lost most."""
        plan = self.study.plan.settled()
        if GREEDY in plan.grown:  # it seeks out hard points, so its weights are no probabilities
            return float(self.are_failing(fresh_draws(plan.space, _DRAWS), plan).mean())
        sets = [(each.points, each.shares_of_law(plan.space)) for each in plan.training]
        sets.append((tests := plan.tests["job"], np.full(len(tests), 1 / len(tests))))
        return max(
            float(shares @ [key in self.failures for key in plan.keys(points)])
            for points, shares in sets
        )

    def modes_share(self) -> float | None:
        """Return the part of the tolerance that is left to the modes, in the goal's unit."""
        if not (goal := self.study.goal):
            return None
        errors = [level.largest(goal) for level in self.adaptation.levels[-1:]]
        return goal.modes_share(max(errors, default=goal.unit))

    def yardsticks(self) -> dict[str, Yardstick]:
        """Return those that the probes have given, or else plain ones for the goals."""
        goal, last = self.study.goal, [*self.adaptation.levels[-1:], *filter(None, [self.level])]
        plain = (
            {k: Yardstick(tolerance=goal.unit, absolute=goal.absolute.get(k)) for k in goal.of}
            if goal
            else {}
        )
        return plain | (last[-1].yardsticks if last else {})

    def for_models(self) -> Accuracy:
        scheme, goal, level = self.study.scheme, self.study.goal, self.level
        relative = goal and "cost" in goal.of and "cost" not in goal.absolute
        region = Region.of(self.study.plan.space) if self.adaptation.seeded else None
        return Accuracy(
            scheme.name,
            not scheme.reference,
            self.discretization_error,
            goal.tolerance if goal and relative else None,
            goals=list(goal.of) if goal else [],
            measures={name: asdict(each) for name, each in self.yardsticks().items()},
            probes=level.probes if level else [],
            at_probes=level.at_probes if level else {},
            lasting=level.lasting if level else {},
            promised=level.points if level else 0,
            region=region.as_rows() if region else [],
        )

    def errors_of(self, result: RuleResult) -> dict[str, dict[str, float | None]]:
        """Return each quantity's `total` error and its parts, or None for a part not measured."""
        if not (level := self.level):
            return {}
        modes = dict(result.quantity_errors)
        for name, used in self._used_by_modes(result).items():
            if used > (tested := self._tested(result, name)):
                modes[name] = modes[name] * used / tested if tested else np.inf
        return {
            name: {
                "total": error + modes.get(name, 0.0),
                "mesh": level.from_mesh.get(name),
                "steps": level.from_steps.get(name),
                "modes": modes.get(name),
            }
            for name, error in level.error.items()
        }

    def accuracy_of(self, result: RuleResult) -> Accuracy:
        """Return `for_models`, with the errors that the test of this model found."""
        modes = {
            name: error
            for name, each in self.errors_of(result).items()
            if (error := each["modes"]) is not None and np.isfinite(error)
        }
        return replace(
            self.for_models(),
            from_modes=modes,
            typical=result.typical,
            shortfall=self.shortfall_of(result),
        )

    @property
    def limits(self) -> list[dict[str, Any]]:
        """Return how often each limit is broken, by the model whose excess is the most accurate."""
        best = min(self.results, key=lambda k: k.quantity_errors.get(EXCESS, 0), default=None)
        return best.breaches if best else []

    def missed_chances(self) -> list[str]:
        """Warn of each limit that a shared control breaks clearly more often than it may."""
        return [
            f"{each['limit']} is broken on {each['chance_of_breach']:.1%} of fresh samples, and "
            f"may be on {allowed:.1%}; raise training.samples, or lower accuracy.tolerance"
            for each in (self.limits if self.sharing else ())
            if each["probability"]
            if _clear_chance(each) - 3 * each["standard_error"]
            > 1.4 * (allowed := 1 - each["probability"]) + 0.002
        ]

    def shortfalls(self) -> list[str]:
        remarks = {each.rule: self.shortfall_of(each) for each in self.results}
        return [f"{rule}: {remark}" for rule, remark in remarks.items() if remark]

    def _tested(self, result: RuleResult, name: str) -> float:
        unit = self.study.goal.unit if self.study.goal else 1
        return result.used.get(name, result.quantity_errors[name] / unit)

    def _used_by_modes(self, result: RuleResult) -> dict[str, float]:
        """Return the goals' shares of the tolerance. A limited model's tests may miss the worst."""
        if not (goal := self.study.goal):
            return {}
        growth = self.study.plan.grown[result.rule]
        tested = {k: self._tested(result, k) for k in goal.of}
        worst = max(tested, key=tested.__getitem__)
        return tested | {worst: max(tested[worst], growth.error / goal.unit if growth.limit else 0)}

    def shortfall_of(self, result: RuleResult) -> str | None:
        """Say what the model reached and what limits it, if it misses the tolerance."""
        if not (goal := self.study.goal):
            return None
        if (failed := result.unsolved_count) > FEW_FAILURES * len(result.tested):
            return (
                f"the tolerance is not met: the reduced Newton method fails at {failed} of "
                f"{len(result.tested)} test points"
            )
        totals: dict[str, Any] = {
            name: each["total"] for name, each in self.errors_of(result).items()
        }
        used = self.level.used(goal) if self.level and not self.adaptation.missed else {}
        modes = self._used_by_modes(result)
        limit, cause = self.study.plan.grown[result.rule].limit, self.adaptation.cause
        causes = [
            cause and f"{cause} (finer ones need another folder)",
            limit and f"{limit} limits the modes",
        ]
        return goal.shortfall(
            {k: used[k] + modes[k] for k in used}, totals, ", and ".join(filter(None, causes))
        )


def _clear_chance(limit: Mapping[str, Any]) -> float:
    """Return the chance of a breach, less that of a table's rows which only touch the limit."""
    beyond = limit.get("chance_beyond_tolerance")
    return float(limit["chance_of_breach"] if beyond is None else beyond)
