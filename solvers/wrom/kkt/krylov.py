"""GMRES takes the whole residual, preconditioned by a sweep and, if need be, a coarse space.

A steady problem with inexact factors is one step of it.
"""

from types import SimpleNamespace

from wrom.base.stack import PETSc, petsc_options
from wrom.errors import SolveError
from wrom.kkt.choice import SolverChoice
from wrom.kkt.coarse_space import CoarseSpace
from wrom.kkt.footprint import SolveSize
from wrom.kkt.operator import KKTOperator
from wrom.kkt.pace import (
    WITH_ACTUATORS_ALONE,
    WITH_INEXACT_STEPS,
    WITH_SHIFT,
    WITH_SWEEPS_ALONE,
    Pace,
)
from wrom.kkt.shell import TWO_PASSES, shell_matrix
from wrom.kkt.space_time import SpaceTimeVector
from wrom.kkt.sweep import DEEPEST, Sweep

_GOOD_CYCLE = 0.03  # of the residual
_HOPELESS = 2  # times the iterations allowed
_LEARNING_CYCLE = 6  # iterations
_REASONS = PETSc.KSP.ConvergedReason
_GOOD_STEP = 0.25  # a contraction that gains three digits in five iterations


class UnsuitedError(SolveError):
    """This error marks no failure: another method should be faster at this parameter point."""


