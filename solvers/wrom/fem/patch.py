"""Parts of the domain that move with one affine map, and calculus on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product

import numpy as np

from wrom.algebra.derivative import derivative
from wrom.algebra.split import check_term_count
from wrom.algebra.tape import Tape
from wrom.algebra.tree import ONE, ZERO, Node
from wrom.base.arrays import Floats, Indices, Mask
from wrom.errors import InputError, located
from wrom.fem.integrator import AtPoint, Form, Integrator, integrators
from wrom.fem.jets import Jet
from wrom.mesh.mesh import Facets, facet_normals, format_point
from wrom.mesh.sites import Sites
from wrom.operators.layout import Layout
from wrom.operators.terms import Terms
from wrom.problem.fields import Sampler
from wrom.problem.geometry import AffineMap
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient, Diffusion, Support


@dataclass(frozen=True)
class Calculus:
    """Values at some sites that move with one map. Derivatives are those of the physical domain.

    The terms hold arrays (sites,), or `Jet`s.
    """

    sampler: Sampler
    map: AffineMap

    @cached_property
    def value(self) -> Terms:
        return Terms.fixed(Jet({(): 1.0}))

    @cached_property
    def reference_gradient(self) -> list[Terms]:
        return [Terms.fixed(Jet({(axis,): 1.0})) for axis in range(len(self.map.components))]

    @cached_property
    def gradient(self) -> list[Terms]:
        return self.physical(self.reference_gradient)

    @cached_property
    def hessian(self) -> list[list[Terms]]:
        inverse, axes = self.map.inverse, range(len(self.map.components))
        second = {(a, b): Jet({(min(a, b), max(a, b)): 1.0}) for a, b in product(axes, axes)}
        return [
            [
                Terms((inverse[a][i] * inverse[b][j], each) for (a, b), each in second.items())
                for j in axes
            ]
            for i in axes
        ]

    @cached_property
    def hat_gradients(self) -> list[list[Terms]]:
        """The physical gradient of each barycentric coordinate of the sites' cells."""
        slopes = self.sampler.fields.mesh.hat_gradients(self.sampler.sites.cells)
        return [self.physical([*map(Terms.fixed, each)]) for each in slopes.transpose(1, 2, 0)]

    @cached_property
    def heights(self) -> Floats:
        """At sites on facets: those of their cells above them, on the mesh as given."""
        return np.asarray(1 / np.linalg.norm(self._inward_slopes, axis=1))

    @cached_property
    def conormal(self) -> list[Terms]:
        """At sites on facets: J⁻ᵀ n̂, for the outward unit normal n̂ on the mesh as given."""
        return self.physical(self.normal)

    @cached_property
    def normal(self) -> list[Terms]:
        """That n̂."""
        return [Terms.fixed(-each * self.heights) for each in self._inward_slopes.T]

    @cached_property
    def _inward_slopes(self) -> Floats:
        sites = self.sampler.sites
        return self.sampler.fields.mesh.inward_slopes(Facets(sites.vertices, sites.cells))

    def sample(self, coefficient: Coefficient, cells: Mask | None = None) -> Terms:
        """Outside `cells` it is zero, and need not be defined."""
        within = True if cells is None else cells[self.sampler.sites.cells]
        return self.sample_where(coefficient, within)

    def sample_where(self, coefficient: Coefficient, within: Mask | bool) -> Terms:
        """Sample a value at some of the sites. It is zero at the others."""
        return self._sample(coefficient.key, list(coefficient.terms.items()), within)

    def sample_matrix(self, diffusion: Diffusion) -> list[list[Terms]]:
        sampled = {id(each): self.sample(each) for each in diffusion.entries}
        return [[sampled.get(id(each), Terms()) for each in row] for row in diffusion.rows]

    def gradient_of(self, coefficient: Coefficient) -> list[Terms]:
        slopes = [
            [(theta, derivative(shape, axis)) for theta, shape in coefficient.terms.items()]
            for axis in range(len(self.map.components))
        ]
        return self.physical([self._sample(coefficient.key, each) for each in slopes])

    def divergence_of(self, vector: Sequence[Coefficient]) -> Terms:
        return Terms.sum(self.gradient_of(each)[axis] for axis, each in enumerate(vector))

    def squared_spacing(self, degree: int) -> list[list[Terms]]:
        """Give the matrix H², whose axes follow each cell's shape on the mesh as given.

        In a regular cell it is the square of the distance between nodes, times the identity.
        """
        mesh, sites = self.sampler.fields.mesh, self.sampler.sites
        corners = mesh.points[mesh.cells[sites.holders]]
        offsets = corners - corners.mean(axis=1, keepdims=True)
        squares = np.einsum("cki,ckj->ijc", offsets, offsets) * (2 / degree**2)
        by_site = np.repeat(squares, sites.barycentric.shape[1], axis=2)
        return [[Terms.fixed(each) for each in row] for row in by_site]

    def indicator(self, cells: Mask) -> Terms:
        return Terms.fixed(cells[self.sampler.sites.cells] * 1.0)

    def physical(self, reference: list[Terms]) -> list[Terms]:
        """J⁻ᵀ times a vector: that takes gradients and normals to the physical domain."""
        inverse, axes = self.map.inverse, range(len(reference))
        return [Terms.sum(reference[j] * inverse[j][i] for j in axes) for i in axes]

    def _sample(
        self, key: str, terms: list[tuple[Node, Node]], within: Mask | bool = True
    ) -> Terms:
        kept = [(theta, shape) for theta, shape in terms if shape != ZERO]
        return Terms(
            (theta, finite_values(key, self.sampler, shape, within)) for theta, shape in kept
        )


