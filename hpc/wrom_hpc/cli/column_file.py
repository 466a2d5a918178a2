"""Keep a table of numbers in a temporary file, and print it piece by piece as CSV or JSON."""

import json
import math
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from typing import TextIO

import numpy as np

from wrom.base.arrays import Floats
from wrom_hpc.tables import write_rows

_IN_MEMORY = 2**23  # bytes; a smaller table needs no file
_AT_ONCE = 2**16  # numbers
_BYTES = 8  # of a number


class ColumnFile:
    """A column file holds named columns of `rows` numbers each. Printing it closes it."""

    def __init__(self, rows: int) -> None:
        self._rows, self._columns = rows, dict[str, int]()
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115

    def put(self, start: int, columns: Mapping[str, Floats]) -> None:
        """Store pieces of columns, from the row `start` on. New names become the last columns."""
        for name in columns:
            self._columns.setdefault(name, len(self._columns))
        try:
            if _BYTES * self._rows * len(self._columns) > _IN_MEMORY:
                self._file.rollover()
            for name, values in columns.items():
                self._seek(name, start)
                self._file.write(np.asarray(values, dtype=float).tobytes())
            self._file.flush()
        except OSError as error:
            raise OSError(error.errno, error.strerror, tempfile.gettempdir()) from None

    def print_csv(self, stream: TextIO) -> None:
        def rows() -> Iterator[list[float]]:
            count = max(16, _AT_ONCE // len(self._columns))
            for start in range(0, self._rows, count):
                block = np.column_stack([self._read(name, start, count) for name in self._columns])
                yield from map(np.ndarray.tolist, block)

        with closing(self):
            write_rows(stream, list(self._columns), rows())

    def print_json(self, stream: TextIO) -> None:
        """Print what `to_json` makes of a list for each column."""
        with closing(self):
            for k, name in enumerate(self._columns):
                stream.write(f"{',' if k else '{'}\n  {json.dumps(name)}: [")
                for start in range(0, self._rows, _AT_ONCE):
                    values = self._read(name, start, _AT_ONCE).tolist()
                    texts = (repr(each) if math.isfinite(each) else "null" for each in values)
                    stream.write("," * bool(start) + "\n    " + ",\n    ".join(texts))
                stream.write("\n  ]")
            stream.write("\n}\n")

    def close(self) -> None:
        with suppress(OSError):  # what a full disk has left unwritten is not needed
            self._file.close()

    def _read(self, name: str, start: int, count: int) -> Floats:
        self._seek(name, start)
        return np.frombuffer(self._file.read(_BYTES * min(count, self._rows - start)))

    def _seek(self, name: str, row: int) -> None:
        self._file.seek(_BYTES * (self._columns[name] * self._rows + row))