class KrylovSolver:
    """This solver runs GMRES (prefix `kkt_`), and takes over its `sweep`. Calls are collective.

    Where GMRES is slow, it drops the Riccati shift, and then learns a coarse space. Where it has
    none, or fails, it solves the steps more closely. Each of these lasts for later solves.
    """

    def __init__(
        self, operator: KKTOperator, sweep: Sweep, choice: SolverChoice, max_iterations: int
    ) -> None:
        self._operator, self._sweep, system = operator, sweep, operator.system
        self.blocks, self._choice, self._prepared = choice.blocks, choice, False
        self._result, self._restart = SpaceTimeVector(system), SolveSize.of(system).first_restart
        self._longest = max(self._restart, choice.restart)
        if choice.triangular:  # a restart would lose the large eigenvalues that it has found
            self._restart = self._longest
        self._coarse: CoarseSpace | None = None
        self._is_learning, self._may_learn = False, choice.shapes > 0
        self._is_careful = choice.triangular
        self._shell = shell_matrix(system.index_map.comm, self._result.array.size, self._multiply)
        # Each cycle sets these two anew, so a user's options for them are read here.
        options = PETSc.Options("kkt_")
        self._max_iterations = options.getInt("ksp_max_it", max_iterations)
        if restart := options.getInt("ksp_gmres_restart", 0):
            self._restart = self._longest = restart
        self._ksp, self._built_for = self._gmres(1, flexible=False), (1, False, self._is_careful)

    def prepare(self) -> None:
        if self._operator.settled and self._prepared:
            return
        self._prepared = True
        if self._choice.on_trial and self._sweep.contraction() > _GOOD_STEP:
            raise UnsuitedError("incomplete factors are poor here")
        self._sweep.refresh()

    def growth(self) -> float:
        return self._sweep.growth()

    def correct(self, residual: SpaceTimeVector, result: SpaceTimeVector, tolerance: float) -> int:
        comm = self._operator.system.index_map.comm
        load, solution = (
            PETSc.Vec().createWithArray(each.array.ravel(), self._shell.getSizes()[0], comm=comm)
            for each in (residual, result)
        )
        wanted, iterations, left = max(tolerance, DEEPEST * load.norm()), 0, load.norm()
        while True:
            if not left < load.norm():  # there is nothing to go on from
                solution.set(0.0)
                left = load.norm()
            taken, left, was_slow = self._cycles(load, solution, left, wanted)
            iterations += taken
            if left <= wanted or not (self.speed_up() if was_slow else self._rescue()):
                break
        load.destroy()
        solution.destroy()
        return iterations

    def speed_up(self) -> bool:
        """Take the next measure against slow convergence, and tell whether there was one."""
        self._is_careful = True
        if self._sweep.drop_shift():
            return True
        if can := self._may_learn:
            self._coarse = CoarseSpace(self._operator, self._choice.shapes)
            self._is_learning, self._may_learn = True, False
        return can or (self._sweep.may_tighten and self._sweep.strengthen())

    def destroy(self) -> None:
        for each in (self._ksp, self._sweep, self._result, self._shell):
            each.destroy()

    def _rescue(self) -> bool:
        """Do without a full coarse space, which may mislead, or else solve the steps closer."""
        if self._sweep.drop_shift() or self._sweep.strengthen():
            return True
        had, self._coarse = bool(self._coarse and self._coarse.is_full), None
        return had

    def _pace(self) -> Pace | None:
        if self._sweep.is_shifted:
            return WITH_SHIFT
        if self._choice.triangular and not self._choice.shapes and self._sweep.may_tighten:
            return WITH_INEXACT_STEPS
        actuated = bool(self._operator.system.actuation)
        return (
            (WITH_ACTUATORS_ALONE if actuated else WITH_SWEEPS_ALONE) if self._may_learn else None
        )

    def _multiply(self, _matrix: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        self._sweep.right.array.ravel()[:] = vector.array_r  # free between sweeps
        self._operator.multiply(self._sweep.right, self._result)
        product.array[:] = self._result.array.ravel()

    def _precondition(self, _pc: PETSc.PC, vector: PETSc.Vec, swept: PETSc.Vec) -> None:
        right, result, coarse = self._sweep.right, self._result, self._coarse
        right.array.ravel()[:] = vector.array_r
        self._sweep.apply(result)
        if coarse and coarse.size:
            self._operator.multiply(result, right)
            right.array.ravel()[:] = vector.array_r - right.array.ravel()
            coarse.add_correction(right, result)
        if coarse and self._is_learning:
            coarse.learn(result)
        swept.array[:] = result.array.ravel()

    def _cycles(
        self, load: PETSc.Vec, solution: PETSc.Vec, first: float, wanted: float
    ) -> tuple[int, float, bool]:
        """Return the iterations, the residual, and whether GMRES has stopped for its pace.

        Cycles are short, to save memory. If they gain little, they lengthen, and then stop.
        """
        iterations, size, pace, is_fresh = 0, first, self._pace(), first == load.norm()

        def judge(_ksp: PETSc.KSP, within: int, now: float) -> int:
            slow = pace and pace.is_missed(iterations + within, first, now, wanted)
            return int(_REASONS.DIVERGED_DTOL if slow else _REASONS.ITERATING)

        self._judge = judge
        while True:
            growing = bool(self._coarse and not self._coarse.is_full)
            self._is_learning &= growing
            length = min(self._restart, _LEARNING_CYCLE) if growing else self._restart
            most = min(length, self._max_iterations - iterations)
            ksp = self._ready(length, flexible=growing or not self._sweep.is_linear)
            ksp.setInitialGuessNonzero(iterations > 0 or not is_fresh)
            ksp.setTolerances(rtol=0, atol=wanted, max_it=most)
            ksp.solve(load, solution)
            iterations += int(ksp.getIterationNumber())
            reason, before, size = ksp.getConvergedReason(), size, ksp.getResidualNorm()
            if reason != _REASONS.DIVERGED_MAX_IT or iterations >= self._max_iterations:
                stopped = bool(pace) and reason == _REASONS.DIVERGED_DTOL
                return iterations, 0.0 if reason > 0 else size, stopped
            poor = size > _GOOD_CYCLE * before
            if growing:
                self._is_learning = poor
            elif poor and self._restart < self._longest:
                self._restart = min(3 * self._restart, self._longest)
            elif not pace and _is_hopeless(
                size / before, wanted / size, self._max_iterations / most
            ):
                return iterations, size, False

    def _ready(self, length: int, *, flexible: bool) -> PETSc.KSP:
        """Return GMRES for the next cycle, with the coarse space up to date."""
        if self._coarse:
            self._coarse.refresh()
        if self._built_for != (wanted := (length, flexible, self._is_careful)):
            self._ksp.destroy()
            self._ksp, self._built_for = self._gmres(length, flexible=flexible), wanted
        return self._ksp

    def _gmres(self, length: int, *, flexible: bool) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._operator.system.index_map.comm)
        ksp.setOptionsPrefix("kkt_")
        ksp.setOperators(self._shell)
        ksp.setType("fgmres" if flexible else "gmres")
        ksp.setGMRESRestart(length)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        preconditioner = ksp.getPC()
        preconditioner.setType("python")
        preconditioner.setPythonContext(SimpleNamespace(apply=self._precondition))
        preconditioner.destroy()  # only this handle
        with petsc_options(TWO_PASSES if self._is_careful else {}, override=False):
            ksp.setFromOptions()
        ksp.addConvergenceTest(lambda *given: self._judge(*given), prepend=True)
        return ksp


def _is_hopeless(gain: float, needed: float, cycles: float) -> bool:
    return not min(1, gain) ** (_HOPELESS * cycles) < needed
