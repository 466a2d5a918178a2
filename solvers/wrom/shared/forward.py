"""The forward problem gives the state under any control, and the exact gradient of its misfit.

Its adjoint is the discrete one. Together they make an `OptimalitySystem` without a control, which
the usual solvers take.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from wrom.algebra.expression import ONE, ZERO
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.base.parallel import anywhere, total
from wrom.base.stack import Comm
from wrom.controls.given import GivenControl
from wrom.fem.discretization import Discretization
from wrom.fem.scheme import Scheme
from wrom.online.names import SQUARES
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient

_KEPT_BYTES = 200e6


@dataclass(frozen=True, kw_only=True)
class _TrialControl(GivenControl):
    """A trial control is zero but for the load that a solve is given. The misfit has an adjoint."""

    optimizes = True


@dataclass(frozen=True)
class Linearized:
    """These are the non-affine terms near one state: their values there, and their tangents."""

    matrix: Floats  # (entries, steps or 1), of the state's equation, without the steps' scales
    residual: Floats
    #: A soft limit has a cost, and a gradient and a matrix in the adjoint's equation.
    penalty: tuple[float, Floats, Floats] | None = None


class ForwardProblem:
    """The forward problem takes a control (nodes or actuators, steps) that is whole on every rank.

    The cost of `idle`, the problem without a control, is the misfit alone. Calls are collective.
    """

    def __init__(self, problem: Problem, scheme: Scheme, comm: Comm) -> None:
        self.problem, control = problem, problem.control
        self.is_linear = problem.has_quadratic_misfit
        keys = ("where", "sets_value", "at_inlet", "has_discrete_adjoint")
        self._place: dict[str, Any] = {key: getattr(control, key) for key in keys}
        self._place["value"] = Coefficient("control", ZERO, {})
        nothing = GivenControl(alpha=ZERO, **self._place)
        self.idle = Discretization(replace(problem, control=nothing, outputs={}), scheme, comm)
        self.index_map, self.nodes = self.idle.index_map, self.idle.control.nodes
        self.basis = control.basis(self.idle.control, self.idle.control_test(scheme.delta))
        #: Each of the control's loads is a θ(μ) of `thetas`, a profile in time, and a matrix.
        terms = [(*pair, each) for a, each in self.basis.loads for pair in self.idle.separation(a)]
        self.thetas = Tape.record([theta for theta, _, _ in terms], problem.space.names)
        self.profiles = [profile * problem.time.scales for _, profile, _ in terms]
        self._remainders: dict[bytes, Linearized] = {}
        self.matrices = [each for _, _, each in terms]

    @cached_property
    def with_adjoint(self) -> Discretization:
        """Return `idle` with the adjoint of its cost."""
        problem = self.idle.problem
        observations = [
            replace(each, final=False, instant=problem.time.end) if each.final else each
            for each in problem.observations
        ]
        trial = replace(_TrialControl(alpha=ONE, **self._place), has_discrete_adjoint=True)
        own = replace(
            problem,
            control=trial,
            observations=observations,
            limits=[each for each in problem.limits if each.weight],
        )
        return Discretization(
            own, self.idle.scheme, self.index_map.comm, misguidance=self.idle.misguidance
        )

    def load(self, point: Floats, control: Floats) -> Floats:
        """Return what the control adds to the load of the state's equation."""
        factors = zip(self.thetas.table(point[None])[0], self.loads(control), strict=True)
        zeros = np.zeros((len(self.index_map.owned), self.problem.time.steps))
        return sum((a * each for a, each in factors), zeros)

    def loads(self, control: Floats) -> Iterator[Floats]:
        """Give that load for each of `thetas`."""
        pairs = zip(self.matrices, self.profiles, strict=True)
        return (matrix @ (control * profile) for matrix, profile in pairs)

    def gradient(self, adjoints: Floats) -> Floats:
        """Return the misfit's gradient, from an adjoint times its θ for each of the `matrices`."""
        terms = zip(self.matrices, adjoints, self.profiles, strict=True)
        own = sum(matrix.T @ adjoint * profile for matrix, adjoint, profile in terms)
        return total(self.index_map.comm, -self.problem.time.mean_step * own)

    def steepest(self, point: Floats, adjoint: Floats) -> Floats:
        """Return the control that best moves the quantity of an adjoint, for its size."""
        gradient = self.gradient(np.multiply.outer(self.thetas.table(point[None])[0], adjoint))
        masses = sum(np.abs(each.diagonal()) for _, each in self.basis.masses)
        return np.asarray(gradient / np.outer(masses, self.problem.time.lengths))

    def linearized(self, point: Floats, state: Floats) -> Linearized:
        """Return the non-affine terms near a state, which is zero if the problem `is_linear`.

        Each round then asks for the same again, so they are kept while there is room.
        """
        if found := self._remainders.get(point.tobytes()):
            return found
        nonaffine = (self.idle if self.is_linear else self.with_adjoint).system.nonaffine
        index_map, scales, fields = self.index_map, self.problem.time.scales, (state, 0 * state)
        tangents, blank = nonaffine.tangents(point, fields, 0.0), np.zeros((len(index_map.rows), 1))
        entries = tangents.get((0, 0), blank) / scales
        if not anywhere(index_map.comm, not np.allclose(entries, entries[:, :1], 1e-12, 0)):
            entries = entries[:, :1].copy()
        residual, gradient = nonaffine.residual(point, fields)
        found = Linearized(entries, residual)
        if any(each.weight for each in self.problem.limits):
            cost = nonaffine.sums(point, fields)[SQUARES.index("misfit")] / 2
            found = replace(found, penalty=(cost, gradient, tangents.get((1, 0), blank) / scales))
        size = (1 + len(self._remainders)) * (entries.nbytes + state.nbytes)
        if self.is_linear and not anywhere(index_map.comm, size > _KEPT_BYTES):
            self._remainders[point.tobytes()] = found
        return found
