"""In iterative refinement, one method corrects the solution until its true residual is small."""

from typing import Protocol

import numpy as np

from wrom.errors import SolveError
from wrom.kkt.methods import SolverChain
from wrom.kkt.operator import KKTOperator
from wrom.kkt.space_time import SpaceTimeVector
from wrom.kkt.stability import StabilityTest
from wrom.kkt.sweep import DEEPEST

_MOST_CORRECTIONS = 6
_FAMILIAR = 1e-3  # a solution this near to a guess, which is made of sound ones, is sound too
_WORTH_LEARNING = 2  # iterations: a solve that took fewer had a good enough guess
#: A correction aims at these shares of the wanted residual. What is learnt must be better
#: than the goal, for later guesses to meet it as they are.
_AIM, _AIM_WHEN_LEARNING = 0.9, 0.2
_LEAST_RESIDUAL = 1e-17  # relative to the load: no amplification asks for less
_WORST_ROUND_OFF = 1e-6  # the most that is put down to rounding


class WarmStart(Protocol):
    """A warm start supplies an initial guess, and may learn from the solve that follows."""

    def guess(self, result: SpaceTimeVector) -> None: ...

    def learn(self, correction: SpaceTimeVector) -> None:
        """Take note of what the guess lacked."""


class IterativeRefinement:
    """Iterative refinement corrects `solution` until it meets a tolerance. Calls are collective."""

    def __init__(
        self,
        operator: KKTOperator,
        methods: SolverChain,
        stability: StabilityTest,
        max_iterations: int,
    ) -> None:
        self._operator, self._methods = operator, methods
        self._stability, self._max_iterations = stability, max_iterations
        system = operator.system
        self.solution, self.residual, self._correction = (SpaceTimeVector(system) for _ in range(3))

    def run(self, name: str, tolerance: float, warm_start: WarmStart | None) -> tuple[int, float]:
        """Solve by the method of this name, and return its iterations and the relative residual."""
        load = self._operator.load.norm()
        goal, size = tolerance * load, self._start(warm_start, load)
        wanted = max(goal / self._operator.amplification(), min(goal, _LEAST_RESIDUAL * load))
        if size <= wanted:
            return 0, size / load if load else 0.0
        method, iterations = self._methods.prepared(name), 0
        aim = wanted * (_AIM_WHEN_LEARNING if warm_start else _AIM)
        if tested := size > _FAMILIAR * load:
            self._stability.check(method.growth, method.blocks)
        for count in range(_MOST_CORRECTIONS):
            taken = method.correct(self.residual, self._correction, aim)
            iterations += taken
            if count == 0 and not tested and not self._correction_is_small():
                self._stability.check(method.growth, method.blocks)
            if count == 0 and warm_start and taken >= _WORTH_LEARNING:
                warm_start.learn(self._correction)
            before, size = size, self._apply_correction()
            unfinished = size > goal or (taken > 1 and before * DEEPEST > aim)
            if not (unfinished and size < before / 2) or taken > self._max_iterations:
                break
        if size <= goal or self._is_round_off(size, load):
            return iterations, size / load
        raise SolveError(f"relative residual {size / load:.1e} after {iterations} iterations")

    def destroy(self) -> None:
        for each in (self.solution, self.residual, self._correction):
            each.destroy()

    def _start(self, warm_start: WarmStart | None, load: float) -> float:
        """Start from the guess if it beats zero, and return the residual's norm."""
        if warm_start:
            warm_start.guess(self.solution)
            if (size := self._operator.residual(self.solution, self.residual)) < load:
                return size
        self.solution.array[:] = 0
        np.copyto(self.residual.array, self._operator.load.array)
        return load

    def _correction_is_small(self) -> bool:
        return self._correction.norm() < _FAMILIAR * self.solution.norm()

    def _apply_correction(self) -> float:
        with np.errstate(invalid="ignore"):
            self.solution.array += self._correction.array
            return self._operator.residual(self.solution, self.residual)

    def _is_round_off(self, size: float, load: float) -> bool:
        """Tell whether rounding explains the residual, as a tolerance may lie below its floor."""
        plausible = size < _WORST_ROUND_OFF * load
        return plausible and size <= 2 * self._operator.round_off(self.solution)
