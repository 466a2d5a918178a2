"""This package evaluates the reduced model. It needs NumPy alone: no MPI, PETSc or DOLFINx."""
