"""A small dense program may have many inequalities, of which the kernel finds those that hold."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.native import _kernel

_COMPLIANCE = 1e-9
_WEAK = 1e-6  # of the largest gain: the control hardly reaches a row below this
_LEEWAY = 0.25


@dataclass(frozen=True)
class Inequalities:
    """These are the inequalities row_i · x - compliance_i λ_i ≤ bound_i, with multipliers λ_i ≥ 0.

    A row reads a run of the unknowns, and λ_i times the same numbers loads a run of the equations.
    A little compliance keeps the multipliers of nearly parallel rows bounded.
    """

    rows: Floats  # (count, width)
    spans: Indices  # (count, 3): the first unknown, the first equation, and the runs' length
    compliance: Floats
    slack: Floats  # a row that is violated by less is taken to hold
    most: Floats  # if a row must yield by more, the inequalities cannot be met

    def __len__(self) -> int:
        return len(self.rows)

    @classmethod
    def none(cls) -> "Inequalities":
        return cls(np.empty((0, 0)), np.empty((0, 3), int), *np.empty((3, 0)))

    @cached_property
    def native(self) -> object:
        reals = (np.ascontiguousarray(each) for each in (self.compliance, self.slack, self.most))
        spans = np.ascontiguousarray(self.spans, np.int32)
        return _kernel.inequalities(np.ascontiguousarray(self.rows), spans, *reals)

    def nearest(self, start: Floats, bounds: Floats) -> tuple[Floats, Floats] | None:
        """Return the feasible x nearest to `start`, with its multipliers, if there is one."""
        x, multipliers = np.array(start), np.zeros(len(self))
        is_met = _kernel.project(x, multipliers, np.ascontiguousarray(bounds), self.native)
        return (x, multipliers) if is_met else None

    def written_out(self, size: int) -> tuple[Floats, Floats]:
        """Return the rows, and their loads on the equations, each as (count, size)."""
        found = np.zeros((2, len(self), size))
        for span in np.unique(self.spans, axis=0):
            own = (self.spans == span).all(axis=1)
            for side, first in zip(found, span[:2], strict=True):
                side[own, first : first + span[2]] = self.rows[own, : span[2]]
        return found[0], found[1]


def compliance_of(gains: Floats) -> Floats:
    """Return the compliance of rows that a multiplier of 1 moves by these `gains`."""
    return _COMPLIANCE * np.maximum(gains, _WEAK * gains.max(initial=0) or 1)


def leeway_of(gains: Floats, owners: Indices) -> Floats:
    """Return the share of its allowance by which each row of some limits is eased from the start.

    Where a state only touches its limit, as at 0, the scheme's own wiggles pass it. A control that
    hardly reaches such a place must not be bent to mend them.
    """
    largest = np.zeros(owners.max(initial=0) + 1)
    np.maximum.at(largest, owners, gains)
    return np.asarray(_LEEWAY / (1 + gains / (_WEAK * largest[owners] + 1e-300)) ** 2)
