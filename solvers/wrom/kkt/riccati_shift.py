"""The Riccati shift is a diagonal stand-in for the feedback of later time steps on earlier ones.

Eliminating the later steps exactly would add `next` times a dense matrix, the solution of a
Riccati equation, to the step's observation block. The shift adds `next` times its row sums. Those
grow from nothing at the end, so spans of steps that lengthen from there each have their own.
"""

import numpy as np

from wrom.base.arrays import Floats
from wrom.kkt.operator import KKTOperator
from wrom.kkt.space_time import ADJOINT, STATE
from wrom.kkt.step_matrix import STEP_BLOCKS
from wrom.kkt.step_recipe import StepRecipe
from wrom.kkt.step_solver import StepSolver

# The row sums are the feedback of a constant state. Others get less, and too much costs more
# iterations than too little.
_SHARE = 0.9
_STEPS_A_FACTORISATION = 30  # one costs as much as a sweep of about this many steps
_MOST_SPANS = 10


class RiccatiShift:
    """A Riccati shift has diagonal `gains` for later steps' feedback. Calls are collective."""

    def __init__(self, operator: KKTOperator, recipe: StepRecipe, most: int) -> None:
        self._operator, steps = operator, operator.system.time.steps
        count = max(1, min(most, _MOST_SPANS, steps // _STEPS_A_FACTORISATION))
        #: A span holds the steps whose distance from the last lies between two of these.
        self._edges = np.unique(np.rint(np.geomspace(1, steps, count + 1)).astype(int))
        self._solvers = [StepSolver(operator, recipe, shared=None) for _ in self._edges[1:]]
        self._span = np.searchsorted(self._edges, np.arange(steps - 1, 0, -1), "right") - 1
        self.by_step = [self._solvers[k] for k in self._span]  # all but the last
        self._gains = np.zeros((len(self._solvers), len(operator.system.index_map.owned)))
        self._load, self._answer = operator.steps[0].createVecs()
        self._started = False

    @property
    def gains(self) -> Floats:
        """Return the gains (all steps but the last, owned nodes), or one row for all of them."""
        return self._gains[self._span] if len(self._gains) > 1 else self._gains

    def refresh(self, unshifted: StepSolver) -> None:
        self._unshifted = unshifted
        if len(self._solvers) > 1:
            self._march(unshifted)
            return
        # One gain is taken a Riccati step further, from the last point's if there was one.
        rounds = 1
        if not self._started:
            self._started, rounds = True, max(2, self._operator.system.time.steps // 10)
            self._probe(unshifted)
        for _ in range(rounds):
            self._factor(0, _SHARE * self._feedback())
            self._probe(self._solvers[0])

    def destroy(self) -> None:
        for each in (*self._solvers, self._load, self._answer):
            each.destroy()

    def _march(self, unshifted: StepSolver) -> None:
        """Follow the Riccati equation back from the end, and give each span its middle's gain."""
        solver, held, reached = unshifted, 0 * self._gains[0], 1
        self._probe(solver)
        for span, middle in enumerate(
            np.sqrt(self._edges[:-1] * (self._edges[1:] - 1)).astype(int)
        ):
            for _ in range(reached, middle):
                self._probe(solver, self._feedback() - held)
            self._factor(span, _SHARE * self._feedback())
            solver, held, reached = self._solvers[span], self._gains[span], middle

    def _feedback(self) -> Floats:
        feedback = np.nan_to_num(-self._answer.array_r[ADJOINT::2], posinf=0, neginf=0)
        return np.asarray(feedback.clip(min=0))

    def _factor(self, span: int, gain: Floats) -> None:
        operator, self._gains[span] = self._operator, gain
        shift = operator.block("next", 0) * operator.system.index_map.at_columns(gain)
        blocks = {name: operator.block(name, 0) for name in STEP_BLOCKS}
        blocks["observation"] = blocks["observation"] + shift
        self._solvers[span].refresh(blocks.__getitem__, like=self._unshifted)

    def _probe(self, solver: StepSolver, missing: Floats | float = 0.0) -> None:
        """Solve the step after a state of 1. A gain that the solver is `missing` lags a step."""
        operator, known = self._operator, self._answer.array
        known[ADJOINT::2], known[STATE::2] = -missing * np.nan_to_num(known[STATE::2]), 1.0
        operator.from_previous.steps[0].mult(self._answer, self._load)
        operator.from_next.steps[0].multAdd(self._answer, self._load, self._load)
        solver.solve(self._load, self._answer)
