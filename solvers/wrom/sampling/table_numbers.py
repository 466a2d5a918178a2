"""This module turns a table's cells into numbers, and decides which mark its decimals have."""

import math
import re
from array import array
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wrom.base.arrays import Floats
from wrom.errors import InputError

NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 or 1.234
_SPELLING = str.maketrans({"\u2212": "-", "D": "e", "d": "e", ",": "."})  # Fortran writes 1d5


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.translate(_SPELLING)))


@dataclass
class _Mark:
    """A mark knows the first cell that has it, and whether it could group thousands in all."""

    line: int
    cell: str
    may_group: bool = True

    def ambiguous(self) -> InputError:
        return InputError(
            f"line {self.line}: the mark in {self.cell!r} could be for decimals or thousands; "
            "write commas between columns, decimal points and no thousands separators"
        )


class TableNumbers:
    """These are a table's numbers so far. Faults wait, as only the whole table shows its marks."""

    def __init__(self, names: Sequence[str]) -> None:
        self.rows, self._names, self._values = 0, names, array("d")
        self._marks: dict[str, _Mark] = {}
        self._fault: str | None = None

    def add(self, line: int, cells: Sequence[str]) -> None:
        """Add a row, which has a cell for each name."""
        self.rows += 1
        for cell, name in zip(cells, self._names, strict=True):
            for sign in ",.":
                if sign in cell:
                    mark = self._marks.get(sign) or self._marks.setdefault(sign, _Mark(line, cell))
                    mark.may_group = mark.may_group and bool(_GROUPED.fullmatch(cell))
            number = NUMBER.fullmatch(cell) or NUMBER.fullmatch(
                cell.translate(_SPELLING).strip("'")
            )
            if number and math.isfinite(value := float(number[0])):
                self._values.append(value)
            elif not self._fault:
                cause = f"{cell[:40]!r} is not a finite number" if cell else "the value is missing"
                self._fault = f"line {line}, column {name}: {cause}"

    def checked(self, separator: str) -> Floats:
        """Return the numbers as (rows, names), unless their marks are ambiguous or one is bad."""
        comma, point = self._marks.get(","), self._marks.get(".")
        if comma and point:
            raise InputError(
                f"line {comma.line}: {comma.cell!r} has a comma, and {point.cell!r} on line "
                f"{point.line} a point; use one decimal mark and no thousands separators"
            )
        # Semicolons come from countries where 20.000 is twenty thousand.
        if (doubtful := point if separator == ";" else comma) and doubtful.may_group:
            raise doubtful.ambiguous()
        if self._fault:
            raise InputError(self._fault)
        return np.frombuffer(self._values).reshape(self.rows, len(self._names))
