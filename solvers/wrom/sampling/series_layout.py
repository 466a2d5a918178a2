"""This module finds the separator, the header and the first row of a table with times."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise, product

from wrom.errors import InputError
from wrom.sampling.dates import CLOCK, DAY, STAMP, is_date, is_datum
from wrom.sampling.table_cells import (
    HEADER_WITHIN,
    LONGEST_NOTE,
    header_cells,
    label_of,
    looks_like_comment,
    split_cells,
    uncommented,
)
from wrom.sampling.table_numbers import is_missing

TIME_NAME = re.compile(r"^(t|start)\b|time|date|zeit|datum", re.IGNORECASE)
_TIME_UNIT = re.compile(
    r"|-|[(\[].*[)\]]|m?s|sec(ond)?s?|min(ute)?s?|h(ou)?r?s?|d(ays?)?|ts|utc|\d+[sd]|[ymdhs]+[-/.:].*",
    re.IGNORECASE,
)
# Between spaces, a date's own spaces part no cells. Its clock may have a column of its own.
_WORDS = {
    apart: re.compile(rf'("[^"]*"|(?=\S)(?:{whole})(?!\S)|\S+)', re.IGNORECASE)
    for apart, whole in ((False, STAMP.pattern), (True, f"{DAY.pattern}|{CLOCK.pattern}"))
}


@dataclass(frozen=True)
class Layout:
    """A layout says how the lines of a table with times are split, and where its rows begin."""

    separator: str
    clock_apart: bool = False
    header: tuple[str, ...] = ()  # without one, the columns' numbers
    above: tuple[tuple[str, ...], ...] = ()  # the header's lines, with those of units
    start: int = 0  # the number of lines above the rows
    first_row: tuple[str, ...] = ()

    def cells(self, line: str) -> list[str]:
        """Split a row."""
        if self.separator != " ":
            return split_cells(line, self.separator)
        cells = [word[0].strip('"') for word in _WORDS[self.clock_apart].finditer(line)]
        if len(cells) > len(self.header) > 0 and len(wide := _aligned(line)) == len(self.header):
            return wide
        return cells


def columns_named(name: str, header: Sequence[str]) -> list[int]:
    """Return the columns of this name. Units and case count only where they tell columns apart."""
    for spelt in (str.strip, label_of, lambda cell: label_of(cell).casefold()):
        # A letter of a legacy code page, such as a degree sign, is read as U+FFFD.
        patterns = [re.escape(spelt(cell)).replace("\ufffd", r"[^\x00-\x7f]") for cell in header]
        if found := [k for k, each in enumerate(patterns) if re.fullmatch(each, spelt(name))]:
            return found
    return []


def find_layout(lines: Iterable[str], time: str | None, value: str) -> Layout:
    """Find a table's layout from its first rows, since its names may be unknown or absent.

    `time` names the column of times, if that is not the first. `value` may name another.
    """
    head = [(k, line) for k, line in enumerate(islice(lines, HEADER_WITHIN)) if line.strip()]
    plain = [(k, line) for k, line in head if not looks_like_comment(line)]
    sample = [line[:LONGEST_NOTE] for _, line in plain[:: 1 + len(plain) // 100]]
    layout = max(map(Layout, "\t;|, "), key=lambda each: _digits_read(each, sample))
    split = [(k, line, layout.cells(line[:LONGEST_NOTE])) for k, line in plain]
    rows = [(k, line, cells) for k, line, cells in split if _is_row(cells, time, layout.separator)]
    if not rows:
        raise InputError("there are no rows with a time and a value")
    # Numbers above dates, and lines of another width that text follows, describe the station.
    dated, width = any(map(is_date, rows[-1][2])), _width(rows[-1][2])
    are_rows = {k for k, _, _ in rows}
    parted = {k for (k, _), (below, _) in pairwise(plain) if below not in are_rows}
    first = next(
        k
        for k, _, cells in rows
        if (not dated or any(map(is_date, cells))) and (k not in parted or _width(cells) == width)
    )
    above = [(k, line) for k, line in head if k < first]
    below = [line for k, line, _ in rows if k >= first]
    layout = _with_header(replace(layout, start=first), above, below[:9] + below[-9:], time, value)
    return replace(layout, first_row=tuple(layout.cells(below[0])))


def _digits_read(layout: Layout, lines: list[str]) -> tuple[int, bool]:
    """Count the digits that a separator leaves in numbers and dates, and say if it parts any."""
    rows = [cells for cells in map(layout.cells, lines) if len(cells) > 1]
    data = "".join(cell for cells in rows for cell in cells if is_datum(cell))
    return sum(map(str.isdigit, data)), any(_width(cells) > 1 for cells in rows)


def _width(cells: Sequence[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def _aligned(line: str) -> list[str]:
    return re.split(r"\s{2,}", line.strip())


def _is_row(cells: list[str], time: str | None, separator: str) -> bool:
    filled = [cell for cell in cells if cell]
    if not filled or (time and columns_named(time, cells) and not time.isdigit()):
        return False
    if is_datum(filled[0]) and cells[0]:
        return separator != " " or all(is_datum(cell) or is_missing(cell) for cell in cells[1:2])
    return sum(map(is_datum, cells)) > 1 and not TIME_NAME.search(filled[0])


def _with_header(
    layout: Layout, above: list[tuple[int, str]], rows: list[str], time: str | None, value: str
) -> Layout:
    """Choose the header: the last line with the names, or else the last that is not of units."""
    ranked = []
    for k, line in above:
        bare = uncommented(line)
        ways = [(header_cells(bare, layout.separator), False)]
        if layout.separator == " ":
            ways = list(product((ways[0][0], _aligned(bare)), (False, True)))
        for cells, apart in ways:
            read = replace(layout, clock_apart=apart, header=tuple(cells))
            widths = {_width(read.cells(row)) for row in rows}
            named = (bool(time and columns_named(time, cells)), any(columns_named(value, cells)))
            timely = bool(cells and TIME_NAME.search(cells[0]))
            fits = _width(cells) > 1 and (layout.separator != " " or len(cells) in widths)
            if any(named) or (fits and (timely or not any(map(is_datum, cells)))):
                plain = not _TIME_UNIT.fullmatch(cells[0])
                ranked.append(((fits, *named, _width(cells) >= min(widths), plain, k), read))
    if ranked:
        (*_, at), layout = max(ranked, key=lambda each: each[0])
    else:
        at, width = -1, max(_width(layout.cells(row.split(" #")[0])) for row in rows)
        layout = replace(layout, header=tuple(str(k + 1) for k in range(width)))
    lines = [layout.header]
    for k, line in above:
        if k > at and not looks_like_comment(line):
            cells = layout.cells(line)
            units = cells[0] and _TIME_UNIT.fullmatch(cells[0])
            if any(map(is_datum, cells)) and not units and (ranked or _width(cells) == width):
                layout = replace(layout, start=k)  # a row with a bad time must not pass for units
                break
            lines.append(tuple(cells))
    return replace(layout, above=tuple(lines) if ranked else ())
