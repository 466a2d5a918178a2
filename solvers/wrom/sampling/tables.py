"""This module reads tables of parameters, as spreadsheets, scripts and people write them."""

import csv
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import islice, tee
from pathlib import Path

from wrom.base import limits
from wrom.base.arrays import Floats
from wrom.base.files import read_lines
from wrom.errors import InputError, located
from wrom.sampling.table_numbers import NUMBER, TableNumbers, is_number

_SEPARATORS = (",", ";", "\t", "|", " ")
_COMMENTS = ("#", "%", "//")
_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # a spreadsheet's error value, not a comment
_NUMBERED = re.compile(r'[ \t"]*#[0-9]+(?![\w.])')  # a label such as #2
_TOTAL = re.compile(r"((grand|sub) ?)?totals?:?|sum:?", re.IGNORECASE)
_HEADER_WITHIN, _LONGEST_NOTE = 1000, 20_000


def read_points(path: Path, names: Sequence[str]) -> Floats:
    """Read the columns `names` of a text table as (rows, names), refusing any ambiguous line.

    The file is read once, line by line, and only its numbers are kept.
    """
    with located(path):
        lines, searched = tee(_lines(path))
        start, separator, header, columns = _find_header(searched, names)
        del searched  # or it would keep every line
        records = _records(islice(lines, start, None), start, separator)
        numbers, skipped = _rows(records, separator, header, columns, TableNumbers(names))
        if skipped.count:
            warnings.warn(
                f"{path}: {skipped.count} full row(s) are skipped as comments or totals, "
                f"first on line {skipped.first}",
                stacklevel=1,
            )
        if not numbers.rows:
            raise InputError(f"there are no rows below the header on line {start}")
        return numbers.checked(separator)


def has_column(path: Path, name: str) -> bool:
    """Tell whether the header of a text table has this name."""
    with located(path):
        lines = list(islice(_lines(path), _HEADER_WITHIN))
    try:
        return bool(_find_header(lines, [name]))
    except InputError:
        return False


@dataclass(frozen=True)
class _Tally:
    """A tally counts some lines, and knows the number of the first."""

    count: int = 0
    first: int = sys.maxsize

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(self.count + other.count, min(self.first, other.first))


def _lines(path: Path) -> Iterator[str]:
    return read_lines(path, limits.TABLE_BYTES, limits.TABLE_LINE_CHARACTERS)


def _cells(line: str, separator: str) -> list[str]:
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
    return _cells(line, separator)


def _ends_in_quotes(line: str, separator: str) -> bool:
    """Say whether a quote is left open. One inside a cell means inches or seconds of arc."""
    parting = r"\s" if separator == " " else re.escape(separator)
    cells = re.finditer(rf'(?:^|(?<={parting})) *+"(?:[^"]|"")*+("?)', line)
    return any(not cell[1] for cell in cells)


def _label(cell: str) -> str:
    """Strip a header cell of quotes, odd spaces and a unit in brackets."""
    cell = unicodedata.normalize("NFKC", cell).replace("\u200b", "")
    return re.sub(r"\s*[(\[].*[)\]]$", "", cell.strip("'\" "))


def _find_header(
    lines: Iterable[str], names: Sequence[str]
) -> tuple[int, str, list[str], list[int]]:
    """Return the header's line number, the separator, its cells and the column of each name."""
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
            if found and numeric and any(map(is_number, _cells(line, found[1]))):
                break
    if found is None:
        where = f"the header on line {nearest[1]} has" if nearest[0] else "there is"
        raise InputError(f"{where} no column named {', '.join(nearest[2])}")
    number, separator, header, matches = found
    for name, match in zip(names, matches, strict=True):
        if len(match) > 1:
            raise InputError(f"line {number}: {len(match)} columns are named {name}")
    return number, separator, header, [match[0] for match in matches]


def _matching(name: str, header: list[str], names: Sequence[str]) -> list[int]:
    labels = [_label(cell) for cell in header]
    wanted = _label(name)
    if sum(other.casefold() == name.casefold() for other in names) > 1:
        return [k for k, label in enumerate(labels) if label == wanted]
    return [k for k, label in enumerate(labels) if label.casefold() == wanted.casefold()]


def _rows(
    records: Iterable[tuple[int, str, bool]],
    separator: str,
    header: list[str],
    columns: list[int],
    numbers: TableNumbers,
) -> tuple[TableNumbers, _Tally]:
    """Return the rows' numbers, and a tally of totals and of comments that would be whole rows.

    Among rows labelled 1 and 3, "#2" has been commented out. Only the table's end can show that
    there are no such labels, so until then the numbers are gathered with and without those rows.
    """
    skipped, numbered, plain_labels, last = _Tally(), _Tally(), False, max(columns)
    with_numbered: TableNumbers | None = None
    for number, line, is_comment in records:
        text = line.lstrip(" \t#%/") if is_comment else _without_comment(line, separator, last)
        cells = _cells(text, separator)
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
        elif 0 not in columns and cells and _TOTAL.fullmatch(cells[0]):
            skipped += _Tally(1, number)
        elif any(cell.strip(",;") for cell in cells) and _header_cells(line, separator) != header:
            if any(cells[len(header) :]) or (separator == " " and len(cells) < len(header)):
                hint = "; decimal commas need ';' or tabs between columns" * (separator == ",")
                raise InputError(
                    f"line {number}: {len(cells)} cells, but the header has {len(header)}{hint}"
                )
            numbers.add(number, wanted)
            if plain_labels := plain_labels or is_number(cells[0]):
                with_numbered = None
            elif with_numbered:
                with_numbered.add(number, wanted)
    return (with_numbered, skipped) if with_numbered else (numbers, skipped + numbered)


def _without_comment(line: str, separator: str, last_column: int) -> str:
    """Cut off a comment that " #" begins after the last value. Earlier, it is part of a label."""
    for mark in islice(re.finditer(" #", line), 20) if "#" in line and '"' not in line else ():
        before = _cells(line[: mark.start()], separator)
        if len(before) > last_column and before[last_column]:
            return line[: mark.start()]
    return line


def _records(lines: Iterable[str], start: int, separator: str) -> Iterator[tuple[int, str, bool]]:
    """Yield each record's last line number, its text, and whether it looks like a comment."""
    pending = ""
    for number, line in enumerate(lines, start=start + 1):
        bare = line.lstrip(' \t"')
        is_comment = not pending and bare.startswith(_COMMENTS) and not _ERROR.match(bare)
        line, pending = pending + line, ""
        if not is_comment and '"' in line and _ends_in_quotes(line, separator):
            pending = line + " "  # a quoted note may hold line breaks
            if len(pending) > _LONGEST_NOTE:
                break
        else:
            yield number, line, is_comment
    if pending:
        raise InputError(f"a quote is never closed, from {pending[:40]!r} on")
