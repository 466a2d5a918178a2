"""This module reads a job's `[accuracy]`, and divides the tolerance among the sources of error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wrom.errors import InputError, located, unknown
from wrom.job.file import Job
from wrom.online.names import EXCESS, FIELD_GOALS, QUANTITIES, error_key, families_of, family_of
from wrom.problem.problem import Problem

DISCRETIZATION_SHARE = 0.8  # of the tolerance, for the mesh and the steps; the modes get the rest


@dataclass(frozen=True)
class AccuracyGoal:
    """An accuracy goal limits the errors `of` some quantities, relatively or in their units."""

    tolerance: float | None
    of: tuple[str, ...]
    max_unknowns: float
    absolute: Mapping[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        """Describe the goal, and name once each list of instants that have the same limit."""
        by_limit: dict[float | None, list[str]] = {None: []}
        for name in self.of:
            by_limit.setdefault(self.absolute.get(name), []).append(name)
        parts = []
        for limit, names in by_limit.items():
            labels = [
                f"{family} ({len(own)} instants)" if own[1:] else own[0]
                for family, own in families_of(names).items()
            ]
            if limit is not None:
                parts += [f"{limit:g} on {label}" for label in labels]
            elif labels:
                parts.append(f"{100 * (self.tolerance or 0):g}% on {', '.join(labels)}")
        return " and ".join(parts)

    @property
    def unit(self) -> float:
        """Return the error that stands for all of the tolerance, where goals of both kinds mix."""
        return self.tolerance or 1.0

    def modes_share(self, discretization_error: float) -> float:
        """Return what this error leaves of the `unit`, but at most half, as it is estimated."""
        least = self.unit - DISCRETIZATION_SHARE * self.unit
        return float(np.clip(self.unit - discretization_error, least, self.unit / 2))

    def described(self) -> dict[str, Any]:
        """Return the keys that are stated, as a job has them."""
        return {key: each for key, each in (vars(self) | {"of": [*self.of]}).items() if each}

    def shortfall(
        self, used: Mapping[str, float], errors: Mapping[str, float], cause: str
    ) -> str | None:
        """Return a warning if any of the relative `errors` has `used` more than it may."""
        missed = f"the tolerance{f' of {self.tolerance:g}' if self.tolerance else ''} is not met"
        if any(name not in used for name in self.of):
            return f"{missed}, as no error could be measured: {cause or 'see the warnings'}"
        above = [self._excess(k, used[k], errors[k]) for k in self.of if not used[k] <= 1]
        return (
            f"{missed}: the error {' and '.join(above)}, as {cause or 'measured'}"
            if above
            else None
        )

    def _excess(self, name: str, used: float, error: float) -> str:
        if name in self.absolute:
            return (
                f"of {name} is about {used * self.absolute[name]:.2g}, for {self.absolute[name]:g}"
            )
        share = used * self.unit
        if share > 1.01 * error:
            return f"of {name} is about {share:.2g} of its rise above the lowest datum"
        return f"of {name} is about {error:.2g}"


def goal_of(job: Job, problem: Problem) -> AccuracyGoal | None:
    """Return the job's goal, or None if it states no tolerance."""
    table, quantities = job.tables.accuracy, (*QUANTITIES, *problem.outputs)
    known = tuple(dict.fromkeys([*quantities, *FIELD_GOALS]))
    with located(job.path):
        if not table.asked_by:
            for key in filter(table.states, ("of", "max_unknowns")):
                raise InputError(f"accuracy.{key}: this needs accuracy.tolerance")
            return None
        if not table.check:
            raise InputError(
                "accuracy.check: a tolerance cannot be met without measuring the error"
            )
        listed = [table.of] if isinstance(table.of, str) else table.of
        if not listed:
            raise InputError("accuracy.of: the list is empty")
        listed = listed if table.tolerance or table.states("of") else []
        listed = [each for name in listed for each in _members(name, known)]
        absolute = {each: k for name, k in table.absolute.items() for each in _members(name, known)}
        for key, names in (("of", listed), ("absolute", absolute)):
            with located(f"accuracy.{key}"):
                for name in (each for each in names if each not in known):
                    raise unknown("quantity", name, known)
        for name in (each for each in listed if not table.tolerance and each not in absolute):
            raise InputError(
                f"accuracy.of: {name} needs accuracy.tolerance, or its own in absolute"
            )
        is_limited = bool(table.tolerance) and any(k.weight is None for k in problem.limits)
        of = tuple(dict.fromkeys([*listed, *absolute, *[EXCESS] * is_limited]))
        check_error_keys(problem, [*quantities, *of])
    return AccuracyGoal(table.tolerance, of, table.max_unknowns, absolute)


def _members(name: str, known: Sequence[str]) -> list[str]:
    """Return a name itself, or the outputs NAME@TIME that it stands for."""
    return [each for each in known if name not in known and family_of(each) == name] or [name]


def check_error_keys(problem: Problem, quantities: Sequence[str]) -> None:
    """Refuse an output or a parameter that has the name of one of these quantities' errors."""
    for key in map(error_key, quantities):
        for table, names in (("outputs", problem.outputs), ("parameters", problem.space.names)):
            if key in names:
                raise InputError(f"{table}.{key}: an estimated error has this name; choose another")
