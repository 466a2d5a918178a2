"""PETSc holds each time step's matrix with a 2 x 2 block for each pair of nodes."""

from collections.abc import Callable

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.base.stack import Comm, PETSc
from wrom.operators.system import OptimalitySystem

STEP_BLOCKS = ("state", "control", "observation", "adjoint")  # row by row

type Fields = tuple[int, ...]
type Sizes = tuple[int, int]  # of a rank's rows, and of all
#: This takes a step, the one just solved and its solution, a load, and the vector for their sum.
type Carrier = Callable[[int, int, PETSc.Vec, PETSc.Vec, PETSc.Vec], None]
BOTH: Fields = (0, 1)


class _Filled:
    """This holds a PETSc matrix of a fixed pattern, whose entries are replaced all at once.

    A scalar one on one rank lies in NumPy's arrays, so that filling it is a copy. That counts
    where each step has its own.
    """

    def __init__(
        self, pattern: tuple[Indices, Indices], sizes: Sizes, width: int, comm: Comm
    ) -> None:
        self._pattern, self._entries, matrix = pattern, None, PETSc.Mat()
        if width == comm.size == 1:
            self._entries = np.zeros(len(pattern[1]))
            matrix.createAIJWithArrays((sizes, sizes), (*pattern, self._entries), comm=comm)
        else:
            create = matrix.createBAIJ if width > 1 else matrix.createAIJ
            create((sizes, sizes), width, csr=pattern, comm=comm)
        self.matrix = matrix

    def fill(self, entries: Floats) -> None:
        if self._entries is None:
            self.matrix.setValuesBlockedCSR(*self._pattern, entries)
        else:
            self._entries[:] = entries.ravel()
        self.matrix.assemble()


class StepMatrix:
    """A step matrix holds one time step's equations for some `fields`. Calls are collective.

    Unless it is `blocked`, it has the general format, which is larger and slower.
    """

    def __init__(
        self,
        system: OptimalitySystem,
        order: Indices | None = None,
        fields: Fields = BOTH,
        *,
        blocked: bool = True,
    ) -> None:
        self._names = [STEP_BLOCKS[2 * row + column] for row in fields for column in fields]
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
        width = len(fields)
        whole = np.array_equal(kept, np.arange(len(index_map.rows)))
        self._kept = slice(None) if whole else kept.astype(PETSc.IntType)
        pattern = (offsets.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        sizes = (width * len(index_map.owned), width * index_map.size)
        self._filled = _Filled(pattern, sizes, width, index_map.comm)
        self.matrix = self._filled.matrix
        if width > 1 and not blocked:
            self.matrix.convert("aij")

    def fill(self, block: Callable[[str], Floats]) -> None:
        self._filled.fill(np.column_stack([block(name)[self._kept] for name in self._names]))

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
        pattern = (offsets, (2 * index_map.columns + field).astype(PETSc.IntType))
        sizes = (lengths.size, 2 * index_map.size)
        self._matrices = [
            _Filled(pattern, sizes, 1, index_map.comm) for _ in range(distinct.max() + 1)
        ]
        self.steps = [self._matrices[k].matrix for k in distinct]

    def carrier(self, carry: float, total: PETSc.Vec, *, transposed: bool = False) -> Carrier:
        """Return the function that adds to a step's load what the steps before it carry over.

        It is called for each step in turn. `total` holds the running sum: of the field itself or,
        if `transposed`, of its products with each step's own mass matrix.
        """
        total.set(0.0)

        def carried(
            step: int, before: int, solved: PETSc.Vec, load: PETSc.Vec, result: PETSc.Vec
        ) -> None:
            if transposed:
                total.scale(carry)
                self.steps[before].multAdd(solved, total, total)
                load.copy(result)
                result.axpy(1.0, total)
                return
            if carry:
                total.aypx(carry, solved)
            self.steps[step].multAdd(total if carry else solved, load, result)

        return carried

    def fill(self, entries: Floats) -> None:
        for matrix, own in zip(self._matrices, entries, strict=False):
            matrix.fill(own)

    def destroy(self) -> None:
        for each in self._matrices:
            each.matrix.destroy()


def control_matrix(system: OptimalitySystem, entries: Floats) -> PETSc.Mat:
    """Return a control block alone, for vectors of both fields. Its zeros, often most, are cut."""
    index_map, kept = system.index_map, np.flatnonzero(entries)
    rows = 2 * (index_map.rows[kept] - index_map.owned.start)
    sizes = (2 * len(index_map.owned), 2 * index_map.size)
    pattern = (np.searchsorted(rows, np.arange(sizes[0] + 1)), 2 * index_map.columns[kept] + 1)
    csr = (*(each.astype(PETSc.IntType) for each in pattern), entries[kept])
    return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=index_map.comm)
