"""The state under any control, with the exact gradient of its misfit.

The adjoint's equation here is the transpose of the discrete state equation, not a discretisation
of the PDE's adjoint. Together they make a `OptimalitySystem`, which the usual solvers take.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from wrom.algebra.derivative import partial
from wrom.algebra.expression import ADJOINT, ONE, STATE, ZERO, add, symbol
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.base.parallel import from_each_rank, total
from wrom.base.stack import Comm
from wrom.fem.accumulator import summed
from wrom.fem.batch import CellBatch
from wrom.fem.discretization import Discretization
from wrom.fem.forms import upwind
from wrom.fem.scheme import Scheme
from wrom.mesh.mesh import Facets
from wrom.operators.affine import AffineSum
from wrom.operators.integrands import Integrand
from wrom.operators.nonaffine import NonAffineTerm
from wrom.operators.system import OptimalitySystem
from wrom.problem.control import Control
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient


class ForwardProblem:
    """A control is (its nodes or actuators, steps), whole on every rank. All of it is collective.

    The cost of `idle`, the problem without a control, is the misfit alone.
    """

    def __init__(self, problem: Problem, scheme: Scheme, comm: Comm) -> None:
        self.problem, control = problem, problem.control
        where = Control(control.where, control.sets_value, control.at_inlet)
        self._free = replace(problem, alpha=ONE, control=where, outputs={})
        nothing = replace(where, given=Coefficient("control", ZERO, {}), price=ZERO)
        self.idle = Discretization(replace(self._free, control=nothing), scheme, comm)
        self.index_map, self.nodes = (
            self.idle.index_map,
            np.flatnonzero(problem.controlled(self.idle.index_map.dofmap)),
        )
        free = diags_array(self.idle.free[self.index_map.slice] * 1.0)
        loads = self._loads().map(lambda rows: csr_array(free @ rows))
        self.matrices = [each for _, each in loads]  # (owned nodes, the control's), sparse
        self.thetas = Tape.record(loads.thetas, problem.space.names)

    def load(self, point: Floats, control: Floats) -> Floats:
        """What the control adds to the state's."""
        factors = zip(self.thetas.table(point[None])[0], self.matrices, strict=True)
        return (
            sum((a * (each @ control) for a, each in factors), self._zeros)
            * self.problem.time.scales
        )

    def gradient(self, adjoints: Floats) -> Floats:
        """Of the misfit, from one adjoint for each of `matrices`, with their θ in them."""
        own = sum(each.T @ adjoint for each, adjoint in zip(self.matrices, adjoints, strict=True))
        return total(self.index_map.comm, -self.problem.time.lengths * own)

    def system_with(self, delta: float) -> OptimalitySystem:
        state, index_map = self.idle.system_with(delta), self.index_map
        return replace(
            state,
            adjoint_operator=state.state_operator.map(index_map.transposed),
            adjoint_mass=state.state_mass.map(index_map.transposed),
            nonaffine=replace(
                state.nonaffine, parts=[*map(_with_transpose, state.nonaffine.parts)]
            ),
            **self._observed,
        )

    @cached_property
    def masses(self) -> AffineSum:
        """The control's, on the physical domain: whole sparse matrices."""
        if count := len(self.problem.control.actuators):
            return AffineSum.fixed(eye_array(count, format="csr"))
        return self.idle.functionals.control_mass.map(self._whole)

    @property
    def _zeros(self) -> Floats:
        return np.zeros((len(self.index_map.owned), self.problem.time.steps))

    @cached_property
    def _observed(self) -> dict[str, Any]:
        """Without SUPG, these blocks are the misfit's derivative."""
        system = Discretization(self._free, self.idle.scheme, self.index_map.comm).unstabilized()
        return {name: getattr(system, name) for name in ("observation", "adjoint_load", "terminal")}

    def _loads(self) -> AffineSum:
        idle, control, owned = self.idle, self.problem.control, len(self.index_map.owned)
        tau = idle.tau(idle.scheme.delta)

        def test(batch: CellBatch) -> AffineSum:
            if isinstance(control.where, Facets):
                return idle.control.response(batch)
            return batch.value + upwind(idle.problem, batch, tau(batch))

        if not control.actuators:
            return summed(p.matrix([(p.value, test(p))]) for p in idle.control.batches()).map(
                self._rows
            )
        unit = np.eye(len(control.actuators))
        return AffineSum(
            (theta, csr_array(vector.reshape(owned, 1)) @ csr_array(unit[[k]]))
            for k, shape in enumerate(control.actuators)
            for theta, vector in summed(
                p.vector(p.sample(shape) * test(p)) for p in idle.control.batches()
            )
        )

    def _rows(self, entries: Floats) -> csr_array:
        index_map = self.index_map
        matrix = csr_array(
            (entries, index_map.columns, index_map.offsets), (len(index_map.owned), index_map.size)
        )
        matrix = matrix[:, self.nodes]
        matrix.eliminate_zeros()
        return matrix

    def _whole(self, entries: Floats) -> csr_array:
        parts = from_each_rank(self.index_map.comm, self._rows(entries))
        return vstack(parts, format="csr")[self.nodes]


def _with_transpose(part: NonAffineTerm) -> NonAffineTerm:
    """For an integrand that is linear in the state."""
    integrand = part.integrand
    density = add(
        node * symbol(name.replace(STATE, ADJOINT)) for name, node in integrand.tests.items()
    )
    tests = {name.replace(STATE, ADJOINT): partial(density, name) for name in integrand.reads}
    return replace(part, integrand=Integrand(integrand.keys, {**integrand.tests, **tests}, {}))
