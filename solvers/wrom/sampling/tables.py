"""This module finds the header and the cells of text tables, as people save them."""

import csv
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import islice, pairwise, product, tee
from pathlib import Path

from wrom.base import limits
from wrom.base.arrays import Floats
from wrom.base.files import read_lines
from wrom.errors import InputError, located
from wrom.sampling.dates import CLOCK, DAY, STAMP, is_date, is_datum
from wrom.sampling.table_numbers import NUMBER, TableNumbers, is_missing, is_number

_SEPARATORS = (",", ";", "\t", "|", " ")
_COMMENTS = ("#", "%", "//")
_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # a spreadsheet's error value, not a comment
_NUMBERED = re.compile(r'[ \t"]*#[0-9]+(?![\w.])')  # a label such as #2
TOTAL = re.compile(r"((grand|sub) ?)?totals?:?|sum:?", re.IGNORECASE)
_HEADER_WITHIN, _LONGEST_NOTE = 1000, 20_000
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


def read_points(path: Path, names: Sequence[str], most: int = sys.maxsize) -> Floats:
    """Read the columns `names` of a text table as (rows, names), refusing any ambiguous line.

    The file is read once, line by line, and only its numbers are kept, up to the `most` rows.
    """
    with located(path):
        lines, searched = tee(table_lines(path))
        start, separator, header, matches = _find_header(searched, names)
        for name, match in zip(names, matches, strict=True):
            if len(match) > 1:
                raise InputError(f"line {start}: {len(match)} columns are named {name}")
        columns = [match[0] for match in matches]
        del searched  # or it would keep every line
        records = records_of(islice(lines, start, None), start, separator)
        numbers, skipped = _rows(records, separator, header, columns, TableNumbers(names), most)
        if skipped.count:
            warnings.warn(
                f"{path}: {skipped.count} full row(s) are skipped as comments or totals, "
                f"first on line {skipped.first}",
                stacklevel=1,
            )
        if not numbers.rows:
            raise InputError(f"there are no rows below the header on line {start}")
        return numbers.checked(separator)


