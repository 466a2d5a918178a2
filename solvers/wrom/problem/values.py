"""This module defines a job's values and places, as a problem holds them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256

import numpy as np

from wrom.algebra.decomposition import AffineDecomposition
from wrom.algebra.expression import ZERO, Expr, add, symbol
from wrom.base.arrays import Floats, Indices, Mask
from wrom.mesh.cell_points import CellPoints, in_simplices, probing
from wrom.mesh.dofmap import DofMap, lattice
from wrom.mesh.mesh import Facets, Mesh
from wrom.problem.calculus import COEFFICIENT, Vector, dot, product
from wrom.problem.geometry import determinant

type Support = Mask | Facets  # cells, or a part of the boundary


@dataclass(frozen=True)
class Coefficient:
    """A coefficient is a value of the job under its key, with its affine decomposition.

    The non-affine `remainder` is what no such sum can hold, and is taken at each quadrature point.
    Only there does the state appear: `expression` is the value at the typical state.
    """

    key: str
    expression: Expr
    terms: AffineDecomposition
    remainder: Expr = ZERO
    guide: AffineDecomposition | None = None  # what stabilising terms follow, if not the `terms`

    @property
    def guiding(self) -> AffineDecomposition:
        return self.terms if self.guide is None else self.guide

    @cached_property
    def symbol(self) -> Expr:
        """Return the coefficient's symbol in forms, or the number 0 if it vanishes."""
        name = sha256(self.key.encode() + self.expression.key + self.remainder.key).hexdigest()
        return symbol(COEFFICIENT + name) if self.terms or self.remainder != ZERO else ZERO


@dataclass(frozen=True)
class Condition:
    """A condition picks a place. A refined mesh that holds its `tags` has the very same place."""

    text: str
    expression: Expr
    on_facets: bool
    #: These are its cells, or the facets on which each side of it equals the other.
    tags: Mapping[str, Indices]


@dataclass(frozen=True)
class Diffusion:
    """A diffusion is the symmetric matrix γ of coefficients, in physical components."""

    rows: Sequence[Sequence[Coefficient]]

    @classmethod
    def isotropic(cls, value: Coefficient, dimension: int) -> "Diffusion":
        none, axes = Coefficient(value.key, ZERO, {}), range(dimension)
        return cls([[value if i == j else none for j in axes] for i in axes])

    @property
    def entries(self) -> list[Coefficient]:
        """Return the distinct entries that are not zero."""
        distinct = {id(each): each for row in self.rows for each in row}
        return [each for each in distinct.values() if each.expression != ZERO]

    @property
    def symbols(self) -> list[list[Expr]]:
        return [[each.symbol for each in row] for row in self.rows]

    def along(self, vector: Vector) -> Expr:
        """Return vᵀ γ v as a form."""
        return dot(product(self.symbols, vector), vector)

    def positive(self) -> list[tuple[Expr, str]]:
        """Return its leading minors, which must be positive, each with words for a message."""
        matrix = [[each.expression for each in row] for row in self.rows]
        orders = range(1, 2 if self.is_isotropic else len(matrix) + 1)
        words = "positive definite: a leading minor must be " * (len(orders) > 1) + "positive"
        return [(determinant([row[:k] for row in matrix[:k]]), words) for k in orders]

    @property
    def is_isotropic(self) -> bool:
        return self.rows[0][0] is self.rows[-1][-1]

    @property
    def mean(self) -> Expr:
        """Return the mean of the diffusion over all directions, which is its trace over d."""
        diagonal = [row[k].expression for k, row in enumerate(self.rows)]
        return diagonal[0] if self.is_isotropic else add(diagonal) / len(diagonal)


def simplices_of(support: Support, mesh: Mesh) -> tuple[Indices, Indices]:
    """Return a support's cells, and the vertices of those cells or of its facets in them."""
    if isinstance(support, Facets):
        return support.cells, support.vertices
    return np.flatnonzero(support), mesh.cells if support.all() else mesh.cells[support]


def vertex_sums(by_cell: Floats, mesh: Mesh) -> Floats:
    """Return for each vertex the sum of the values of the cells round it."""
    return np.asarray(np.bincount(mesh.cells.ravel(), by_cell.repeat(mesh.dimension + 1)))


def positions_of(parts: Sequence[Facets], mesh: Mesh) -> Indices:
    """Return the positions in `mesh.facets` of the facets that any of the parts holds."""
    return mesh.find_facets(Facets.joined([mesh.no_facets, *parts]).vertices)


def common_facets(first: Facets, second: Facets, mesh: Mesh) -> Facets:
    both = np.intersect1d(mesh.find_facets(first.vertices), mesh.find_facets(second.vertices))
    return mesh.facets[0][both]


def probes_of(where: Support | CellPoints, mesh: Mesh) -> CellPoints:
    return where if isinstance(where, CellPoints) else probing(*simplices_of(where, mesh))


def at_nodes_of(support: Support, mesh: Mesh, nodes: DofMap) -> CellPoints:
    """Return a support's nodes in rising order, moved inward: a value may be undefined beyond."""
    cells, simplices = simplices_of(support, mesh)
    corners, degree = simplices.shape[1], nodes.degree
    places = (lattice(corners, degree) / degree - 1 / corners) * (1 - 1e-9) + 1 / corners
    first = np.unique(nodes.of(simplices), return_index=True)[1]
    return in_simplices(cells, simplices, places)[first]
