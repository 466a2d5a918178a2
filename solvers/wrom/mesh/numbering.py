"""This module handles a file's numbers of nodes or elements, which may have gaps and any order."""

import numpy as np

from wrom.base.arrays import Indices


class Numbering:
    """A `Numbering` maps a file's numbers to positions, and a number that it lacks to -1."""

    def __init__(self, numbers: Indices) -> None:
        self.numbers, self._order = numbers, np.argsort(numbers, kind="stable")

    def __call__(self, wanted: Indices) -> Indices:
        places = np.searchsorted(self.numbers, wanted, sorter=self._order)
        rows = self._order[places.clip(max=len(self._order) - 1)]
        return np.where(self.numbers[rows] == wanted, rows, -1)
