"""This module holds what the POD's passes work on, and its correlation matrix.

All methods are collective.
"""

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.eigen import own_rows
from wrom.operators.index_map import combine, subtract_combinations
from wrom.operators.system import InnerProduct
from wrom.pod.orthonormal import orthonormalize
from wrom.pod.snapshots import Snapshots


class Remainder:
    """A `Remainder` is the weighted snapshots, less their parts along the modes found so far."""

    def __init__(self, snapshots: Snapshots, scales: Floats, product: InnerProduct) -> None:
        self.snapshots, self.product, self._scales = snapshots, product, scales
        self.runs = snapshots.runs()
        self.modes = snapshots.read(range(0))
        self._held: Floats | None = None  # the one block, if all fit in memory
        self._held_without = 0  # the modes already taken out of it
        self._weighted_modes = self.modes

    def correlation(self) -> Floats:
        """Compute this rank's rows of the correlation matrix W^½ D W^½, block by block."""
        index_map, count = self.product.index_map, self.snapshots.count
        mine = own_rows(count, index_map.comm)
        rows = np.empty((len(mine), count))

        def keep(block: Floats, row_run: range, column_run: range) -> None:
            both = np.intersect1d(mine, row_run).astype(int)
            columns = slice(column_run.start, column_run.stop)
            rows[both - mine.start, columns] = block[both - row_run.start]

        for index, run in enumerate(self.runs):
            vectors = self.block(run)
            weighted = self.product.apply(vectors)
            diagonal = index_map.dots(vectors, weighted)
            keep((diagonal + diagonal.T) / 2, run, run)
            del vectors
            for earlier in self.runs[:index]:
                block = index_map.dots(self.block(earlier), weighted)
                keep(block, earlier, run)
                keep(block.T, run, earlier)
        return rows

    def energy(self) -> float:
        """Return the sum of the squared norms, which is the correlation matrix's trace."""
        return float(sum((self.product.norms(self.block(run)) ** 2).sum() for run in self.runs))

    def combined(self, coefficients: Floats) -> Floats:
        """Return a combination of the snapshots for each row of coefficients."""
        sums = np.zeros((len(coefficients), *self.modes.shape[1:]))
        for run in self.runs:
            sums += combine(coefficients[:, run.start : run.stop], self.block(run))
        return sums

    def products(self, vectors: Floats) -> Floats:
        """Return the inner products (vectors, snapshots)."""
        weighted, dots = self.product.apply(vectors), self.product.index_map.dots
        return np.hstack([dots(weighted, self.block(run)) for run in self.runs])

    def extract(self, coefficients: Floats) -> None:
        """Add a mode for each row of coefficients."""
        self.modes, _ = orthonormalize(self.combined(coefficients), self.product, self.modes)

    def block(self, run: range) -> Floats:
        """Return one of the `runs` of snapshots, which the caller must not change."""
        vectors, removed = self._held, self._held_without
        if vectors is None:
            vectors, removed = self.snapshots.read(run), 0
            vectors *= self._scales[run.start : run.stop, None, None]
        if removed < len(self.modes):
            if len(self._weighted_modes) < len(self.modes):
                self._weighted_modes = self.product.apply(self.modes)
            along = self.product.index_map.dots(vectors, self._weighted_modes[removed:])
            subtract_combinations(vectors, along, self.modes[removed:])
        if len(self.runs) == 1:
            self._held, self._held_without = vectors, len(self.modes)
        return vectors
