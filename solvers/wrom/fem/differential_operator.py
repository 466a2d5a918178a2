"""A differential operator is linear in a trial or test function and in its derivatives."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

from wrom.base.arrays import Floats

#: A partial derivative on the reference domain lists its axes in rising order. () is the value.
type Derivative = tuple[int, ...]


@dataclass(frozen=True)
class DifferentialOperator:
    """A differential operator is Σ factor · derivative, with numbers or arrays (points,)."""

    factors: dict[Derivative, Floats | float]

    __array_ufunc__ = None  # NumPy then leaves `array * operator` to `__rmul__`

    def __add__(self, other: "DifferentialOperator") -> "DifferentialOperator":
        both = {k: self.factors[k] + each for k, each in other.factors.items() if k in self.factors}
        return DifferentialOperator(self.factors | other.factors | both)

    def __mul__(self, scale: Floats | float) -> "DifferentialOperator":
        return DifferentialOperator({key: factor * scale for key, factor in self.factors.items()})

    __rmul__ = __mul__


def derivatives(dimension: int, order: int) -> list[Derivative]:
    """Return all partial derivatives up to `order`, beginning with the value itself."""
    axes = range(dimension)
    return [each for n in range(order + 1) for each in combinations_with_replacement(axes, n)]
