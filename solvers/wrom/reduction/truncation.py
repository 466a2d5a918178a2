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
FEW_FAILURES = 0.1  # the share of test points at which Newton's method may fail in a fit model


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
        modes, errors, unfit, fresh = len(system.sizes), {}, {}, self.fresh
        while modes:
            solver = TruncatedSystem(system, modes)
            errors[modes], failed, indicators = self._error(solver, fresh)
            unfit[modes] = failed > FEW_FAILURES
            if errors[modes] > _AMPLE * self.allowed and (len(errors) > 1 or modes > _MANY):
                break
            modes, fresh = int(_LADDER * modes), fresh[np.argsort(-indicators)[:_HARDEST]]
        best = min(errors, key=lambda n: (unfit[n], max(errors[n], _AMPLE * self.allowed), n))
        most = len(system.sizes)
        if best > _WORTH * most and errors[most] <= self.allowed and not unfit[most]:
            best = most
        return best, errors[best]

    def _error(self, solver: TruncatedSystem, points: Floats) -> tuple[float, float, Floats]:
        """Return the largest error, the share of tests that fail, and the indicators at `points`.

        The error is as tested or as estimated at `points`, wherever Newton's method does not fail.
        """
        tested = solver.solve(self.truths.points)
        errors = self.truths.used(self.truths.errors(solver, tested))
        indicators = solver.solve(points).indicator if len(points) else np.empty(0)
        failed = np.isnan(tested.indicator) & bool(solver.newton)
        if failed.all():
            return np.inf, 1.0, indicators
        fresh = (np.nanmax if solver.newton else np.max)(np.append(indicators, 0))
        estimated = [error_factor(tested.indicator, errors[name]) * fresh for name in self.of]
        measured = [errors[name][~failed].max() for name in self.of]
        largest = np.nan_to_num(np.max(estimated + measured), nan=np.inf, posinf=np.inf)
        return float(largest), float(failed.mean()), indicators
