"""This module holds the trained model, which users reach through `wrom.reduced`."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from wrom.base.arrays import Floats, Mask
from wrom.errors import InputError, unknown
from wrom.online.accuracy import Accuracy
from wrom.online.amplitudes import Schedule, amplitude_names
from wrom.online.error_map import ErrorMap
from wrom.online.gradient import Gradient
from wrom.online.names import ESTIMATE, QUANTITIES, error_key
from wrom.online.single_point import SinglePointEvaluator, single_point
from wrom.online.system import ReducedSolutions, ReducedSystem, TruncatedSystem
from wrom.sampling.space import ParameterSpace

_KEPT_VARIANTS = 8


class OutOfRangeWarning(UserWarning):
    """An `OutOfRangeWarning` says that a parameter lies outside the model's training range."""


@dataclass(frozen=True, eq=False)
class TrainedModel:
    """A `TrainedModel` holds the reduced systems that a run has built for one sampling rule."""

    rule: str
    space: ParameterSpace
    outputs: tuple[str, ...]
    systems: Sequence[ReducedSystem]  # the first is the default
    identity: str  # ties the model to its bases
    accuracy: Accuracy = field(default_factory=Accuracy)
    given_schedule: Schedule | None = None  # of a shared or given control with actuators

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.space.names

    @property
    def modes(self) -> int:
        return len(self.systems[0].sizes)

    @property
    def quantities(self) -> tuple[str, ...]:
        return (*QUANTITIES, *self.outputs)

    @cached_property
    def keys(self) -> tuple[str, ...]:
        """Return the keys of `evaluate`'s result."""
        return (*self.quantities, ESTIMATE, *map(error_key, self.accuracy.estimated))

    @cached_property
    def error_map(self) -> ErrorMap:
        return ErrorMap(self.accuracy, self.space, self.outputs)

    def errors(
        self, solver: TruncatedSystem, points: Floats, answers: ReducedSolutions
    ) -> list[Floats]:
        """Return the columns of error estimates, which follow the outputs in `keys`."""
        return [answers.estimate, *self.error_map(points, answers, solver.calibration)]

    def evaluate(
        self,
        parameters: Any,
        modes: int | None = None,
        *,
        spaces: str | None = None,
        method: str | None = None,
    ) -> dict[str, Any]:
        variant = self._variant(modes, spaces, method)
        if found := variant.single_point(parameters):
            return found
        points, solver = self.checked(parameters, stacklevel=4), variant.solver
        if points.ndim == 1:
            answers = solver.solve(points[None])
            self.warn_of_failures(solver, points[None], np.isnan(answers.values[:, 0]))
            errors = self.errors(solver, points[None], answers)
            values = [*answers.values[0].tolist(), *(each.item() for each in errors)]
            return dict(zip(self.keys, values, strict=True))
        columns = np.empty((len(self.keys), len(points)))
        for run, batch in self.batches(points, solver):
            columns[:, run] = batch
        self.warn_of_failures(solver, points, np.isnan(columns[0]))
        return dict(zip(self.keys, columns, strict=True))

    def batches(
        self, points: Floats, solver: TruncatedSystem
    ) -> Iterator[tuple[slice, list[Floats]]]:
        """Give runs of the `checked` points, each with a column of answers for each of `keys`."""
        for start in range(0, len(points), solver.batch):
            run = slice(start, start + solver.batch)
            answers = solver.solve(points[run])
            yield run, [*answers.values.T, *self.errors(solver, points[run], answers)]

    def gradient(
        self,
        parameters: Any,
        modes: int | None = None,
        *,
        spaces: str | None = None,
        method: str | None = None,
    ) -> dict[str, Floats]:
        points = self.checked(parameters, stacklevel=4)
        variant = self._variant(modes, spaces, method)
        if not len(table := np.atleast_2d(points)):
            return {name: np.empty(table.shape) for name in self.quantities}
        found = variant.gradient(table)
        self.warn_of_failures(variant.solver, table, np.isnan(found[:, 0].sum(axis=1)))
        columns = found[0] if points.ndim == 1 else found.transpose(1, 0, 2)
        return dict(zip(self.quantities, columns, strict=True))

    def warn_of_failures(self, solver: TruncatedSystem, points: Floats, failed: Mask) -> None:
        if solver.newton and failed.any():
            more = f" and {failed.sum() - 1:,} more point(s)" * int(failed.sum() > 1)
            cause = "the reduced Newton method fails"
            cause = "the model finds no control that keeps its limits" if solver.held else cause
            warnings.warn(
                f"{cause} at {self.space.describe(points[failed.argmax()])}"
                f"{more}, so the answers there are NaN; `wrom solve` may find a solution",
                stacklevel=4,
            )

    def amplitudes(self, points: Floats, solver: TruncatedSystem) -> Floats:
        """Give the actuators' values at the steps' ends, for `checked` points."""
        if solver.amplitudes is None:
            raise InputError("this model's control has no actuators")
        return _in_batches(solver.amplitudes, points, solver)

    @property
    def actuators(self) -> tuple[str, ...]:
        """Return the names of the actuators, if there are any."""
        if self.given_schedule:
            return self.given_schedule.names
        found = self.systems[0].amplitudes
        return (found.names or tuple(amplitude_names(found.owners.shape[1]))) if found else ()

    def schedule(self, points: Floats, solver: TruncatedSystem) -> Schedule:
        """Give the actuators' values that are applied, for `checked` points."""
        if given := self.given_schedule:
            values = np.tile(given.values, (*points.shape[:-1], 1, 1))
            return Schedule(given.times.copy(), values, given.names)
        if solver.amplitudes is None:
            raise InputError(
                "this model holds no actuators; if a shared control has them, `wrom solve "
                "--schedule` on its run's given.toml gives theirs"
            )
        values = _in_batches(solver.amplitudes.applied, points, solver)
        times = np.append(solver.amplitudes.start, solver.amplitudes.instants)
        return Schedule(times, values, solver.amplitudes.names)

    def checked(self, parameters: Any, *, stacklevel: int) -> Floats:
        points = self.space.points(parameters)
        if remark := self.space.outside(points):
            warnings.warn(remark, OutOfRangeWarning, stacklevel=stacklevel)
        return points

    def system(self, spaces: str | None = None, method: str | None = None) -> ReducedSystem:
        matching = list(self.systems)
        for kind, wanted in (("spaces", spaces), ("method", method)):
            held = dict.fromkeys(getattr(each, kind) for each in matching)
            if wanted is not None and not (isinstance(wanted, str) and wanted in held):
                cause = unknown(kind, wanted, held)
                raise InputError(f"this model was not trained with that: {cause}")
            matching = [each for each in matching if wanted in (None, getattr(each, kind))]
        return matching[0]

    def truncated(
        self, modes: int | None = None, spaces: str | None = None, method: str | None = None
    ) -> TruncatedSystem:
        return self._variant(modes, spaces, method).solver

    @cached_property
    def _variants(self) -> dict[tuple[Any, ...], "_Evaluators"]:
        return {}

    def _variant(self, modes: int | None, spaces: str | None, method: str | None) -> "_Evaluators":
        key = (modes, spaces, method)
        try:
            found = self._variants.get(key)
        except TypeError:  # an unhashable argument, which the checks below refuse
            found = None
        if found is None:
            most = self.modes
            count = most if modes is None else modes
            if not isinstance(count, Integral) or not 1 <= count <= most:
                raise InputError(f"modes must be a whole number from 1 to {most}, not {modes!r}")
            if len(self._variants) >= _KEPT_VARIANTS:
                self._variants.clear()
            solver = TruncatedSystem(self.system(spaces, method), int(count))
            found = self._variants[key] = _Evaluators(self, solver)
        return found


def _in_batches(
    of_unknowns: Callable[[Floats, Floats], Floats], points: Floats, solver: TruncatedSystem
) -> Floats:
    table = np.atleast_2d(points)
    if not len(table):
        return of_unknowns(table, np.empty((0, len(solver.used))))
    batches = np.array_split(table, 1 + len(table) // solver.batch)
    found = np.concatenate([of_unknowns(each, solver.solve(each).unknowns) for each in batches])
    return found[0] if points.ndim == 1 else found


class _Evaluators:
    """These evaluate one system at one N, and are prepared when first needed."""

    def __init__(self, model: TrainedModel, solver: TruncatedSystem) -> None:
        self.solver, self.gradient = solver, Gradient(solver)
        self._answering = (model.space, model.keys, model.error_map)

    @cached_property
    def single_point(self) -> SinglePointEvaluator:
        return single_point(self.solver, *self._answering)
