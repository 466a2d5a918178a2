"""The whole space-time system of both fields is assembled as one matrix, for MUMPS to factor."""

from typing import Any

import numpy as np
from scipy import sparse

from wrom.base.arrays import Floats
from wrom.base.parallel import concatenated, from_each_rank
from wrom.base.stack import PETSc
from wrom.errors import SolveError
from wrom.kkt.mumps import Mumps
from wrom.kkt.operator import KKTOperator
from wrom.kkt.space_time import (
    ADJOINT,
    STATE,
    SpaceTimeVector,
    banded_form,
    to_stages,
    transposed_banded_form,
)
from wrom.kkt.stability import growth_at


class MonolithicSolver:
    """This solver factors the space-time matrix (options prefix `direct_`). Calls are collective.

    Its unknowns are the running sums, by node, then step, then field, so that each rank's rows are
    contiguous. The amplitudes or an explicit control's coefficients follow, on the last rank.
    """

    blocks = "lu"

    def __init__(self, operator: KKTOperator) -> None:
        self._operator = operator
        self._owned: list[PETSc.Object] = []

    def prepare(self) -> None:
        self.destroy()
        system = self._operator.system
        index_map, steps, comm = system.index_map, system.time.steps, system.index_map.comm
        places = (transposed_banded_form if system.is_transposed else banded_form)(system.time.rule)
        if len(places) * steps * comm.allreduce(len(index_map.rows)) > np.iinfo(PETSc.IntType).max:
            raise SolveError("the monolithic matrix is too large for PETSc's integers")
        shape = (2 * steps * len(index_map.owned), 2 * steps * index_map.size)
        whole = sparse.csr_array(shape)
        for name, row, column, offset, factor, source in places:
            own = np.arange(max(0, -offset), steps - max(0, offset, source))[:, None]
            rows = 2 * ((index_map.rows - index_map.owned.start) * steps + own) + row
            columns = 2 * (index_map.columns * steps + own + offset) + column
            entries = factor * self._operator.block(name, own[:, 0] + source).ravel()
            whole = whole + sparse.csr_array((entries, (rows.ravel(), columns.ravel())), shape)
        whole = self._with_nonlocal_terms(whole)
        whole.sort_indices()
        sizes, block = whole.shape, 1 if system.actuation or system.control_space else 2
        indices = (whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType))
        matrix = PETSc.Mat().createAIJ((sizes, sizes), block, csr=(*indices, whole.data), comm=comm)
        self._ksp = ksp = PETSc.KSP().create(comm)
        self._solution, self._load = matrix.createVecs()
        self._owned = [ksp, self._solution, self._load, matrix]
        ksp.setOptionsPrefix("direct_")
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        controls = {14: 50}  # room for pivoting
        if PETSc.Sys.hasExternalPackage("metis"):
            controls[7] = 5
        if comm.size == 1 and block == 2:
            controls[15] = -2  # order the pairs (y, p), which halves the graph
        mumps = Mumps(ksp, controls)
        ksp.setFromOptions()
        mumps.factor()

    def growth(self) -> float:
        return growth_at(self._operator.system, self._operator.point, "lu")

    def correct(self, residual: SpaceTimeVector, result: SpaceTimeVector, tolerance: float) -> int:
        system, loads = self._operator.system, residual.array.copy()
        if system.is_transposed:
            loads[:-1, :, ADJOINT] -= system.time.rule.carry * residual.array[1:, :, ADJOINT]
        by_node = loads.transpose(1, 0, 2)
        self._load.array[: by_node.size] = by_node.ravel()
        self._ksp.solve(self._load, self._solution)
        sums = self._solution.array_r[: by_node.size].reshape(by_node.shape)
        result.array[:] = sums.transpose(1, 0, 2)
        to_stages(system.time.rule, result.array)
        if system.is_transposed:
            result.array[..., ADJOINT] = sums[..., ADJOINT].T
        return 1

    def _with_nonlocal_terms(self, whole: Any) -> Any:
        system, nonlocal_terms = self._operator.system, self._operator.nonlocal_terms
        index_map, steps, rule = system.index_map, system.time.steps, system.time.rule
        unit, shape = np.eye(2), (len(index_map.owned), index_map.size)
        if len(system.terminal):
            # The last state is the last running sum, over the stage's share.
            in_time = np.zeros((steps, steps))
            in_time[:, -1] = system.time.final_weights / rule.stage
            terminal = (nonlocal_terms.terminal, index_map.columns, index_map.offsets)
            in_space = sparse.csr_array(terminal, shape)
            by_field = sparse.coo_array(np.kron(in_time, np.outer(unit[ADJOINT], unit[STATE])))
            whole = whole + sparse.kron(in_space, by_field, "csr")
        for each in self._operator.sampled_terms.matrices():
            place = sparse.coo_array(np.outer(unit[ADJOINT], unit[STATE]))
            whole = whole + sparse.kron(each, place, "csr") / self._operator.alpha**0.5
        if system.control_space:
            return self._with_explicit_control(whole)
        if not system.actuation:
            return whole
        acting = _by_step(nonlocal_terms.actuators, steps, STATE).T
        rows = [[whole, acting @ sparse.diags_array(nonlocal_terms.gains.T.ravel())]]
        last = index_map.comm.size - 1
        sensors = concatenated(index_map.comm, nonlocal_terms.sensors, axis=2, root=last)
        if index_map.comm.rank == last:
            stages = sparse.eye_array(steps) - rule.carry * sparse.eye_array(steps, k=1)
            of_sums = sparse.kron(sparse.eye_array(index_map.size), sparse.kron(stages, unit))
            sensing = _by_step(sensors, steps, ADJOINT) @ of_sums
            rows.append([sensing, -sparse.eye_array(acting.shape[1])])
        return sparse.block_array(rows, format="csr")

    def _with_explicit_control(self, whole: Any) -> Any:
        """Add the free coefficients, and the price of a budget that binds, as further unknowns."""
        operator, comm, unit = self._operator, self._operator.system.index_map.comm, np.eye(2)
        box, last = operator.control_program.box, comm.size - 1
        loads = operator.control_program.load_matrix()[:, box.free]
        hessian = box.hessian[box.free][:, box.free] / (
            operator.system.time.mean_step * operator.alpha**0.5
        )
        if box.budget and box.price and (row := box.budget.row[box.free]).any():
            row = sparse.csr_array(row[None] * (hessian.diagonal().max() / np.abs(row).max()))
            hessian = sparse.block_array([[hessian, row.T], [row, sparse.eye_array(1) * 0.0]])
            loads = sparse.hstack([loads, sparse.csr_array((loads.shape[0], 1))])
        rows = [[whole, -sparse.kron(loads, sparse.coo_array(unit[:, [STATE]]))]]
        parts = from_each_rank(comm, loads, root=last)
        if comm.rank == last:
            sensing = sparse.kron(sparse.vstack(parts), sparse.coo_array(unit[:, [ADJOINT]])).T
            rows.append([-sensing, hessian])
        return sparse.block_array(rows, format="csr")

    def destroy(self) -> None:
        while self._owned:
            self._owned.pop().destroy()


def _by_step(vectors: Floats, steps: int, field: int) -> Any:
    """Lay out vectors (steps or 1, count, nodes) as rows by vector and step, in one field."""
    _, count, nodes = vectors.shape
    own = np.broadcast_to(vectors, (steps, count, nodes))
    step, number, node = np.nonzero(own)
    places = (number * steps + step, 2 * (node * steps + step) + field)
    return sparse.csr_array((own[step, number, node], places), (count * steps, 2 * steps * nodes))
