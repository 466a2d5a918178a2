"""Basix gives the shape functions of Lagrange elements, which are put in the order of `lattice`."""

from functools import cache
from itertools import product
from typing import Any

import basix
import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.mesh.dofmap import lattice

CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
VARIANT = basix.LagrangeVariant.equispaced


def shape_values(barycentric: Floats, degree: int) -> Floats:
    """Return the shape functions (points, nodes) of a simplex, at some points in it."""
    return np.asarray(shape_derivatives(barycentric, degree, 0)[0])


def shape_derivatives(barycentric: Floats, degree: int, order: int) -> Floats:
    """Return the derivatives (d^order, points, nodes) by the reference cell's coordinates."""
    if not (d := barycentric.shape[1] - 1):  # the facet of a line
        return np.ones((1, len(barycentric), 1))
    table = _element(d, degree).tabulate(order, np.array(barycentric[:, 1:], float))[..., 0]
    counts = ([axes.count(a) for a in range(d)] for axes in product(range(d), repeat=order))
    chosen = table[[basix.index(*each) for each in counts]]
    return np.asarray(chosen[:, :, np.argsort(node_of_dof(d, degree))])


@cache
def node_of_dof(dimension: int, degree: int) -> Indices:
    """Return the place in `lattice` of each of Basix's degrees of freedom in a cell."""
    places = np.rint(degree * _element(dimension, degree).points)
    same = (places[:, None] == lattice(dimension + 1, degree)[:, 1:]).all(axis=2)
    return np.asarray(same.argmax(axis=1))


@cache
def quadrature(dimension: int, exactness: int, interior: bool = False) -> tuple[Floats, Floats]:
    """Return barycentric points on a simplex, and weights that sum to 1.

    Some rules for tetrahedra have points on the faces or the edges, unless they are `interior`.
    """
    if dimension == 0:
        return np.ones((1, 1)), np.ones(1)
    cell = basix.CellType[CELL_NAMES[dimension]]
    points, weights = basix.make_quadrature(cell, exactness)
    if interior or np.min(weights) < 0:  # a sum of squares must not come out negative
        points, weights = basix.make_quadrature(cell, exactness, basix.QuadratureType.xiao_gimbutas)
    return np.column_stack([1 - np.sum(points, axis=1), points]), weights / np.sum(weights)


def quadrature_for(dimension: int, degree: int, interior: bool) -> tuple[Floats, Floats]:
    """Return the rule with which forms of elements of this degree are integrated."""
    return quadrature(dimension, max(4 + interior, 2 * degree + 1), interior)


@cache
def _element(dimension: int, degree: int) -> Any:
    cell = basix.CellType[CELL_NAMES[dimension]]
    return basix.create_element(basix.ElementFamily.P, cell, degree, VARIANT)
