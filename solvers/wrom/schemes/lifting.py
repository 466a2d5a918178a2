"""Strong Dirichlet data: the nodes there are fixed, and the state is a lifting plus unknowns."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from wrom.algebra.tree import TIME, ZERO, Node, apply, multiply, number, substitute
from wrom.base.arrays import Indices
from wrom.errors import InputError
from wrom.fem.patch import Patch, finite_values
from wrom.fem.scheme import DirichletMethod
from wrom.mesh.mesh import Facets, Mesh
from wrom.mesh.sites import Sites, at_vertices
from wrom.operators.layout import Layout
from wrom.operators.pointwise import Part
from wrom.operators.terms import Terms
from wrom.problem.problem import Problem
from wrom.problem.values import Support, simplices_of


class Lifting:
    """The nodal values of the data on some facets of each Dirichlet part, and their loads.

    The unknowns vanish at those nodes. `parts` has the facets, part by part.
    """

    def __init__(self, problem: Problem, layout: Layout, parts: Sequence[Facets]) -> None:
        self._time, self._layout, terms = problem.time, layout, []
        part_of_node = _part_of_node(layout.size, (layout.nodes.of(k.vertices) for k in parts))
        self.free = part_of_node < 0
        for index, part in enumerate(problem.dirichlet):
            if not len(fixed := np.flatnonzero(part_of_node == index)):
                continue
            sampler = problem.fields.at(_at_nodes(problem.mesh, layout.nodes.parents[fixed]))
            for theta, shape in part.value.terms.items():
                nodal = np.zeros(layout.size)
                nodal[fixed] = finite_values(part.value.key, sampler, shape)
                terms.append((theta, nodal[layout.slice].copy()))
        self.lifting = Terms(terms)

    def impose(self, blocks: Mapping[str, Terms]) -> dict[str, Terms]:
        layout, lifting = self._layout, self.lifting
        state = blocks["state_load"] - layout.multiply_terms(blocks["state_operator"], lifting)
        adjoint = blocks["adjoint_load"] - layout.multiply_terms(blocks["observation"], lifting)
        if not self._time.is_steady:
            change = Terms((self._change(theta), values) for theta, values in lifting)
            state -= layout.multiply_terms(blocks["state_mass"] * (1 / self._time.weight), change)
        free = self.free[layout.slice]
        loads = {name: terms for name, terms in blocks.items() if name.startswith("actuator")}
        loads |= {"state_load": state, "adjoint_load": adjoint}
        changed = {name: terms.map(lambda load: load * free) for name, terms in loads.items()}
        return changed | {"terminal": blocks["terminal"] * Terms.fixed(self.free[layout.rows])}

    def _change(self, theta: Node) -> Node:
        """Give θ at a step's end less θ at its start, where the first step starts from 0.

        At t = 0 the initial state takes the lifting's place.
        """
        time, timed = self._time, multiply(factor for factor in theta.factors if factor.in_time)

        def after(steps: Node) -> Node:
            # The instant to the bit: t - Δt could fall across a switch.
            return substitute(timed, {TIME: apply("/", steps * time.end, number(time.steps))})

        last = timed if time.rule.stage == 1 else after(time.index + 1)
        return theta / timed * (last - apply("where", time.index, after(time.index), ZERO))


class _Strong(Lifting):
    """All Dirichlet data are strong, and the boundary has no terms of its own."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__(problem, layout, [part.facets for part in problem.dirichlet])

    def rests(self, *, adjoint: bool) -> Iterator[Part]:
        return iter(())

    def data_test(self, patch: Patch) -> Terms:
        raise InputError("control.kind: fixed vertices take no control")

    def flux_test(self, patch: Patch) -> Terms:
        return patch.value


def _part_of_node(count: int, parts: Iterable[Indices]) -> Indices:
    """Number each node by the last of the `parts` that lists it. A free node has -1."""
    part_of_node = np.full(count, -1)
    for index, nodes in enumerate(parts):
        part_of_node[nodes] = index
    return part_of_node


def _at_nodes(mesh: Mesh, parents: Indices) -> Sites:
    means = np.full((1, 1, parents.shape[1]), 1 / parents.shape[1])
    return Sites(at_vertices(mesh, parents[:, 0]).holders, parents, means)


def _part_of_vertex(mesh: Mesh, parts: Sequence[Facets]) -> Indices:
    return _part_of_node(len(mesh.points), (each.vertices for each in parts))


def _sites(mesh: Mesh, parts: Sequence[Facets]) -> list[Sites]:
    part_of_vertex = _part_of_vertex(mesh, parts)
    if (part_of_vertex >= 0).all():
        raise InputError("dirichlet: every vertex is fixed, so nothing is left to solve for")
    return [at_vertices(mesh, np.flatnonzero(part_of_vertex == k)) for k in range(len(parts))]


def _leaves(mesh: Mesh, parts: Sequence[Facets], support: Support) -> Support:
    """Fixed vertices have no equation, so only a place that has no others is changed."""
    if (_part_of_vertex(mesh, parts)[simplices_of(support, mesh)[1]] < 0).any():
        return support
    return mesh.facets[0][np.arange(0)]


STRONG = DirichletMethod(_sites, _leaves, _Strong, integrates=False)
