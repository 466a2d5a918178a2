"""Expressions that are linear in a trial or test function and its derivatives."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

from wrom.base.arrays import Floats

#: A partial derivative on the mesh as given, by its axes in rising order. () is the value.
type Derivative = tuple[int, ...]


@dataclass(frozen=True)
class DifferentialOperator:
    """Σ factor · derivative, with each factor a number or an array (sites,)."""

    factors: dict[Derivative, Floats | float]

    __array_ufunc__ = None  # NumPy then leaves `array * jet` to `__rmul__`

    def __add__(self, other: "DifferentialOperator") -> "DifferentialOperator":
        both = {
            key: self.factors[key] + f for key, f in other.factors.items() if key in self.factors
        }
        return DifferentialOperator(self.factors | other.factors | both)

    def __mul__(self, scale: Floats | float) -> "DifferentialOperator":
        return DifferentialOperator({key: factor * scale for key, factor in self.factors.items()})

    __rmul__ = __mul__


def derivatives(dimension: int, order: int) -> list[Derivative]:
    """All up to that order."""
    axes = range(dimension)
    return [each for n in range(order + 1) for each in combinations_with_replacement(axes, n)]
