"""One backward and one forward sweep in time precondition the space-time system."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from wrom.kkt.operator import KKTOperator
from wrom.kkt.space_time import SpaceTimeVector
from wrom.kkt.stability import growth
from wrom.kkt.step_matrix import Carrier
from wrom.kkt.steps import SolversByStep

DEEPEST = 1e-13  # the most that one Krylov solve reduces the residual by


class Sweep(ABC):
    """A sweep preconditions `right`, with `solvers` for both fields or for each, collectively."""

    is_shifted = False

    def __init__(self, operator: KKTOperator, solvers: Sequence[SolversByStep]) -> None:
        self._operator, self._rule, self.solvers = operator, operator.system.time.rule, solvers
        self.right, self._is_tuned = SpaceTimeVector(operator.system), False
        self._work, self._sum = operator.steps[0].createVecs()

    @property
    def is_linear(self) -> bool:
        return all(step.is_linear for each in self.solvers for step in each.by_step)

    def contraction(self) -> float:
        """Return the state's `SolversByStep.contraction`, before any tuning."""
        self.solvers[0].refresh()
        return self.solvers[0].contraction()

    def refresh(self) -> None:
        """Follow the operator to its present point."""
        for each in self.solvers:
            each.refresh()
            if not self._is_tuned:
                each.tune()
        self._is_tuned = True

    @abstractmethod
    def apply(self, result: SpaceTimeVector) -> None:
        """Sweep `right` into `result`. That may change `right`."""

    def growth(self) -> float:
        ends = (self.solvers[0], self.solvers[-1])
        return growth(self._operator, *([step.solve for step in each.by_step] for each in ends))

    def drop_shift(self) -> bool:
        """Remove any Riccati shift for good, and tell whether there was one."""
        return False

    @property
    def may_tighten(self) -> bool:
        return any(each.may_tighten for each in self.solvers)

    def strengthen(self) -> bool:
        """Solve the steps more closely from now on, and tell whether that can be done."""
        return bool(sum(each.strengthen() for each in self.solvers))

    def destroy(self) -> None:
        for each in (*self.solvers, self._work, self._sum, self.right):
            each.destroy()

    def _forward(self) -> Carrier:
        return self._operator.from_previous.carrier(self._rule.carry, self._sum)

    def _backward(self) -> Carrier:
        operator, transposed = self._operator, self._operator.sums_products
        return operator.from_next.carrier(self._rule.carry, self._sum, transposed=transposed)