@dataclass(frozen=True)
class Patch(Calculus):
    """A chunk of a region. Its sites are quadrature points, and its integrals are physical.

    They are shares, which a `Total` sums.
    """

    integrator: Integrator | AtPoint
    measure: Node  # physical volume or area over that on the mesh as given

    @property
    def facet_scale(self) -> Node:
        """On facets, the factor that makes `conormal` the physical unit normal."""
        return self.map.volume_ratio / self.measure

    def matrix(self, form: Form) -> Terms:
        return self.integrator.matrix(form) * self.measure

    def vector(self, test: Terms) -> Terms:
        return self.integrator.vector(test) * self.measure

    def integral(self, values: Terms) -> Terms:
        """Numbers, whose sums over all patches and ranks are the integral."""
        return values.map(lambda each: np.sum(each * self.integrator.weights)) * self.measure


def finite_values(key: str, sampler: Sampler, shape: Node, within: Mask | bool = True) -> Floats:
    values = sampler(shape) if within is True else np.where(within, sampler(shape), 0)
    if not np.isfinite(values).all():
        site = format_point(sampler.points[np.isfinite(values).argmin()])
        raise InputError(f"{key}: the value or its gradient is not finite at {site}")
    return values


def dot(left: list[Terms], right: list[Terms]) -> Terms:
    return Terms.sum(a * b for a, b in zip(left, right, strict=True))


def along(matrix: list[list[Terms]], vector: list[Terms]) -> Terms:
    """vectorᵀ matrix vector"""
    return dot([dot(row, vector) for row in matrix], vector)


@dataclass(frozen=True)
class Region:
    """Cells, or a facet of each, that move with one map. Iterating gives its patches anew."""

    problem: Problem
    layout: Layout
    map: AffineMap
    measure: Node
    cells: Indices
    facets: Indices | None = None

    def __iter__(self) -> Iterator[Patch]:
        for each in integrators(self.layout, self.problem.mesh, self.cells, self.facets):
            yield Patch(self.problem.fields.at(each.sites), self.map, each, self.measure)


def _cell_regions(problem: Problem, layout: Layout, within: Mask | bool = True) -> Iterator[Region]:
    """One for each map in use, also where none of its cells is `within`."""
    geometry = problem.geometry
    for index in np.flatnonzero(np.bincount(geometry.map_of_cell)).tolist():
        cells, mapping = (
            np.flatnonzero((geometry.map_of_cell == index) & within),
            geometry.maps[index],
        )
        yield Region(problem, layout, mapping, mapping.volume_ratio, cells)


def patches_on(
    problem: Problem, layout: Layout, support: Support | Sites | bool = True
) -> Iterator[Patch]:
    """By default, on all cells. The integral over a point is the value there."""
    if isinstance(support, Sites):
        mapping = problem.geometry.maps[problem.geometry.map_of_cell[support.holders[0]]]
        return iter(
            [
                Patch(
                    problem.fields.at(support), mapping, AtPoint(layout, problem.mesh, support), ONE
                )
            ]
        )
    if isinstance(support, Facets):
        return chain.from_iterable(_facet_regions(problem, layout, support))
    return chain.from_iterable(_cell_regions(problem, layout, support))


def _facet_regions(problem: Problem, layout: Layout, facets: Facets) -> Iterator[Region]:
    """A map stretches a facet by an amount that depends on its normal: one region for each."""
    mesh, geometry = problem.mesh, problem.geometry
    normals = facet_normals(mesh.points[facets.vertices])
    survey = problem.space.survey(8)
    for index in np.unique(geometry.map_of_cell[facets.cells]):
        moved, mapping = (
            np.flatnonzero(geometry.map_of_cell[facets.cells] == index),
            geometry.maps[index],
        )
        entries = [entry for row in mapping.inverse for entry in row]
        inverses = Tape.record(entries, problem.space.names).table(survey)
        images = normals[moved] @ inverses.reshape(-1, mesh.dimension, mesh.dimension)
        kinds = np.round(np.log(np.linalg.norm(images, axis=2)).T * 1e11).astype(np.int64)
        _, firsts, kind = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        with located(f"geometry[{index - 1}]: it stretches a curved boundary that has data"):
            check_term_count(len(firsts))
        for number, first in enumerate(moved[firsts]):
            chosen = facets[moved[kind.ravel() == number]]
            stretch = mapping.area_ratio(normals[first])
            yield Region(problem, layout, mapping, stretch, chosen.cells, chosen.vertices)
