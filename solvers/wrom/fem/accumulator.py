"""What one chunk of cells adds to a matrix or a vector, and the sum over all chunks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from wrom.algebra.expression import Expr
from wrom.base.arrays import Floats, Indices
from wrom.operators.affine import AffineSum


@dataclass(frozen=True)
class Contribution:
    """`values` go to `places` in an array of `size`. The place `size` is another rank's."""

    size: int
    places: Indices
    values: Floats

    __array_ufunc__ = None  # NumPy then leaves `number * share` to `__rmul__`

    def __add__(self, other: "Contribution") -> "Contribution":
        places, values = np.append(self.places, other.places), np.append(self.values, other.values)
        return Contribution(self.size, places, values)

    def __rmul__(self, scale: float) -> "Contribution":
        return Contribution(self.size, self.places, scale * self.values)


class Accumulator:
    """Sums terms whose arrays are shares, in place."""

    def __init__(self) -> None:
        self._arrays: dict[Expr, Floats] = {}

    def __iadd__(self, shares: AffineSum) -> Self:
        for theta, share in shares:
            if theta not in self._arrays:
                self._arrays[theta] = np.zeros(share.size + 1)
            np.add.at(self._arrays[theta], share.places.ravel(), share.values.ravel())
        return self

    @property
    def terms(self) -> AffineSum:
        return AffineSum((theta, array[:-1]) for theta, array in self._arrays.items())


def summed(parts: Iterable[AffineSum]) -> AffineSum:
    total = Accumulator()
    for shares in parts:
        total += shares
    return total.terms
