"""This module holds the results of a run's stages, and sums up their errors against the PDE."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wrom.accuracy.adaptation import Adaptation
from wrom.accuracy.estimator import ErrorLevel
from wrom.online.accuracy import Accuracy
from wrom_hpc.run.results import RuleResult
from wrom_hpc.run.sharing import SharedOptimum
from wrom_hpc.run.solving import Failure
from wrom_hpc.run.study import Study
from wrom_hpc.store.snapshots import SnapshotStore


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

    def failed_weight(self) -> float:
        """Return the share of the law that failed solves stand for, in the set that lost most."""
        plan = self.study.plan.settled()
        sets = [(each.points, each.shares_of_law(plan.space)) for each in plan.training]
        sets.append((tests := plan.tests["job"], np.full(len(tests), 1 / len(tests))))
        return max(
            float(shares @ [key in self.failures for key in plan.keys(points)])
            for points, shares in sets
        )

    def modes_share(self) -> float | None:
        """Return the part of the tolerance that is left to the reduced model, if there is one."""
        if not (goal := self.study.goal):
            return None
        errors = [level.error[name] for level in self.adaptation.levels[-1:] for name in goal.of]
        return goal.modes_share(max(errors, default=goal.tolerance))

    def for_models(self) -> Accuracy:
        scheme, goal = self.study.scheme, self.study.goal
        tolerance = goal.tolerance if goal and "cost" in goal.of else None
        return Accuracy(scheme.name, not scheme.reference, self.discretization_error, tolerance)

    def errors_of(self, result: RuleResult) -> dict[str, dict[str, float | None]]:
        """Return each quantity's `total` error and its parts, or None for a part not measured."""
        if not (level := self.level):
            return {}
        modes, growth = dict(result.quantity_errors), self.study.plan.grown.get(result.rule)
        if self.study.goal and growth and growth.limit:  # the test points may miss the worst
            modes |= {name: max(modes[name], growth.error) for name in self.study.goal.of}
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
        return replace(self.for_models(), from_modes=modes, shortfall=self._shortfall(result))

    def shortfalls(self) -> list[str]:
        remarks = {each.rule: self._shortfall(each) for each in self.results}
        return [f"{rule}: {remark}" for rule, remark in remarks.items() if remark]

    def _shortfall(self, result: RuleResult) -> str | None:
        """Say what the model reached and what limits it, if it misses the tolerance."""
        if not (goal := self.study.goal):
            return None
        errors = self.errors_of(result)
        totals: dict[str, Any] = {name: each["total"] for name, each in errors.items()}
        limits = {
            "the mesh and the steps (finer ones need another folder)": self.adaptation.limit,
            "the modes": self.study.plan.grown[result.rule].limit,
        }
        cause = ", and ".join(f"{limit} limits {part}" for part, limit in limits.items() if limit)
        return goal.shortfall(totals, cause)
