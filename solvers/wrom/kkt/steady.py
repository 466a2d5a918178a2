"""In a problem of one step, the step's matrix is the whole system."""

from types import SimpleNamespace

from wrom.base.stack import PETSc
from wrom.kkt.operator import KKTOperator
from wrom.kkt.space_time import SpaceTimeVector
from wrom.kkt.step_recipe import StepRecipe
from wrom.kkt.step_solver import StepSolver

_REFACTOR_AFTER, _GIVE_UP_AFTER = 10, 20  # iterations; a factorisation costs about 40


class SteadySolver:
    """The steady solver uses LU or, with `reuse`, first GMRES preconditioned by the last factors.

    Reuse pays along a path of nearby parameter points. Where it fails, it is tried ever more
    rarely. GMRES has the options prefix `kkt_`. All methods are collective.
    """

    def __init__(self, operator: KKTOperator, blocks: str, *, reuse: bool) -> None:
        self._operator = operator
        shared = None if operator.system.has_tangents else 0
        self._step = StepSolver(operator, StepRecipe(blocks), shared=shared)
        self.blocks, self._reuse = blocks, reuse
        self._fresh = False  # whether the factors are this point's
        self._wait, self._penalty = 1, 1  # direct solves before the next try, and after a failure
        self._ksp = ksp = PETSc.KSP().create(operator.system.index_map.comm)
        ksp.setOptionsPrefix("kkt_")
        ksp.setOperators(operator.steps[0])
        ksp.setType("fgmres")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(SimpleNamespace(apply=lambda _, x, y: self._step.solve(x, y)))
        ksp.setTolerances(rtol=1e-15, max_it=_GIVE_UP_AFTER)
        ksp.setFromOptions()

    def prepare(self) -> None:
        self._fresh = False

    def growth(self) -> float:
        return 1.0

    def correct(self, residual: SpaceTimeVector, result: SpaceTimeVector, tolerance: float) -> int:
        [load], [solution], iterations = residual.steps(), result.steps(), 0
        if self._reuse and not self._fresh and not self._wait:
            self._ksp.setTolerances(atol=tolerance / 10)
            self._ksp.solve(load, solution)
            iterations = int(self._ksp.getIterationNumber())
            if self._ksp.getConvergedReason() > 0:
                self._wait, self._penalty = int(iterations > _REFACTOR_AFTER), 1
                return iterations
            self._wait, self._penalty = self._penalty, 2 * self._penalty
        if not self._fresh:
            self._step.refresh(self._operator.mean_block)
            self._fresh, self._wait = True, max(0, self._wait - 1)
        self._step.solve(load, solution)
        return iterations + 1

    def destroy(self) -> None:
        self._ksp.destroy()
        self._step.destroy()
