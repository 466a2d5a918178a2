"""The forward problem gives the state under any control, and the exact gradient of its misfit.

The adjoint's equation here is the transpose of the discrete state equation, not a discretisation of
the PDE's adjoint. Together they make an `OptimalitySystem`, which the usual solvers take.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from wrom.algebra.derivative import partial
from wrom.algebra.expression import ADJOINT, ONE, STATE, ZERO, add, symbol
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.base.stack import Comm
from wrom.controls.free import FreeControl
from wrom.controls.given import GivenControl
from wrom.fem.discretization import Discretization
from wrom.fem.scheme import Scheme
from wrom.operators.integrands import Integrand
from wrom.operators.nonaffine import NonAffineTerm
from wrom.operators.system import OptimalitySystem
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient


class ForwardProblem:
    """The forward problem takes a control (nodes or actuators, steps) that is whole on every rank.

    The cost of `idle`, the problem without a control, is the misfit alone. Calls are collective.
    """

    def __init__(self, problem: Problem, scheme: Scheme, comm: Comm) -> None:
        self.problem, control = problem, problem.control
        keys = ("where", "sets_value", "at_inlet")
        place: dict[str, Any] = {key: getattr(control, key) for key in keys}
        self._free = replace(problem, control=FreeControl(alpha=ONE, **place), outputs={})
        nothing = GivenControl(value=Coefficient("control", ZERO, {}), alpha=ZERO, **place)
        self.idle = Discretization(replace(self._free, control=nothing), scheme, comm)
        self.index_map, self.nodes = self.idle.index_map, self.idle.control.nodes
        self.basis = control.basis(self.idle.control, self.idle.control_test(scheme.delta))
        self.matrices = [each for _, each in self.basis.loads]
        self.thetas = Tape.record(self.basis.loads.thetas, problem.space.names)

    def load(self, point: Floats, control: Floats) -> Floats:
        """Return what the control adds to the load of the state's equation."""
        factors = zip(self.thetas.table(point[None])[0], self.matrices, strict=True)
        zeros = np.zeros((len(self.index_map.owned), self.problem.time.steps))
        return sum((a * (each @ control) for a, each in factors), zeros) * self.problem.time.scales

    def gradient(self, adjoints: Floats) -> Floats:
        """Return the misfit's gradient, from an adjoint times its θ for each of the `matrices`."""
        own = sum(each.T @ adjoint for each, adjoint in zip(self.matrices, adjoints, strict=True))
        return total(self.index_map.comm, -self.problem.time.lengths * own)

    def system_with(self, delta: float) -> OptimalitySystem:
        state, index_map = self.idle.system_with(delta), self.index_map
        parts = [_with_transpose(part) for part in state.nonaffine.parts]
        return replace(
            state,
            adjoint_operator=state.state_operator.map(index_map.transposed),
            adjoint_mass=state.state_mass.map(index_map.transposed),
            nonaffine=replace(state.nonaffine, parts=parts),
            **self._observed,
        )

    @cached_property
    def _observed(self) -> dict[str, Any]:
        """Return the observation's blocks without SUPG, which are the misfit's derivative."""
        system = Discretization(self._free, self.idle.scheme, self.index_map.comm).unstabilized()
        return {name: getattr(system, name) for name in ("observation", "adjoint_load", "terminal")}


def _with_transpose(part: NonAffineTerm) -> NonAffineTerm:
    """Add to a term that is linear in the state its transpose, in the adjoint's equation."""
    integrand = part.integrand
    pairs = integrand.tests.items()
    density = add(factor * symbol(name.replace(STATE, ADJOINT)) for name, factor in pairs)
    tests = {name.replace(STATE, ADJOINT): partial(density, name) for name in integrand.reads}
    return replace(part, integrand=Integrand(integrand.keys, {**integrand.tests, **tests}, {}))
