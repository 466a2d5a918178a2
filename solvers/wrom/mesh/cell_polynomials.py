"""This module evaluates fields that are a polynomial in each cell, and may jump between cells."""

from functools import cached_property

import numpy as np

from wrom.base.arrays import Floats
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.dofmap import lattice
from wrom.mesh.element import shape_derivatives
from wrom.mesh.mesh import Mesh


class CellPolynomials:
    """`CellPolynomials` reads fields at fixed points, from values at each cell's `lattice`."""

    def __init__(self, mesh: Mesh, points: CellPoints) -> None:
        self._mesh, self._points = mesh, points
        self._shapes: dict[tuple[int, int | None], Floats] = {}

    def __call__(self, values: Floats, axis: int | None = None) -> Floats:
        """Take values (..., cells, nodes) to (..., points), or to their slope along an axis."""
        return self.in_holders(values[..., self._points.holders, :], axis)

    def in_holders(self, values: Floats, axis: int | None) -> Floats:
        """Do the same from the values in the cells that hold the points, in their order."""
        if (key := (values.shape[-1], axis)) not in self._shapes:
            self._shapes[key] = self._table(*key)
        found = self._shapes[key] @ values[..., None]
        return np.asarray(found.reshape(*values.shape[:-2], len(self._points)))

    def _table(self, nodes: int, axis: int | None) -> Floats:
        """Return the shape functions (simplices, points in each, nodes)."""
        corners, (count, each) = self._mesh.dimension + 1, self._barycentric.shape[:2]
        degree = next(k for k in range(1, nodes) if len(lattice(corners, k)) == nodes)
        if not count:
            return np.empty((0, each, nodes))
        table = shape_derivatives(
            self._barycentric.reshape(-1, corners), degree, int(axis is not None)
        )
        table = table.reshape(-1, count, each, nodes)
        if axis is None:
            return np.asarray(table[0])
        slopes = self._mesh.hat_gradients(self._points.holders)[:, 1:, axis]
        return np.asarray(np.einsum("sk,kspn->spn", slopes, table))

    @cached_property
    def _barycentric(self) -> Floats:
        points = self._points
        is_corner = points.simplices[:, :, None] == self._mesh.cells[points.holders][:, None]
        return np.asarray(points.barycentric @ is_corner)
