"""This module reads tables of parameters, as spreadsheets, scripts and people write them."""

import csv
import math
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from wrom.base import limits
from wrom.base.arrays import Floats
from wrom.base.files import decode, read_bytes
from wrom.errors import InputError, located

_SEPARATORS = (",", ";", "\t", "|", " ")
_COMMENTS = ("#", "%", "//")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 or 1.234
_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # a spreadsheet's error value, not a comment
_SPELLING = str.maketrans({"\u2212": "-", "D": "e", "d": "e"})  # Fortran writes 1d5
_NUMBERED = re.compile(r'[ \t"]*#[0-9]+(?![\w.])')  # a label such as #2
_TOTAL = re.compile(r"((grand|sub) ?)?totals?:?|sum:?", re.IGNORECASE)
_HEADER_WITHIN, _LONGEST_NOTE = 1000, 20_000

type Row = tuple[int, list[str]]


def read_points(path: Path, names: Sequence[str]) -> Floats:
    """Read the columns `names` of a text table as (rows, names), refusing any ambiguous line."""
    with located(path):
        lines = decode(read_bytes(path, limits.TABLE_BYTES)).split("\n")
        start, separator, header, columns = _find_header(lines, names)
        rows, skipped = _rows(lines, start, separator, header, columns)
        if skipped:
            warnings.warn(
                f"{path}: {len(skipped)} full row(s) are skipped as comments or totals, "
                f"first on line {skipped[0]}",
                stacklevel=1,
            )
        if not rows:
            raise InputError(f"there are no rows below the header on line {start}")
        comma = _has_decimal_commas(rows, separator)
        table = [
            [_number(cell, comma, line, name) for cell, name in zip(cells, names, strict=True)]
            for line, cells in rows
        ]
        return np.array(table)


def has_column(path: Path, name: str) -> bool:
    """Tell whether the header of a text table has this name."""
    with located(path):
        lines = decode(read_bytes(path, limits.TABLE_BYTES)).split("\n")
    try:
        return bool(_find_header(lines, [name]))
    except InputError:
        return False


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


def _find_header(lines: list[str], names: Sequence[str]) -> tuple[int, str, list[str], list[int]]:
    """Return the header's line number, the separator, its cells and the column of each name."""
    found = None
    nearest: tuple[int, int, Sequence[str]] = (0, 0, names)
    for number, line in enumerate(lines[:_HEADER_WITHIN], start=1):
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
            numeric = _NUMBER.search(line) and not line.lstrip().startswith(_COMMENTS)
            if found and numeric and any(map(_is_number, _cells(line, found[1]))):
                break
    if found is None:
        where = f"the header on line {nearest[1]} has" if nearest[0] else "there is"
        raise InputError(f"{where} no column named {', '.join(nearest[2])}")
    number, separator, header, matches = found
    for name, match in zip(names, matches, strict=True):
        if len(match) > 1:
            raise InputError(f"line {number}: {len(match)} columns are named {name}")
    return number, separator, header, [match[0] for match in matches]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.translate(_SPELLING).replace(",", ".")))


def _matching(name: str, header: list[str], names: Sequence[str]) -> list[int]:
    labels = [_label(cell) for cell in header]
    wanted = _label(name)
    if sum(other.casefold() == name.casefold() for other in names) > 1:
        return [k for k, label in enumerate(labels) if label == wanted]
    return [k for k, label in enumerate(labels) if label.casefold() == wanted.casefold()]


def _rows(
    lines: list[str], start: int, separator: str, header: list[str], columns: list[int]
) -> tuple[list[Row], list[int]]:
    """Return the rows, and the line numbers of totals and of comments that would be whole rows."""
    rows, numbered, skipped, plain_labels = [], [], [], False
    for number, line, is_comment in _records(lines, start, separator):
        text = (
            line.lstrip(" \t#%/") if is_comment else _without_comment(line, separator, max(columns))
        )
        cells = _cells(text, separator)
        wanted = [cells[k] if k < len(cells) else "" for k in columns]
        if is_comment:
            labelled = 0 not in columns and _NUMBERED.match(line) and any(map(_is_number, wanted))
            if labelled and len(cells) == len(header):
                numbered.append((number, wanted))
            elif len(cells) == len(header) and all(map(_is_number, wanted)):
                skipped.append(number)
        elif 0 not in columns and cells and _TOTAL.fullmatch(cells[0]):
            skipped.append(number)
        elif any(cell.strip(",;") for cell in cells) and _header_cells(line, separator) != header:
            if any(cells[len(header) :]) or (separator == " " and len(cells) < len(header)):
                hint = "; decimal commas need ';' or tabs between columns" * (separator == ",")
                raise InputError(
                    f"line {number}: {len(cells)} cells, but the header has {len(header)}{hint}"
                )
            rows.append((number, wanted))
            plain_labels |= _is_number(cells[0])
    if plain_labels:  # among rows labelled 1 and 3, "#2" has been commented out
        return rows, sorted(skipped + [number for number, _ in numbered])
    return sorted(rows + numbered), skipped


def _without_comment(line: str, separator: str, last_column: int) -> str:
    """Cut off a comment that " #" begins after the last value. Earlier, it is part of a label."""
    for mark in islice(re.finditer(" #", line), 20) if '"' not in line else ():
        before = _cells(line[: mark.start()], separator)
        if len(before) > last_column and before[last_column]:
            return line[: mark.start()]
    return line


def _records(lines: list[str], start: int, separator: str) -> Iterator[tuple[int, str, bool]]:
    """Yield each record's last line number, its text, and whether it looks like a comment."""
    pending = ""
    for number, line in enumerate(lines[start:], start=start + 1):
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


def _has_decimal_commas(rows: list[Row], separator: str) -> bool:
    """Say whether commas mark decimals. A mark that could group thousands decides nothing."""
    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    points = [(line, cell) for line, cells in rows for cell in cells if "." in cell]
    if not commas:
        # Semicolons come from countries where 20.000 is twenty thousand.
        if separator == ";" and points and all(_GROUPED.fullmatch(cell) for _, cell in points):
            raise _ambiguous(*points[0])
        return False
    if points:
        raise InputError(
            f"line {commas[0][0]}: {commas[0][1]!r} has a comma, and {points[0][1]!r} on line "
            f"{points[0][0]} a point; use one decimal mark and no thousands separators"
        )
    if separator != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        raise _ambiguous(*commas[0])
    return True


def _ambiguous(line: int, cell: str) -> InputError:
    return InputError(
        f"line {line}: the mark in {cell!r} could be for decimals or thousands; write "
        "commas between columns, decimal points and no thousands separators"
    )


def _number(cell: str, decimal_comma: bool, line: int, name: str) -> float:
    text = cell.translate(_SPELLING).strip("'")
    text = text.replace(",", ".") if decimal_comma else text
    if _NUMBER.fullmatch(text) and math.isfinite(value := float(text)):
        return value
    cause = f"{cell[:40]!r} is not a finite number" if cell else "the value is missing"
    raise InputError(f"line {line}, column {name}: {cause}")
