"""A shared control is sought among the admissible ones, which have bounds and a control cost.

A field is held by its Bernstein coefficients. Those bound it everywhere, so its bounds become a
box; and their shape functions have equal integrals, which makes a diagonal inner product.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from wrom.algebra.expression import ZERO
from wrom.base.arrays import Floats
from wrom.controls.space import control_space
from wrom.operators.control_space import CostTerm
from wrom.problem.control_file import ControlTable
from wrom.shared.forward import ForwardProblem


class AdmissibleControls:
    """This is the feasible set of a shared control, with its cost. Creation is collective."""

    def __init__(self, forward: ForwardProblem, points: Floats) -> None:
        self._forward, problem = forward, forward.problem
        self._space = space = control_space(
            problem, forward.idle.control, forward.basis, split=False
        )
        self.to_values, self.shape = space.to_values, space.shape  # (nodes or actuators, steps)
        self._of_costs = problem.space.table([each.theta for each in space.costs], points)
        self._of_sizes = problem.space.table(space.linear_cost.thetas, points)
        self._sizes = space.linear_cost.stacked(*self.shape)
        self.is_sparse = bool(self._of_sizes.any())
        median, pricing = problem.space.median, problem.control.pricing
        self.nominal = space.summed(space.nominal, median, self.shape)
        (self.lower, self.upper), self.budget = space.box(median), space.budget(median)
        #: Whether a budget or a penalty ties its values together, so that no diagonal scales them.
        self.is_tied = bool(self.budget) or (pricing.rate, pricing.smoothness) != (ZERO, ZERO)
        # This is the least eigenvalue of a simplex's mass matrix, relative to the lumped one.
        corners = forward.basis.simplices.shape[1]
        self.convexity = 2 / (corners + 2) / (corners + 3) if len(forward.basis.simplices) else 1.0
        if problem.circumference and len(forward.basis.simplices):
            self.convexity /= 3  # beside the axis, the radius lowers it by less than this

    def metric(self, weights: Floats) -> Floats:
        """Return the lumped mass matrix times Δt_j and the mean α, as (coefficients, steps)."""
        terms = zip(weights @ self._of_costs, self._space.costs, strict=True)
        return np.asarray(sum(a * k.apply(np.ones(self.shape)) for a, k in terms if k.from_nominal))

    def hessian(self, weights: Floats) -> Any:
        """Return the sparse matrix of a weighted sum of the `control_costs`."""
        terms = zip(weights @ self._of_costs, self._space.costs, strict=True)
        return sum(a * sparse.kron(k.in_space, k.in_time, "csr") for a, k in terms)

    def control_costs(self, coefficients: Floats, sizes: Floats) -> Floats:
        """Return the control cost at each parameter point. `sizes` stand for |coefficients|."""
        squares = [np.vdot(own, k.apply(own)) / 2 for k, own in self._priced(coefficients)]
        return np.asarray(
            self._of_costs @ squares + self._of_sizes @ np.tensordot(self._sizes, sizes)
        )

    def control_cost_slopes(self, coefficients: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Differentiate a weighted sum of the `control_costs` by their two arguments."""
        terms = zip(weights @ self._of_costs, self._priced(coefficients), strict=True)
        by_coefficients = np.asarray(sum(a * term.apply(own) for a, (term, own) in terms))
        return by_coefficients, np.tensordot(weights @ self._of_sizes, self._sizes, 1)

    def most_gain(
        self, coefficients: Floats, sizes: Floats, slopes: tuple[Floats, Floats], weights: Floats
    ) -> float:
        """Bound what any admissible control can gain on a weighted sum of costs with these slopes.

        The misfits are convex, so the sum lies above its tangent plus a diagonal part of the
        control cost. That function's minimum has a closed form.
        """
        (slope, of_sizes), curvature = slopes, self.convexity * self.metric(weights)
        free = coefficients - slope / curvature
        shrunk = np.sign(free) * np.maximum(np.abs(free) - of_sizes / curvature, 0)
        best = np.clip(shrunk, self.lower, self.upper)
        step = best - coefficients
        return -float(
            np.sum((slope + curvature * step / 2) * step + of_sizes * (abs(best) - sizes))
        )

    def from_values(self, values: Floats) -> Floats:
        return np.reshape(spsolve(self.to_values, values), self.shape)

    def table(self, coefficients: Floats) -> ControlTable:
        problem, nodes = self._forward.problem, self._forward.index_map.dofmap
        simplices = self._forward.basis.simplices
        own = np.searchsorted(self._forward.nodes, nodes.of(simplices))
        corners, values = problem.mesh.points[simplices], self.to_values @ coefficients
        return ControlTable(problem.time.edges, values, corners, own, nodes.degree)

    def _priced(self, coefficients: Floats) -> Iterator[tuple[CostTerm, Floats]]:
        return ((k, coefficients - self.nominal * k.from_nominal) for k in self._space.costs)
