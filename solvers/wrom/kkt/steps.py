"""All steps share a few step solvers, and each inexact one is made as strong as its step needs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.stack import PETSc
from wrom.kkt.footprint import INEXACT, SolveSize
from wrom.kkt.operator import KKTOperator
from wrom.kkt.step_matrix import BOTH, Fields
from wrom.kkt.step_recipe import StepRecipe
from wrom.kkt.step_solver import StepSolver

#: These are values of `StepSolver.contraction`. A step's error is carried through all later ones.
_FINE, _FAIR, _POOR, _USELESS = 0.04, 0.08, 0.3, 0.999
_NO_CHANGE = 0.01
_MODIFIED_MARGIN = 1.2  # the errors of modified factors are rough, so later steps damp them
_LOOSELY, _CLOSELY = 1e-2, 1e-6  # tolerances within a step
_MULTIGRID_GAIN = 1.7  # an iteration's digits must grow this much, to pay for the coarse levels
_FEWEST_FOR_MULTIGRID = 3000  # nodes


class SolversByStep:
    """The step solvers serve all steps with up to `most` factorisations. Calls are collective.

    Steps that are alike share one. If that takes too many, neighbours in length or in time share
    that of their mean matrix.
    """

    def __init__(self, operator: KKTOperator, kind: str, most: int, fields: Fields = BOTH) -> None:
        system, self._operator, self._fields = operator.system, operator, fields
        varies = not system.tangent_blocks.isdisjoint((a, b) for a in fields for b in fields)
        labels = np.arange(system.time.steps) if varies else system.distinct_steps
        count = min(most, distinct := int(labels.max()) + 1)
        self._of_step, self._varies = labels * count // distinct, varies
        self._exact = count == distinct and not system.has_tangents
        self._size = SolveSize.of(system)
        self._factored: bytes | None = None  # not b"", which is the point of no parameters
        self._boosts = self._size.boosts if kind == "iterative" else (0.0,)
        # The user's own options are left as they are.
        self._may_tune = kind in INEXACT and not PETSc.Options("step_").getAll()
        self._solvers = [self._solver(k, StepRecipe(kind, self._boosts[0])) for k in range(count)]

    @property
    def by_step(self) -> list[StepSolver]:
        return [self._solvers[k] for k in self._of_step]

    def refresh(self) -> None:
        """Factor the operator's present matrices, if they have changed."""
        version = self._operator.version if self._varies else self._operator.point.tobytes()
        for k, solver in enumerate(self._solvers) if version != self._factored else ():
            solver.refresh(self._blocks(k))
        self._factored = version

    def contraction(self) -> float:
        """Return the `StepSolver.contraction` of the longest step."""
        lengths = self._operator.system.time.lengths
        return self.by_step[int(np.flatnonzero(lengths == lengths.max())[-1])].contraction()

    def tune(self) -> None:
        """Try on each refreshed solver what may make it stronger, and keep what does."""
        for number in range(len(self._solvers)) if self._may_tune else ():
            self._tune(number)

    @property
    def may_tighten(self) -> bool:
        loose = any(each.recipe.inner != _CLOSELY for each in self._solvers)
        return self._may_tune and self._size.steps > 1 and loose

    def tighten(self) -> bool:
        """Iterate within the steps until they are nearly exact. Tell whether that is a change."""
        numbers = range(len(self._solvers)) if self.may_tighten else ()
        return bool(sum(self._change(k, inner=_CLOSELY) for k in numbers))

    def strengthen(self) -> bool:
        """Tighten the steps, or else raise their diagonals. Tell whether that is a change."""
        numbers = range(len(self._solvers))
        return self.tighten() or bool(
            sum(self._change(k, boost=self._next_boost(k)) for k in numbers)
        )

    def destroy(self) -> None:
        for solver in self._solvers:
            solver.destroy()

    def _tune(self, k: int) -> None:
        rate = self._solvers[k].contraction()
        while rate > _USELESS and self._change(k, boost=self._next_boost(k)):
            rate = self._solvers[k].contraction()
        solver, is_schwarzs = self._solvers[k], True  # whether the error comes from the partition
        if rate > _FINE and solver.recipe.kind == "iterative":
            solver.modify(modified=True)
            other = solver.contraction()
            is_schwarzs = abs(other - rate) < _NO_CHANGE * rate
            if is_schwarzs or other > _MODIFIED_MARGIN * rate:
                solver.modify(modified=False)
            rate = min(rate, other)
        if rate > _POOR and self._size.nodes >= _FEWEST_FOR_MULTIGRID:
            was_modified = solver.recipe.modified
            self._change(k, multigrid=True, modified=False)
            if (other := self._solvers[k].contraction()) < rate**_MULTIGRID_GAIN:
                rate = other
            else:
                self._change(k, multigrid=False, modified=was_modified)
        if self._size.steps > 1 and rate > (_FAIR if is_schwarzs else _POOR):
            self._change(k, inner=_LOOSELY)

    def _solver(self, number: int, recipe: StepRecipe) -> StepSolver:
        shared = number if self._exact else None
        return StepSolver(self._operator, recipe, self._fields, shared=shared)

    def _blocks(self, number: int) -> Callable[[str], Floats]:
        return partial(self._operator.mean_block, steps=np.flatnonzero(self._of_step == number))

    def _next_boost(self, number: int) -> float:
        now = self._solvers[number].recipe.boost
        return next((each for each in self._boosts if each > now), now)

    def _change(self, number: int, **changes: float) -> bool:
        """Replace a solver by one with a changed recipe, and tell whether that differs."""
        old = self._solvers[number]
        recipe = replace(old.recipe, **changes)  # type: ignore[arg-type]
        if recipe != old.recipe:
            old.destroy()
            self._solvers[number] = self._solver(number, recipe)
            self._solvers[number].refresh(self._blocks(number))
        return recipe != old.recipe
