"""GMRES on the space-time system, preconditioned by a backward and a forward sweep in time.

Write the system as D + L + U: the step matrix, and the couplings to the previous and the
next step. The preconditioner is the incomplete factorisation (S + U) S⁻¹ (S + L). Exact
factors would add to D's observation block the feedback of later steps, which solves a
Riccati equation. S adds a pointwise stand-in for it; the last step has none, so there S = D.

After a sweep only the adjoint rows keep a residual, so GMRES works on half-length vectors.
"""

from types import SimpleNamespace

import numpy as np

from wrom.arrays import Floats
from wrom.kkt.operator import ADJOINT, STATE, Coupling, Operator, Trajectory
from wrom.kkt.steps import StepSolver
from wrom.operators.layout import combine
from wrom.stack import PETSc

DEEPEST = 1e-13  # the most that one call reduces the residual by
_RESTART = 100
_TRIAL_ITERATIONS, _TRIAL_REDUCTION = 20, 1e-4
_KEPT_SWEEPS = 6  # enough for most warm starts


class SweepSolver:
    """The Krylov method has the options prefix `kkt_`. All methods are collective."""

    def __init__(self, operator: Operator, blocks: str, max_iterations: int) -> None:
        self._operator = operator
        system = operator.system
        layout, steps = system.layout, system.time.steps
        self._shifted = operator.create_step_matrix()
        self._last, self._earlier = (StepSolver(m, blocks) for m in (operator.step, self._shifted))
        self._unshift = Coupling(system, ADJOINT, STATE)  # D - S
        self._gain: Floats | None = None
        self._shifting, self._first_residual = True, 0.0
        self._right, self._swept = Trajectory(system), Trajectory(system)
        self._work, self._other = operator.step.createVecs()
        self._inputs = np.empty((_KEPT_SWEEPS, steps * len(layout.owned)))
        self._outputs = np.empty((_KEPT_SWEEPS, *self._swept.array.shape))
        self._products = 0

        sizes = (steps * len(layout.owned), steps * layout.size)
        context = SimpleNamespace(mult=self._multiply)
        self._shell = PETSc.Mat().createPython((sizes, sizes), context, comm=layout.comm)
        self._shell.setUp()
        self._unknown, self._remainder = self._shell.createVecs()
        self._ksp = ksp = PETSc.KSP().create(layout.comm)
        ksp.setOptionsPrefix("kkt_")
        ksp.setOperators(self._shell)
        ksp.setType("gmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.getPC().setType("none")
        ksp.setTolerances(max_it=max_iterations)
        ksp.setFromOptions()
        ksp.addConvergenceTest(self._judge_shift, prepend=True)

    def prepare(self) -> None:
        """Take the gain one Riccati step further, from the last point's if there was one."""
        self._last.refresh()
        if not self._shifting:
            return
        rounds = max(2, self._operator.system.time.steps // 10) if self._gain is None else 1
        gain = self._next_gain(self._last) if self._gain is None else self._gain
        for _ in range(rounds):
            self._shift_by(gain)
            gain = self._next_gain(self._earlier)
        self._gain = gain

    def correct(self, residual: Trajectory, result: Trajectory, tolerance: float) -> int:
        """Solve A result = residual, to the absolute `tolerance`. Returns the iterations."""
        np.copyto(self._right.array, residual.array)
        self._sweep(result)
        self._multiply_swept(result)
        leftover = residual.array[..., ADJOINT] - self._right.array[..., ADJOINT]
        self._remainder.array[:] = leftover.ravel()
        if not self._remainder.norm() * DEEPEST < residual.norm():
            # Blown up past what iterations can mend. If the shift is not why, the caller sees it.
            was_shifting, self._shifting = self._shifting, False
            return 1 + (self.correct(residual, result, tolerance) if was_shifting else 0)
        self._ksp.setTolerances(rtol=DEEPEST, atol=tolerance)
        self._products, was_shifting = 0, self._shifting
        self._ksp.solve(self._remainder, self._unknown)
        if was_shifting and not self._shifting:
            return _TRIAL_ITERATIONS + self.correct(residual, result, tolerance)
        if self._products > len(self._inputs):
            self._sweep_adjoint_rows(self._unknown)
            result.array += self._swept.array
        elif self._products:
            # The answer lies in the span of the vectors just swept, which saves sweeping it.
            layout, inputs = self._operator.system.layout, self._inputs[: self._products]
            gram, along = (
                layout.dots(inputs, inputs),
                layout.dots(inputs, self._unknown.array_r[None]),
            )
            weights = np.linalg.lstsq(np.nan_to_num(gram), np.nan_to_num(along))[0]
            result.array += combine(weights.T, self._outputs[: self._products])[0]
        return int(self._ksp.getIterationNumber()) + 1

    def _multiply(self, _matrix: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        """PETSc's call for the preconditioned operator, on the adjoint rows."""
        self._sweep_adjoint_rows(vector)
        self._multiply_swept(self._swept)
        if self._products < len(self._inputs):
            self._inputs[self._products] = vector.array_r
            self._outputs[self._products] = self._swept.array
        self._products += 1
        np.copyto(
            product.array.reshape(self._right.array.shape[:2]), self._right.array[..., ADJOINT]
        )

    def destroy(self) -> None:
        solvers = (self._ksp, self._last, self._earlier)
        vectors = (
            self._unknown,
            self._remainder,
            self._work,
            self._other,
            self._right,
            self._swept,
        )
        for each in (*solvers, *vectors, self._shell, self._shifted, self._unshift.matrix):
            each.destroy()

    def _judge_shift(self, _ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        """Drops the shift for good if it does harm, as it can at small α and Courant numbers."""
        if iteration == 0:
            self._first_residual = residual
        slow = iteration == _TRIAL_ITERATIONS and residual > _TRIAL_REDUCTION * self._first_residual
        if not (slow and self._shifting):
            return int(PETSc.KSP.ConvergedReason.ITERATING)
        self._shifting = False
        return int(PETSc.KSP.ConvergedReason.DIVERGED_DTOL)

    def _next_gain(self, solver: StepSolver) -> Floats:
        """-p for a previous state of 1: the row sums of the true feedback, one step earlier."""
        self._other.set(1.0)
        self._operator.from_previous.matrix.mult(self._other, self._work)
        solver.solve(self._work, self._other)
        gain = np.nan_to_num(-self._other.array_r[ADJOINT::2], posinf=0, neginf=0)
        return np.asarray(gain.clip(min=0))

    def _shift_by(self, gain: Floats) -> None:
        operator, layout = self._operator, self._operator.system.layout
        shift = operator.entries["next"] * layout.at_columns(gain)
        observation = operator.entries["observation"] + shift
        operator.fill_step_matrix(self._shifted, operator.entries | {"observation": observation})
        self._unshift.fill(-shift)
        self._earlier.refresh()

    def _sweep_adjoint_rows(self, vector: PETSc.Vec) -> None:
        self._right.array[..., STATE] = 0
        self._right.array[..., ADJOINT] = vector.array_r.reshape(self._right.array.shape[:2])
        self._sweep(self._swept)

    def _sweep(self, result: Trajectory) -> None:
        """Precondition `_right` into `result`. `_right` is left holding (S + L) result."""
        right, z, work = self._right.steps(), result.steps(), self._work
        add_next = self._operator.from_next.matrix.multAdd
        add_previous = self._operator.from_previous.matrix.multAdd
        earlier = self._earlier if self._shifting else self._last
        solves = [earlier.solve] * (len(z) - 1) + [self._last.solve]
        for j in reversed(range(1, len(z))):
            solves[j](right[j], work)
            add_next(work, right[j - 1], right[j - 1])
        solves[0](right[0], z[0])
        for j in range(1, len(z)):
            add_previous(z[j - 1], right[j], work)
            solves[j](work, z[j])

    def _multiply_swept(self, swept: Trajectory) -> None:
        """Complete `_right` to A swept, by adding (D - S + U) swept."""
        right, z = self._right.steps(), swept.steps()
        for j in range(len(z) - 1):
            self._operator.from_next.matrix.mult(z[j + 1], self._work)
            right[j].axpy(-1.0, self._work)
            if self._shifting:
                self._unshift.matrix.multAdd(z[j], right[j], right[j])
