"""This module defines the shapes of elements."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import factorial, prod

import numpy as np

from wrom.base.arrays import Indices
from wrom.mesh.box import check_cell_count


@dataclass(frozen=True)
class Shape:
    """A `Shape` is a kind of element, whose corners precede any other nodes.

    Corners go round each face, as in Gmsh, VTK and XDMF. Of a solid that is no simplex, the first
    face is the base, whose corners go round in the opposite sense to those of the other faces.
    """

    plural: str
    dimension: int
    corners: int
    faces: tuple[tuple[int, ...], ...] = ()

    @property
    def is_simplex(self) -> bool:
        return self.corners == self.dimension + 1


POINT, LINE = Shape("points", 0, 1), Shape("lines", 1, 2)
TRIANGLE, QUADRILATERAL = Shape("triangles", 2, 3), Shape("quadrilaterals", 2, 4)
TETRAHEDRON = Shape("tetrahedra", 3, 4, ((0, 1, 2), (0, 1, 3), (1, 2, 3), (0, 2, 3)))
PYRAMID = Shape("pyramids", 3, 5, ((0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)))
PRISM = Shape("prisms", 3, 6, ((0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)))
HEXAHEDRON = Shape(
    "hexahedra", 3, 8,
    ((0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
)  # fmt: skip
SIMPLICES = (POINT, LINE, TRIANGLE, TETRAHEDRON)
_BY_NAME = {
    "vertex": POINT, "polyvertex": POINT, "line": LINE, "polyline": LINE, "edge": LINE,
    "tri": TRIANGLE, "triangle": TRIANGLE, "quad": QUADRILATERAL, "quadrilateral": QUADRILATERAL,
    "tet": TETRAHEDRON, "tetra": TETRAHEDRON, "tetrahedron": TETRAHEDRON, "pyramid": PYRAMID,
    "wedge": PRISM, "hex": HEXAHEDRON, "hexahedron": HEXAHEDRON,
}  # fmt: skip


def shape_named(name: str) -> Shape | None:
    """Look a shape up by its name in XDMF or meshio, with or without a number of nodes."""
    return _BY_NAME.get(name.lower().rstrip("_0123456789"))


def polygon(corners: int) -> Shape:
    """Return the shape of a polygon. Below three corners it is a line or a point."""
    if corners < 5:
        return (POINT, LINE, TRIANGLE, QUADRILATERAL)[corners - 1]
    return Shape("polygons", 2, corners)


def grid_cells(counts: Sequence[int]) -> tuple[Shape, Indices]:
    """Return the shape and corners of a structured grid's cells, in the order of its points.

    `counts` are the numbers of points along the axes, of which the last runs fastest.
    """
    lengths = [n for n in counts if n != 1]
    check_cell_count(prod(n - 1 for n in lengths) * factorial(len(lengths)))
    numbers = np.arange(prod(lengths)).reshape(lengths or 1)
    around = [(0, 0), (0, 1), (1, 1), (1, 0)]
    shape, offsets = (
        (POINT, [()]),
        (LINE, [(0,), (1,)]),
        (QUADRILATERAL, around),
        (HEXAHEDRON, [(k, *each) for k in (0, 1) for each in around]),
    )[len(lengths)]
    corners = [numbers[tuple(slice(1, None) if k else slice(-1) for k in each)] for each in offsets]
    return shape, np.column_stack([each.ravel() for each in corners])
