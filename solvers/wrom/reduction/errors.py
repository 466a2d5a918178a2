"""This module finds the reduction errors for every N from a few products with test solutions."""

from collections.abc import Iterable, Iterator

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.operators.index_map import subtract_combinations
from wrom.operators.system import InnerProduct
from wrom.pod.snapshots import Snapshots


class ReductionErrors:
    """`ReductionErrors` measures errors against one field's test solutions, in a given frame.

    The frame is orthonormal. What lies outside it is formed as a vector, as a difference of squares
    would lose digits. `offsets` yields what to add to each run for the norm that errors are
    relative to. Creation and `coordinates_of` are collective.
    """

    def __init__(
        self,
        truths: Snapshots,
        frame: Floats,
        product: InnerProduct,
        offsets: Iterable[Floats] | None = None,
    ) -> None:
        self._index_map, self._weighted_frame = product.index_map, product.apply(frame)
        coordinates, distances, norms = [], [], []
        shifts = iter(offsets or ())
        for run in truths.runs():
            vectors = truths.read(run)
            if offsets is not None:
                shifted = next(shifts)
                shifted += vectors
                norms.append(product.norms(shifted))
            coordinates.append(self.coordinates_of(vectors))
            subtract_combinations(vectors, coordinates[-1], frame)
            distances.append(product.norms(vectors))
        self.coordinates, self._distances = np.vstack(coordinates), np.concatenate(distances)
        own = np.hypot(np.linalg.norm(self.coordinates, axis=1), self._distances)
        sizes = np.concatenate(norms) if norms else own
        self._norms = np.where(sizes > 0, sizes, 1)  # a field that is zero gets absolute errors

    def coordinates_of(self, vectors: Floats) -> Floats:
        return self._index_map.dots(vectors, self._weighted_frame)

    def errors(self, approximations: Floats, tests: Indices | slice = slice(None)) -> Floats:
        """Return the relative errors of approximations, given as coordinates (tests, frame)."""
        inside = np.linalg.norm(self.coordinates[tests] - approximations, axis=1)
        return np.asarray(np.hypot(inside, self._distances[tests]) / self._norms[tests])

    def projection_errors(self, modes: Floats) -> Iterator[Floats]:
        """Yield the least errors in the span of the first one, two, ... orthonormal `modes`."""
        projections = np.zeros(self.coordinates.shape)
        for mode in modes:
            projections += np.outer(self.coordinates @ mode, mode)
            yield self.errors(projections)
