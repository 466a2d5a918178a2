"""This module implements `wrom eval`, which solves a reduced model at parameter points."""

import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from wrom.errors import InputError, located
from wrom.online.file import find_model, read_model
from wrom.online.model import TrainedModel
from wrom.online.names import AMPLITUDES, DOUBTFUL, ESTIMATE, FIELD_GOALS, error_key
from wrom.sampling.tables import read_points
from wrom_hpc.cli import values
from wrom_hpc.cli.answers import amplitude_table, answers_text, check_schedule_path, write_schedule
from wrom_hpc.cli.outcome import Outcome
from wrom_hpc.tables import write_rows


def execute(arguments: Namespace) -> Outcome:
    model = read_model(arguments.model)
    choice = {"modes": arguments.modes, "spaces": arguments.spaces, "method": arguments.method}
    solver = model.truncated(**choice)
    if arguments.schedule:
        check_schedule_path(arguments.schedule)
    if arguments.points is None:
        with located("--at"):
            point = model.space.points(values.point(arguments.at))
        answers = model.evaluate(point, **choice)
        if not np.isfinite(answers["cost"]):
            raise InputError(f"the model has no finite answer at {model.space.describe(point)}")
        _warn(model, answers, fields=bool(arguments.fields))
        wanted = arguments.schedule or solver.amplitudes or model.given_schedule
        with located("--schedule"):
            schedule = model.schedule(point, solver) if wanted else None
        if schedule and arguments.schedule:
            write_schedule(arguments.schedule, schedule)
        if arguments.fields:
            _write_fields(arguments, model, point)
        if solver.amplitudes:
            answers[AMPLITUDES] = model.amplitudes(point, solver).tolist()
        return Outcome(answers, answers_text(answers, schedule))
    if arguments.at or arguments.fields:
        raise InputError("--points goes with neither --at nor --fields")
    points = read_points(arguments.points, model.parameters)
    columns = dict(zip(model.parameters, points.T, strict=True)) | model.evaluate(points, **choice)
    _warn(model, columns, fields=False)
    if arguments.schedule:
        with located("--schedule"):
            write_schedule(arguments.schedule, model.schedule(points, solver))
    if solver.amplitudes:
        columns |= amplitude_table(model.amplitudes(points, solver), solver.amplitudes.instants)
    if arguments.json:
        return Outcome({name: column.tolist() for name, column in columns.items()}, "")
    rows = np.column_stack(list(columns.values()))
    write_rows(sys.stdout, list(columns), map(np.ndarray.tolist, rows))
    return Outcome({}, "")


def _warn(model: TrainedModel, answers: dict[str, Any], *, fields: bool) -> None:
    """Warn of large errors. Under a tolerance, field errors count only if `fields` are wanted."""
    if remark := model.accuracy.remark():
        warnings.warn(remark, stacklevel=1)
    limits = model.accuracy.limits(answers, model.outputs)
    for name, limit in limits.items():
        whose = "its cost's error" if name == "cost" else f"the error of {name}"
        _warn_above(limit, answers[error_key(name)], f"{whose} against the PDE", "")
    if (fields and not limits.keys() >= set(FIELD_GOALS)) or not limits:
        advice = ", or train with more modes or samples" * (not limits)
        _warn_above(DOUBTFUL, answers[ESTIMATE], "its fields' relative error", advice)


def _warn_above(bound: Any, found: Any, what: str, advice: str) -> None:
    errors = np.atleast_1d(found)
    if count := np.count_nonzero(~(errors <= bound)):
        where = f"at {count:,} of {len(errors):,} points" if len(errors) > 1 else "here"
        warnings.warn(
            f"the model is poor {where}: {what} may reach {errors.max():.2g}. "
            f"Use `wrom solve`{advice}",
            stacklevel=1,
        )


def _write_fields(arguments: Namespace, model: TrainedModel, point: np.ndarray) -> None:
    from wrom_hpc.fields import open_bases
    from wrom_hpc.paraview import write_for_paraview

    system = model.system(arguments.spaces, arguments.method)
    source = open_bases(find_model(arguments.model), model, system, arguments.bases)
    steps = source.series(model.truncated(arguments.modes, system.spaces, arguments.method), point)
    points = source.points(point)
    write_for_paraview(arguments.fields, points, source.nodes, steps, linear=source.is_limited)
