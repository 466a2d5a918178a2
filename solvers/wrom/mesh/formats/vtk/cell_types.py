"""This module converts VTK's types of cells to wrom's elements."""

from collections.abc import Iterator

import numpy as np

from wrom.base.arrays import Indices, Mask, first_of_each
from wrom.mesh import shapes
from wrom.mesh.contents import Elements, unusable
from wrom.mesh.formats.vtk.piece import Cells

_EMPTY, _POLY_VERTEX, _POLY_LINE, _STRIP, _POLYGON, _QUADRATIC_POLYGON = 0, 2, 4, 6, 7, 36
LINEAR = {
    1: shapes.POINT, 3: shapes.LINE, 5: shapes.TRIANGLE, 8: shapes.QUADRILATERAL,
    9: shapes.QUADRILATERAL, 10: shapes.TETRAHEDRON, 11: shapes.HEXAHEDRON, 12: shapes.HEXAHEDRON,
    13: shapes.PRISM, 14: shapes.PYRAMID,
}  # fmt: skip
#: Each shape lists its quadratic and cubic types, then the Lagrange type and the Bézier type.
_HIGHER_ORDER = {
    shapes.LINE: (21, 35, 68, 75),
    shapes.TRIANGLE: (22, 34, 69, 76),
    shapes.QUADRILATERAL: (23, 28, 30, 70, 77),
    shapes.TETRAHEDRON: (24, 71, 78),
    shapes.HEXAHEDRON: (25, 29, 33, 72, 79),
    shapes.PRISM: (26, 31, 32, 73, 80),
    shapes.PYRAMID: (27, 37, 74, 81),
}
_SHAPES = LINEAR | {kind: shape for shape, kinds in _HIGHER_ORDER.items() for kind in kinds}
#: Pixels and voxels list their corners row by row.
_AROUND = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
#: A chain is a simplex for each run of this many consecutive nodes.
_CHAINS = {_POLY_VERTEX: 1, _POLY_LINE: 2, _STRIP: 3}
_UNUSABLE = {
    15: "pentagonal prisms", 16: "hexagonal prisms", 41: "convex point sets", 42: "polyhedra",
}  # fmt: skip


def elements_of(cells: Cells, kept: Mask) -> Iterator[tuple[Elements, Indices]]:
    """Yield the `kept` cells in groups of one shape, with the cell that each element came from."""
    starts, kept = np.cumsum(cells.sizes) - cells.sizes, kept & (cells.types != _EMPTY)
    for kind in _in_order_met(cells.types[kept]):
        chosen = np.flatnonzero(kept & (cells.types == kind))
        if width := _CHAINS.get(kind):
            links = (cells.sizes[chosen] - width + 1).clip(min=0)
            parents = chosen.repeat(links)
            along = np.arange(len(parents)) - (np.cumsum(links) - links).repeat(links)
            nodes = cells.connectivity[(starts[parents] + along)[:, None] + np.arange(width)]
            proper = (np.diff(np.sort(nodes, axis=1), axis=1) > 0).all(axis=1)  # strips turn so
            yield Elements(nodes[proper]), parents[proper]
            continue
        for size in _in_order_met(cells.sizes[chosen]):
            shape, rows = _shape(kind, size), chosen[cells.sizes[chosen] == size]
            nodes = starts[rows, None] + _AROUND.get(kind, np.arange(size))
            yield Elements(cells.connectivity[nodes], [], shape), rows


def _shape(kind: int, nodes: int) -> shapes.Shape:
    if kind in (_POLYGON, _QUADRATIC_POLYGON):
        shape = shapes.polygon(max(nodes if kind == _POLYGON else nodes // 2, 1))
    elif kind in _SHAPES:
        shape = _SHAPES[kind]
    else:
        raise unusable(_UNUSABLE.get(kind, f"cells of VTK's type {kind}"))
    # Gmsh gives the linear type to some cells of a higher order, which have far more nodes.
    if nodes < shape.corners or (kind in LINEAR and shape.corners < nodes < 2 * shape.corners - 1):
        raise ValueError(f"one of its {shape.plural} has {nodes} nodes")
    return shape


def _in_order_met(values: Indices) -> list[int]:
    return list(values[first_of_each(values)].tolist())
