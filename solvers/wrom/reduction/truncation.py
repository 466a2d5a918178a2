"""This module judges whether a reduced model's quantities are near enough to full-order ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wrom.base.arrays import Floats
from wrom.online.system import ReducedSystem, TruncatedSystem
from wrom.reduction.quantity_errors import Truths, error_factor

_AMPLE = 0.03  # the share of the allowed error below which modes are dropped
_WORTH = 0.75  # to keep more than this share of the modes is not worth projecting again
_MANY, _HARDEST = 20, 64  # modes that are dear to try, and the fresh points tried with fewer
_LADDER = 0.88  # the ratio from one number of modes that is tried to the next


@dataclass(frozen=True)
class TruncationCriterion:
    """A `TruncationCriterion` picks the fewest modes within an `allowed` share of a tolerance."""

    truths: Truths
    fresh: Floats  # many points at which the error is only estimated
    of: Sequence[str]
    allowed: float

    def least_modes(self, system: ReducedSystem) -> tuple[int, float]:
        """Return how many modes to keep, and their error.

        Modes are cheap and help every quantity, so are dropped only while the error stays tiny.
        """
        modes, errors, fresh = len(system.sizes), {}, self.fresh
        while modes:
            errors[modes], indicators = self._error(TruncatedSystem(system, modes), fresh)
            if errors[modes] > _AMPLE * self.allowed and (len(errors) > 1 or modes > _MANY):
                break
            modes, fresh = int(_LADDER * modes), fresh[np.argsort(-indicators)[:_HARDEST]]
        best = min(errors, key=lambda n: (max(errors[n], _AMPLE * self.allowed), n))
        if best > _WORTH * (most := len(system.sizes)) and errors[most] <= self.allowed:
            best = most
        return best, errors[best]

    def _error(self, solver: TruncatedSystem, points: Floats) -> tuple[float, Floats]:
        """Return the largest error, as tested or as estimated at `points`, and their indicators."""
        tested = solver.solve(self.truths.points)
        errors = self.truths.used(self.truths.errors(solver, tested))
        indicators = solver.solve(points).indicator if len(points) else np.empty(0)
        fresh = indicators.max(initial=0)
        estimated = [error_factor(tested.indicator, errors[name]) * fresh for name in self.of]
        measured = [errors[name].max() for name in self.of]
        return float(
            np.nan_to_num(np.max(estimated + measured), nan=np.inf, posinf=np.inf)
        ), indicators
