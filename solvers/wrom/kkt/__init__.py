"""Full-order solvers of the optimality system, in PETSc, on any communicator."""
