"""A yardstick says what a quantity's error is relative to, and how large it may be."""

from dataclasses import dataclass

import numpy as np

from wrom.algebra.expression import Expr, apply, number
from wrom.base.arrays import Floats

_TINY = 1e-300
#: The least size, over the root mean square, of values that change sign and of those that do not.
_CROSSING, _FADING = 0.1, 1e-3


@dataclass(frozen=True)
class Yardstick:
    """A yardstick turns a quantity's value into its size, and into the error that it is allowed.

    Errors are stated relative to the size, which is |value| kept off zero. A tolerance is held
    against the rise above `level` where that is less, so that 300 K hides no error of 1 K.
    """

    floor: float = _TINY
    level: float = 0.0
    least_rise: float | None = None  # None if only the size counts
    noise: float = 0.0  # errors below this are rounding, and count as none
    tolerance: float = 1.0
    absolute: float | None = None  # the error allowed, in place of a relative one

    @classmethod
    def of(cls, values: Floats, *, sets_in: bool = False) -> "Yardstick":
        """Return the yardstick that some values suggest. One that `sets_in` crosses 0."""
        share = _CROSSING if sets_in or values.min() < 0 < values.max() else _FADING
        return cls(max(share * float(np.sqrt(np.mean(values**2))), _TINY))

    def size(self, values: Floats) -> Floats:
        return np.maximum(np.abs(values), self.floor)

    def allowed(self, values: Floats) -> Floats:
        if self.absolute is not None:
            return np.full(np.shape(values), self.absolute)
        rise = np.inf if self.least_rise is None else np.abs(values - self.level)
        return self.tolerance * np.minimum(
            self.size(values), np.maximum(rise, self.least_rise or _TINY)
        )

    def relative(self, errors: Floats, values: Floats) -> Floats:
        return np.where(errors <= self.noise, 0, errors) / self.size(values)

    def used(self, errors: Floats, values: Floats) -> Floats:
        """Return absolute errors as shares of those allowed."""
        return np.where(errors <= self.noise, 0, errors) / self.allowed(values)

    def allowed_over_size(self, value: Expr) -> Expr:
        """Return `allowed` over `size` as a formula, which turns a share into a relative error."""
        size = apply("max", apply("abs", value), number(self.floor))
        if self.absolute is not None:
            return size**-1 * self.absolute
        if self.least_rise is None:
            return number(self.tolerance)
        rise = apply("max", apply("abs", value - self.level), number(self.least_rise))
        return apply("min", rise / size, number(1)) * self.tolerance
