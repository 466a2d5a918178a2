"""This module implements `wrom eval`, which solves a reduced model at parameter points."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing

import numpy as np

from wrom.base.arrays import Floats
from wrom.errors import InputError, located
from wrom.online.file import find_model, read_model
from wrom.online.model import TrainedModel
from wrom.online.names import AMPLITUDES
from wrom.online.system import TruncatedSystem
from wrom.sampling.tables import read_points
from wrom_hpc.cli import values
from wrom_hpc.cli.answers import (
    amplitude_table,
    answers_text,
    check_schedule_path,
    write_schedule,
    write_schedules,
)
from wrom_hpc.cli.column_file import ColumnFile
from wrom_hpc.cli.doubts import Doubts
from wrom_hpc.cli.outcome import Outcome

_AMPLITUDES_AT_ONCE = 1_000_000


def execute(arguments: Namespace) -> Outcome:
    model = read_model(arguments.model)
    choice = {"modes": arguments.modes, "spaces": arguments.spaces, "method": arguments.method}
    solver = model.truncated(**choice)
    if arguments.schedule:
        check_schedule_path(arguments.schedule, model.actuators)
    if arguments.points is None:
        with located("--at"):
            point = model.space.points(values.point(arguments.at))
        answers = model.evaluate(point, **choice)
        if not np.isfinite(answers["cost"]):
            raise InputError(f"the model has no finite answer at {model.space.describe(point)}")
        doubts = Doubts(model, fields=bool(arguments.fields))
        doubts.add(answers)
        doubts.warn()
        wanted = arguments.schedule or solver.amplitudes or model.given_schedule
        with located("--schedule"):
            schedule = model.schedule(point, solver) if wanted else None
        if schedule and arguments.schedule:
            write_schedule(arguments.schedule, schedule)
        if arguments.fields:
            _write_fields(arguments, model, solver, point)
        if solver.amplitudes:
            answers[AMPLITUDES] = model.amplitudes(point, solver).tolist()
        return Outcome(answers, answers_text(answers, schedule))
    if arguments.at or arguments.fields:
        raise InputError("--points goes with neither --at nor --fields")
    points = model.checked(read_points(arguments.points, model.parameters), stacklevel=1)
    with ExitStack() as held:  # all is worked out first, so an error leaves no half of a table
        table = held.enter_context(closing(ColumnFile(len(points))))
        _answer(model, solver, points, table)
        if solver.amplitudes:
            for start, some in _for_amplitudes(model, solver, points):
                amplitudes = model.amplitudes(some, solver)
                table.put(
                    start, amplitude_table(amplitudes, solver.amplitudes.instants, model.actuators)
                )
        if arguments.schedule:
            batches = _for_amplitudes(model, solver, points)
            with located("--schedule"):
                schedules = (model.schedule(some, solver) for _, some in batches)
                write_schedules(arguments.schedule, schedules)
        held.pop_all()
    return Outcome({}, "", printer=table.print_json if arguments.json else table.print_csv)


def _answer(
    model: TrainedModel, solver: TruncatedSystem, points: Floats, table: ColumnFile
) -> None:
    """Put the points and their answers into the table, and warn once for all of them."""
    failed, doubts = np.empty(len(points), dtype=bool), Doubts(model, fields=False)
    for run, found in model.batches(points, solver):
        answers = dict(zip(model.keys, found, strict=True))
        table.put(run.start, dict(zip(model.parameters, points[run].T, strict=True)) | answers)
        failed[run] = np.isnan(answers["cost"])
        doubts.add(answers)
    model.warn_of_failures(solver, points, failed)
    doubts.warn()


def _for_amplitudes(
    model: TrainedModel, solver: TruncatedSystem, points: Floats
) -> Iterator[tuple[int, Floats]]:
    """Give batches of points whose amplitudes take little memory, each with its first row."""
    width = solver.amplitudes.rows[:, :, 0].size if solver.amplitudes else 1
    width = model.given_schedule.values.size if model.given_schedule else width
    start, size = 0, max(2, min(solver.batch, _AMPLITUDES_AT_ONCE // width))
    for some in np.array_split(points, 1 + len(points) // size):
        yield start, some
        start += len(some)


def _write_fields(
    arguments: Namespace, model: TrainedModel, solver: TruncatedSystem, point: Floats
) -> None:
    from wrom_hpc.fields import open_bases
    from wrom_hpc.paraview import write_for_paraview

    source = open_bases(find_model(arguments.model), model, solver.system, arguments.bases)
    steps, points = source.series(solver, point), source.points(point)
    write_for_paraview(arguments.fields, points, source.nodes, steps, linear=source.is_limited)
