"""This module reads the columns of a text table by their names."""

import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from itertools import islice, tee
from pathlib import Path

from wrom.base.arrays import Floats
from wrom.errors import InputError, located
from wrom.sampling.table_cells import (
    COMMENTS,
    HEADER_WITHIN,
    TOTAL,
    header_cells,
    label_of,
    records_of,
    split_cells,
    table_lines,
    uncommented,
    without_comment,
    wrong_width,
)
from wrom.sampling.table_numbers import NUMBER, TableNumbers, is_number

_SEPARATORS = (",", ";", "\t", "|", " ")
_NUMBERED = re.compile(r'[ \t"]*#[0-9]+(?![\w.])')  # a label such as #2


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
        lines = list(islice(table_lines(path), HEADER_WITHIN))
    for name in names:
        with suppress(InputError):
            header = _find_header(lines, [name])[2]
            return [each for each in names if _matching(each, header, names)]
    return []


@dataclass(frozen=True)
class _Tally:
    """A tally counts some lines, and knows the number of the first."""

    count: int = 0
    first: int = sys.maxsize

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(self.count + other.count, min(self.first, other.first))


def _find_header(
    lines: Iterable[str], names: Sequence[str]
) -> tuple[int, str, list[str], list[list[int]]]:
    """Return the header's line number, the separator, its cells and the columns of each name."""
    found = None
    nearest: tuple[int, int, Sequence[str]] = (0, 0, names)
    for number, line in enumerate(islice(lines, HEADER_WITHIN), start=1):
        bare = uncommented(line)
        # With one column, only the rows can show the separator.
        present = [each for each in _SEPARATORS if each in bare] or [" "]
        for separator in present:
            header = header_cells(bare, separator)
            matches = [_matching(name, header, names) for name in names]
            missing = [name for name, match in zip(names, matches, strict=True) if not match]
            if not missing:
                found = (number, separator, header, matches)
                break
            if len(names) - len(missing) > nearest[0]:
                nearest = (len(names) - len(missing), number, missing)
        else:
            # A title may hold the names too: the header is the last such line before numbers.
            numeric = NUMBER.search(line) and not line.lstrip().startswith(COMMENTS)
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
        elif any(cell.strip(",;") for cell in cells) and header_cells(line, separator) != header:
            if any(cells[len(header) :]) or (separator == " " and len(cells) < len(header)):
                raise wrong_width(number, len(cells), "the header", len(header), separator)
            numbers.add(number, wanted)
            if numbers.rows > most:
                raise InputError(f"it has more rows than the limit of {most:,}")
            if plain_labels := plain_labels or is_number(cells[0]):
                with_numbered = None
            elif with_numbered:
                with_numbered.add(number, wanted)
    return (with_numbered, skipped) if with_numbered else (numbers, skipped + numbered)
