"""A shell matrix is known to PETSc only by its product, and GMRES needs no more."""

from collections.abc import Callable
from types import SimpleNamespace

from wrom.base.stack import Comm, PETSc, petsc_options

#: With eigenvalues over many decades, one pass of Gram-Schmidt leaves GMRES stalled.
TWO_PASSES = {"kkt_ksp_gmres_cgs_refinement_type": "refine_ifneeded"}

type Product = Callable[[PETSc.Mat, PETSc.Vec, PETSc.Vec], None]


def shell_matrix(comm: Comm, owned: int, multiply: Product) -> PETSc.Mat:
    """Return a square matrix of which this rank owns `owned` rows, collectively."""
    sizes = (owned, PETSc.DECIDE)
    matrix = PETSc.Mat().createPython((sizes, sizes), SimpleNamespace(mult=multiply), comm=comm)
    matrix.setUp()
    return matrix


def plain_gmres(
    comm: Comm, matrix: PETSc.Mat, restart: int, max_iterations: int, *, two_passes: bool = False
) -> PETSc.KSP:
    """Return GMRES (prefix `kkt_`) with no preconditioner, for a product that holds its own."""
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix("kkt_")
    ksp.setOperators(matrix)
    ksp.setType("gmres")
    ksp.setGMRESRestart(restart)
    ksp.getPC().setType("none")
    ksp.setTolerances(max_it=max_iterations)
    with petsc_options(TWO_PASSES if two_passes else {}, override=False):
        ksp.setFromOptions()
    return ksp
