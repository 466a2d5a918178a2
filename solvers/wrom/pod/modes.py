"""This module computes the weighted POD by the method of snapshots (Sirovich, 1987)."""

from dataclasses import dataclass

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.eigen import eigenpairs, own_rows
from wrom.operators.index_map import combine, subtract_combinations
from wrom.operators.system import InnerProduct
from wrom.pod.orthonormal import orthonormalize
from wrom.pod.snapshots import Snapshots

# A correlation matrix squares the singular values, so it shows none below 1e-8 of its first.
# Each pass accepts the modes down to this ratio; the next works on what they leave.
_ACCEPTED = 1e-5
_REPORTED = 1e-6


@dataclass(frozen=True)
class Truncation:
    """A `Truncation` keeps at most `modes`, and stops once `tolerance` of the energy is left."""

    modes: int
    tolerance: float | None = None
    noise: float = 1e-12  # relative size of singular values that are only solver error


@dataclass(frozen=True)
class Modes:
    """`Modes` are the basis vectors that a POD finds, with their singular values."""

    vectors: Floats  # (modes, owned nodes, steps), orthonormal
    singular_values: Floats  # those of the modes, and as many more as are known accurately


def weighted_pod(
    snapshots: Snapshots, weights: Floats, product: InnerProduct, truncation: Truncation
) -> Modes:
    """Compute the leading eigenvectors of Σ w_i s_i (s_i, ·), collectively."""
    remainder = _Remainder(snapshots, np.sqrt(np.abs(weights)), product)
    if (weights >= 0).all():
        return _deflating_pod(remainder, truncation)
    # W D is not symmetric and W^½ not real. But in an orthonormal basis of the snapshots,
    # the same operator is a small symmetric matrix.
    basis = _deflating_pod(remainder, Truncation(snapshots.count, None, truncation.noise)).vectors
    if not len(basis):
        return Modes(basis, np.empty(0))
    coordinates = np.vstack([product(snapshots.read(run), basis) for run in snapshots.runs()])
    comm = product.index_map.comm
    rows = (coordinates.T * weights)[own_rows(len(basis), comm)] @ coordinates
    values, vectors = eigenpairs(comm, rows, truncation.modes, prefix="pod_")
    values = values[values > 1e-16 * np.abs(values).max()]
    count = min(_enough(values, values.sum(), truncation.tolerance), len(vectors))
    return Modes(combine(vectors[:count], basis), np.sqrt(values))


def _deflating_pod(remainder: "_Remainder", truncation: Truncation) -> Modes:
    comm = remainder.product.index_map.comm
    found: list[float] = []
    energy = floor = 0.0
    while True:
        room = truncation.modes - len(found)
        values, vectors = eigenpairs(comm, remainder.correlation(), room, prefix="pod_")
        values = values[: remainder.snapshots.count - len(found)].clip(min=0)
        sigmas = np.sqrt(values)
        if not found:
            energy, floor = values.sum(), truncation.noise * sigmas[0]
        needed = min(room, _enough(values, energy, truncation.tolerance))
        count = min(needed, int(np.count_nonzero(sigmas > max(floor, _ACCEPTED * sigmas[0]))))
        remainder.extract(vectors[:count] / sigmas[:count, None])
        if count in (needed, len(values)) or _ACCEPTED * sigmas[0] <= floor:
            known = sigmas[sigmas > max(floor, _REPORTED * sigmas[0])]
            return Modes(remainder.modes, np.concatenate([found, known]))
        found += sigmas[:count].tolist()


def _enough(values: Floats, energy: float, tolerance: float | None) -> int:
    """Count the eigenvalues to keep so that the others sum to at most tolerance · energy."""
    if tolerance is None:
        return len(values)
    return int(np.count_nonzero(np.cumsum(values[::-1]) > tolerance * energy))


class _Remainder:
    """A `_Remainder` is the weighted snapshots, less their parts along the modes found so far."""

    def __init__(self, snapshots: Snapshots, scales: Floats, product: InnerProduct) -> None:
        self.snapshots, self.product, self._scales = snapshots, product, scales
        self._runs = snapshots.runs()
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

        for index, run in enumerate(self._runs):
            vectors = self._block(run)
            weighted = self.product.apply(vectors)
            diagonal = index_map.dots(vectors, weighted)
            keep((diagonal + diagonal.T) / 2, run, run)
            del vectors
            for earlier in self._runs[:index]:
                block = index_map.dots(self._block(earlier), weighted)
                keep(block, earlier, run)
                keep(block.T, run, earlier)
        return rows

    def extract(self, coefficients: Floats) -> None:
        """Add a mode for each row of coefficients."""
        fresh = np.zeros((len(coefficients), *self.modes.shape[1:]))
        for run in self._runs:
            fresh += combine(coefficients[:, run.start : run.stop], self._block(run))
        self.modes, _ = orthonormalize(fresh, self.product, self.modes)

    def _block(self, run: range) -> Floats:
        vectors, removed = self._held, self._held_without
        if vectors is None:
            vectors, removed = self.snapshots.read(run), 0
            vectors *= self._scales[run.start : run.stop, None, None]
        if removed < len(self.modes):
            if len(self._weighted_modes) < len(self.modes):
                self._weighted_modes = self.product.apply(self.modes)
            along = self.product.index_map.dots(vectors, self._weighted_modes[removed:])
            subtract_combinations(vectors, along, self.modes[removed:])
        if len(self._runs) == 1:
            self._held, self._held_without = vectors, len(self.modes)
        return vectors
