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

from wrom.algebra.decomposition import joined
from wrom.algebra.expression import ADJOINT, STATE, Expr, add, substitute, symbol
from wrom.fem.accumulator import Accumulator
from wrom.fem.batch import CellBatch, batches_on, dot
from wrom.fem.rests import diffusive_rest, eased, keys_with_a_rest
from wrom.fem.sampled import fade_in_node
from wrom.fem.scheme import DirichletMethod
from wrom.fem.symbols import Symbols, applied, weak_forms
from wrom.mesh.cell_points import CellPoints, probing
from wrom.mesh.mesh import Facets, Mesh
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import IndexMap
from wrom.operators.integrands import UNKNOWNS, Integrand
from wrom.operators.nonaffine import NonAffineTerm
from wrom.problem.geometry import AffineMap
from wrom.problem.problem import Boundary, Problem
from wrom.problem.values import Support
from wrom.schemes.inflow import InflowBound, batches_with_inflow, outflow_of
from wrom.schemes.inlets import Inlets
from wrom.schemes.inner_facets import crossed_inner_facets
from wrom.schemes.lifting import Lifting
from wrom.schemes.open_inflow import open_inflow_damping


class Nitsche:
    """No node is fixed, but those of inner facets that the flow crosses."""

    def __init__(self, problem: Problem, index_map: IndexMap) -> None:
        totals = defaultdict[str, Accumulator](Accumulator)
        mesh, parts = problem.mesh, [part.facets for part in problem.dirichlet]
        self._problem, self._index_map, self._degree = problem, index_map, index_map.dofmap.degree
        self._bounds: dict[AffineMap, InflowBound] = {}
        fixed = crossed_inner_facets(problem)
        self._strong = Lifting(problem, index_map, fixed)
        self.free, self.lifting = self._strong.free, self._strong.lifting
        self._sides = sides = [mesh.both_sides(_without(mesh, fixed, each)) for each in parts]
        self._inlets = Inlets(problem, self._degree)
        for k, batch, bound in batches_with_inflow(problem, index_map, sides):
            self._bounds[batch.map] = bound
            v, (lifted, flux) = batch.value, self._lifted_and_flux(batch)
            form = [(v, lifted), (flux * -1, v)]
            totals["state_operator"] += batch.matrix(form)
            totals["adjoint_operator"] += batch.matrix([(test, trial) for trial, test in form])
            totals["state_load"] += batch.vector(batch.sample(problem.dirichlet[k].value) * lifted)
        for matrix, transposed in self._inlets.matrices(index_map):
            totals["state_operator"] += matrix
            totals["adjoint_operator"] += transposed
        bare = _without(mesh, [problem.flux_facets()], problem.open_facets())
        damping = open_inflow_damping(problem, index_map, bare)
        self._blocks = defaultdict(AffineSum, {name: total.terms for name, total in totals.items()})
        for name in ("state_operator", "adjoint_operator"):
            self._blocks[name] += damping

    def impose(self, blocks: Mapping[str, AffineSum]) -> dict[str, AffineSum]:
        weak = {
            name: blocks[name] + terms * self._problem.time.scale
            for name, terms in self._blocks.items()
        }
        if self.free.all():
            return weak
        return weak | self._strong.impose(defaultdict(AffineSum, {**blocks, **weak}))

    def rests(self, *, adjoint: bool) -> Iterator[NonAffineTerm]:
        yield from self._diffusive_rests(adjoint)
        yield from self._inflow_rests(adjoint)

    def _diffusive_rests(self, adjoint: bool) -> Iterator[NonAffineTerm]:
        problem, index_map = self._problem, self._index_map
        if not (keys := keys_with_a_rest(problem.diffusion.entries)):
            return
        rest, p = partial(diffusive_rest, problem.diffusion), symbol(ADJOINT)
        for part, cell_points, conormal in self._walls():
            lifted = rest(conormal, conormal) * cell_points.of(self._penalty) * p
            lifted -= rest(conormal, cell_points.gradient(ADJOINT))
            density = lifted * (symbol(STATE) - part.value.expression)
            density -= rest(conormal, cell_points.gradient(STATE)) * p
            tests = weak_forms(density * cell_points.measure, {}, adjoint=adjoint)
            yield cell_points.part(Integrand(keys, tests, {}), self.lifting)
        if len(self._inlets.facets):
            cell_points = Symbols(
                problem, index_map, batches_on(problem, index_map, self._inlets.facets)
            )
            normal = cell_points.vector(
                lambda batch: [k * batch.facet_scale for k in batch.conormal]
            )
            density = rest(normal, cell_points.gradient(STATE)) * applied(
                cell_points.linear(self._inlets.test), ADJOINT
            )
            tests = weak_forms(density * cell_points.measure, {}, adjoint=adjoint)
            yield cell_points.part(Integrand(keys, tests, {}), self.lifting)

    def _inflow_rests(self, adjoint: bool) -> Iterator[NonAffineTerm]:
        """Raise the inflow penalty to that of a velocity which depends on the state.

        The velocity is taken midway between the state and the data, where a shock between the
        two has its speed. What the affine penalty lacks fades out with the cell's Péclet number.
        """
        problem = self._problem
        if not problem.has_nonlinear_flow:
            return
        for part, cell_points, conormal in self._walls():
            if problem.control.sets_value and part is problem.dirichlet[-1]:
                continue
            data = part.value.expression
            midway = {STATE: (symbol(STATE) + data) / 2}
            velocity = [substitute(joined(k.terms) + eased(k), midway) for k in problem.velocity]
            inflow = -add(v * n for v, n in zip(velocity, conormal, strict=True))
            lacking = inflow - cell_points.of(self._inflow)
            peclet = lacking / cell_points.of(self._diffusive_penalty) * (1.5 * (self._degree + 1))
            weight = lacking * fade_in_node(peclet) * cell_points.measure
            tests = {STATE: weight * (symbol(STATE) - data), ADJOINT: weight * symbol(ADJOINT)}
            tests = {name: tests[name] for name in UNKNOWNS[: 1 + adjoint]}
            yield cell_points.part(Integrand([], tests, {}), self.lifting)

    def _walls(self) -> Iterator[tuple[Boundary, Symbols, list[Expr]]]:
        """Give each part that has weak data, with the sites on it and their conormal."""
        problem, index_map = self._problem, self._index_map
        for part, facets in zip(problem.dirichlet, self._sides, strict=True):
            if not len(facets):
                continue
            batches = (each for _, each, _ in batches_with_inflow(problem, index_map, [facets]))
            cell_points = Symbols(problem, index_map, batches)
            yield part, cell_points, cell_points.vector(lambda batch: batch.conormal)

    def data_test(self, batch: CellBatch) -> AffineSum:
        return self._lifted_and_flux(batch)[0] * batch.facet_scale

    def flux_test(self, batch: CellBatch) -> AffineSum:
        return batch.value + self._inlets.test(batch)

    def _inflow(self, batch: CellBatch) -> AffineSum:
        return self._bounds[batch.map](outflow_of(self._problem, batch))

    def _lifted_and_flux(self, batch: CellBatch) -> tuple[AffineSum, AffineSum]:
        """D(q) and γ ∂q/∂n, for the measure |det J|."""
        flux = dot(self._across(batch), batch.gradient)
        return (self._diffusive_penalty(batch) + self._inflow(batch)) * batch.value - flux, flux

    def _across(self, batch: CellBatch) -> list[AffineSum]:
        return [dot(row, batch.conormal) for row in batch.sample_matrix(self._problem.diffusion)]

    def _diffusive_penalty(self, batch: CellBatch) -> AffineSum:
        return dot(self._across(batch), batch.conormal) * self._penalty(batch)

    def _penalty(self, batch: CellBatch) -> AffineSum:
        """σ_F for a diffusion of 1. |F|/(d |K|) is one over the cell's height above the facet."""
        return AffineSum.fixed(3 * self._degree * (self._degree + 1) / batch.heights)


def _sites(_mesh: Mesh, parts: Sequence[Facets]) -> list[CellPoints]:
    return [probing(facets.cells, facets.vertices) for facets in parts]


def _leaves(mesh: Mesh, parts: Sequence[Facets], support: Support) -> Support:
    return _without(mesh, parts, support) if isinstance(support, Facets) else support


def _without(mesh: Mesh, parts: Sequence[Facets], facets: Facets) -> Facets:
    covered = mesh.find_facets(Facets.joined([facets[np.arange(0)], *parts]).vertices)
    return mesh.facets[0][np.setdiff1d(mesh.find_facets(facets.vertices), covered)]


WEAK = DirichletMethod(_sites, _leaves, Nitsche, integrates=True)
