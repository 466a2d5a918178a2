"""The controls to choose from, their limits and their price.

A field is held by its Bernstein coefficients. Those bound it everywhere, so its bounds become a
box; and their shape functions have equal integrals, which makes a diagonal inner product.
"""

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import spsolve

from wrom.algebra.expression import TIME
from wrom.algebra.tape import Tape, evaluate
from wrom.base.arrays import Floats
from wrom.mesh.dofmap import DofMap
from wrom.problem.control_file import ControlTable
from wrom.problem.values import Coefficient, at_nodes_of, simplices_of
from wrom.shared.forward import ForwardProblem


class AdmissibleControls:
    """Coefficients are (the control's nodes or actuators, steps). Creation is collective."""

    def __init__(self, forward: ForwardProblem, points: Floats) -> None:
        self._forward, problem = forward, forward.problem
        control, count = problem.control, len(problem.control.actuators)
        #: From coefficients to the values at the nodes.
        self.to_values = (
            eye_array(count, format="csr")
            if count
            else _bernstein(forward.index_map.dofmap, forward.nodes)
        )
        self.shape = (self.to_values.shape[0], problem.time.steps)
        masses, self._lengths = forward.masses, problem.time.lengths
        self._masses = [self.to_values.T @ each @ self.to_values for _, each in masses]
        self._integrals = np.array([each.sum(axis=1) for each in self._masses])
        self._of_squares, self._of_sizes = (
            Tape.record([theta * price for theta in masses.thetas], problem.space.names).table(
                points
            )
            for price in (problem.alpha, control.sparsity)
        )
        self.is_sparse = bool(self._of_sizes.any())
        lower, upper = self._bound(control.lower, -np.inf), self._bound(control.upper, np.inf)
        crossed = lower > upper  # as the coefficients of curved bounds may, where those touch
        lower[crossed] = upper[crossed] = (lower[crossed] + upper[crossed]) / 2
        self.lower, self.upper = lower, upper

    def metric(self, weights: Floats) -> Floats:
        """(coefficients, steps): the lumped mass matrix, times the mean α."""
        return np.asarray(weights @ self._of_squares @ self._integrals)[:, None] * self._lengths

    def control_costs(self, coefficients: Floats, sizes: Floats) -> Floats:
        """At each point. `sizes` stand for the coefficients' absolute values."""
        squares = [
            np.vdot(coefficients, each @ coefficients * self._lengths) / 2 for each in self._masses
        ]
        return np.asarray(
            self._of_squares @ squares + self._of_sizes @ self._integrals @ sizes @ self._lengths
        )

    def control_cost_slopes(self, coefficients: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Of a weighted sum of the `control_costs`, by their two arguments."""
        factors = zip(weights @ self._of_squares, self._masses, strict=True)
        by_sizes = (weights @ self._of_sizes @ self._integrals)[:, None]
        return sum(
            a * (each @ coefficients) for a, each in factors
        ) * self._lengths, by_sizes * self._lengths

    def from_values(self, values: Floats) -> Floats:
        return np.reshape(spsolve(self.to_values, values), self.shape)

    def table(self, coefficients: Floats) -> ControlTable:
        problem, nodes = self._forward.problem, self._forward.index_map.dofmap
        simplices = simplices_of(problem.control.where, problem.mesh)[1]
        simplices = simplices[:0] if problem.control.actuators else simplices
        own = np.searchsorted(self._forward.nodes, nodes.of(simplices))
        corners, values = problem.mesh.points[simplices], self.to_values @ coefficients
        return ControlTable(problem.time.edges, values, corners, own, nodes.degree)

    def _bound(self, bound: Coefficient | None, otherwise: float) -> Floats:
        problem, nodes = self._forward.problem, self._forward.index_map.dofmap
        if bound is None:
            return np.full(self.shape, otherwise)
        if not bound.expression.in_space:
            return evaluate(bound.expression, lambda _: problem.time.times) * np.ones(self.shape)
        evaluator = problem.fields.at(at_nodes_of(problem.control.where, problem.mesh, nodes))
        return self.from_values(evaluator(bound.expression, {TIME: problem.time.times[:, None]}).T)


def _bernstein(nodes: DofMap, chosen: np.ndarray) -> csr_array:
    """An edge's value is half its own coefficient, and a quarter of each end's."""
    ends = np.searchsorted(chosen, nodes.of_vertices[nodes.parents[chosen][:, [0, -1]]])
    own = np.arange(len(chosen))
    entries = (np.repeat(own, 3), np.column_stack([own, ends]).ravel())
    return csr_array((np.tile([0.5, 0.25, 0.25], len(own)), entries))
