"""A pace says when GMRES is too slow to go on as it is.

Whether a shift or a coarse space pays depends on the flow, the cells and α together, so the pace is
measured and not predicted. No clock enters it, so a solve takes the same path each time.
"""

from dataclasses import dataclass
from math import log


@dataclass(frozen=True)
class Pace:
    """A pace has checkpoints: after so many iterations, the end must be in sight within so many."""

    checkpoints: tuple[tuple[int, int], ...]

    def is_missed(self, iterations: int, first: float, now: float, wanted: float) -> bool:
        """Judge by the residuals at first and now, as if they went on falling at that rate."""
        allowed = [most for after, most in self.checkpoints if after <= iterations]
        if not allowed or now <= wanted:
            return False
        if not now < first:
            return True
        return iterations * log(wanted / first) / log(now / first) > allowed[-1]


WITH_SHIFT = Pace(((8, 400), (20, 60)))
WITH_SWEEPS_ALONE = Pace(((25, 80),))
WITH_ACTUATORS_ALONE = Pace(((12, 30),))  # their responses have few shapes, which are soon learnt
WITH_INEXACT_STEPS = Pace(((25, 150),))  # strong feedback amplifies the steps' errors
