"""Strong Dirichlet data fix their nodes, and the state is a lifting plus the unknowns."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from wrom.algebra.expression import ZERO, Expr
from wrom.base.arrays import Floats, Indices, Mask
from wrom.base.hosts import made_once
from wrom.errors import InputError
from wrom.fem.assembler import Assembler
from wrom.fem.batch import Operands, finite_values
from wrom.fem.scheme import DirichletMethod
from wrom.mesh.cell_points import CellPoints, at_vertices
from wrom.mesh.dofmap import DofMap
from wrom.mesh.mesh import Facets, Mesh
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import IndexMap
from wrom.operators.nonaffine import NonAffineTerm
from wrom.problem.calculus import P
from wrom.problem.problem import Problem
from wrom.problem.statement import Integral
from wrom.problem.values import Support, simplices_of


class Lifting:
    """A lifting holds the nodal values of strong Dirichlet data, and moves them to the loads.

    The unknowns vanish at those nodes. `parts` has the facets of each Dirichlet part. By itself a
    lifting is the `BoundaryTerms` of a scheme whose Dirichlet data are all strong.
    """

    data_test, flux_test = ZERO, P  # fixed nodes take no control

    def __init__(self, problem: Problem, index_map: IndexMap, parts: Sequence[Facets]) -> None:
        self._time, self._index_map, terms = problem.time, index_map, []
        self.free, by_part = made_once(
            index_map.comm, partial(_fixed_values, problem, index_map.dofmap, parts)
        )
        for fixed, values in by_part:
            mine = index_map.owned_among(fixed)
            for theta, each in values.items():
                terms.append((theta, nodal := np.zeros(len(index_map.owned))))
                nodal[fixed[mine] - index_map.owned.start] = each[mine]
        self.lifting = AffineSum(terms)

    def integrals(self) -> Iterator[Integral]:
        return iter(())

    def operands(self) -> Operands:
        return {}

    def nonlinear_terms(self, assembler: Assembler, *, adjoint: bool) -> Iterator[NonAffineTerm]:
        return iter(())

    def impose(self, blocks: Mapping[str, AffineSum]) -> dict[str, AffineSum]:
        if self.free.all():
            return {}
        index_map, time, lifting = self._index_map, self._time, self.lifting
        state = blocks["state_load"] - index_map.multiply_terms(blocks["state_operator"], lifting)
        adjoint = blocks["adjoint_load"] - index_map.multiply_terms(blocks["observation"], lifting)
        if not time.is_steady:  # at t = 0 the initial state takes the lifting's place
            change = AffineSum((time.increment(theta), values) for theta, values in lifting)
            state -= index_map.multiply_terms(blocks["state_mass"] * (1 / time.mean_step), change)
        free = self.free[index_map.slice]
        return {
            "state_load": state.map(lambda load: load * free),
            "adjoint_load": adjoint.map(lambda load: load * free),
            "terminal": blocks["terminal"] * AffineSum.fixed(self.free[index_map.rows]),
        }


def _fixed_values(
    problem: Problem, nodes: DofMap, parts: Sequence[Facets]
) -> tuple[Mask, list[tuple[Indices, dict[Expr, Floats]]]]:
    """Mark the free nodes, and give each part's nodes with the terms of its values there."""
    part_of_node, found = _part_of_node(len(nodes), (nodes.of(k.vertices) for k in parts)), []
    for index, value in enumerate(each.value for each in problem.dirichlet):
        if len(fixed := np.flatnonzero(part_of_node == index)):
            at = problem.fields.at(_at_nodes(problem.mesh, nodes.parents[fixed]))
            values = {a: finite_values(value.key, at, shape) for a, shape in value.terms.items()}
            found.append((fixed, values))
    return part_of_node < 0, found


def _strong(problem: Problem, index_map: IndexMap, _misguidance: object) -> Lifting:
    return Lifting(problem, index_map, [part.facets for part in problem.dirichlet])


def _part_of_node(count: int, parts: Iterable[Indices]) -> Indices:
    """Number each node by the last of the `parts` that lists it. A free node has -1."""
    part_of_node = np.full(count, -1)
    for index, nodes in enumerate(parts):
        part_of_node[nodes] = index
    return part_of_node


def _at_nodes(mesh: Mesh, parents: Indices) -> CellPoints:
    means = np.full((1, 1, parents.shape[1]), 1 / parents.shape[1])
    return CellPoints(at_vertices(mesh, parents[:, 0]).holders, parents, means)


def _part_of_vertex(mesh: Mesh, parts: Sequence[Facets]) -> Indices:
    return _part_of_node(len(mesh.points), (each.vertices for each in parts))


def _cell_points(mesh: Mesh, parts: Sequence[Facets]) -> list[CellPoints]:
    part_of_vertex = _part_of_vertex(mesh, parts)
    if (part_of_vertex >= 0).all():
        raise InputError("dirichlet: every vertex is fixed, so nothing is left to solve for")
    return [at_vertices(mesh, np.flatnonzero(part_of_vertex == k)) for k in range(len(parts))]


def _leaves(mesh: Mesh, parts: Sequence[Facets], support: Support) -> Support:
    """Return the support, or nothing if all its vertices are fixed and so have no equation."""
    if (_part_of_vertex(mesh, parts)[simplices_of(support, mesh)[1]] < 0).any():
        return support
    return mesh.no_facets


STRONG = DirichletMethod(_cell_points, _leaves, _strong, integrates=False)
