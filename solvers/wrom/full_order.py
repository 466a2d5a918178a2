"""The public face of full-order solves. docs/python.md is its manual."""

import os
from collections.abc import Iterable, Mapping, Sequence

from wrom.arrays import Floats
from wrom.assembled import AssembledJob, FullOrderSolution
from wrom.problem.job import load_job
from wrom.stack import MPI, Comm


class FullOrderModel:
    """Assembles a job's problem once. Creation and `solve` are collective over `comm`."""

    def __init__(
        self, job: str | os.PathLike[str], overrides: Iterable[str] = (), comm: Comm | None = None
    ) -> None:
        self._assembled = AssembledJob(load_job(job, overrides), comm or MPI.COMM_WORLD)
        self._space = self._assembled.discretization.system.space
        self._assembled.warn()

    @property
    def parameters(self) -> tuple[str, ...]:
        return self._space.names

    def solve(
        self, parameters: Mapping[str, float] | Sequence[float] | Floats = ()
    ) -> FullOrderSolution:
        return self._assembled.solve(parameters)
