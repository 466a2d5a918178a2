"""This module sums the contributions of cell batches to an assembled matrix or vector."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from wrom.algebra.expression import Expr
from wrom.base.arrays import Floats, Indices
from wrom.operators.affine import AffineSum


@dataclass(frozen=True)
class Contribution:
    """A contribution is what one cell batch adds to an assembled array of length `size`."""

    size: int
    places: Indices  # where the values are added. The place `size` stands for another rank's
    values: Floats

    __array_ufunc__ = None  # NumPy then leaves `number * contribution` to `__rmul__`

    def __add__(self, other: "Contribution") -> "Contribution":
        places, values = np.append(self.places, other.places), np.append(self.values, other.values)
        return Contribution(self.size, places, values)

    def __rmul__(self, scale: float) -> "Contribution":
        return Contribution(self.size, self.places, scale * self.values)


class Accumulator:
    """An accumulator adds up affine sums of `Contribution`s in place, with one array per θ."""

    def __init__(self) -> None:
        self._arrays: dict[Expr, Floats] = {}

    def __iadd__(self, contributions: AffineSum) -> Self:
        for theta, contribution in contributions:
            if theta not in self._arrays:
                self._arrays[theta] = np.zeros(contribution.size + 1)
            np.add.at(self._arrays[theta], contribution.places.ravel(), contribution.values.ravel())
        return self

    @property
    def terms(self) -> AffineSum:
        return AffineSum((theta, array[:-1]) for theta, array in self._arrays.items())


def summed(parts: Iterable[AffineSum]) -> AffineSum:
    total = Accumulator()
    for contributions in parts:
        total += contributions
    return total.terms
