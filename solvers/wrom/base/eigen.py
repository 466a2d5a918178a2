"""This module solves symmetric eigenproblems with SLEPc, for dense matrices and for operators."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.network import network_may_hang
from wrom.base.parallel import concatenated, on_root, own_range
from wrom.base.stack import Comm, PETSc, SLEPc
from wrom.errors import InputError, WromError

#: This residual, beside the matrix's norm, is about what a dense solver leaves.
_ROUNDING = 1e-15


def own_rows(size: int, comm: Comm) -> range:
    """Return this rank's rows, if any. ScaLAPACK wants equal counts on all ranks but the last."""
    ranks = min(comm.size, max(1, int(size**0.5)))
    length = size // ranks
    if comm.rank >= ranks:
        return range(size, size)
    return range(comm.rank * length, size if comm.rank == ranks - 1 else (comm.rank + 1) * length)


def eigenpairs(
    comm: Comm, rows: Floats, vectors: int, *, prefix: str, leading_only: bool = False
) -> tuple[Floats, Floats]:
    """Return the eigenvalues in descending order, and the first `vectors` eigenvectors as rows.

    `rows` holds `own_rows` of the matrix. All eigenvalues are computed unless `leading_only`. The
    call is collective, and every rank gets the whole result.
    """
    holders = comm.Split(0 if len(rows) else 1)

    def solve() -> tuple[Floats, Floats]:
        if not len(rows):
            return np.empty(0), np.empty(0)
        return _solve(holders, rows, vectors, prefix, leading_only)  # type: ignore[arg-type]

    if comm.rank:
        with suppress(WromError, PETSc.Error):  # The first rank gets it too, and tells all.
            solve()
    try:
        return on_root(comm, solve)
    finally:
        holders.Free()


def leading_eigenpairs(
    comm: Comm, size: int, multiply: Callable[[Floats], Floats], count: int, *, prefix: str
) -> tuple[Floats, Floats]:
    """Return the `count` largest eigenvalues of a symmetric operator, and their vectors as rows.

    The operator has a norm of at most 1, and is never formed: `multiply` applies it to a whole
    vector, collectively. Every rank gets the whole result.
    """
    own = own_range(size, comm)
    sizes = ((len(own), size),) * 2
    with ExitStack() as held:
        matrix = PETSc.Mat().createPython(sizes, _Operator(comm, own, multiply), comm=comm)
        held.callback(matrix.destroy)
        matrix.setUp()
        solver, start = _solver_for(matrix, prefix, held), matrix.createVecRight()
        held.callback(start.destroy)
        # SLEPc's own random start would depend on the rank count.
        start.array[:] = np.random.default_rng(0).standard_normal(size)[own.start : own.stop]
        solver.setInitialSpace(start)
        solver.setType("krylovschur")
        solver.setDimensions(count, min(size, krylov_size(count)))
        # No product is accurate beside an eigenvalue that is itself only rounding.
        solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        solver.setTolerances(_ROUNDING)
        values, vectors = _solved(solver, comm, start, count)
        return values[:count], vectors


def krylov_size(count: int) -> int:
    """Return how many Lanczos vectors `leading_eigenpairs` holds to find `count` eigenvalues."""
    return count + max(20, count // 2)


@dataclass(frozen=True)
class _Operator:
    """PETSc calls this for the `own` rows of a product with a matrix that is not stored."""

    comm: Comm
    own: range
    multiply: Callable[[Floats], Floats]

    def mult(self, _: Any, vector: Any, result: Any) -> None:
        whole = self.multiply(concatenated(self.comm, vector.array_r))
        result.array[:] = whole[self.own.start : self.own.stop]


def _solve(
    comm: Comm, rows: Floats, vectors: int, prefix: str, leading_only: bool
) -> tuple[Floats, Floats]:
    local, size = rows.shape
    with ExitStack() as held:
        matrix = PETSc.Mat().createDense(((local, size), (local, size)), comm=comm)
        held.callback(matrix.destroy)
        matrix.getDenseArray()[:] = rows
        matrix.assemble()
        solver, vector = _solver_for(matrix, prefix, held), matrix.createVecRight()
        held.callback(vector.destroy)
        solver.setTolerances(1e-13)
        if leading_only and size > 4 * vectors + 100:
            solver.setType("krylovschur")
            solver.setDimensions(vectors, 3 * vectors + 60)
        else:
            may_spread = comm.size > 1 and not network_may_hang()
            spread = may_spread and PETSc.Sys.hasExternalPackage("scalapack")
            solver.setType("scalapack" if spread else "lapack")
            solver.setDimensions(size)
        return _solved(solver, comm, vector, vectors)


def _solver_for(matrix: Any, prefix: str, held: ExitStack) -> Any:
    solver = SLEPc.EPS().create(matrix.comm)
    held.callback(solver.destroy)
    solver.setOptionsPrefix(prefix)
    solver.setOperators(matrix)
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    return solver


def _solved(solver: Any, comm: Comm, work: Any, vectors: int) -> tuple[Floats, Floats]:
    """Solve, and return the eigenvalues in descending order with the first `vectors` vectors."""
    try:
        solver.setFromOptions()
    except (PETSc.Error, SystemError):  # slepc4py raises either
        raise InputError(f"solver.petsc: SLEPc refuses an option {solver.prefix}*") from None
    solver.solve()
    found = solver.getConverged()
    if found == 0:
        raise WromError("SLEPc found no eigenvalue; look at the options in solver.petsc")
    values = np.array([solver.getEigenvalue(k).real for k in range(found)])
    order = np.argsort(-values, kind="stable")
    mine = np.empty((min(vectors, found), work.getLocalSize()))
    for row, k in zip(mine, order, strict=False):
        solver.getEigenvector(int(k), work)
        row[:] = work.array_r
    return values[order], concatenated(comm, mine, axis=1)
