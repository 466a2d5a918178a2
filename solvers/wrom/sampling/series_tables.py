"""This module reads a measured series from a text table, with its dates, gaps and units."""

from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import islice, tee
from pathlib import Path

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.errors import InputError, located, unknown
from wrom.sampling.dates import CLOCK, DAY, DateColumn, is_date, is_datum, written
from wrom.sampling.series_layout import TIME_NAME, Layout, columns_named, find_layout
from wrom.sampling.table_cells import (
    TOTAL,
    label_of,
    records_of,
    table_lines,
    without_comment,
    wrong_width,
)
from wrom.sampling.table_numbers import TableNumbers, is_number, without_sentinels

_DAY_NUMBERS = (25_000, 55_000)  # spreadsheets number the days of 1968 to 2050 so


@dataclass(frozen=True)
class SeriesTable:
    """A series table holds one column of a file against its times."""

    column: str  # the label of the column that was read
    times: Floats  # strictly rising; seconds if the file has dates, else the file's own numbers
    values: Floats  # NaN where a row's value is missing
    lines: Indices  # each row's line number in the file
    until: float | None  # the last row's `end`, if the file has the columns `start` and `end`
    origin: datetime | None  # the date of t = 0, if the file has dates
    remarks: tuple[str, ...]  # warnings for the user

    def when(self, t: float) -> str:
        """Name a time in a message, with its date if the file has dates."""
        try:
            date = f" ({written(self.origin + timedelta(seconds=t))})" if self.origin else ""
        except (OverflowError, ValueError):  # it lies outside the calendar
            date = ""
        return f"t = {t:.12g}{date}"


def read_series(
    path: Path,
    name: str,
    column: str | None = None,
    time: str | None = None,
    origin: str | None = None,
) -> SeriesTable:
    """Read the series `name` from a text table, refusing any ambiguous line.

    The values are those of `column`, or of the column `name`, or of the only one beside the times.
    The times are those of `time`, or of the first column. They count from `origin`; without one,
    dates count from the earliest and numbers stay as they are.
    """
    with located(path):
        remarks: list[str] = []
        text, searched = tee(table_lines(path))
        layout = find_layout(searched, time, column or name)
        del searched  # or it would keep every line
        columns = _choose_columns(layout, name, column, time, remarks)
        rows = _rows(islice(text, layout.start, None), layout, columns, remarks)
        times, values, lines, date = _read(rows, layout, columns, origin, remarks)
        values, sentinels = without_sentinels(values, lines)
        read = SeriesTable(
            _label(layout, columns.value), times[:, 0], values, lines, None, date, ()
        )
        kept = _rising(read, remarks)
        until = None if columns.end is None else float(times[kept[-1], 1])
        if until is not None and until < times[kept[-1], 0]:
            raise InputError(f"line {lines[kept[-1]]}: the row's end lies before its start")
    return SeriesTable(
        read.column, times[kept, 0], values[kept], lines[kept], until, date, (*remarks, *sentinels)
    )


@dataclass(frozen=True)
class _Columns:
    """These are the places of the columns that are read."""

    time: int
    clock: int | None  # beside a column of days
    end: int | None
    value: int


def _label(layout: Layout, column: int) -> str:
    return label_of(layout.header[column]) or layout.header[column] or str(column + 1)


def _choose_columns(
    layout: Layout, name: str, column: str | None, time: str | None, remarks: list[str]
) -> _Columns:
    header = layout.header
    row = [*layout.first_row, *[""] * (len(header) + 1)]
    filled = [k for k, cell in enumerate(header) if cell or row[k]]
    if time:
        at = _stated(layout, time, filled)
    else:
        at = _first_time(layout, row, filled, column or name, remarks)
    clock = None
    for beside in (k for k in (at + 1, at - 1) if k in filled and clock is None):
        if DAY.fullmatch(row[at]) and CLOCK.fullmatch(row[beside]):
            clock = beside
        elif CLOCK.fullmatch(row[at]) and DAY.fullmatch(row[beside]):
            at, clock = beside, at
    ends = columns_named("end", header) if _label(layout, at).lower() == "start" else []
    end = ends[0] if ends else None
    others = [k for k in filled if k not in (at, clock, end) and (header[k] or k > at)]
    if column:
        return _Columns(at, clock, end, _stated(layout, column, others))
    if columns_named(name, [header[k] for k in others]):
        return _Columns(at, clock, end, _stated(layout, name, others))
    if not others:
        raise InputError("there is no column of values beside the times")
    if len(others) > 1:
        listed = ", ".join(_label(layout, k) for k in others[:40]) + ", ..." * (len(others) > 40)
        raise InputError(f"no column is named {name}; state `column` as one of {listed}")
    return _Columns(at, clock, end, others[0])


def _stated(layout: Layout, name: str, among: list[int]) -> int:
    found = columns_named(name, [layout.header[k] for k in among])
    if not found:
        raise unknown("column", name, [_label(layout, k) for k in among])
    if len(found) > 1:
        cells = ", ".join(repr(layout.header[among[k]]) for k in found)
        raise InputError(f"{len(found)} columns are named {name}: {cells}")
    return among[found[0]]


def _first_time(
    layout: Layout, row: list[str], filled: list[int], value: str, remarks: list[str]
) -> int:
    """Return the first column, unless it cannot be that of the times and another looks so."""
    first, header = filled[0], layout.header
    if is_date(row[first]) or TIME_NAME.search(header[first]):
        return first
    likely = [k for k in filled[1:] if is_date(row[k]) or TIME_NAME.search(header[k])]
    if not likely:
        return first
    numbered = not header[first] and len(filled) > 2  # as pandas and R number their rows
    if numbered or not is_number(row[first]) or columns_named(value, [header[first]]):
        return likely[0]
    remarks.append(
        f"the times are read from column {_label(layout, first)}; "
        f"state `time` if they are in column {_label(layout, likely[0])}"
    )
    return first


