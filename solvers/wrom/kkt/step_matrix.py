"""PETSc holds each time step's matrix with a 2 x 2 block for each pair of nodes."""

from collections.abc import Mapping

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.base.stack import PETSc
from wrom.operators.system import OptimalitySystem

STEP_BLOCKS = ("state", "control", "observation", "adjoint")  # row by row


class StepMatrix:
    """A step matrix couples the two fields within one time step. Calls are collective."""

    def __init__(self, system: OptimalitySystem, order: Indices | None = None) -> None:
        index_map, start = system.index_map, system.index_map.owned.start
        # Entries that link a fixed node are zero. Left in the pattern, they would cause fill.
        kept = np.flatnonzero(system.free_entries | index_map.diagonal)
        rows, columns = index_map.rows[kept] - start, index_map.columns[kept]
        if order is not None:  # it lists the owned nodes in the order of the matrix's rows
            place = np.argsort(order)
            rows = place[rows]
            columns = index_map.at_columns((place + start).astype(float))[kept].astype(int)
            in_order = np.argsort(rows * index_map.size + columns)
            kept, rows, columns = kept[in_order], rows[in_order], columns[in_order]
        offsets = np.searchsorted(rows, np.arange(len(index_map.owned) + 1))
        whole = np.array_equal(kept, np.arange(len(index_map.rows)))
        self._kept = slice(None) if whole else kept.astype(PETSc.IntType)
        self._pattern = (offsets.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        sizes = (2 * len(index_map.owned), 2 * index_map.size)
        self.matrix = PETSc.Mat().createBAIJ(
            (sizes, sizes), 2, csr=self._pattern, comm=index_map.comm
        )

    def fill(self, entries: Mapping[str, Floats]) -> None:
        values = np.column_stack([entries[name][self._kept] for name in STEP_BLOCKS])
        self.matrix.setValuesBlockedCSR(*self._pattern, values)
        self.matrix.assemble()

    def destroy(self) -> None:
        self.matrix.destroy()


class StepCoupling:
    """A coupling is the mass matrix by which one field's running sum enters the next step."""

    def __init__(self, system: OptimalitySystem, field: int) -> None:
        index_map = system.index_map
        distinct = system.distinct_steps * (not system.has_constant_mass)
        lengths = np.zeros((len(index_map.owned), 2), dtype=PETSc.IntType)
        lengths[:, field] = np.diff(index_map.offsets)
        offsets = np.cumulative_sum(lengths.ravel(), dtype=PETSc.IntType, include_initial=True)
        self._pattern = (offsets, (2 * index_map.columns + field).astype(PETSc.IntType))
        sizes = (lengths.size, 2 * index_map.size)
        self._matrices = [
            PETSc.Mat().createAIJ((sizes, sizes), csr=self._pattern, comm=index_map.comm)
            for _ in range(distinct.max() + 1)
        ]
        self.steps = [self._matrices[k] for k in distinct]

    def fill(self, entries: Floats) -> None:
        for matrix, own in zip(self._matrices, entries, strict=False):
            matrix.setValuesCSR(*self._pattern, own)
            matrix.assemble()

    def destroy(self) -> None:
        for matrix in self._matrices:
            matrix.destroy()
