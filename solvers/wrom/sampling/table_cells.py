"""This module splits the lines of text tables into records and cells, as people save them."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from wrom.base import limits
from wrom.base.files import read_lines
from wrom.errors import InputError

COMMENTS = ("#", "%", "//")
_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # a spreadsheet's error value, not a comment
TOTAL = re.compile(r"((grand|sub) ?)?totals?:?|sum:?", re.IGNORECASE)
HEADER_WITHIN, LONGEST_NOTE = 1000, 20_000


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


def wrong_width(number: int, cells: int, above: str, width: int, separator: str) -> InputError:
    """Make the error for a line that has another number of cells than the line `above`."""
    hint = "; decimal commas need ';' or tabs between columns" * (separator == ",")
    return InputError(f"line {number}: {cells} cells, but {above} has {width}{hint}")


def uncommented(line: str) -> str:
    """Strip a header's line of the marks of a comment, with which `numpy.savetxt` starts it."""
    return line.strip(" ").lstrip("#%/").lstrip(" ")


def header_cells(line: str, separator: str) -> list[str]:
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


def without_comment(line: str, separator: str, last_column: int) -> str:
    """Cut off a comment that " #" begins after the last value. Earlier, it is part of a label."""
    for mark in islice(re.finditer(" #", line), 20) if "#" in line and '"' not in line else ():
        before = split_cells(line[: mark.start()], separator)
        if len(before) > last_column and before[last_column]:
            return line[: mark.start()]
    return line


def looks_like_comment(line: str) -> bool:
    bare = line.lstrip(' \t"')
    return bare.startswith(COMMENTS) and not _ERROR.match(bare)


def records_of(lines: Iterable[str], start: int, separator: str) -> Iterator[tuple[int, str, bool]]:
    """Yield each record's last line number, its text, and whether it looks like a comment."""
    pending = ""
    for number, line in enumerate(lines, start=start + 1):
        is_comment = not pending and looks_like_comment(line)
        line, pending = pending + line, ""
        if not is_comment and '"' in line and _ends_in_quotes(line, separator):
            pending = line + " "  # a quoted note may hold line breaks
            if len(pending) > LONGEST_NOTE:
                break
        else:
            yield number, line, is_comment
    if pending:
        raise InputError(f"a quote is never closed, from {pending[:40]!r} on")
