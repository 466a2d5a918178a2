"""Solvers for the matrix of one time step, which is the whole system of a steady problem."""

from wrom.stack import PETSc

_ITERATIVE_TOLERANCE = 1e-8  # iterative refinement makes up the rest


class StepSolver:
    """A PETSc KSP with the options prefix `step_`. `kind` is a value of `solver.blocks`.

    PETSc's own LU on 2 x 2 blocks is several times faster than MUMPS, but runs on one rank
    and does not pivot between vertices. All methods are collective.
    """

    def __init__(self, matrix: PETSc.Mat, kind: str) -> None:
        self._matrix, comm = matrix, matrix.getComm()
        self._scalar_copy = matrix.convert("aij", PETSc.Mat()) if kind == "superlu_dist" else None
        self.ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix("step_")
        ksp.setOperators(self._scalar_copy or matrix)
        preconditioner = ksp.getPC()
        if kind == "iterative":
            ksp.setType("gmres")
            ksp.setGMRESRestart(100)
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
            ksp.setTolerances(rtol=_ITERATIVE_TOLERANCE, max_it=2000)
            preconditioner.setType("asm" if comm.size > 1 else "ilu")
        else:
            ksp.setType("preonly")
            preconditioner.setType("lu")
            if kind == "lu" and comm.size == 1:
                has_metis = PETSc.Sys.hasExternalPackage("metis")
                preconditioner.setFactorOrdering("metisnd" if has_metis else "qmd")
            else:
                preconditioner.setFactorSolverType("mumps" if kind == "lu" else kind)
                if kind != "superlu_dist":
                    preconditioner.getFactorMatrix().setMumpsIcntl(14, 100)  # room for pivoting
        ksp.setFromOptions()
        self.solve = ksp.solve

    def refresh(self) -> None:
        """Factor the matrix's new values. The ordering and the symbolic factors are kept."""
        if self._scalar_copy:
            self._matrix.convert("aij", self._scalar_copy)
        self.ksp.setOperators(self._scalar_copy or self._matrix)
        self.ksp.getPC().setReusePreconditioner(False)
        self.ksp.setUp()
        self.ksp.getPC().setReusePreconditioner(True)  # or PETSc would factor at every change

    def destroy(self) -> None:
        self.ksp.destroy()
        if self._scalar_copy:
            self._scalar_copy.destroy()