def _rows(
    lines: Iterable[str], layout: Layout, columns: _Columns, remarks: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line number and cells, which are at least as many as the header's."""
    width, separator = len(layout.header), layout.separator
    last = max(columns.time, columns.clock or 0, columns.end or 0, columns.value)
    headings = {tuple(filter(None, cells)) for cells in layout.above}
    note: tuple[int, str] | None = None
    for number, line, is_comment in records_of(lines, layout.start, separator):
        if is_comment:
            continue
        cells = layout.cells(without_comment(line, separator, last) if "#" in line else line)
        if len(cells) != width or not cells[columns.time][:1].isdigit():
            filled = tuple(filter(None, cells))
            if not filled or filled in headings:  # files that were joined repeat their header
                continue
            if TOTAL.fullmatch(filled[0]):
                remarks.append(f"line {number} is skipped as a total")
                continue
            if not any(map(is_datum, filled if separator != " " else filled[:1])):
                note = note or (number, filled[0])
                continue
            cells = _padded(number, cells, layout, columns)
        if note:
            where = f"line {note[0]}, column {_label(layout, columns.time)}"
            raise InputError(f"{where}: the row that starts {note[1][:40]!r} has no time")
        yield number, cells
    if note:
        remarks.append(f"the text below the last row is skipped, from line {note[0]} on")


def _padded(number: int, cells: list[str], layout: Layout, columns: _Columns) -> list[str]:
    width = len(layout.header)
    # Between spaces, nothing shows which cell is left out, unless only the time is there.
    shifted = layout.separator == " " and max(columns.time, columns.clock or 0) + 1 < len(cells)
    if any(cells[width:]) or (shifted and len(cells) < width):
        above = "the header" if layout.above else "the first row"
        raise wrong_width(number, len(cells), above, width, layout.separator)
    return cells + [""] * (width - len(cells))


def _read(
    rows: Iterable[tuple[int, list[str]]],
    layout: Layout,
    columns: _Columns,
    origin: str | None,
    remarks: list[str],
) -> tuple[Floats, Floats, Indices, datetime | None]:
    """Return the times with any ends as a second column, the values, the lines and t = 0's date."""
    at, clock = columns.time, columns.clock
    timed = [at] if columns.end is None else [at, columns.end]
    heading = " ".join(cells[at] for cells in layout.above if at < len(cells))
    dated = any(map(is_date, layout.first_row[at : at + 1]))
    dates = DateColumn(_label(layout, at), heading) if dated else None
    numeric = [columns.value] if dates else [*timed, columns.value]
    numbers, lines = TableNumbers([_label(layout, k) for k in numeric], gaps=True), array("q")
    for number, cells in rows:
        if clock is not None:
            if not (cells[at] and cells[clock]):
                empty = _label(layout, clock if cells[at] else at)
                raise InputError(f"line {number}, column {empty}: the time is missing")
            cells[at] += " " + cells[clock]
        if dates:
            for k in timed:
                dates.add(number, cells[k])
        numbers.add(number, [cells[k] for k in numeric])
        lines.append(number)
    if not lines:
        raise InputError("there are no rows with a time and a value")
    table = numbers.checked(layout.separator)
    if dates:
        times, date = dates.seconds(origin, len(timed))
        remarks += dates.remarks
    else:
        times, date = table[:, :-1] - _shift(origin, _label(layout, at)), None
        if origin is None and _DAY_NUMBERS[0] < times.min() <= times.max() < _DAY_NUMBERS[1]:
            remarks.append(
                f"times such as {times[0, 0]:.12g} are read as they are; if they are a "
                "spreadsheet's dates, format them as dates to get seconds"
            )
    return times.reshape(-1, len(timed)), table[:, -1], np.asarray(lines), date


def _shift(origin: str | None, label: str) -> float:
    try:
        shift = 0.0 if origin is None else float(origin)
    except ValueError:
        shift = np.nan
    if not np.isfinite(shift):
        raise InputError(f"origin: {origin!r} must be a number, as column {label} has no dates")
    return shift


def _rising(read: SeriesTable, remarks: list[str]) -> Indices:
    """Return the rows in the order of time, without those that repeat an earlier one."""
    times, values, lines = read.times, read.values, read.lines
    _, firsts, groups = np.unique(times, return_index=True, return_inverse=True)
    earlier = firsts[groups]
    repeats = earlier != np.arange(len(times))
    copies = repeats & (
        (values == values[earlier]) | (np.isnan(values) & np.isnan(values[earlier]))
    )
    kept = np.flatnonzero(~copies)
    steps = np.sign(np.diff(times[kept]))
    direction = -1 if steps.sum() < 0 else 1
    if (wrong := np.flatnonzero(steps != direction)).size:
        before, row = kept[wrong[0] : wrong[0] + 2]
        fault = f"is out of order after {read.when(times[before])} on line {lines[before]}"
        if repeats[row]:
            fault = f"repeats line {lines[earlier[row]]} with another value"
        hint = ""
        if read.origin and not read.origin.tzinfo and abs(times[row] - times[before]) <= 3600:
            hint = "; if daylight saving ends here, write the times in UTC or with their zones"
        raise InputError(f"line {lines[row]}: {read.when(times[row])} {fault}{hint}")
    if copies.any():
        remarks.append(
            f"{copies.sum()} row(s) repeat an earlier time and value, and are dropped, "
            f"first on line {lines[copies][0]}"
        )
    return kept[::direction]
