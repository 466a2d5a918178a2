"""What a job's `[accuracy]` asks for, and how the tolerance is shared out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wrom.errors import InputError, located, unknown
from wrom.job.file import Job
from wrom.online.names import QUANTITIES, error_key
from wrom.problem.problem import Problem

#: Of the tolerance. The mesh and the steps may trade within their sum; the modes get the rest.
MESH_SHARE, STEPS_SHARE = 0.55, 0.25


@dataclass(frozen=True)
class AccuracyGoal:
    tolerance: float
    of: tuple[str, ...]
    max_unknowns: float

    @property
    def discretization_share(self) -> float:
        return (MESH_SHARE + STEPS_SHARE) * self.tolerance

    def modes_share(self, discretization_error: float) -> float:
        """What that error leaves, and no more than half: it is itself only an estimate."""
        least = self.tolerance - self.discretization_share
        return float(np.clip(self.tolerance - discretization_error, least, self.tolerance / 2))

    def shortfall(self, errors: Mapping[str, float], cause: str) -> str | None:
        """What to say if these errors miss the tolerance. A part may miss its share unnoticed."""
        missed = f"the tolerance of {self.tolerance:g} is not met"
        if any(name not in errors for name in self.of):
            return f"{missed}, as no error could be measured: {cause or 'see the warnings'}"
        above = [name for name in self.of if not errors[name] <= self.tolerance]
        listed = " and ".join(f"of {name} is about {errors[name]:.2g}" for name in above)
        return f"{missed}: the error {listed}, as {cause or 'measured'}" if above else None


def goal_of(job: Job, problem: Problem) -> AccuracyGoal | None:
    """None if the job states no tolerance."""
    table, known = job.tables.accuracy, (*QUANTITIES, *problem.outputs)
    with located(job.path):
        if table.tolerance is None:
            for key in filter(table.states, ("of", "max_unknowns")):
                raise InputError(f"accuracy.{key}: this needs accuracy.tolerance")
            return None
        if not table.check:
            raise InputError(
                "accuracy.check: a tolerance cannot be met without measuring the error"
            )
        of = tuple(dict.fromkeys([table.of] if isinstance(table.of, str) else table.of))
        with located("accuracy.of"):
            if not of:
                raise InputError("the list is empty")
            for name in (each for each in of if each not in known):
                raise unknown("quantity", name, known)
        check_error_keys(problem, known)
    return AccuracyGoal(table.tolerance, of, table.max_unknowns)


def check_error_keys(problem: Problem, quantities: Sequence[str]) -> None:
    """A job's own names must not be those under which these quantities' errors are given."""
    for key in map(error_key, quantities):
        for table, names in (("outputs", problem.outputs), ("parameters", problem.space.names)):
            if key in names:
                raise InputError(f"{table}.{key}: an estimated error has this name; choose another")
