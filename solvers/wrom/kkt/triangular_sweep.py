"""A triangular sweep solves for the adjoint backward, and then for the state forward.

It inverts the system without its observation. What is left for GMRES is the identity plus the
misfit's Hessian, whose eigenvalues are real and at least 1, and all but as many of them are 1 as
the control has unknowns. Each factorisation holds one field, and so takes a third of the memory.
"""

from wrom.base.stack import PETSc
from wrom.kkt.operator import KKTOperator
from wrom.kkt.space_time import ADJOINT, STATE, SpaceTimeVector
from wrom.kkt.step_matrix import control_matrix
from wrom.kkt.steps import SolversByStep
from wrom.kkt.sweep import Sweep


class TriangularSweep(Sweep):
    """This sweep solves the two fields apart. Calls are collective."""

    def __init__(self, operator: KKTOperator, blocks: str, most: int) -> None:
        by_field = [SolversByStep(operator, blocks, most, (field,)) for field in (STATE, ADJOINT)]
        super().__init__(operator, by_field)
        self._controls: dict[int, PETSc.Mat] = {}

    def refresh(self) -> None:
        super().refresh()
        self._free_controls()
        operator, system = self._operator, self._operator.system
        self._alike = [operator.first_alike("control", j) for j in range(system.time.steps)]
        for step in dict.fromkeys(self._alike):
            self._controls[step] = control_matrix(system, -operator.block("control", step))

    def apply(self, result: SpaceTimeVector) -> None:
        result.array[..., STATE] = 0
        self.backward(result)
        if self._operator.system.actuation or self._operator.system.control_space:
            adjoint = result.fields()[ADJOINT]
            self.right.array[..., STATE] -= self._operator.nonlocal_terms.actuated(adjoint)
        self.forward(result)

    def state_first(self, result: SpaceTimeVector) -> None:
        """Solve for `right` with the observation and without any control, which changes `right`."""
        result.array[:] = 0
        self.forward(result)
        self.right.array[..., ADJOINT] -= self._operator.observed(result.fields()[STATE])
        self.backward(result)

    def backward(self, result: SpaceTimeVector) -> None:
        """Solve the adjoint's equation for `right`, without its observation."""
        right, z, work, carried = self.right.steps(), result.steps(), self._work, self._backward()
        adjoint = self.solvers[ADJOINT].by_step
        adjoint[-1].solve(right[-1], z[-1])
        for j in reversed(range(len(z) - 1)):
            carried(j, j + 1, z[j + 1], right[j], work)
            adjoint[j].solve(work, z[j])

    def forward(self, result: SpaceTimeVector) -> None:
        """Solve the state's equation for `right`, with the steps' own control of that adjoint."""
        right, z, work, carried = self.right.steps(), result.steps(), self._work, self._forward()
        state = self.solvers[STATE].by_step
        for j, alike in enumerate(self._alike):
            self._controls[alike].multAdd(z[j], right[j], work)
            if j:
                carried(j, j - 1, z[j - 1], work, work)
            state[j].solve(work, z[j])

    def destroy(self) -> None:
        self._free_controls()
        super().destroy()

    def _free_controls(self) -> None:
        while self._controls:
            self._controls.popitem()[1].destroy()
