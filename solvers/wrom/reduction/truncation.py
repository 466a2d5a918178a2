"""This module judges whether a reduced model's quantities are near enough to full-order ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wrom.base.arrays import Floats
from wrom.online.accuracy import error_factor, quantity_errors
from wrom.online.system import ReducedSystem, TruncatedSystem
from wrom.sampling.rules import PROBE_STREAM
from wrom.sampling.space import ParameterSpace

_FRESH_POINTS = 400
#: This is a seed, a stream that no job's own points use, and a part that the probes do not use.
_FRESH_SEED = (0, PROBE_STREAM, 1)
_AMPLE = 0.03  # the share of the allowed error below which modes are dropped
_LADDER = 0.88  # the ratio from one number of modes that is tried to the next


@dataclass(frozen=True)
class TruncationCriterion:
    """A `TruncationCriterion` picks the number of modes that meets an `allowed` relative error."""

    space: ParameterSpace
    points: Floats
    values: Mapping[str, Floats]  # the full-order quantities at the test `points`
    of: Sequence[str]
    allowed: float

    def least_modes(self, system: ReducedSystem) -> tuple[int, float]:
        """Return how many modes to keep, and their error.

        Modes are cheap and help every quantity, so are dropped only while the error stays tiny.
        """
        modes, errors = len(system.sizes), {}
        while modes:
            errors[modes] = self.error(TruncatedSystem(system, modes))
            if errors[modes] > _AMPLE * self.allowed and len(errors) > 1:
                break
            modes = int(_LADDER * modes)
        best = min(errors, key=lambda n: (max(errors[n], _AMPLE * self.allowed), n))
        return best, errors[best]

    def error(self, solver: TruncatedSystem) -> float:
        """Return the largest error at the test points, or as estimated at many fresh points."""
        tested = solver.solve(self.points)
        errors = quantity_errors(tested.values, self.values)
        fresh = solver.solve(self.space.draw(_FRESH_POINTS, *_FRESH_SEED)).indicator.max()
        estimated = [error_factor(tested.indicator, errors[name]) * fresh for name in self.of]
        measured = [errors[name].max() for name in self.of]
        return float(np.nan_to_num(np.max(estimated + measured), nan=np.inf))
