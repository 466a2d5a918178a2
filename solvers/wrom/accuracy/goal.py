"""This module reads a job's `[accuracy]`, and divides the tolerance among the sources of error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wrom.errors import InputError, located, unknown
from wrom.job.file import Job
from wrom.online.names import QUANTITIES, error_key
from wrom.problem.problem import Problem

#: The mesh and the steps may trade these shares of the tolerance. The modes get what is left.
MESH_SHARE, STEPS_SHARE = 0.55, 0.25


@dataclass(frozen=True)
class AccuracyGoal:
    """An accuracy goal is a relative tolerance for the errors `of` some quantities."""

    tolerance: float
    of: tuple[str, ...]
    max_unknowns: float

    @property
    def discretization_share(self) -> float:
        return (MESH_SHARE + STEPS_SHARE) * self.tolerance

    def modes_share(self, discretization_error: float) -> float:
        """Return what this error leaves of the tolerance, but at most half, as it is estimated."""
        least = self.tolerance - self.discretization_share
        return float(np.clip(self.tolerance - discretization_error, least, self.tolerance / 2))

    def shortfall(self, errors: Mapping[str, float], cause: str) -> str | None:
        """Return a warning if these total errors miss the tolerance, whatever their parts are."""
        missed = f"the tolerance of {self.tolerance:g} is not met"
        if any(name not in errors for name in self.of):
            return f"{missed}, as no error could be measured: {cause or 'see the warnings'}"
        above = [name for name in self.of if not errors[name] <= self.tolerance]
        listed = " and ".join(f"of {name} is about {errors[name]:.2g}" for name in above)
        return f"{missed}: the error {listed}, as {cause or 'measured'}" if above else None


def goal_of(job: Job, problem: Problem) -> AccuracyGoal | None:
    """Return the job's goal, or None if it states no tolerance."""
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
    """Refuse an output or a parameter that has the name of one of these quantities' errors."""
    for key in map(error_key, quantities):
        for table, names in (("outputs", problem.outputs), ("parameters", problem.space.names)):
            if key in names:
                raise InputError(f"{table}.{key}: an estimated error has this name; choose another")
