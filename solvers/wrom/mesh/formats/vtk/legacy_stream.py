"""This module splits a legacy VTK file into words and arrays."""

import re

import numpy as np

from wrom.mesh.formats.vtk.piece import parse_numbers

#: Binary data are big-endian. VTK writes its own type of index with four bytes.
_TYPES = {
    "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2",
    "int": "i4", "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "long_long": "i8",
    "unsigned_long_long": "u8", "vtkidtype": "i4", "float": "f4", "double": "f8", "bit": "u1",
    "vtktypefloat32": "f4", "vtktypefloat64": "f8",
} | {
    f"vtktype{name}{8 * size}": f"{name[0]}{size}"
    for name in ("int", "uint") for size in (1, 2, 4, 8)
}  # fmt: skip
_WORD = re.compile(rb"[\0- ]*([^\0- ]*)")
_WINDOW = 1 << 20
_CUT_SHORT = "it ends before an array does"


class Stream:
    """A `Stream` reads the words and arrays of a legacy VTK file in order."""

    def __init__(self, data: bytes) -> None:
        self._data, self._position, self.binary = data, 0, False

    def word(self) -> str:
        """Return the next word, which is empty at the end of the file."""
        match = _WORD.match(self._data, self._position)
        assert match
        self._position = match.end()
        return match[1].decode(errors="replace")

    def count(self) -> int:
        word = self.word()
        if not word.isdecimal():
            raise ValueError(f"{word[:40]!r} stands where a count should")
        return int(word)

    def line(self) -> str:
        """Return the rest of this line."""
        end = self._data.find(b"\n", self._position)
        start, self._position = self._position, len(self._data) if end < 0 else end + 1
        return self._data[start : self._position].decode(errors="replace").strip()

    def takes(self, keyword: str) -> bool:
        """Read the next word if it is this keyword, and say whether it was."""
        pattern = re.compile(rb"\s*%s(?=\s)" % keyword.encode(), re.IGNORECASE)
        match = pattern.match(self._data, self._position)
        self._position = match.end() if match else self._position
        return bool(match)

    def optional_count(self, default: int) -> int:
        """Return a count that may follow on this line."""
        follows = re.compile(rb"[ \t]+\d").match(self._data, self._position)
        return self.count() if follows else default

    def array(self, type_name: str, tuples: int, components: int = 1) -> np.ndarray | None:
        """Read an array with any metadata after it. An array of strings is skipped."""
        count, name, values = tuples * components, type_name.lower(), None
        if count > 8 * (len(self._data) - self._position):
            raise ValueError(_CUT_SHORT)
        if name in ("string", "utf8_string", "variant"):
            self._skip_strings(count, by_length=self.binary and name != "variant")
        elif name not in _TYPES:
            raise ValueError(f"{type_name[:40]!r} stands where a type of number should")
        elif not self.binary:
            values = parse_numbers(self._words(count), np.dtype(_TYPES[name]))
        elif name == "bit":
            values = np.unpackbits(self._binary("u1", -(-count // 8)), count=count)
        else:
            values = self._binary(_TYPES[name], count)
        if self.takes("METADATA"):
            self._skip_metadata(components)
        return values

    def numbers(self, type_name: str, tuples: int, components: int = 1) -> np.ndarray:
        values = self.array(type_name, tuples, components)
        if values is None:
            raise ValueError("its points or cells are strings")
        return values

    def _binary(self, kind: str, count: int) -> np.ndarray:
        self.line()
        start, self._position = self._position, self._position + count * np.dtype(kind).itemsize
        if self._position > len(self._data):
            raise ValueError(_CUT_SHORT)
        return np.frombuffer(self._data, f">{kind}", count, start).astype(kind)

    def _words(self, count: int) -> bytes:
        """Return the text of the next `count` words, without making an object of each."""
        start = self._position
        while count:
            if self._position >= len(self._data):
                raise ValueError(_CUT_SHORT)
            size = min(_WINDOW, 32 * count, len(self._data) - self._position)
            window = self._data[self._position : self._position + size + 1].ljust(size + 1)
            blank = np.frombuffer(window, np.uint8) <= ord(" ")
            ends = np.flatnonzero(blank[1:] & ~blank[:-1])[:count] + 1
            count -= len(ends)
            self._position += size if count else int(ends[-1])
        return self._data[start : self._position]

    def _skip_strings(self, count: int, *, by_length: bool) -> None:
        self.line()
        for _ in range(count):
            if self._position >= len(self._data):
                raise ValueError(_CUT_SHORT)
            if not by_length:
                self.line()
                continue
            # The first two bits say whether the length takes 8, 4, 2 or 1 bytes.
            size = 8 >> (self._data[self._position] >> 6)
            stated = int.from_bytes(self._data[self._position : self._position + size])
            length = stated % 2 ** (8 * size - 2)
            self._position = min(self._position + size + length, len(self._data))

    def _skip_metadata(self, components: int) -> None:
        """Skip metadata up to an empty line, other than that of a component without a name."""
        self.line()
        while line := self.line():
            if line.upper() == "COMPONENT_NAMES":
                for _ in range(min(components, len(self._data) - self._position)):
                    self.line()
