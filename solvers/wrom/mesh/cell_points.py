"""This module locates points in cells, so that nodal and cell-wise fields can be read there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.errors import InputError
from wrom.mesh.mesh import Mesh, format_point
from wrom.mesh.rounding import Rounding

_INSIDE = 1e-8  # a tolerance in barycentric coordinates


@dataclass(frozen=True)
class CellPoints:
    """`CellPoints` are points in simplices: the same ones in each simplex, or one in each.

    They go simplex by simplex. Arrays by point are large for a whole mesh, so are made on demand.
    """

    holders: Indices  # the cell of each simplex
    simplices: Indices  # (simplices, corners): the vertices of a cell, a facet or a vertex
    barycentric: Floats  # (1, points, corners), or (simplices, 1, corners)

    def __len__(self) -> int:
        return len(self.holders) * self._points

    def __getitem__(self, chosen: Indices) -> "CellPoints":
        simplex, point = np.divmod(chosen, self._points)
        weights = self.barycentric[0 if len(self.barycentric) == 1 else simplex, point]
        return CellPoints(self.holders[simplex], self.simplices[simplex], weights[:, None])

    @cached_property
    def cells(self) -> Indices:
        return np.repeat(self.holders, self._points)

    @property
    def vertices(self) -> Indices:
        """Return the vertices (points, corners) of the simplex that holds each point."""
        return np.repeat(self.simplices, self._points, axis=0)

    def interpolate(self, nodal: Floats) -> Floats:
        """Interpolate linearly from `nodal`, which has one value a vertex."""
        if len(self.barycentric) == 1:
            return np.asarray(nodal[self.simplices] @ self.barycentric[0].T).ravel()
        return np.asarray(np.vecdot(nodal[self.simplices], self.barycentric[:, 0]))

    @property
    def _points(self) -> int:
        return int(self.barycentric.shape[1])

    def thinned(self, count: int) -> "CellPoints":
        """Draw at most `count` of the points, the same ones on every rank."""
        if len(self) <= count:
            return self
        return self[np.sort(np.random.default_rng(0).choice(len(self), count, replace=False))]


def in_simplices(cells: Indices, vertices: Indices, barycentric: Floats) -> CellPoints:
    """Place the points `barycentric` (points, corners) in each simplex, simplex by simplex."""
    return CellPoints(cells, vertices, barycentric[None])


def centres(cells: Indices, vertices: Indices) -> CellPoints:
    return in_simplices(cells, vertices, np.full((1, vertices.shape[1]), 1 / vertices.shape[1]))


def probing(cells: Indices, vertices: Indices) -> CellPoints:
    """Place a point at the centre of each simplex, and one near each corner."""
    corners = vertices.shape[1]
    near_corners = 0.9 * np.eye(corners) + 0.1 / corners
    return in_simplices(cells, vertices, np.vstack([np.full(corners, 1 / corners), near_corners]))


def at_vertices(mesh: Mesh, vertices: Indices) -> CellPoints:
    holder = np.empty(len(mesh.points), dtype=np.int64)
    holder[mesh.cells] = np.arange(len(mesh.cells))[:, None]
    return CellPoints(holder[vertices], vertices[:, None], np.ones((1, 1, 1)))


def locate(mesh: Mesh, point: Floats, cells: Indices) -> CellPoints:
    """Locate `point` in `cells`. If it is outside by no more than the mesh's rounding, snap it."""
    gradients, offsets = mesh.hat_gradients(cells), point - mesh.points[mesh.cells[cells, 0]]
    weights = np.einsum("ckd,cd->ck", gradients, offsets)
    weights[:, 0] += 1
    best = weights.min(axis=1).argmax(keepdims=True)
    if weights[best].min() >= -_INSIDE:
        return CellPoints(cells[best], mesh.cells[cells[best]], weights[best][None])
    corners = mesh.points[mesh.cells[cells]]
    errors = Rounding.of(mesh).errors(corners)
    near = (weights + np.einsum("ckd,cd->ck", np.abs(gradients), errors) >= -_INSIDE).all(axis=1)
    # The planes of a sharp corner's facets, moved outwards, would meet far beyond it.
    beyond = np.maximum(corners.min(axis=1) - point, point - corners.max(axis=1))
    near &= (beyond <= errors + _INSIDE * np.ptp(corners, axis=1)).all(axis=1)
    if not near.any():
        raise InputError(
            f"the point {format_point(point)} lies outside the field's domain, "
            "in the coordinates of the reference domain"
        )
    around = corners[near] - point
    weights = np.array([_nearest_to_origin(each) for each in around])
    best = np.linalg.norm(np.einsum("ck,ckd->cd", weights, around), axis=1).argmin(keepdims=True)
    return CellPoints(cells[near][best], mesh.cells[cells[near][best]], weights[best][None])


def _nearest_to_origin(corners: Floats) -> Floats:
    """Return the barycentric coordinates of the simplex's point that is nearest to the origin."""
    from scipy.optimize import nnls

    matrix = np.vstack([corners.T / np.abs(corners).max(), np.ones(len(corners))])
    weights = nnls(matrix, np.eye(len(matrix))[-1])[0]
    return np.asarray(weights / weights.sum())