def columns_among(path: Path, names: Sequence[str]) -> list[str]:
    """Return those of the names that a text table has. The first of them finds its header."""
    with located(path):
        lines = list(islice(table_lines(path), _HEADER_WITHIN))
    for name in names:
        with suppress(InputError):
            header = _find_header(lines, [name])[2]
            return [each for each in names if _matching(each, header, names)]
    return []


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
    head = [(k, line) for k, line in enumerate(islice(lines, _HEADER_WITHIN)) if line.strip()]
    plain = [(k, line) for k, line in head if not _is_comment(line)]
    sample = [line[:_LONGEST_NOTE] for _, line in plain[:: 1 + len(plain) // 100]]
    layout = max(map(Layout, "\t;|, "), key=lambda each: _digits_read(each, sample))
    split = [(k, line, layout.cells(line[:_LONGEST_NOTE])) for k, line in plain]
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
        bare = line.strip(" ").lstrip("#%/").lstrip(" ")
        ways = [(_header_cells(bare, layout.separator), False)]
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
        if k > at and not _is_comment(line):
            cells = layout.cells(line)
            units = cells[0] and _TIME_UNIT.fullmatch(cells[0])
            if any(map(is_datum, cells)) and not units and (ranked or _width(cells) == width):
                layout = replace(layout, start=k)  # a row with a bad time must not pass for units
                break
            lines.append(tuple(cells))
    return replace(layout, above=tuple(lines) if ranked else ())


@dataclass(frozen=True)
class _Tally:
    """A tally counts some lines, and knows the number of the first."""

    count: int = 0
    first: int = sys.maxsize

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(self.count + other.count, min(self.first, other.first))


def table_lines(path: Path) -> Iterator[str]:
    return read_lines(path, limits.TABLE_BYTES, limits.TABLE_LINE_CHARACTERS)


def split_cells(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(None if separator == " " else separator)]
    line = line.replace("\t", " ").strip() if separator == " " else line
    reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(reader)]
    except csv.Error as error:
        raise InputError(f"the line that starts {line[:40]!r} cannot be read: {error}") from None


def _header_cells(line: str, separator: str) -> list[str]:
    """Split a header. A unit in brackets belongs to the name before it, even across spaces."""
    if separator == " ":
        line = re.sub(r"(?<=\S)\s*[(\[]([^\s()\[\]]| (?! )|\([^()]{0,20}\)){0,40}[)\]]", "[]", line)
    return split_cells(line, separator)


def _ends_in_quotes(line: str, separator: str) -> bool:
    """Say whether a quote is left open. One inside a cell means inches or seconds of arc."""
    parting = r"\s" if separator == " " else re.escape(separator)
    return "" in re.findall(rf'(?:^|(?<={parting})) *+"(?:[^"]++|"")*+("?)', line)


def label_of(cell: str) -> str:
    """Strip a header cell of quotes, odd spaces and a unit in brackets."""
    cell = unicodedata.normalize("NFKC", cell).replace("\u200b", "")
    return re.sub(r"\s*[(\[].*[)\]]$", "", cell.strip("'\" "))


def _find_header(
    lines: Iterable[str], names: Sequence[str]
) -> tuple[int, str, list[str], list[list[int]]]:
    """Return the header's line number, the separator, its cells and the columns of each name."""
    found = None
    nearest: tuple[int, int, Sequence[str]] = (0, 0, names)
    for number, line in enumerate(islice(lines, _HEADER_WITHIN), start=1):
        bare = line.strip(" ").lstrip("#%/").lstrip(" ")  # numpy.savetxt comments the header out
        # With one column, only the rows can show the separator.
        present = [each for each in _SEPARATORS if each in bare] or [" "]
        for separator in present:
            header = _header_cells(bare, separator)
            matches = [_matching(name, header, names) for name in names]
            missing = [name for name, match in zip(names, matches, strict=True) if not match]
            if not missing:
                found = (number, separator, header, matches)
                break
            if len(names) - len(missing) > nearest[0]:
                nearest = (len(names) - len(missing), number, missing)
        else:
            # A title may hold the names too: the header is the last such line before numbers.
            numeric = NUMBER.search(line) and not line.lstrip().startswith(_COMMENTS)
            if found and numeric and any(map(is_number, split_cells(line, found[1]))):
                break
    if found is None:
        where = f"the header on line {nearest[1]} has" if nearest[0] else "there is"
        raise InputError(f"{where} no column named {', '.join(nearest[2])}")
    return found


def _matching(name: str, header: list[str], names: Sequence[str]) -> list[int]:
    labels = [label_of(cell) for cell in header]
    wanted = label_of(name)
    if sum(other.casefold() == name.casefold() for other in names) > 1:
        return [k for k, label in enumerate(labels) if label == wanted]
    return [k for k, label in enumerate(labels) if label.casefold() == wanted.casefold()]


def _rows(
    records: Iterable[tuple[int, str, bool]],
    separator: str,
    header: list[str],
    columns: list[int],
    numbers: TableNumbers,
    most: int,
) -> tuple[TableNumbers, _Tally]:
    """Return the rows' numbers, and a tally of totals and of comments that would be whole rows.

    Among rows labelled 1 and 3, "#2" has been commented out. Only the table's end can show that
    there are no such labels, so until then the numbers are gathered with and without those rows.
    """
    skipped, numbered, plain_labels, last = _Tally(), _Tally(), False, max(columns)
    with_numbered: TableNumbers | None = None
    for number, line, is_comment in records:
        text = line.lstrip(" \t#%/") if is_comment else without_comment(line, separator, last)
        cells = split_cells(text, separator)
        wanted = [cells[k] if k < len(cells) else "" for k in columns]
        if is_comment:
            labelled = 0 not in columns and _NUMBERED.match(line) and any(map(is_number, wanted))
            if labelled and len(cells) == len(header):
                numbered += _Tally(1, number)
                if not plain_labels:
                    with_numbered = with_numbered or deepcopy(numbers)
                    with_numbered.add(number, wanted)
            elif len(cells) == len(header) and all(map(is_number, wanted)):
                skipped += _Tally(1, number)
        elif 0 not in columns and cells and TOTAL.fullmatch(cells[0]):
            skipped += _Tally(1, number)
        elif any(cell.strip(",;") for cell in cells) and _header_cells(line, separator) != header:
            if any(cells[len(header) :]) or (separator == " " and len(cells) < len(header)):
                hint = "; decimal commas need ';' or tabs between columns" * (separator == ",")
                raise InputError(
                    f"line {number}: {len(cells)} cells, but the header has {len(header)}{hint}"
                )
            numbers.add(number, wanted)
            if numbers.rows > most:
                raise InputError(f"it has more rows than the limit of {most:,}")
            if plain_labels := plain_labels or is_number(cells[0]):
                with_numbered = None
            elif with_numbered:
                with_numbered.add(number, wanted)
    return (with_numbered, skipped) if with_numbered else (numbers, skipped + numbered)


def without_comment(line: str, separator: str, last_column: int) -> str:
    """Cut off a comment that " #" begins after the last value. Earlier, it is part of a label."""
    for mark in islice(re.finditer(" #", line), 20) if "#" in line and '"' not in line else ():
        before = split_cells(line[: mark.start()], separator)
        if len(before) > last_column and before[last_column]:
            return line[: mark.start()]
    return line


def _is_comment(line: str) -> bool:
    bare = line.lstrip(' \t"')
    return bare.startswith(_COMMENTS) and not _ERROR.match(bare)


def records_of(lines: Iterable[str], start: int, separator: str) -> Iterator[tuple[int, str, bool]]:
    """Yield each record's last line number, its text, and whether it looks like a comment."""
    pending = ""
    for number, line in enumerate(lines, start=start + 1):
        is_comment = not pending and _is_comment(line)
        line, pending = pending + line, ""
        if not is_comment and '"' in line and _ends_in_quotes(line, separator):
            pending = line + " "  # a quoted note may hold line breaks
            if len(pending) > _LONGEST_NOTE:
                break
        else:
            yield number, line, is_comment
    if pending:
        raise InputError(f"a quote is never closed, from {pending[:40]!r} on")
