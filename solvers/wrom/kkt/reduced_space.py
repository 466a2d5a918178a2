"""GMRES solves for an explicit control alone, where a triangular sweep has exact steps.

Each product is the state's response to a control, and the control that answers its adjoint. The
vectors are short, and as many iterations suffice as the misfit's Hessian has large eigenvalues.
"""

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import concatenated, total
from wrom.base.stack import PETSc
from wrom.kkt.choice import SolverChoice
from wrom.kkt.operator import KKTOperator
from wrom.kkt.shell import plain_gmres, shell_matrix
from wrom.kkt.space_time import ADJOINT, STATE, SpaceTimeVector
from wrom.kkt.sweep import DEEPEST
from wrom.kkt.triangular_sweep import TriangularSweep

_MARGIN = 0.1  # as the control's norm only estimates its load's
_CHEAPER = 3  # so many of these iterations cost one of `solver.max_iterations`


class ReducedSpaceSolver:
    """This solver runs GMRES (prefix `kkt_`) on the control's coefficients, collectively."""

    def __init__(
        self, operator: KKTOperator, sweep: TriangularSweep, choice: SolverChoice, most: int
    ) -> None:
        system, self._comm = operator.system, operator.system.index_map.comm
        assert system.control_space
        self._operator, self._sweep, self._shape = operator, sweep, system.control_space.shape
        self.blocks, self._swept = choice.blocks, SpaceTimeVector(system)
        size = int(np.prod(self._shape))
        self._own = np.array_split(np.arange(size), self._comm.size)[self._comm.rank]
        self._shell = shell_matrix(self._comm, len(self._own), self._multiply)
        self._unknown, self._load = self._shell.createVecs()
        shorter = 2 * system.index_map.size * system.time.steps // size
        restart = max(30, min(choice.restart * shorter, _CHEAPER * most))
        self._ksp = plain_gmres(self._comm, self._shell, restart, _CHEAPER * most, two_passes=True)

    def prepare(self) -> None:
        self._sweep.refresh()

    def growth(self) -> float:
        return self._sweep.growth()

    def correct(self, residual: SpaceTimeVector, result: SpaceTimeVector, tolerance: float) -> int:
        program = self._operator.control_program
        first = self._answer(np.zeros(self._shape), residual.array, result)
        self._load.array[:] = first.ravel()[self._own]
        # What is left of the control stays in the state's rows, as a load.
        left = np.sqrt(total(self._comm, float(np.sum(program.load(first) ** 2))))
        self._ksp.setTolerances(
            rtol=float(np.clip(_MARGIN * tolerance / (left or 1), DEEPEST, 0.1)), atol=0
        )
        self._ksp.solve(self._load, self._unknown)
        self._answer(self._whole(self._unknown), residual.array, result)
        return int(self._ksp.getIterationNumber()) + 2

    def destroy(self) -> None:
        for each in (self._ksp, self._sweep, self._unknown, self._load, self._swept, self._shell):
            each.destroy()

    def _multiply(self, _matrix: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        answer = self._answer(self._whole(vector), 0.0, self._swept)
        product.array[:] = vector.array_r - answer.ravel()[self._own]

    def _whole(self, vector: PETSc.Vec) -> Floats:
        return concatenated(self._comm, vector.array_r.copy()).reshape(self._shape)

    def _answer(self, control: Floats, loads: Floats | float, fields: SpaceTimeVector) -> Floats:
        """Solve both equations under a control and some loads. Return the adjoint's control."""
        operator, right, program = (
            self._operator,
            self._sweep.right.array,
            self._operator.control_program,
        )
        right[:] = loads
        right[..., STATE] += program.load(control).T
        self._sweep.state_first(fields)
        return program.slope(program.sensed(fields.array[..., ADJOINT].T) * operator.alpha**0.5)
