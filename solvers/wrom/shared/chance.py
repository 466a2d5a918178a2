"""A limit holds with a probability if it holds in all scenarios but a few, which are given up.

The scenarios that cost the most are given up first, in rounds (Campi and Garatti, 2011). For any
choice of them the program is convex, and takes as inequalities only the gaps that it needs.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wrom.base.arrays import Floats, Mask
from wrom.programs.dense import leeway_of
from wrom.programs.interior import QuadraticProgram
from wrom.shared.scenarios import ReducedLimits

_PASSED = 1e-6  # of the state's range
_AT_ONCE, _MOST_CUTS, _MOST_SOLVES, _MOST_ROUNDS = 48, 600, 40, 40
_SHARE = 0.4  # of the scenarios that may yet be given up, in one round
_BINDS = 1e-4  # of the largest multiplier


@dataclass(frozen=True)
class Kept:
    """This is a program's minimum, with each limit's gap and multiplier in each scenario."""

    x: Floats
    gaps: Floats  # (limits, scenarios), over the state's range
    multipliers: Floats


class ChanceConstraints:
    """These add the limits to programs in x, whose control has the values `to_values` x."""

    def __init__(self, limits: ReducedLimits, to_values: Any, given_up: Mask | None) -> None:
        """Keep to the scenarios that are `given_up` (limits, scenarios), or else choose them."""
        self._limits, self._to_values, self._is_chosen = limits, to_values, given_up is not None
        self._allowed = np.array([1 - each.probability for each in limits.limits])
        self._unweighted = np.outer(self._allowed > 0, limits.weights == 0)
        self.given_up = self._unweighted.copy() if given_up is None else given_up
        self._cuts = np.empty((0, 3), dtype=np.int64)  # the limit, the scenario and the row of each

    def minimum(self, program: QuadraticProgram, start: Floats) -> Kept:
        """Minimise a program within the limits. The first call chooses the scenarios."""
        kept = self._kept(program, start)
        for count in range(0 if self._is_chosen else _MOST_ROUNDS):
            if not self._give_up(kept, restore=count < _MOST_ROUNDS // 2):
                break
            kept = self._kept(program, kept.x)
        self._is_chosen = True
        return kept

    def _give_up(self, kept: Kept, *, restore: bool) -> bool:
        """Give up some of the dearest scenarios, and tell whether any more could be."""
        weights, is_changed = self._limits.weights, False
        for k in np.flatnonzero(self._allowed):
            given_up, multipliers = self.given_up[k], kept.multipliers[k]
            if restore:
                given_up &= (kept.gaps[k] > 0) | self._unweighted[k]
            binds = multipliers > _BINDS * kept.multipliers.max()
            if not (binds & (kept.gaps[k] > -1e3 * _PASSED)).any():
                continue
            # The control is fitted to those that bind, so on fresh samples as many more will fail.
            fitted = weights @ (binds & (kept.gaps[k] < self._limits.tolerance))
            room = self._allowed[k] - weights @ given_up - min(fitted, self._allowed[k] / 2)
            order = np.lexsort((-kept.gaps[k], -multipliers * binds))
            order = order[~given_up[order]]
            sums = np.cumsum(weights[order])
            taken = order[sums <= max(_SHARE * room, min(room, sums[0]))]
            given_up[taken], is_changed = True, is_changed or bool(len(taken))
        return is_changed

    def _kept(self, program: QuadraticProgram, x: Floats) -> Kept:
        """Minimise for the present scenarios, adding the gaps that are passed until none is."""
        limits, multipliers, is_solved = self._limits, np.empty(0), False
        yielded, everywhere = 0.0, True
        self._cuts = self._cuts[~self.given_up[self._cuts[:, 0], self._cuts[:, 1]]]
        for _ in range(_MOST_SOLVES):
            gaps, rows = limits.worst(self._to_values @ x, everywhere=everywhere)
            # Where the cuts cannot be met, only a gap that is worse than theirs tells anything.
            fresh = self._passed(
                gaps / limits.extent - yielded * (yielded > limits.tolerance), rows
            )
            if is_solved and not len(fresh):
                if everywhere:
                    break
                everywhere = True
                continue
            if is_solved and len(self._cuts) > 2 * _AT_ONCE:
                binding = np.count_nonzero(multipliers > 1e-3 * _BINDS * multipliers.max())
                self._cuts = self._cuts[
                    np.argsort(-multipliers)[: min(binding + 2 * _AT_ONCE, _MOST_CUTS)]
                ]
            self._cuts, everywhere, is_solved = np.vstack([self._cuts, fresh]), False, True
            x, multipliers = (with_cuts := self._with_cuts(program)).solve()
            multipliers = multipliers[len(program.most) :]
            yielded = float(np.max(with_cuts.rows @ x - with_cuts.most, initial=0))
        gaps = limits.worst(self._to_values @ x, everywhere=not everywhere)[0]
        by_scenario = np.zeros(gaps.shape)
        np.add.at(by_scenario, (self._cuts[:, 0], self._cuts[:, 1]), multipliers)
        return Kept(x, gaps / limits.extent, by_scenario)

    def _passed(self, gaps: Floats, rows: np.ndarray) -> np.ndarray:
        """Return the worst gaps that are no cuts yet: first one for each row, and then others."""
        limit, scenario = np.nonzero((gaps > _PASSED) & ~self.given_up)
        cuts = np.column_stack([limit, scenario, rows[limit, scenario]])[
            np.argsort(-gaps[limit, scenario])
        ]
        known = set(map(tuple, self._cuts.tolist()))
        cuts = cuts[np.array([tuple(each) not in known for each in cuts.tolist()], dtype=bool)]
        is_first = np.isin(np.arange(len(cuts)), np.unique(cuts[:, 2], return_index=True)[1])
        return np.asarray(cuts[np.argsort(~is_first, kind="stable")[:_AT_ONCE]])

    def _with_cuts(self, program: QuadraticProgram) -> QuadraticProgram:
        if not len(self._cuts):
            return program
        limits, (limit, scenario, row) = self._limits, self._cuts.T
        slopes, offsets = limits.linear(scenario, row)
        slopes = slopes @ self._to_values / limits.extent
        most = (
            leeway_of(np.vecdot(slopes, slopes), limit) * limits.tolerance - offsets / limits.extent
        )
        return replace(
            program, rows=np.vstack([program.rows, slopes]), most=np.append(program.most, most)
        )
