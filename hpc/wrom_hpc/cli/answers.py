"""Format the answers at one parameter point as text, and actuators' amplitudes as tables."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from wrom.base.arrays import Floats
from wrom.errors import InputError
from wrom.online.amplitudes import Schedule
from wrom_hpc.console import table
from wrom_hpc.tables import write_csv

_SUFFIX = ".csv"


def answers_text(answers: Mapping[str, Any], schedule: Schedule | None) -> str:
    """Give a line for each number. Amplitudes that change with time follow, as a table."""
    numbers = {name: value for name, value in answers.items() if not isinstance(value, list)}
    if schedule and _is_steady(schedule):
        numbers |= zip(schedule.names, schedule.values[:, 0], strict=True)
    text = table([], [(name, f"{value:.12g}") for name, value in numbers.items()])
    if not schedule or _is_steady(schedule):
        return text
    header, rows = _schedule_header(schedule), _schedule_rows(schedule.times, schedule.values)
    return f"{text}\n\n{table(header, [[f'{value:.9g}' for value in row] for row in rows])}"


def check_schedule_path(path: Path, names: Sequence[str]) -> None:
    """Refuse a path whose content would be lost. Only an earlier schedule may be replaced."""
    if path.suffix.lower() != _SUFFIX:
        raise InputError(f"--schedule {path}: name a {_SUFFIX} file")
    if path.exists() and not (path.is_file() and _holds_a_schedule(path, names)):
        raise InputError(f"--schedule {path}: this exists and is no schedule; choose another path")


def write_schedule(path: Path, schedule: Schedule) -> None:
    """Write a row for each time step."""
    write_csv(path, _schedule_header(schedule), _schedule_rows(schedule.times, schedule.values))


def write_schedules(path: Path, batches: Iterator[Schedule]) -> None:
    """Write the schedules of batches of parameter points, which are numbered from 1."""
    first = next(batches)
    points = enumerate(chain.from_iterable(each.values for each in chain([first], batches)), 1)
    rows = ([k, *row] for k, each in points for row in _schedule_rows(first.times, each))
    write_csv(path, ["point", *_schedule_header(first)], rows)


def amplitude_table(
    amplitudes: Floats, instants: Floats, names: Sequence[str]
) -> dict[str, Floats]:
    """Return columns over parameter points: each actuator's NAME, or `NAME@TIME` by instant."""
    when = [f"@{t:.9g}" for t in instants] if amplitudes.ndim == 3 else [""]
    columns = [name + t for name in names for t in when]
    return dict(zip(columns, amplitudes.reshape(len(amplitudes), -1).T, strict=True))


def _is_steady(schedule: Schedule) -> bool:
    return bool(schedule.times[0] == schedule.times[-1])


def _holds_a_schedule(path: Path, names: Sequence[str]) -> bool:
    with path.open("rb") as file:
        start = file.readline(100_000).removeprefix(b"point,")
    own = start.rstrip().decode(errors="replace") == ",".join(["start", "end", *names])
    return not start or own or start.startswith(b"start,end,amplitude_1")


def _schedule_header(schedule: Schedule) -> list[str]:
    return ["start", "end", *schedule.names]


def _schedule_rows(times: Floats, amplitudes: Floats) -> list[list[float]]:
    return list(np.column_stack([times[:-1], times[1:], amplitudes.T]).tolist())
