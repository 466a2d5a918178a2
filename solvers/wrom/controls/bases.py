"""A control with coefficients of its own has a basis: its actuators, or Bernstein's polynomials."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack
from scipy.special import factorial

from wrom.algebra.expression import ONE, ZERO, Expr
from wrom.base.arrays import Floats, Indices
from wrom.base.parallel import from_each_rank
from wrom.fem.control import ControlBasis, DiscreteControl
from wrom.mesh.dofmap import lattice
from wrom.mesh.mesh import Facets
from wrom.operators.affine import AffineSum, by_theta
from wrom.problem.calculus import NORMAL, PHI, dot, grad
from wrom.problem.values import Coefficient, simplices_of


def amplitude_basis(
    discrete: DiscreteControl, shapes: Sequence[Coefficient], test: Expr
) -> ControlBasis:
    def columns(vectors: Sequence[AffineSum]) -> AffineSum:
        return AffineSum(
            (a, csr_array(rows.T)) for a, rows in by_theta(vectors, len(discrete.free))
        )

    identity, free = eye_array(len(shapes), format="csr"), AffineSum.fixed(discrete.free)
    return ControlBasis(
        columns([discrete.vector(each, test) * free for each in shapes]),
        columns([*map(discrete.at_nodes, shapes)]),
        AffineSum.fixed(identity),
        identity,
        np.empty((0, 2), int),
    )


def field_basis(discrete: DiscreteControl, test: Expr, weight: Expr = ONE) -> ControlBasis:
    """Take Bernstein's basis, of equal integrals, whose coefficients bound a function."""
    free = diags_array(discrete.free * 1.0)
    simplices = simplices_of(discrete.where, discrete.problem.mesh)[1]
    loads = discrete.assembler.matrix(discrete.where, weight * PHI, test)
    return ControlBasis(
        loads.map(lambda entries: csr_array(free @ _columns(discrete, entries))),
        AffineSum.fixed(_columns(discrete, discrete.index_map.diagonal.astype(float))),
        _whole(discrete, discrete.masses[1]),
        _bernstein(discrete, simplices),
        simplices,
    )


def roughness(discrete: DiscreteControl) -> AffineSum:
    """Return the matrices (values, values) of ∫ ∇u·∇v, along the boundary if it acts on one."""
    return _whole(
        discrete,
        AffineSum.sum(
            discrete.assembler.matrix(discrete.where, k, k) for k in slopes_of(PHI, discrete)
        ),
    )


def slopes_of(field: Expr, discrete: DiscreteControl) -> list[Expr]:
    """Return a field's gradient, less its part across the boundary that the control acts on."""
    gradient = grad(field)[: discrete.problem.mesh.dimension]
    across = dot(gradient, NORMAL) if isinstance(discrete.where, Facets) else ZERO
    return [each - across * normal for each, normal in zip(gradient, NORMAL, strict=False)]


def _columns(discrete: DiscreteControl, entries: Floats) -> Any:
    """Return a matrix's columns at the control's nodes, as (owned nodes, values)."""
    index_map = discrete.index_map
    pattern = (entries, index_map.columns, index_map.offsets)
    matrix = csr_array(pattern, (len(index_map.owned), index_map.size))[:, discrete.nodes]
    matrix.eliminate_zeros()
    return matrix


def _whole(discrete: DiscreteControl, matrices: AffineSum) -> AffineSum:
    comm, nodes = discrete.index_map.comm, discrete.nodes
    return matrices.map(lambda k: vstack(from_each_rank(comm, _columns(discrete, k)), "csr")[nodes])


def _bernstein(discrete: DiscreteControl, simplices: Indices) -> Any:
    """Return the matrix (values, coefficients) of Bernstein's polynomials at the nodes."""
    dofmap = discrete.index_map.dofmap
    counts, degree = lattice(simplices.shape[1], dofmap.degree), dofmap.degree
    local = ((counts / degree)[:, None] ** counts / factorial(counts)).prod(axis=2) * factorial(
        degree
    )
    nodes = np.searchsorted(discrete.nodes, dofmap.of(simplices))
    simplex, place = np.divmod(np.unique(nodes, return_index=True)[1], len(counts))
    offsets = len(counts) * np.arange(len(simplex) + 1)
    matrix = csr_array((local[place].ravel(), nodes[simplex].ravel(), offsets), (len(simplex),) * 2)
    matrix.eliminate_zeros()
    return matrix
