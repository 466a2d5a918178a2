"""The Riccati shift is a diagonal stand-in for the feedback of later time steps on earlier ones.

Eliminating the later steps exactly would add `next` times a dense matrix, the solution of a
Riccati equation, to the step's observation block. The shift adds `next` times its row sums.
"""

import numpy as np

from wrom.kkt.operator import KKTOperator
from wrom.kkt.space_time import ADJOINT
from wrom.kkt.step_matrix import STEP_BLOCKS
from wrom.kkt.steps import StepSolver

# The row sums are the feedback of a constant state. Others get less, and too much costs more
# iterations than too little.
_SHARE = 0.9


class RiccatiShift:
    """A Riccati shift is a diagonal `gain` for later steps' feedback. Calls are collective."""

    def __init__(self, operator: KKTOperator, blocks: str) -> None:
        self._operator, self.solver = operator, StepSolver(operator, blocks, shared=None)
        self.gain = np.zeros(len(operator.system.index_map.owned))
        self._load, self._answer = operator.steps[0].createVecs()
        self._started = False

    def refresh(self, unshifted: StepSolver) -> None:
        """Take the gain one Riccati step further, from the last point's if there was one."""
        operator, rounds = self._operator, 1
        if not self._started:
            self._started, rounds = True, max(2, operator.system.time.steps // 10)
            self._probe(unshifted)
        for _ in range(rounds):
            feedback = np.nan_to_num(-self._answer.array_r[ADJOINT::2], posinf=0, neginf=0)
            self.gain = _SHARE * feedback.clip(min=0)
            shift = operator.block("next", 0) * operator.system.index_map.at_columns(self.gain)
            blocks = {name: operator.block(name, 0) for name in STEP_BLOCKS}
            blocks["observation"] = blocks["observation"] + shift
            self.solver.refresh(blocks.__getitem__)
            self._probe(self.solver)

    def destroy(self) -> None:
        for each in (self.solver, self._load, self._answer):
            each.destroy()

    def _probe(self, solver: StepSolver) -> None:
        """Solve the step that follows a state of 1."""
        self._answer.set(1.0)
        self._operator.from_previous.steps[0].mult(self._answer, self._load)
        solver.solve(self._load, self._answer)
