"""Darcy's law is solved by hybridised mixed elements (Brezzi, Douglas and Marini, 1985).

The velocity is a polynomial of degree k in each cell, the pressure one of degree k - 1, and a
multiplier of degree k on each facet makes the flux continuous. So each cell conserves mass exactly.
A cell's velocity is one that has the source's divergence, plus a combination of those that have
none. Only the multipliers are left for PETSc, in a symmetric positive definite system.

A run solves it hundreds of times, so the cells' parts are batched products and no DOLFINx forms.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from wrom.algebra.derivative import derivative
from wrom.algebra.expression import ZERO, Expr
from wrom.base.arrays import Floats, Indices
from wrom.base.parallel import anywhere, concatenated, own_range, total
from wrom.base.stack import Comm, PETSc
from wrom.errors import InputError, SolveError
from wrom.mesh.cell_points import in_simplices
from wrom.mesh.dofmap import lattice
from wrom.mesh.element import quadrature, shape_derivatives, shape_values
from wrom.mesh.mesh import Facets, row_keys, simplex_measures
from wrom.mesh.soundness import pieces_of
from wrom.problem.darcy import DarcyFlow
from wrom.problem.fields import FieldEvaluator, FieldTable

_PASSES = 2  # the second removes what rounding leaves of a jump in the flux, on thin cells
_SMALL = 60_000  # multipliers, up to which PETSc's own factors are quicker than MUMPS in 2D


class MixedDarcy:
    """This solves for each term of a flow's data, on cells that the ranks share evenly.

    `circumference` is 2πr on a body of revolution. All calls are collective.
    """

    def __init__(
        self, flow: DarcyFlow, fields: FieldTable, circumference: Expr | None, comm: Comm
    ) -> None:
        self._flow, self._fields, self._comm, mesh = flow, fields, comm, fields.mesh
        self._circumference, d = circumference, mesh.dimension
        self.cells = np.array(own_range(len(mesh.cells), comm), dtype=np.int64)
        places, weights = quadrature(d, 2 * flow.degree + 2, d == 3)
        self.at = fields.at(in_simplices(self.cells, mesh.cells[self.cells], places))
        self.weights = self._revolved(self.at, np.outer(mesh.volumes[self.cells], weights))
        self.shapes = shape_values(places, flow.degree)  # (points, nodes)
        self._pressures = _lagrange(places, flow.degree - 1)
        self._number_multipliers()
        self._split_velocities(places, weights)
        self._integrate_fluxes()
        self._take_data()

    def __call__(self, parameters: Mapping[str, Any]) -> Floats:
        """Return the velocities (terms, cells, nodes, d) at a point, whole on each rank."""
        (count, size, _), d = self._free.shape, self._fields.mesh.dimension
        nodes, terms = size // d, self._sourced.shape[2]
        products = (self.shapes[:, :, None] * self.shapes[:, None]).reshape(len(self.shapes), -1)
        masses = np.zeros((count, nodes, d, nodes, d))
        for entry, places in self._flow.entries.items():
            own = self.at(entry, parameters).reshape(self.weights.shape) * self.weights @ products
            for i, j in places:
                masses[:, :, i, :, j] = own.reshape(count, nodes, nodes)
        if anywhere(self._comm, not np.isfinite(masses).all()):
            raise SolveError("the permeability is not finite")
        resisted = self._free.swapaxes(1, 2) @ masses.reshape(count, size, size)
        inverses = np.linalg.inv(resisted @ self._free)
        responses = inverses @ self._fluxes_of_free.swapaxes(1, 2)
        self._factor(self._fluxes_of_free @ responses)
        mixes = -inverses @ (resisted @ self._sourced) - responses @ self._known
        for _ in range(_PASSES if terms else 0):
            fluxes = self._fluxes_of_free @ mixes + self._fluxes_of_data
            mixes -= responses @ self._solved(fluxes)
        own = (self._free @ mixes + self._sourced).transpose(2, 0, 1)
        return concatenated(self._comm, own.reshape(terms, count, nodes, d), axis=1)

    def _revolved(self, at: FieldEvaluator, weights: Floats) -> Floats:
        if self._circumference is None:
            return weights
        widths = at(self._circumference).reshape(weights.shape)
        least = 1e-12 * np.ptp(self._fields.mesh.points)  # rounding may part a side from the axis
        return np.asarray(weights * widths * (widths > least))

    def _number_multipliers(self) -> None:
        """Give each side of each cell its facet's number, and its corners in the facet's order."""
        mesh, d = self._fields.mesh, self._fields.mesh.dimension
        corners = np.array([np.delete(np.arange(d + 1), k) for k in range(d + 1)])
        folded = mesh.seams.folded(mesh.cells[:, corners])
        keys = row_keys(np.sort(folded, axis=2).reshape(-1, d), len(mesh.points))
        self._keys, facets = np.unique(keys, return_inverse=True)
        order = np.argsort(folded[self.cells], axis=2)
        self._corners: Indices = np.take_along_axis(corners[None], order, axis=2)
        self._all_facets: Indices = facets.reshape(-1, d + 1)
        self._facets, each = self._all_facets[self.cells], len(lattice(d, self._flow.degree))
        self._rows = (self._facets[:, :, None] * each + np.arange(each)).reshape(-1, (d + 1) * each)
        self._size = len(self._keys) * each

    def _split_velocities(self, places: Floats, weights: Floats) -> None:
        """Find each cell's velocities without divergence, and those that have a given one."""
        mesh, degree, cells = self._fields.mesh, self._flow.degree, self.cells
        (count, d), nodes = (len(cells), mesh.dimension), self.shapes.shape[1]
        hats, tested = mesh.hat_gradients(cells), self.weights[:, None] * self._pressures.T
        derivatives = shape_derivatives(places, degree, 1)
        slopes = np.einsum("cqp,kpn->cqnk", tested, derivatives, optimize=True)
        divergence = slopes @ hats[:, None, 1:]
        for axis in range(d) if self._circumference else ():
            slope = self.at(derivative(self._circumference or ZERO, axis))
            outward = slope.reshape(self.weights.shape) * np.outer(mesh.volumes[cells], weights)
            divergence[..., axis] += outward[:, None] * self._pressures.T @ self.shapes
        ranks = self._pressures.shape[1]
        bases, triangles = np.linalg.qr(
            divergence.reshape(count, ranks, nodes * d).swapaxes(1, 2), "complete"
        )
        self._free = bases[:, :, ranks:]
        self._spreading = bases[:, :, :ranks] @ np.linalg.inv(triangles[:, :ranks]).swapaxes(1, 2)

    def _integrate_fluxes(self) -> None:
        """Find the moments of each velocity's flux through each side of its cell."""
        mesh, degree, cells = self._fields.mesh, self._flow.degree, self.cells
        d, hats = mesh.dimension, mesh.hat_gradients(cells)
        on_facet, shares = quadrature(d - 1, 2 * degree + 2)
        vertices = np.take_along_axis(mesh.cells[cells][:, None], self._corners, axis=2)
        vertices = vertices.reshape(-1, d)
        self._on_sides = self._fields.at(in_simplices(cells.repeat(d + 1), vertices, on_facet))
        areas = np.outer(simplex_measures(mesh.points[vertices]), shares)
        self._side_weights = self._revolved(self._on_sides, areas)
        self._traces = _lagrange(on_facet, degree)
        self._projection = np.linalg.pinv(self._traces * np.sqrt(shares)[:, None]) * np.sqrt(shares)
        masses = self._traces.T * self._side_weights[:, None] @ self._traces
        digits = (degree + 1) ** np.arange(d + 1)
        codes = lattice(d + 1, degree) @ digits
        is_node = (digits[self._corners.reshape(-1, d)] @ lattice(d, degree).T)[:, :, None] == codes
        normals = -(hats / np.linalg.norm(hats, axis=2, keepdims=True)).reshape(-1, 1, 1, d)
        shape = (len(cells), self._rows.shape[1], self.shapes.shape[1] * d)
        self._fluxes = ((masses @ is_node)[..., None] * normals).reshape(shape)
        self._fluxes_of_free = self._fluxes @ self._free

    def _take_data(self) -> None:
        flow, shape = self._flow, (*self._rows.shape, len(self._flow.terms))
        sources = np.zeros((len(self.cells), self._pressures.shape[1], shape[2]))
        known, inflows = np.zeros((2, self._facets.size, self._traces.shape[1], shape[2]))
        is_known = self._side_weights.max(axis=1, initial=0) <= 0  # on the axis
        for part, (value, facets) in enumerate(flow.inflows):
            own = self._lie_on(facets)
            for k, term in enumerate(flow.terms):
                data = self._values(value.key, self._on_sides, term.inflows[part], own)
                inflows[own, :, k] = data * self._side_weights[own] @ self._traces
        for part, (value, facets) in enumerate(flow.pressures):
            is_known |= (own := self._lie_on(facets))
            for k, term in enumerate(flow.terms):
                data = self._values(value.key, self._on_sides, term.pressures[part], own)
                known[own, :, k] = data @ self._projection.T
        for k, term in enumerate(flow.terms):
            data = self._values(flow.source.key, self.at, term.source, self.cells >= 0)
            sources[..., k] = data * self.weights @ self._pressures
        self._is_free = ~is_known.repeat(self._traces.shape[1]).reshape(self._rows.shape)
        self._balance(sources, inflows.reshape(shape))
        self._known, self._sourced = known.reshape(shape), self._spreading @ sources
        self._fluxes_of_data = self._fluxes @ self._sourced + inflows.reshape(shape)
        del self._fluxes, self._spreading, self._on_sides

    def _balance(self, sources: Floats, inflows: Floats) -> None:
        """Where no pressure is given, fix one multiplier, and spread what the data leave over."""
        mesh = self._fields.mesh
        count, piece = pieces_of(mesh)
        held = [piece[facets.vertices[:, 0]] for _, facets in self._flow.pressures]
        for loose in np.setdiff1d(np.arange(count), np.concatenate([np.empty(0, int), *held])):
            inside = piece[mesh.cells[:, 0]] == loose
            own = inside[self.cells]
            net = total(self._comm, sources[own].sum(axis=(0, 1)) + inflows[own].sum(axis=(0, 1)))
            volume = total(self._comm, float(self.weights[own].sum()))
            sources[own] -= (self.weights[own] @ self._pressures)[:, :, None] * net / volume
            facets = self._all_facets[inside].ravel()
            shared = np.flatnonzero(np.bincount(facets) == 2)
            first = shared[0] if len(shared) else facets[0]
            self._is_free &= self._rows != first * self._traces.shape[1]

    def _lie_on(self, facets: Facets) -> np.ndarray:
        keys = row_keys(np.sort(facets.vertices, axis=1), len(self._fields.mesh.points))
        return np.isin(self._facets.ravel(), np.searchsorted(self._keys, keys))

    def _values(self, key: str, at: FieldEvaluator, shape: Expr, own: np.ndarray) -> Floats:
        each = at.cell_points.barycentric.shape[1]
        values = at(shape).reshape(len(own), each)[own]
        if anywhere(self._comm, not np.isfinite(values).all()):
            raise InputError(f"{key}: the value is not finite everywhere")
        return np.asarray(values)

    @cached_property
    def _solver(self) -> Any:
        """Return PETSc's solver. Rows of known multipliers are those of the identity."""
        rows = np.where(self._is_free, self._rows, -1)
        known = self._rows[~self._is_free]
        shape = (*rows.shape, rows.shape[1])
        places = [
            np.append(np.broadcast_to(k, shape), known) for k in (rows[:, :, None], rows[:, None])
        ]
        matrix = PETSc.Mat().create(self._comm)
        matrix.setSizes((self._size, self._size))
        matrix.setType("aij")
        matrix.setPreallocationCOO(*(each.astype(PETSc.IntType) for each in places))
        solver = PETSc.KSP().create(self._comm)
        solver.setOptionsPrefix("flow_")
        solver.setOperators(matrix)
        solver.setType("preonly")
        is_small = self._comm.size == 1 and self._fields.mesh.dimension < 3 and self._size < _SMALL
        solver.getPC().setType("lu" if is_small else "cholesky")
        solver.getPC().setFactorSolverType("petsc" if is_small else "mumps")
        solver.setFromOptions()
        return solver

    def _factor(self, matrices: Floats) -> None:
        # Scaled to entries near 1, no pivot looks like zero, whatever the units.
        self._unit = total(self._comm, float(np.abs(matrices).sum())) / self._size or 1.0
        matrix = self._solver.getOperators()[0]
        entries = np.append(matrices / self._unit, np.ones(np.count_nonzero(~self._is_free)))
        matrix.setValuesCOO(entries, PETSc.InsertMode.INSERT_VALUES)

    def _solved(self, fluxes: Floats) -> Floats:
        """Return the multipliers, by cell, that cancel what is left of the fluxes (..., terms)."""
        solution, load = self._solver.getOperators()[0].createVecs()
        found, free = np.zeros(fluxes.shape), self._is_free
        for k in range(fluxes.shape[2]):
            sums = total(self._comm, np.bincount(self._rows[free], fluxes[free, k], self._size))
            load.array[:] = sums[slice(*load.getOwnershipRange())] / self._unit
            self._solver.solve(load, solution)
            values = concatenated(self._comm, solution.array_r.copy())
            if self._solver.getConvergedReason() < 0 or not np.isfinite(values).all():
                raise SolveError("the flow's system is singular")
            found[free, k] = values[self._rows[free]]
        solution.destroy()
        load.destroy()
        return found


def _lagrange(places: Floats, degree: int) -> Floats:
    return shape_values(places, degree) if degree else np.ones((len(places), 1))
