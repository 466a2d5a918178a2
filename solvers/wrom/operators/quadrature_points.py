"""The sites at which an integrand is taken, and how they read and load the nodes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask

_VALUES = 30_000  # of one array over a chunk's sites and steps: they then stay in the cache


@dataclass(frozen=True)
class QuadraturePoints:
    """The same number of sites in each of some simplices, which touch this rank's nodes.

    If they are `shared`, every rank holds the same sites, and its part of each channel.
    """

    nodes: Indices  # (simplices, nodes), as `IndexMap.local` numbers them
    shapes: Callable[[str, slice | Indices], Floats]  # a channel's (simplices, sites, nodes)
    weights: Floats  # (simplices, sites)
    counted: Mask  # by simplex: whether it counts on this rank, in sums over all
    labels: Indices  # by simplex: distinct, and the same on any number of ranks
    entries: Indices | None  # (simplices, nodes, nodes): places in a matrix's array, or past them
    data: Mapping[str, Floats] = field(default_factory=dict)  # by symbol, (simplices, sites)

    @property
    def shared(self) -> bool:
        return self.entries is None

    def chunks(self, steps: int) -> Iterator[slice]:
        count, sites = self.weights.shape
        size = max(1, _VALUES // (sites * steps))
        return (slice(start, start + size) for start in range(0, count, size))

    def read(self, channel: str, nodal: Floats, chunk: slice = slice(None)) -> Floats:
        """(simplices, sites, columns), from (local nodes, columns)."""
        return self.shapes(channel, chunk) @ nodal[self.nodes[chunk]]

    def pick(self, channel: str, modes: Floats, where: tuple[Indices, ...]) -> Floats:
        """(picked, modes), at some simplices, sites and steps. `modes` are at the local nodes."""
        simplex, site, step = where
        if self.shared:  # it has one simplex, with all nodes
            return np.asarray(
                (self.shapes(channel, slice(None)) @ modes[:, self.nodes[0]])[:, site, step].T
            )
        shapes = self.shapes(channel, simplex)[np.arange(len(site)), site]
        return np.asarray(np.vecdot(modes[:, self.nodes[simplex], step[:, None]], shapes).T)

    def tested(self, channel: str, factors: Floats, chunk: slice) -> Floats:
        """(simplices, nodes, columns): the integrals of `factors` times each shape function."""
        weighted = self.shapes(channel, chunk) * self.weights[chunk, :, None]
        return np.asarray(weighted.swapaxes(1, 2) @ factors)

    def paired(self, slopes: Mapping[tuple[str, str], Floats], chunk: slice) -> Floats:
        """(simplices, nodes², columns): Σ ∫ slope · test · trial, for each pair of channels."""
        weights = self.weights[chunk, :, None]
        tests = np.concatenate([self.shapes(test, chunk) * weights for test, _ in slopes], axis=1)
        trials = np.concatenate([self.shapes(read, chunk) for _, read in slopes], axis=1)
        factors = np.concatenate(list(slopes.values()), axis=1)
        count, _, nodes = tests.shape
        if factors.shape[2] == 1:
            return np.reshape(tests.swapaxes(1, 2) @ (trials * factors), (count, nodes**2, 1))
        products = (tests[..., None] * trials[:, :, None, :]).reshape(count, -1, nodes**2)
        return np.asarray(products.swapaxes(1, 2) @ factors)
