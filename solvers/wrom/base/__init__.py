"""This package holds helpers for arrays, MPI, PETSc and SLEPc, files, memory and limits."""
