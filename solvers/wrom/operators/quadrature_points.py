"""Non-affine terms are taken at quadrature points, which read and load the nodes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask

_VALUES = 30_000  # of one array over a chunk's points and steps: they then stay in the cache


@dataclass(frozen=True)
class QuadraturePoints:
    """A rank's quadrature points lie in simplices that touch its nodes, equally many in each.

    If they are `shared`, every rank holds the same points, and its part of each channel.
    """

    nodes: Indices  # (simplices, nodes), as `IndexMap.local` numbers them
    shapes: Callable[[str, slice | Indices], Floats]  # a channel's (simplices, points, nodes)
    #: It takes factors (simplices, points, steps), by the channel of the test function and of any
    #: trial one, to the element vectors or matrices (simplices, nodes or nodes², steps).
    integrate: Callable[[Mapping[tuple[str, ...], Floats], slice], Floats]
    weights: Floats  # (simplices, points)
    counted: Mask  # by simplex: whether it counts on this rank, in sums over all
    labels: Indices  # by simplex: distinct, and the same on any number of ranks
    entries: Indices | None  # (simplices, nodes, nodes): places in a matrix's array, or past them

    @property
    def shared(self) -> bool:
        return self.entries is None

    def chunks(self, steps: int) -> Iterator[slice]:
        count, points = self.weights.shape
        size = max(1, _VALUES // (points * steps))
        return (slice(start, start + size) for start in range(0, count, size))

    def read(self, channel: str, nodal: Floats, chunk: slice = slice(None)) -> Floats:
        """Return a channel (simplices, points, columns) of fields (local nodes, columns)."""
        return self.shapes(channel, chunk) @ nodal[self.nodes[chunk]]

    def pick(self, channel: str, modes: Floats, where: tuple[Indices, ...]) -> Floats:
        """Return a channel (picked, modes) of some modes, at some simplices, points and steps."""
        simplex, point, step = where
        if self.shared:  # it has one simplex, with all nodes
            values = self.shapes(channel, slice(None)) @ modes[:, self.nodes[0]]
            return np.asarray(values[:, point, step].T)
        shapes = self.shapes(channel, simplex)[np.arange(len(point)), point]
        return np.asarray(np.vecdot(modes[:, self.nodes[simplex], step[:, None]], shapes).T)
