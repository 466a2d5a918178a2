"""One backward and one forward sweep in time precondition the space-time system.

Write the system as D + L + U: the steps' matrices, and the couplings to earlier and to later steps.
The preconditioner is (S + U) S⁻¹ (S + L), where S is D with a `RiccatiShift` on all steps but the
last. S = D if the steps' matrices differ or have non-affine terms, and under a rule that damps
nothing, where the shift's errors would ring through all steps.
"""

from collections.abc import Callable

from wrom.base.stack import PETSc
from wrom.kkt.operator import KKTOperator
from wrom.kkt.riccati_shift import RiccatiShift
from wrom.kkt.space_time import SpaceTimeVector
from wrom.kkt.steps import SolversByStep

DEEPEST = 1e-13  # the most that one Krylov solve reduces the residual by


class Sweep:
    """A sweep preconditions `right` with up to `most` factorisations. Calls are collective."""

    def __init__(self, operator: KKTOperator, blocks: str, *, shifted: bool, most: int = 1) -> None:
        system = operator.system
        self._operator, self._rule, self.right = operator, system.time.rule, SpaceTimeVector(system)
        self.plain = SolversByStep(operator, blocks, most)
        shifted &= not (self._rule.carry or system.nonaffine or system.distinct_steps.any())
        self.shift = RiccatiShift(operator, blocks) if shifted else None
        self._has_adjoint = bool(len(system.adjoint_mass))
        self._work, self._sum = operator.steps[0].createVecs()

    def refresh_shift(self) -> None:
        """Renew the shift, once the `plain` solvers are refreshed."""
        if self.shift:
            self.shift.refresh(self.plain.by_step[-1])

    def apply(self, result: SpaceTimeVector) -> None:
        """Sweep `right` into `result`. With exact steps, `right` is left holding (S + L) result."""
        right, z, work = self.right.steps(), result.steps(), self._work
        from_next = self._operator.from_next.steps
        from_previous = self._operator.from_previous.steps
        solves = [each.solve for each in self.plain.by_step]
        if self.shift:
            solves[:-1] = [self.shift.solver.solve] * (len(z) - 1)
        summed = self._running_sum()
        for j in reversed(range(1, len(z))) if self._has_adjoint else ():
            solves[j](right[j], work)
            from_next[j - 1].multAdd(summed(work), right[j - 1], right[j - 1])
        solves[0](right[0], z[0])
        summed = self._running_sum()
        for j in range(1, len(z)):
            from_previous[j].multAdd(summed(z[j - 1]), right[j], work)
            solves[j](work, z[j])

    def drop_shift(self) -> bool:
        """Remove the shift, and tell whether there was one."""
        shift, self.shift = self.shift, None
        if shift:
            shift.destroy()
        return shift is not None

    def destroy(self) -> None:
        self.drop_shift()
        for each in (self.plain, self._work, self._sum, self.right):
            each.destroy()

    def _running_sum(self) -> Callable[[PETSc.Vec], PETSc.Vec]:
        """Return a function that takes step after step, and gives the time rule's running sum."""
        if not self._rule.carry:
            return lambda step: step
        self._sum.set(0.0)

        def summed(step: PETSc.Vec) -> PETSc.Vec:
            self._sum.aypx(self._rule.carry, step)
            return self._sum

        return summed
