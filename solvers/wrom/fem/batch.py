"""Parts of the domain that move with one affine map, and calculus on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product

import numpy as np

from wrom.algebra.decomposition import check_term_count
from wrom.algebra.derivative import derivative
from wrom.algebra.expression import ONE, ZERO, Expr
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats, Indices, Mask
from wrom.errors import InputError, located
from wrom.fem.differential_operator import DifferentialOperator
from wrom.fem.integrator import AtPoint, Form, Integrator, integrators
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.mesh import Facets, facet_normals, format_point
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import IndexMap
from wrom.problem.fields import FieldEvaluator
from wrom.problem.geometry import AffineMap
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient, Diffusion, Support


@dataclass(frozen=True)
class Calculus:
    """Values at some sites that move with one map. Derivatives are those of the physical domain.

    The terms hold arrays (sites,), or `DifferentialOperator`s.
    """

    evaluator: FieldEvaluator
    map: AffineMap

    @cached_property
    def value(self) -> AffineSum:
        return AffineSum.fixed(DifferentialOperator({(): 1.0}))

    @cached_property
    def reference_gradient(self) -> list[AffineSum]:
        return [
            AffineSum.fixed(DifferentialOperator({(axis,): 1.0}))
            for axis in range(len(self.map.components))
        ]

    @cached_property
    def gradient(self) -> list[AffineSum]:
        return self.physical(self.reference_gradient)

    @cached_property
    def hessian(self) -> list[list[AffineSum]]:
        inverse, axes = self.map.inverse, range(len(self.map.components))
        second = {
            (a, b): DifferentialOperator({(min(a, b), max(a, b)): 1.0})
            for a, b in product(axes, axes)
        }
        return [
            [
                AffineSum((inverse[a][i] * inverse[b][j], each) for (a, b), each in second.items())
                for j in axes
            ]
            for i in axes
        ]

    @cached_property
    def hat_gradients(self) -> list[list[AffineSum]]:
        """The physical gradient of each barycentric coordinate of the sites' cells."""
        slopes = self.evaluator.fields.mesh.hat_gradients(self.evaluator.cell_points.cells)
        return [self.physical([*map(AffineSum.fixed, each)]) for each in slopes.transpose(1, 2, 0)]

    @cached_property
    def heights(self) -> Floats:
        """At sites on facets: those of their cells above them, on the mesh as given."""
        return np.asarray(1 / np.linalg.norm(self._inward_slopes, axis=1))

    @cached_property
    def conormal(self) -> list[AffineSum]:
        """At sites on facets: J⁻ᵀ n̂, for the outward unit normal n̂ on the mesh as given."""
        return self.physical(self.normal)

    @cached_property
    def normal(self) -> list[AffineSum]:
        """That n̂."""
        return [AffineSum.fixed(-each * self.heights) for each in self._inward_slopes.T]

    @cached_property
    def _inward_slopes(self) -> Floats:
        cell_points = self.evaluator.cell_points
        return self.evaluator.fields.mesh.inward_slopes(
            Facets(cell_points.vertices, cell_points.cells)
        )

    def sample(self, coefficient: Coefficient, cells: Mask | None = None) -> AffineSum:
        """Outside `cells` it is zero, and need not be defined."""
        within = True if cells is None else cells[self.evaluator.cell_points.cells]
        return self.sample_where(coefficient, within)

    def sample_where(self, coefficient: Coefficient, within: Mask | bool) -> AffineSum:
        """Sample a value at some of the sites. It is zero at the others."""
        return self._sample(coefficient.key, list(coefficient.terms.items()), within)

    def sample_matrix(self, diffusion: Diffusion) -> list[list[AffineSum]]:
        sampled = {id(each): self.sample(each) for each in diffusion.entries}
        return [[sampled.get(id(each), AffineSum()) for each in row] for row in diffusion.rows]

    def gradient_of(self, coefficient: Coefficient) -> list[AffineSum]:
        slopes = [
            [(theta, derivative(shape, axis)) for theta, shape in coefficient.terms.items()]
            for axis in range(len(self.map.components))
        ]
        return self.physical([self._sample(coefficient.key, each) for each in slopes])

    def divergence_of(self, vector: Sequence[Coefficient]) -> AffineSum:
        return AffineSum.sum(self.gradient_of(each)[axis] for axis, each in enumerate(vector))

    def squared_spacing(self, degree: int) -> list[list[AffineSum]]:
        """Give the matrix H², whose axes follow each cell's shape on the mesh as given.

        In a regular cell it is the square of the distance between nodes, times the identity.
        """
        mesh, cell_points = self.evaluator.fields.mesh, self.evaluator.cell_points
        corners = mesh.points[mesh.cells[cell_points.holders]]
        offsets = corners - corners.mean(axis=1, keepdims=True)
        squares = np.einsum("cki,ckj->ijc", offsets, offsets) * (2 / degree**2)
        by_site = np.repeat(squares, cell_points.barycentric.shape[1], axis=2)
        return [[AffineSum.fixed(each) for each in row] for row in by_site]

    def indicator(self, cells: Mask) -> AffineSum:
        return AffineSum.fixed(cells[self.evaluator.cell_points.cells] * 1.0)

    def physical(self, reference: list[AffineSum]) -> list[AffineSum]:
        """J⁻ᵀ times a vector: that takes gradients and normals to the physical domain."""
        inverse, axes = self.map.inverse, range(len(reference))
        return [AffineSum.sum(reference[j] * inverse[j][i] for j in axes) for i in axes]

    def _sample(
        self, key: str, terms: list[tuple[Expr, Expr]], within: Mask | bool = True
    ) -> AffineSum:
        kept = [(theta, shape) for theta, shape in terms if shape != ZERO]
        return AffineSum(
            (theta, finite_values(key, self.evaluator, shape, within)) for theta, shape in kept
        )


