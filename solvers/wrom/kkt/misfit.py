"""GMRES solves for the misfit alone, where a triangular sweep has exact steps.

Such a sweep leaves a residual only in the adjoint's rows at the observed nodes. On those short
vectors, hundreds of iterations without a restart cost little more than their sweeps.
"""

import numpy as np

from wrom.base.stack import PETSc
from wrom.kkt.choice import SolverChoice
from wrom.kkt.operator import KKTOperator
from wrom.kkt.shell import plain_gmres, shell_matrix
from wrom.kkt.space_time import ADJOINT, SpaceTimeVector
from wrom.kkt.sweep import DEEPEST, Sweep


class MisfitSolver:
    """This solver runs GMRES (prefix `kkt_`) on the observed rows. Calls are collective."""

    def __init__(
        self, operator: KKTOperator, sweep: Sweep, choice: SolverChoice, max_iterations: int
    ) -> None:
        self._operator, self._sweep, self.blocks = operator, sweep, choice.blocks
        system, comm = operator.system, operator.system.index_map.comm
        self._nodes, self._swept = np.flatnonzero(system.observed), SpaceTimeVector(system)
        self._shell = shell_matrix(comm, system.time.steps * len(self._nodes), self._multiply)
        self._unknown, self._remainder = self._shell.createVecs()
        restart = max(30, 2 * choice.restart)  # these vectors hold one field at most
        self._ksp = plain_gmres(comm, self._shell, restart, max_iterations, two_passes=True)

    def prepare(self) -> None:
        self._sweep.refresh()

    def growth(self) -> float:
        return self._sweep.growth()

    def correct(self, residual: SpaceTimeVector, result: SpaceTimeVector, tolerance: float) -> int:
        np.copyto(self._sweep.right.array, residual.array)
        self._sweep.apply(result)
        self._observed_rows_of(result, self._remainder)
        wanted = residual.array[:, self._nodes, ADJOINT].ravel()
        self._remainder.array[:] = wanted - self._remainder.array_r
        self._ksp.setTolerances(rtol=DEEPEST, atol=tolerance)
        self._ksp.solve(self._remainder, self._unknown)
        result.array += self._sweep_of(self._unknown).array
        return int(self._ksp.getIterationNumber()) + 1

    def destroy(self) -> None:
        vectors = (self._unknown, self._remainder, self._swept)
        for each in (self._ksp, self._sweep, *vectors, self._shell):
            each.destroy()

    def _multiply(self, _matrix: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        self._observed_rows_of(self._sweep_of(vector), product)

    def _sweep_of(self, vector: PETSc.Vec) -> SpaceTimeVector:
        right = self._sweep.right.array
        right[:] = 0
        right[:, self._nodes, ADJOINT] = vector.array_r.reshape(len(right), len(self._nodes))
        self._sweep.apply(self._swept)
        return self._swept

    def _observed_rows_of(self, swept: SpaceTimeVector, product: PETSc.Vec) -> None:
        self._operator.multiply(swept, self._sweep.right)  # free between sweeps
        product.array[:] = self._sweep.right.array[:, self._nodes, ADJOINT].ravel()
