"""This module solves dense symmetric eigenproblems with SLEPc."""

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.network import network_may_hang
from wrom.base.parallel import broadcast, concatenated
from wrom.base.stack import Comm, PETSc, SLEPc
from wrom.errors import WromError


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
    found = (np.empty(0), np.empty(0))
    if len(rows):
        found = _solve(holders, rows, vectors, prefix, leading_only)  # type: ignore[arg-type]
    holders.Free()
    return broadcast(comm, found)


def _solve(
    comm: Comm, rows: Floats, vectors: int, prefix: str, leading_only: bool
) -> tuple[Floats, Floats]:
    local, size = rows.shape
    matrix = PETSc.Mat().createDense(((local, size), (local, size)), comm=comm)
    solver = SLEPc.EPS().create(comm)
    vector = matrix.createVecRight()
    try:
        matrix.getDenseArray()[:] = rows
        matrix.assemble()
        solver.setOptionsPrefix(prefix)
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setTolerances(1e-13)
        if leading_only and size > 4 * vectors + 100:
            solver.setType("krylovschur")
            solver.setDimensions(vectors, 3 * vectors + 60)
        else:
            may_spread = comm.size > 1 and not network_may_hang()
            spread = may_spread and PETSc.Sys.hasExternalPackage("scalapack")
            solver.setType("scalapack" if spread else "lapack")
            solver.setDimensions(size)
        solver.setFromOptions()
        solver.solve()
        found = solver.getConverged()
        if found == 0:
            raise WromError("SLEPc found no eigenvalue; look at the options in solver.petsc")
        values = np.array([solver.getEigenvalue(k).real for k in range(found)])
        order = np.argsort(-values, kind="stable")
        mine = np.empty((min(vectors, found), local))
        for row, k in zip(mine, order, strict=False):
            solver.getEigenvector(int(k), vector)
            row[:] = vector.array_r
        return values[order], concatenated(comm, mine, axis=1)
    finally:
        for each in (vector, solver, matrix):
            each.destroy()
