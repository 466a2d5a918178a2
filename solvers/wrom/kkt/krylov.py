"""GMRES takes the whole residual if steps may be inexact. A steady problem is one such step."""

from types import SimpleNamespace

import numpy as np

from wrom.base.stack import PETSc
from wrom.errors import SolveError
from wrom.kkt.choice import SolverChoice
from wrom.kkt.footprint import SolveSize
from wrom.kkt.operator import KKTOperator
from wrom.kkt.space_time import SpaceTimeVector
from wrom.kkt.stability import growth
from wrom.kkt.sweep import DEEPEST, Sweep

_GOOD_CYCLE = 0.03  # of the residual
_HOPELESS = 2  # times the iterations allowed
_GOOD_STEP = 5  # iterations for three digits


class UnsuitedError(SolveError):
    """This error marks no failure: another method should be faster at this parameter point."""


class KrylovSolver:
    """This solver runs GMRES (prefix `kkt_`), preconditioned by a sweep. Calls are collective."""

    def __init__(self, operator: KKTOperator, choice: SolverChoice, max_iterations: int) -> None:
        self._operator, system = operator, operator.system
        index_map, steps = system.index_map, system.time.steps
        self.blocks, self._on_trial = choice.blocks, choice.on_trial
        self._sweep = Sweep(operator, choice.blocks, shifted=steps > 1, most=choice.factorisations)
        self._prepared = False
        self._result, self._restart = SpaceTimeVector(system), SolveSize.of(system).first_restart
        self._longest = max(self._restart, choice.restart)

        sizes = (self._result.array.size, 2 * steps * index_map.size)
        context = SimpleNamespace(mult=self._multiply)
        self._shell = PETSc.Mat().createPython((sizes, sizes), context, comm=index_map.comm)
        self._shell.setUp()
        self._ksp = ksp = PETSc.KSP().create(index_map.comm)
        ksp.setOptionsPrefix("kkt_")
        ksp.setOperators(self._shell)
        ksp.setType("gmres" if self._sweep.plain.by_step[0].is_linear else "fgmres")
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        preconditioner = ksp.getPC()
        preconditioner.setType("python")
        preconditioner.setPythonContext(SimpleNamespace(apply=self._precondition))
        preconditioner.destroy()  # only this handle
        ksp.setTolerances(max_it=max_iterations)
        ksp.setFromOptions()
        # Each cycle sets these two anew, so a user's options for them are read here.
        self._max_iterations = ksp.getTolerances()[3]
        if restart := PETSc.Options("kkt_").getInt("ksp_gmres_restart", 0):
            self._restart = self._longest = restart

    def prepare(self) -> None:
        if self._operator.settled and self._prepared:
            return
        self._prepared = True
        self._sweep.plain.refresh()
        if self._on_trial and not self._steps_are_good():
            raise UnsuitedError("incomplete factors are poor here")
        self._sweep.refresh_shift()

    def growth(self) -> float:
        return growth(self._operator, [each.solve for each in self._sweep.plain.by_step])

    def correct(self, residual: SpaceTimeVector, result: SpaceTimeVector, tolerance: float) -> int:
        """Solve, and if GMRES fails, drop the Riccati shift or boost the factors for good."""
        comm = self._operator.system.index_map.comm
        load, solution = (
            PETSc.Vec().createWithArray(each.array.ravel(), self._shell.getSizes()[0], comm=comm)
            for each in (residual, result)
        )
        wanted, iterations = max(tolerance, DEEPEST * load.norm()), 0
        while True:
            taken, converged = self._cycles(load, solution, wanted)
            iterations += taken
            if converged or not (self._sweep.drop_shift() or self._sweep.plain.boost()):
                break
        load.destroy()
        solution.destroy()
        return iterations

    def destroy(self) -> None:
        for each in (self._ksp, self._sweep, self._result, self._shell):
            each.destroy()

    def _steps_are_good(self) -> bool:
        """Try the longest step after a state of 1, since smooth errors are the hardest."""
        lengths = self._operator.system.time.lengths
        longest = int(np.flatnonzero(lengths == lengths.max())[-1])
        ones, load = self._result.steps()[0], self._sweep.right.steps()[0]
        ones.set(1.0)
        self._operator.from_previous.steps[longest].mult(ones, load)
        try:
            return bool(self._sweep.plain.by_step[longest].solve_closely(load, ones) <= _GOOD_STEP)
        except SolveError:
            return False

    def _multiply(self, _matrix: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        self._sweep.right.array.ravel()[:] = vector.array_r  # free between sweeps
        self._operator.multiply(self._sweep.right, self._result)
        product.array[:] = self._result.array.ravel()

    def _precondition(self, _pc: PETSc.PC, vector: PETSc.Vec, swept: PETSc.Vec) -> None:
        self._sweep.right.array.ravel()[:] = vector.array_r
        self._sweep.apply(self._result)
        swept.array[:] = self._result.array.ravel()

    def _cycles(self, load: PETSc.Vec, solution: PETSc.Vec, wanted: float) -> tuple[int, bool]:
        """Run GMRES in short cycles to save memory. If they gain little, lengthen them or stop."""
        ksp, iterations, size = self._ksp, 0, load.norm()
        while True:
            ksp.setGMRESRestart(self._restart)
            ksp.setInitialGuessNonzero(iterations > 0)
            most = min(self._restart, self._max_iterations - iterations)
            ksp.setTolerances(rtol=0, atol=wanted, max_it=most)
            ksp.solve(load, solution)
            iterations += int(ksp.getIterationNumber())
            reason, before, size = ksp.getConvergedReason(), size, ksp.getResidualNorm()
            cut_off = reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
            if not cut_off or iterations >= self._max_iterations:
                return iterations, reason > 0
            most_cycles = _HOPELESS * self._max_iterations / most
            if size > _GOOD_CYCLE * before and self._restart < self._longest:
                self._restart = min(3 * self._restart, self._longest)
            elif not min(1, size / before) ** most_cycles < wanted / size:
                return iterations, False
