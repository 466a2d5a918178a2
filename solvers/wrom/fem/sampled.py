"""This module tabulates coefficients at points in cells, on a sample of the parameter box.

Stabilising terms take their sizes from these tables. Any size that is large enough will do, so
a table need not be affine: one function of the parameters, times one of space, can stand above it.

The terms follow only velocity, diffusion and reaction, so further transport goes in the velocity.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wrom.algebra.derivative import derivative, partial
from wrom.algebra.expression import ONE, STATE, ZERO, Expr, add, apply, number
from wrom.base.arrays import Floats, Indices, Mask
from wrom.mesh.cell_points import CellPoints, centres, probing
from wrom.mesh.mesh import Facets, row_keys
from wrom.operators.affine import AffineSum
from wrom.problem.fields import FieldEvaluator
from wrom.problem.problem import Problem

CHUNK = 4000  # cell points in one table
_POINTS, _INSTANTS = 32, 3  # parameter points, and the instants of each
_TINY = 1e-100  # keeps 0/0 out where the flow stops


@dataclass(frozen=True)
class SampledCoefficients:
    """Sampled coefficients are tables (rows, cell points, ...) of physical values.

    A row is a parameter point at an instant. Each point has several if coefficients vary in time.
    """

    problem: Problem
    cell_points: CellPoints
    at: Floats | None = None  # the parameter points, if not those of `sample_of`

    def __call__(self, expression: Expr) -> Floats:
        """Evaluate an expression at the typical state."""
        given = self.problem.transport_instants.named(self.rows)
        values = self.evaluator(expression, given | {STATE: np.array([self.problem.typical_state])})
        return np.broadcast_to(values, (len(self.points), len(self.cell_points)))

    @cached_property
    def velocity(self) -> Floats:
        return np.stack([self(each.expression) for each in self.problem.equation.velocity], axis=-1)

    @cached_property
    def divergence(self) -> Floats:
        found = np.zeros((len(self.points), len(self.cell_points)))
        for i, component in enumerate(self.problem.equation.velocity):
            for j in range(self.problem.mesh.dimension):
                if (slope := derivative(component.expression, j)) != ZERO:
                    found += self._inverse[..., j, i] * self(slope)
        if circumference := self.problem.circumference:  # the flow spreads round the axis too
            slopes = (derivative(circumference.expression, j) for j in range(2))
            outward = np.einsum("psji,jps->psi", self._inverse, np.array([*map(self, slopes)]))
            found += np.vecdot(self.velocity, outward) / self(circumference.expression)
        return found

    @cached_property
    def volume_ratio(self) -> Floats:
        """Return |det J|, a physical volume over its image on the reference domain."""
        return np.asarray(1 / np.abs(np.linalg.det(self._inverse)))

    @cached_property
    def places(self) -> Floats:
        """Return the coordinates of the cell points in the physical domain."""
        geometry, found = self.problem.geometry, np.empty(self.velocity.shape)
        for index, each in enumerate(geometry.maps):
            moved = geometry.map_of_cell[self.cell_points.cells] == index
            found[:, moved] = np.stack([*map(self, each.components)], axis=-1)[:, moved]
        return found

    @cached_property
    def inward_slopes(self) -> Floats:
        """Return, at points on facets, the inward normal divided by the cell's height."""
        facets = Facets(self.cell_points.vertices, self.cell_points.cells)
        return self.physical(self.problem.mesh.inward_slopes(facets))

    @cached_property
    def transfer(self) -> Floats:
        """Return Robin's coefficient at points on facets: the flux lost per unit of state."""
        fluxes = self.problem.fluxes
        robin = (self._on(k.facets, k.transfer.expression) for k in fluxes if k.transfer)
        return sum(robin, self.nonlinear_transfer)

    @cached_property
    def nonlinear_transfer(self) -> Floats:
        """Return the part of `transfer` that is due to nonlinear fluxes, at the typical state."""
        fluxes = self.problem.fluxes
        slopes = (self._on(k.facets, -partial(k.value.remainder, STATE)) for k in fluxes)
        return np.nan_to_num(sum(slopes, self(ZERO))).clip(min=0)

    @cached_property
    def diffusion_across_cells(self) -> Floats:
        """Return ∇λ_iᵀ γ ∇λ_i for each barycentric coordinate λ_i, along a new first axis."""
        slopes = self.problem.mesh.hat_gradients(self.cell_points.cells).swapaxes(0, 1)
        return np.array([self.diffusion_along(self.physical(each)) for each in slopes])

    def lie_on(self, facets: Facets) -> Mask:
        """Mark the cell points that lie on these `facets`. All must lie on some facet."""
        count = len(self.problem.mesh.points)
        return np.isin(row_keys(self.cell_points.vertices, count), row_keys(facets.vertices, count))

    def physical(self, gradients: Floats) -> Floats:
        """Take gradients (cell points, d) from the reference domain to the physical one."""
        return np.asarray(np.einsum("psji,sj->psi", self._inverse, gradients))

    def diffusion_along(self, vectors: Floats) -> Floats:
        """Return vᵀ γ v for the vectors v (parameter points, cell points, d)."""
        return np.asarray(np.einsum("psi,psij,psj->ps", vectors, self._diffusion, vectors))

    def summed(self, terms: AffineSum) -> Floats:
        """Tabulate an affine sum whose arrays hold a value for each cell point."""
        thetas = self.problem.transport_instants.table(terms.thetas, self.rows)
        return np.asarray(thetas @ terms.stacked(len(self.cell_points)))

    def majorant(self, theta: Expr, table: Floats) -> Floats:
        """Find the least s(x) ≥ 0 for which θ(μ) s(x) is nowhere below the table."""
        factors = self.problem.space.table([theta], self.points)
        counted = factors[:, 0] > 1e-30 * factors.max()
        return np.asarray((table[counted] / factors[counted]).max(axis=0, initial=0))

    @cached_property
    def rows(self) -> Floats:
        if self.at is None:
            return sample_of(self.problem)
        each = max(_INSTANTS, _POINTS // len(self.at))
        return self.problem.operator_instants.rows(self.at, each)

    @property
    def points(self) -> Floats:
        """Return each row's parameter point."""
        return self.rows[:, :-1]

    def _on(self, facets: Facets, expression: Expr) -> Floats:
        return np.where(self.lie_on(facets), self(expression), 0)

    @cached_property
    def evaluator(self) -> FieldEvaluator:
        return self.problem.fields.at(self.cell_points)

    @cached_property
    def _diffusion(self) -> Floats:
        rows = self.problem.equation.diffusion.rows
        tables = np.array([[self(each.expression) for each in row] for row in rows])
        return np.moveaxis(tables, (0, 1), (2, 3))

    @cached_property
    def _inverse(self) -> Floats:
        problem, d = self.problem, self.problem.mesh.dimension
        if len(problem.geometry.maps) == 1:
            return np.broadcast_to(np.eye(d), (len(self.points), len(self.cell_points), d, d))
        entries = [entry for each in problem.geometry.maps for row in each.inverse for entry in row]
        by_map = problem.space.table(entries, self.points)
        map_of_point = problem.geometry.map_of_cell[self.cell_points.cells]
        return np.asarray(by_map.reshape(len(by_map), -1, d, d)[:, map_of_point])


def at_centres(problem: Problem) -> Iterator[SampledCoefficients]:
    """Sample the centres of all cells, a chunk at a time."""
    cells = problem.mesh.cells
    for chunk in chunks(len(cells)):
        yield SampledCoefficients(problem, centres(chunk, cells[chunk]))


def at_some_centres(problem: Problem, cells: Indices | None = None) -> SampledCoefficients:
    """Sample the centres of at most one chunk of these cells, or of all."""
    cells = np.arange(len(problem.mesh.cells)) if cells is None else cells
    return SampledCoefficients(problem, centres(cells, problem.mesh.cells[cells]).thinned(CHUNK))


def chunks(count: int) -> list[Indices]:
    """Split the numbers below `count` into runs whose tables stay small."""
    return np.array_split(np.arange(count), 1 + count // CHUNK)


def sample_of(problem: Problem) -> Floats:
    """Return the rows (μ, t) of the tables. The centre of the box comes first."""
    return problem.transport_instants.rows(problem.space.box_sample(_POINTS), _INSTANTS)


def fade_in(peclet: Floats) -> Floats:
    """Return the factor of a stabilising term: 0 below a Péclet number of 1, and 1 above 3."""
    return np.asarray(np.clip((peclet - 1) / 2, 0, 1))


def fade_in_expression(peclet: Expr) -> Expr:
    """Return the factor of `fade_in` for a Péclet number that is an expression."""
    return apply("min", apply("max", (peclet - 1) / 2, ZERO), ONE)


def mean_speed(problem: Problem) -> Expr:
    """Give the root mean square of the speed over the domain and the time, up to a constant factor.

    It is a positive function of the parameters, 1 if they do not change it, and 0 without a flow.
    """
    speed = problem.transport_instants.root_mean_square(_root_mean_square_speed(problem))
    speeds = problem.space.table([speed], problem.space.box_sample(256))
    if not speeds.any():
        return ZERO
    return ONE if np.ptp(speeds) <= 1e-13 * speeds.max() else apply("max", speed, number(_TINY))


def _root_mean_square_speed(problem: Problem) -> Expr:
    mesh = problem.mesh
    cell_points = probing(np.arange(len(mesh.cells)), mesh.cells).thinned(20_000)
    evaluator, roots = problem.fields.at(cell_points), np.sqrt(mesh.volumes[cell_points.cells])
    squares: list[Expr] = []
    for component in (each.guiding for each in problem.equation.velocity if each.guiding):
        shapes = np.array([evaluator(shape) * roots for shape in component.values()])
        for row in np.linalg.qr(shapes.T / np.linalg.norm(roots), mode="r"):
            squares.append(add(theta * c for theta, c in zip(component, row, strict=True)) ** 2)
    return apply("sqrt", add(squares))
