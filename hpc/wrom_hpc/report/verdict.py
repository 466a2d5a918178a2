"""Rank the sampling rules by their results, for the top of the report."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wrom_hpc.run.results import RuleResult

TARGETS = (1e-2, 1e-4, 1e-6)


@dataclass(frozen=True)
class RuleScore:
    """A `RuleScore` has the worst field's errors in a rule's default model at its largest N."""

    result: RuleResult
    typical: float  # geometric mean
    rms: float
    worst: float
    modes_needed: list[int | None]  # for the typical error to stay below each of `TARGETS`


def rule_scores(results: Sequence[RuleResult], method: str, spaces: str) -> list[RuleScore]:
    """Score the sampling rules, and sort them by geometric-mean error, the least first."""
    found = []
    for result in results:
        typical, rms, worst = (
            result.worst_field(each, method, spaces) for each in ("geometric_mean", "rms", "max")
        )
        from_here_on = np.maximum.accumulate(typical[::-1])[::-1]
        needed = [int((from_here_on > t).sum()) + 1 if typical[-1] <= t else None for t in TARGETS]
        found.append(RuleScore(result, typical[-1], rms[-1], worst[-1], needed))
    return sorted(found, key=lambda each: each.typical)
