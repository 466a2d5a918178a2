"""A coupled sweep solves each step for both fields at once, backward and then forward.

Write the system as D + L + U: the steps' matrices, and the couplings to earlier and to later steps.
The preconditioner is (S + U) S⁻¹ (S + L), where S is D with a `RiccatiShift` on all steps but the
last. S = D if the steps' matrices differ or have non-affine terms, and under a rule that damps
nothing, where the shift's errors would ring through all steps.
"""

from wrom.kkt.operator import KKTOperator
from wrom.kkt.riccati_shift import RiccatiShift
from wrom.kkt.space_time import SpaceTimeVector
from wrom.kkt.steps import SolversByStep
from wrom.kkt.sweep import Sweep


class CoupledSweep(Sweep):
    """This sweep holds the feedback within each step. Calls are collective."""

    def __init__(self, operator: KKTOperator, blocks: str, most: int) -> None:
        system, self._plain = operator.system, SolversByStep(operator, blocks, most)
        super().__init__(operator, [self._plain])
        unshifted = self._rule.carry or system.nonaffine or system.distinct_steps.any()
        self.is_shifted = system.time.steps > 1 and not unshifted and bool(len(system.control))
        self.shift: RiccatiShift | None = None
        self._has_adjoint, self._most = bool(len(system.adjoint_mass)), most

    def refresh(self) -> None:
        super().refresh()
        if self.is_shifted:
            last = self._plain.by_step[-1]
            self.shift = self.shift or RiccatiShift(self._operator, last.recipe, self._most)
            self.shift.refresh(last)

    def apply(self, result: SpaceTimeVector) -> None:
        """Sweep `right` into `result`. With exact steps, `right` is left holding (S + L) result."""
        right, z, work = self.right.steps(), result.steps(), self._work
        solves = [each.solve for each in self._plain.by_step]
        if self.shift:
            solves[:-1] = [each.solve for each in self.shift.by_step]
        carried = self._backward()
        for j in reversed(range(1, len(z))) if self._has_adjoint else ():
            solves[j](right[j], work)
            carried(j - 1, j, work, right[j - 1], right[j - 1])
        solves[0](right[0], z[0])
        carried = self._forward()
        for j in range(1, len(z)):
            carried(j, j - 1, z[j - 1], right[j], work)
            solves[j](work, z[j])

    def drop_shift(self) -> bool:
        shift, self.shift, self.is_shifted = self.shift, None, False
        if shift:
            shift.destroy()
        return shift is not None

    def destroy(self) -> None:
        self.drop_shift()
        super().destroy()
