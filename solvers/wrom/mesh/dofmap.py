"""This module numbers the nodes of continuous Lagrange elements, which carry the unknowns."""

from copy import copy
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from wrom.base.arrays import Indices, runs
from wrom.mesh.mesh import row_keys
from wrom.mesh.seams import Seams


class DofMap:
    """A `DofMap` numbers the Lagrange nodes, each the mean of `degree` vertices of a cell.

    Those vertices may repeat, and nodes are ordered by them, the lowest first. So the order depends
    on the mesh alone, any run of nodes is a compact patch, and for degree 1 they are the vertices.
    On periodic sides, twins share the node of the low side.
    """

    def __init__(self, cells: Indices, degree: int, seams: Seams | None = None) -> None:
        self.cells, self.degree, self.dimension = cells, degree, cells.shape[1] - 1
        self.seams = seams or Seams()
        self._vertices = int(cells.max(initial=0)) + 1
        chunks = [cells[run] for run in runs(len(cells))]
        found = np.concatenate([self._distinct(self._parents_in(each)) for each in chunks])
        self.parents: Indices = self._distinct(found)  # (nodes, degree)
        self._keys = row_keys(self.parents, self._vertices)
        self.of_vertices: Indices = np.flatnonzero(self.parents[:, 0] == self.parents[:, -1])
        if self.seams:
            self.of_vertices = self.of(np.arange(self._vertices)[:, None])[:, 0]
        is_plain = degree == 1 and not self.seams
        self.of_cells: Indices = cells if is_plain else np.concatenate([*map(self.of, chunks)])

    def __len__(self) -> int:
        return len(self.parents)

    def of(self, simplices: Indices) -> Indices:
        """Return the nodes of cells or facets, given by their vertices, in `lattice`'s order."""
        found = np.searchsorted(self._keys, row_keys(self._parents_in(simplices), self._vertices))
        return found.reshape(len(simplices), len(lattice(simplices.shape[1], self.degree)))

    def with_parents(self, parents: Indices) -> Indices:
        """Return the nodes that are the means of these rows of vertices."""
        folded = np.sort(self.seams.folded(parents), axis=-1)
        return np.searchsorted(self._keys, row_keys(folded, self._vertices))

    def within(self, cells: Indices) -> "DofMap":
        """Number the nodes of some cells from 0, in their order. Twins become one vertex."""
        part, corners = copy(self), self.of_vertices[self.cells[cells]]
        nodes, part.of_cells = np.unique(self.of_cells[cells], return_inverse=True)
        vertices, part.cells = np.unique(corners, return_inverse=True)
        part.parents = np.searchsorted(vertices, self.of_vertices[self.parents[nodes]])
        part.of_vertices, part.seams = np.searchsorted(nodes, vertices), Seams()
        part._vertices = max(1, len(vertices))
        part._keys = row_keys(part.parents, part._vertices)
        return part

    def _distinct(self, parents: Indices) -> Indices:
        return parents[np.unique(row_keys(parents, self._vertices), return_index=True)[1]]

    def _parents_in(self, simplices: Indices) -> Indices:
        local = _local_parents(simplices.shape[1], self.degree)
        return np.sort(self.seams.folded(simplices[:, local]), axis=-1).reshape(-1, self.degree)


@cache
def lattice(corners: int, degree: int) -> Indices:
    """Return `degree` times the barycentric coordinates (nodes, corners) of a simplex's nodes."""
    return np.eye(corners, dtype=np.int64)[_local_parents(corners, degree)].sum(axis=1)


def _local_parents(corners: int, degree: int) -> Indices:
    return np.array(list(combinations_with_replacement(range(corners), degree)))
