"""Weak Dirichlet data, by Nitsche's method: a layer too thin for the mesh is skipped, not smeared.

With D(q) = (σ_F + inflow) q - γ ∂q/∂n, the state's form gains ∫ y D(q) - γ (∂y/∂n) q over the
Dirichlet facets, its load gains ∫ g D(q), and the adjoint's form gains the transpose.

Under a map, n dS = |det J| J⁻ᵀ n̂ dŜ, and σ_F dS holds |J⁻ᵀ n̂|². No root is left, so the terms
are affine and exact, on curved boundaries too.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from wrom.algebra.split import joined
from wrom.algebra.tree import ADJOINT, STATE, Node, add, substitute, symbol
from wrom.fem.patch import Patch, dot, patches_on
from wrom.fem.rests import diffusive_rest, eased, keys_with_a_rest
from wrom.fem.sampled import fade_in_node
from wrom.fem.scheme import DirichletMethod
from wrom.fem.symbols import Symbols, applied, weak_forms
from wrom.fem.totals import Total
from wrom.mesh.mesh import Facets, Mesh
from wrom.mesh.sites import Sites, probing
from wrom.operators.integrands import UNKNOWNS, Integrand
from wrom.operators.layout import Layout
from wrom.operators.pointwise import Part
from wrom.operators.terms import Terms
from wrom.problem.geometry import AffineMap
from wrom.problem.problem import Boundary, Problem
from wrom.problem.values import Support
from wrom.schemes.inflow import InflowBound, outflow_of, patches_with_inflow
from wrom.schemes.inlets import Inlets
from wrom.schemes.inner_facets import crossed_inner_facets
from wrom.schemes.lifting import Lifting
from wrom.schemes.open_inflow import open_inflow_damping


class Nitsche:
    """No node is fixed, but those of inner facets that the flow crosses."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        totals = defaultdict[str, Total](Total)
        mesh, parts = problem.mesh, [part.facets for part in problem.dirichlet]
        self._problem, self._layout, self._degree = problem, layout, layout.nodes.degree
        self._bounds: dict[AffineMap, InflowBound] = {}
        fixed = crossed_inner_facets(problem)
        self._strong = Lifting(problem, layout, fixed)
        self.free, self.lifting = self._strong.free, self._strong.lifting
        self._sides = sides = [mesh.both_sides(_without(mesh, fixed, each)) for each in parts]
        self._inlets = Inlets(problem, self._degree)
        for k, patch, bound in patches_with_inflow(problem, layout, sides):
            self._bounds[patch.map] = bound
            v, (lifted, flux) = patch.value, self._lifted_and_flux(patch)
            form = [(v, lifted), (flux * -1, v)]
            totals["state_operator"] += patch.matrix(form)
            totals["adjoint_operator"] += patch.matrix([(test, trial) for trial, test in form])
            totals["state_load"] += patch.vector(patch.sample(problem.dirichlet[k].value) * lifted)
        for matrix, transposed in self._inlets.matrices(layout):
            totals["state_operator"] += matrix
            totals["adjoint_operator"] += transposed
        bare = _without(mesh, [problem.flux_facets()], problem.open_facets())
        damping = open_inflow_damping(problem, layout, bare)
        self._blocks = defaultdict(Terms, {name: total.terms for name, total in totals.items()})
        for name in ("state_operator", "adjoint_operator"):
            self._blocks[name] += damping

    def impose(self, blocks: Mapping[str, Terms]) -> dict[str, Terms]:
        weak = {name: blocks[name] + terms for name, terms in self._blocks.items()}
        if self.free.all():
            return weak
        return weak | self._strong.impose(defaultdict(Terms, {**blocks, **weak}))

    def rests(self, *, adjoint: bool) -> Iterator[Part]:
        yield from self._diffusive_rests(adjoint)
        yield from self._inflow_rests(adjoint)

    def _diffusive_rests(self, adjoint: bool) -> Iterator[Part]:
        problem, layout = self._problem, self._layout
        if not (keys := keys_with_a_rest(problem.diffusion.entries)):
            return
        rest, p = partial(diffusive_rest, problem.diffusion), symbol(ADJOINT)
        for part, sites, conormal in self._walls():
            lifted = rest(conormal, conormal) * sites.of(self._penalty) * p
            lifted -= rest(conormal, sites.gradient(ADJOINT))
            density = lifted * (symbol(STATE) - part.value.expression)
            density -= rest(conormal, sites.gradient(STATE)) * p
            tests = weak_forms(density * sites.measure, {}, adjoint=adjoint)
            yield sites.part(Integrand(keys, tests, {}), self.lifting)
        if len(self._inlets.facets):
            sites = Symbols(problem, layout, patches_on(problem, layout, self._inlets.facets))
            normal = sites.vector(lambda patch: [k * patch.facet_scale for k in patch.conormal])
            density = rest(normal, sites.gradient(STATE)) * applied(
                sites.linear(self._inlets.test), ADJOINT
            )
            tests = weak_forms(density * sites.measure, {}, adjoint=adjoint)
            yield sites.part(Integrand(keys, tests, {}), self.lifting)

    def _inflow_rests(self, adjoint: bool) -> Iterator[Part]:
        """Raise the inflow penalty to that of a velocity which depends on the state.

        The velocity is taken midway between the state and the data, where a shock between the
        two has its speed. What the affine penalty lacks fades out with the cell's Péclet number.
        """
        problem = self._problem
        if not problem.has_nonlinear_flow:
            return
        for part, sites, conormal in self._walls():
            if problem.control.sets_value and part is problem.dirichlet[-1]:
                continue
            data = part.value.expression
            midway = {STATE: (symbol(STATE) + data) / 2}
            velocity = [substitute(joined(k.terms) + eased(k), midway) for k in problem.velocity]
            inflow = -add(v * n for v, n in zip(velocity, conormal, strict=True))
            lacking = inflow - sites.of(self._inflow)
            peclet = lacking / sites.of(self._diffusive_penalty) * (1.5 * (self._degree + 1))
            weight = lacking * fade_in_node(peclet) * sites.measure
            tests = {STATE: weight * (symbol(STATE) - data), ADJOINT: weight * symbol(ADJOINT)}
            tests = {name: tests[name] for name in UNKNOWNS[: 1 + adjoint]}
            yield sites.part(Integrand([], tests, {}), self.lifting)

    def _walls(self) -> Iterator[tuple[Boundary, Symbols, list[Node]]]:
        """Give each part that has weak data, with the sites on it and their conormal."""
        problem, layout = self._problem, self._layout
        for part, facets in zip(problem.dirichlet, self._sides, strict=True):
            if not len(facets):
                continue
            patches = (each for _, each, _ in patches_with_inflow(problem, layout, [facets]))
            sites = Symbols(problem, layout, patches)
            yield part, sites, sites.vector(lambda patch: patch.conormal)

    def data_test(self, patch: Patch) -> Terms:
        return self._lifted_and_flux(patch)[0] * patch.facet_scale

    def flux_test(self, patch: Patch) -> Terms:
        return patch.value + self._inlets.test(patch)

    def _inflow(self, patch: Patch) -> Terms:
        return self._bounds[patch.map](outflow_of(self._problem, patch))

    def _lifted_and_flux(self, patch: Patch) -> tuple[Terms, Terms]:
        """D(q) and γ ∂q/∂n, for the measure |det J|."""
        flux = dot(self._across(patch), patch.gradient)
        return (self._diffusive_penalty(patch) + self._inflow(patch)) * patch.value - flux, flux

    def _across(self, patch: Patch) -> list[Terms]:
        return [dot(row, patch.conormal) for row in patch.sample_matrix(self._problem.diffusion)]

    def _diffusive_penalty(self, patch: Patch) -> Terms:
        return dot(self._across(patch), patch.conormal) * self._penalty(patch)

    def _penalty(self, patch: Patch) -> Terms:
        """σ_F for a diffusion of 1. |F|/(d |K|) is one over the cell's height above the facet."""
        return Terms.fixed(3 * self._degree * (self._degree + 1) / patch.heights)


def _sites(_mesh: Mesh, parts: Sequence[Facets]) -> list[Sites]:
    return [probing(facets.cells, facets.vertices) for facets in parts]


def _leaves(mesh: Mesh, parts: Sequence[Facets], support: Support) -> Support:
    return _without(mesh, parts, support) if isinstance(support, Facets) else support


def _without(mesh: Mesh, parts: Sequence[Facets], facets: Facets) -> Facets:
    covered = mesh.find_facets(Facets.joined([facets[np.arange(0)], *parts]).vertices)
    return mesh.facets[0][np.setdiff1d(mesh.find_facets(facets.vertices), covered)]


WEAK = DirichletMethod(_sites, _leaves, Nitsche, integrates=True)
