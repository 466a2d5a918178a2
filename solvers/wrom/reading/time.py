"""This module reads the job's `[time]` table."""

import numpy as np

from wrom.base import limits
from wrom.errors import InputError
from wrom.job import schema
from wrom.problem.time import TimeGrid, TimeRule, Window

_ROUNDED = 1e-9  # of the whole time
_SHORTEST = 1e-10  # of the whole time: a shorter step is lost in the rounding of its ends


def read_time(table: schema.Time | None, rule: TimeRule) -> TimeGrid:
    if table is None:
        return TimeGrid()
    if table.instants is None:
        if table.states("substeps"):
            raise InputError("time.substeps: this needs time.instants")
        if table.end is None or table.steps is None:
            key = "end" if table.end is None else "steps"
            raise InputError(f"time.{key}: this key is missing; give end and steps, or instants")
        if not table.end - table.start > _SHORTEST * table.steps * abs(table.start):
            cause = f"it must come clearly after the start at {table.start:g}"
            raise InputError(f"time.end: {cause}, and is {table.end:g}")
        return TimeGrid((table.start, table.end), table.steps, rule)
    if table.end is not None or table.steps is not None:
        raise InputError("time.instants: give either instants, or end and steps")
    if not table.instants:
        raise InputError("time.instants: the list is empty")
    if (count := len(table.instants) * table.substeps) > limits.TIME_STEPS:
        raise InputError(f"time.instants: {count:,} steps pass the limit of {limits.TIME_STEPS:,}")
    knots = (table.start, *table.instants)
    for k in np.flatnonzero(np.diff(knots) <= _SHORTEST * np.abs(knots).max())[:1]:
        cause = f"{knots[k + 1]!r} does not come clearly after {knots[k]!r}"
        advice = f"list the steps' ends in rising order, without the start at {table.start:g}"
        raise InputError(f"time.instants[{k}]: {cause}; {advice}")
    return TimeGrid(knots, table.substeps, rule)


def read_instant(instant: float, time: TimeGrid) -> float:
    """Check that an instant lies within the time, and take one that is rounded to its end."""
    if time.is_steady:
        raise InputError("this needs a [time] table")
    slack = _ROUNDED * time.duration
    if not time.start - slack <= instant <= time.end + slack:
        raise InputError(
            f"time must lie between {time.start:g} and {time.end:g}, and is {instant:g}"
        )
    return float(np.clip(instant, time.start, time.end))


def read_window(during: list[float] | None, time: TimeGrid, *, lasts: bool) -> Window | None:
    """Read a window of time. Unless it `lasts`, it may be one instant."""
    if during is None:
        return None
    first, last = (read_instant(each, time) for each in during)
    if last < first or (lasts and last == first):
        raise InputError(f"the window must end after it starts, and is [{first:g}, {last:g}]")
    return first, last
