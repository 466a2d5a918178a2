"""This package holds helpers free of mathematics: for MPI and PETSc, files, memory and limits."""
