"""This package solves the full-order optimality system with PETSc, on any communicator."""