@dataclass(frozen=True)
class CellBatch(Calculus):
    """A chunk of a region. Its sites are quadrature points, and its integrals are physical.

    They are shares, which a `Accumulator` sums.
    """

    integrator: Integrator | AtPoint
    measure: Expr  # physical volume or area over that on the mesh as given

    @property
    def facet_scale(self) -> Expr:
        """On facets, the factor that makes `conormal` the physical unit normal."""
        return self.map.volume_ratio / self.measure

    def matrix(self, form: Form) -> AffineSum:
        return self.integrator.matrix(form) * self.measure

    def vector(self, test: AffineSum) -> AffineSum:
        return self.integrator.vector(test) * self.measure

    def integral(self, values: AffineSum) -> AffineSum:
        """Numbers, whose sums over all patches and ranks are the integral."""
        return values.map(lambda each: np.sum(each * self.integrator.weights)) * self.measure


def finite_values(
    key: str, evaluator: FieldEvaluator, shape: Expr, within: Mask | bool = True
) -> Floats:
    values = evaluator(shape) if within is True else np.where(within, evaluator(shape), 0)
    if not np.isfinite(values).all():
        cell_point = format_point(evaluator.points[np.isfinite(values).argmin()])
        raise InputError(f"{key}: the value or its gradient is not finite at {cell_point}")
    return values


def dot(left: list[AffineSum], right: list[AffineSum]) -> AffineSum:
    return AffineSum.sum(a * b for a, b in zip(left, right, strict=True))


def along(matrix: list[list[AffineSum]], vector: list[AffineSum]) -> AffineSum:
    """vectorᵀ matrix vector"""
    return dot([dot(row, vector) for row in matrix], vector)


@dataclass(frozen=True)
class Region:
    """Cells, or a facet of each, that move with one map. Iterating gives its patches anew."""

    problem: Problem
    index_map: IndexMap
    map: AffineMap
    measure: Expr
    cells: Indices
    facets: Indices | None = None

    def __iter__(self) -> Iterator[CellBatch]:
        for each in integrators(self.index_map, self.problem.mesh, self.cells, self.facets):
            yield CellBatch(self.problem.fields.at(each.cell_points), self.map, each, self.measure)


def _cell_regions(
    problem: Problem, index_map: IndexMap, within: Mask | bool = True
) -> Iterator[Region]:
    """One for each map in use, also where none of its cells is `within`."""
    geometry = problem.geometry
    for index in np.flatnonzero(np.bincount(geometry.map_of_cell)).tolist():
        cells, mapping = (
            np.flatnonzero((geometry.map_of_cell == index) & within),
            geometry.maps[index],
        )
        yield Region(problem, index_map, mapping, mapping.volume_ratio, cells)


def batches_on(
    problem: Problem, index_map: IndexMap, support: Support | CellPoints | bool = True
) -> Iterator[CellBatch]:
    """By default, on all cells. The integral over a point is the value there."""
    if isinstance(support, CellPoints):
        mapping = problem.geometry.maps[problem.geometry.map_of_cell[support.holders[0]]]
        return iter(
            [
                CellBatch(
                    problem.fields.at(support),
                    mapping,
                    AtPoint(index_map, problem.mesh, support),
                    ONE,
                )
            ]
        )
    if isinstance(support, Facets):
        return chain.from_iterable(_facet_regions(problem, index_map, support))
    return chain.from_iterable(_cell_regions(problem, index_map, support))


def _facet_regions(problem: Problem, index_map: IndexMap, facets: Facets) -> Iterator[Region]:
    """A map stretches a facet by an amount that depends on its normal: one region for each."""
    mesh, geometry = problem.mesh, problem.geometry
    normals = facet_normals(mesh.points[facets.vertices])
    box_sample = problem.space.box_sample(8)
    for index in np.unique(geometry.map_of_cell[facets.cells]):
        moved, mapping = (
            np.flatnonzero(geometry.map_of_cell[facets.cells] == index),
            geometry.maps[index],
        )
        entries = [entry for row in mapping.inverse for entry in row]
        inverses = Tape.record(entries, problem.space.names).table(box_sample)
        images = normals[moved] @ inverses.reshape(-1, mesh.dimension, mesh.dimension)
        kinds = np.round(np.log(np.linalg.norm(images, axis=2)).T * 1e11).astype(np.int64)
        _, firsts, kind = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        with located(f"geometry[{index - 1}]: it stretches a curved boundary that has data"):
            check_term_count(len(firsts))
        for number, first in enumerate(moved[firsts]):
            chosen = facets[moved[kind.ravel() == number]]
            stretch = mapping.area_ratio(normals[first])
            yield Region(problem, index_map, mapping, stretch, chosen.cells, chosen.vertices)
