"""The misfits under a shared control by full-order solves alone, as the optimiser takes them."""

from contextlib import contextmanager

import numpy as np

from wrom.base.stack import MPI
from wrom.job.file import load_job
from wrom.kkt.solver import KKTSolver
from wrom.shared.forward import ForwardProblem
from wrom.solving.assembled import AssembledJob
from wrom.solving.single import quantity_table


@contextmanager
def full_misfits(path, points_of):
    """Give the `ForwardProblem`, the points and the misfits.

    `points_of` takes the parameters' space.
    """
    job = AssembledJob(load_job(path), MPI.COMM_SELF)
    forward, points = (
        ForwardProblem(job.problem, job.scheme, MPI.COMM_SELF),
        points_of(job.problem.space),
    )
    with KKTSolver(forward.with_adjoint.system, job.job.tables.solver) as solver:

        def misfits(control):
            solved = [solver.solve(each, forcing=forward.load(each, control)) for each in points]
            states, adjoints = (
                np.array([getattr(each, name) for each in solved]) for name in ("state", "adjoint")
            )
            thetas = forward.thetas.table(points).T
            return (
                quantity_table(forward.idle, points, states, adjoints)["cost"],
                lambda weights: forward.gradient(np.tensordot(thetas * weights, adjoints, 1)),
            )

        yield forward, points, misfits
