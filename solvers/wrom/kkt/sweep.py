"""One backward and one forward sweep in time, which precondition the space-time system.

Write the system as D + L + U: the step matrix, and the couplings to earlier and to later
steps. The preconditioner is the incomplete factorisation (S + U) S⁻¹ (S + L), where S is D
with a `RiccatiShift`. The last step has no later ones to stand in for, so there S = D. So it is
everywhere under a rule that damps nothing: the shift's errors would ring through all steps.
"""

from collections.abc import Callable

from wrom.base.stack import PETSc
from wrom.kkt.operator import KKTOperator, SpaceTimeVector
from wrom.kkt.riccati_shift import RiccatiShift
from wrom.kkt.steps import StepSolver

DEEPEST = 1e-13  # the most that one Krylov solve reduces the residual by


class Sweep:
    """It takes `right` to a result. All methods are collective."""

    def __init__(self, operator: KKTOperator, blocks: str, *, shifted: bool, most: int = 1) -> None:
        """Where the steps differ, it keeps up to `most` factorisations, each for a run of them."""
        system = operator.system
        self._operator, self._rule, self.right = operator, system.time.rule, SpaceTimeVector(system)
        varies, steps = bool(system.nonaffine), system.time.steps
        count = min(most, steps) if varies else 1
        self._runs = [slice(steps * k // count, steps * (k + 1) // count) for k in range(count)]
        self._plains = [StepSolver(operator, blocks, apart=varies) for _ in self._runs]
        self.plain = self._plains[-1]
        self.shift = (
            RiccatiShift(operator, blocks) if shifted and not (self._rule.carry or varies) else None
        )
        self._has_adjoint = bool(len(system.adjoint_mass))
        self._work, self._sum = operator.step.createVecs()

    def refresh(self) -> None:
        for solver, run in zip(self._plains, self._runs, strict=True):
            solver.refresh(self._operator.mean_entries(run))

    def refresh_shift(self) -> None:
        """After `refresh`."""
        if self.shift:
            self.shift.refresh(self.plain)

    def solvers(self) -> list[StepSolver]:
        """By step. Nothing else here takes the steps to be alike."""
        if self.shift:
            return [self.shift.solver] * (len(self.right.array) - 1) + [self.plain]
        runs = zip(self._plains, self._runs, strict=True)
        return [solver for solver, run in runs for _ in range(run.start, run.stop)]

    def apply(self, result: SpaceTimeVector) -> None:
        """With exact steps, `right` is left holding (S + L) result."""
        right, z, work = self.right.steps(), result.steps(), self._work
        add_next = self._operator.from_next.matrix.multAdd
        add_previous = self._operator.from_previous.matrix.multAdd
        solves = [each.solve for each in self.solvers()]
        summed = self._running_sum()
        for j in reversed(range(1, len(z))) if self._has_adjoint else ():
            solves[j](right[j], work)
            add_next(summed(work), right[j - 1], right[j - 1])
        solves[0](right[0], z[0])
        summed = self._running_sum()
        for j in range(1, len(z)):
            add_previous(summed(z[j - 1]), right[j], work)
            solves[j](work, z[j])

    def drop_shift(self) -> bool:
        """Whether there was one."""
        shift, self.shift = self.shift, None
        if shift:
            shift.destroy()
        return shift is not None

    def destroy(self) -> None:
        self.drop_shift()
        for each in (*self._plains, self._work, self._sum, self.right):
            each.destroy()

    def _running_sum(self) -> Callable[[PETSc.Vec], PETSc.Vec]:
        """Takes one step after another, and gives the time rule's sum so far."""
        if not self._rule.carry:
            return lambda step: step
        self._sum.set(0.0)

        def summed(step: PETSc.Vec) -> PETSc.Vec:
            self._sum.aypx(self._rule.carry, step)
            return self._sum

        return summed
