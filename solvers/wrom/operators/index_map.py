"""The index map spreads the nodes over the ranks, and holds all matrices' sparsity pattern.

The ghosts of many vectors travel in one `Alltoallv`, which is faster than PETSc's star forests.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dgemm, dgemv
from scipy.sparse import csr_array

from wrom.base.arrays import Floats, Indices, Mask, distinct, runs
from wrom.base.parallel import own_range, total
from wrom.base.stack import MPI, Comm
from wrom.mesh.dofmap import DofMap
from wrom.native import _kernel
from wrom.operators.affine import AffineSum

_STREAMS = 4
_PAIRS = 500_000  # pairs of nodes held at a time


class NodeFetch:
    """A fetch brings the values at some sorted `nodes` from their owners, collectively."""

    def __init__(self, comm: Comm, owned: range, nodes: Indices) -> None:
        wanted = np.split(nodes, np.searchsorted(nodes, comm.allgather(owned.start)[1:]))
        asked = comm.alltoall(wanted)
        self._comm, self._owned, self._sent = comm, len(owned), np.concatenate(asked) - owned.start
        self._receive_counts = np.array([len(each) for each in wanted])
        self._send_counts = np.array([len(each) for each in asked])

    def __call__(self, vectors: Floats) -> Floats:
        """Take (vectors, owned nodes, steps), and return (nodes, vectors, steps)."""
        sent = vectors[:, self._sent].transpose(1, 0, 2)
        return self._exchanged(sent, self._send_counts, self._receive_counts)

    def returned(self, values: Floats) -> Floats:
        """Send `values` (nodes, columns) back, and return their sums at the owned nodes."""
        sums = np.zeros((self._owned, values.shape[1]))
        np.add.at(
            sums, self._sent, self._exchanged(values, self._receive_counts, self._send_counts)
        )
        return sums

    def _exchanged(self, rows: Floats, outgoing: Indices, incoming: Indices) -> Floats:
        rows, width = np.ascontiguousarray(rows), math.prod(rows.shape[1:])
        if self._comm.size == 1:
            return rows
        received = np.empty((incoming.sum(), *rows.shape[1:]))
        if width:
            # Counting in nodes keeps the counts far from MPI's 32-bit limit.
            node = MPI.DOUBLE.Create_contiguous(width).Commit()
            self._comm.Alltoallv([rows, outgoing, node], [received, incoming, node])
            node.Free()
        return received


class IndexMap:
    """An index map gives each rank a contiguous range of nodes, and their rows of every matrix.

    A matrix is its array of `entries`, in the order of `rows` and `columns`. A set of space-time
    vectors is an array (vectors, owned nodes, steps). Creation is collective.
    """

    def __init__(self, nodes: DofMap, comm: Comm) -> None:
        self.comm, self.dofmap, self.size, self.dimension = comm, nodes, len(nodes), nodes.dimension
        self.owned = own_range(self.size, comm)
        self.slice = slice(self.owned.start, self.owned.stop)
        self.touched: Indices = np.concatenate(  # the cells with an owned node
            [
                k.start + np.flatnonzero(self.owns(nodes.of_cells[k]).any(1))
                for k in runs(len(nodes.cells))
            ]
        )
        self._keys = self._linked(nodes.of_cells[self.touched])
        self.rows, self.columns = np.divmod(self._keys, self.size)  # global numbers
        self.offsets = np.searchsorted(self.rows, np.arange(self.owned.start, self.owned.stop + 1))

        self._ghosts = ghosts = np.unique(self.columns[~self.owns(self.columns)])
        self._inner = inner = self.owns(self.columns)
        self._columns = np.where(
            inner, self.columns - self.owned.start, np.searchsorted(ghosts, self.columns)
        ).astype(np.int32)
        self._inner_columns = self._columns[inner]
        self._inner_offsets = np.searchsorted(np.flatnonzero(inner), self.offsets).astype(np.int32)
        outer_rows = self.rows[~inner] - self.owned.start
        self._border, self._border_rows = np.unique(outer_rows, return_inverse=True)
        #: This fetches the values (ghosts, vectors, steps) at the neighbours' nodes, collectively.
        self.ghosts = NodeFetch(comm, self.owned, ghosts)

    def owns(self, nodes: Indices) -> Mask:
        return (nodes >= self.owned.start) & (nodes < self.owned.stop)

    def owned_among(self, nodes: Indices) -> slice:
        """Return where the owned nodes lie among some sorted ones."""
        return slice(*np.searchsorted(nodes, [self.owned.start, self.owned.stop]))

    def position(self, rows: Indices, columns: Indices) -> Indices:
        """Return where the entries (rows, columns) lie in a matrix's array."""
        return np.searchsorted(self._keys, rows * self.size + columns)

    def entries_of(self, cells: Indices) -> Indices:
        """Return each cell's positions (cells, nodes, nodes); unowned rows lie past the end."""
        rows = cells[:, :, None]
        return np.where(self.owns(rows), self.position(rows, cells[:, None]), len(self.rows))

    @property
    def diagonal(self) -> Mask:
        """Mark the entries on a matrix's diagonal."""
        return np.asarray(self.rows == self.columns)

    @cached_property
    def entries_of_touched(self) -> Indices:
        """Return the `entries_of` the `touched` cells, which each assembly needs."""
        cells, of_cells = self.touched, self.dofmap.of_cells
        width, kind = of_cells.shape[1], np.min_scalar_type(len(self.rows))
        entries = np.empty((len(cells), width, width), dtype=kind)
        for start in range(0, len(cells), step := _PAIRS // width**2):
            entries[start : start + step] = self.entries_of(of_cells[cells[start : start + step]])
        return entries

    def _linked(self, cells: Indices) -> Indices:
        """Return row · size + column for each pair of nodes in a cell whose first is owned."""
        parts = [np.empty(0, dtype=np.int64)]
        for start in range(0, len(cells), step := _PAIRS // cells.shape[1] ** 2):
            chunk = cells[start : start + step]
            keys = (chunk[:, :, None] * self.size + chunk[:, None, :])[self.owns(chunk)]
            parts.append(distinct(keys))
        return distinct(np.concatenate(parts))

    def with_ghosts(self, vectors: Floats) -> Floats:
        """Return the vectors at the owned nodes and then at the ghosts. The call is collective."""
        return np.concatenate([vectors, self.ghosts(vectors).transpose(1, 0, 2)], axis=1)

    @cached_property
    def local_nodes(self) -> Indices:
        """Return the nodes of a vector from `with_ghosts`."""
        return np.append(np.array(self.owned, dtype=np.int64), self._ghosts)

    def local(self, nodes: Indices) -> Indices:
        """Return the places of owned nodes and of ghosts in a vector from `with_ghosts`."""
        beyond = len(self.owned) + np.searchsorted(self._ghosts, nodes)
        return np.where(self.owns(nodes), nodes - self.owned.start, beyond)

    def at_columns(self, nodal: Floats) -> Floats:
        """Return, for each matrix entry, the value at its column's node. The call is collective."""
        joined = np.append(nodal, self.ghosts(nodal[None, :, None]))
        return np.asarray(joined[self._columns + len(nodal) * ~self._inner])

    def transposed(self, entries: Floats) -> Floats:
        """Return the transpose's entries, in the same symmetric pattern. The call is collective."""
        inner, result = self._inner, np.empty_like(entries)
        result[self.position(self.columns[inner], self.rows[inner])] = entries[inner]
        # Only the entries along the borders between ranks are sent, and those are few.
        outer, starts = np.flatnonzero(~inner), self.comm.allgather(self.owned.start)
        owners = np.searchsorted(starts, self.columns[outer], "right") - 1
        order = np.argsort(owners, kind="stable")
        cuts = np.searchsorted(owners[order], np.arange(1, self.comm.size))
        rows, columns, values = (
            np.concatenate(self.comm.alltoall(np.split(each[outer[order]], cuts)))
            for each in (self.columns, self.rows, entries)
        )
        result[self.position(rows, columns)] = values
        return result

    def multiply(self, entries: Floats, vectors: Floats, ghosts: Floats | None = None) -> Floats:
        """Apply a matrix to each step of each vector, collectively unless `ghosts` are given."""
        ghosts = self.ghosts(vectors) if ghosts is None else ghosts
        inner, (count, _, steps) = self._inner, vectors.shape
        product, pattern = np.empty(vectors.shape), (self._inner_offsets, self._inner_columns)
        _kernel.multiply(*pattern, entries[inner], np.ascontiguousarray(vectors), product)
        if len(ghosts):
            outer = csr_array((entries[~inner], (self._border_rows, self._columns[~inner])))
            added = (outer @ flat(ghosts)).reshape(len(self._border), count, steps)
            product[:, self._border] += added.transpose(1, 0, 2)
        return product

    def multiply_terms(self, matrices: AffineSum, vectors: AffineSum) -> AffineSum:
        """Multiply out the product of an affine matrix and an affine vector, collectively."""
        stacked = vectors.stacked(len(self.owned))[:, :, None]
        return AffineSum(
            (a * b, product[:, 0])
            for a, entries in matrices
            for b, product in zip(vectors.thetas, self.multiply(entries, stacked), strict=True)
        )

    def dot(self, left: Floats, right: Floats) -> float:
        """Return the Euclidean product of two arrays of owned rows, collectively."""
        return float(total(self.comm, float(np.vdot(left, right))))

    def dots(self, left: Floats, right: Floats) -> Floats:
        """Return the Euclidean products (left, right) of two sets of vectors, collectively."""
        return total(self.comm, flat(left) @ flat(right).T)


def flat(vectors: Floats) -> Floats:
    """Reshape to (vectors, everything else), even if there are no vectors or no nodes."""
    return vectors.reshape(len(vectors), int(np.prod(vectors.shape[1:])))


def combine(coefficients: Floats, vectors: Floats) -> Floats:
    """Return one linear combination of the vectors for each row of `coefficients`."""
    return (coefficients @ flat(vectors)).reshape(len(coefficients), *vectors.shape[1:])


def subtract_combinations(target: Floats, coefficients: Floats, vectors: Floats) -> None:
    """Subtract combine(coefficients, vectors) in place from `target`, which must be contiguous."""
    if target.size and len(vectors):
        dgemm(-1.0, flat(vectors).T, coefficients.T, 1.0, flat(target).T, overwrite_c=True)


def add_combination(target: Floats, weights: Floats, vectors: Floats) -> None:
    """Add Σ weights_k vectors_k in place to `target`, which must be contiguous."""
    # Memory streams a few long vectors faster than it does short runs of them all.
    for first in range(0, len(weights) if target.size else 0, _STREAMS):
        some = slice(first, min(first + _STREAMS, len(weights)))
        dgemv(1.0, flat(vectors[some]).T, weights[some], 1.0, target.ravel(), overwrite_y=True)
