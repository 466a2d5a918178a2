"""This module spells out a VTU file from arrays that come a piece at a time."""

from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from wrom.base.arrays import Floats, Indices, runs

_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}


def vtu_text(
    nodes: int,
    places: Iterable[Floats],
    cell_type: int,
    shape: tuple[int, int],
    cells: Iterable[Indices],
    fields: Mapping[str, Iterable[Floats]],
) -> Iterator[str]:
    """Give the file's text in parts. The `cells` are of one type, and have that `shape` in all."""
    count, width = shape
    yield '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
    yield 'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n'
    yield f'<Piece NumberOfPoints="{nodes}" NumberOfCells="{count}">\n<Points>\n'
    yield from _array("Points", "Float64", 3 * nodes, places, ' NumberOfComponents="3"')
    yield "</Points>\n<Cells>\n"
    yield from _array("connectivity", "Int64", count * width, cells)
    ends = (width * (1 + np.arange(run.start, run.stop)) for run in runs(count))
    yield from _array("offsets", "Int64", count, ends)
    types = (np.full(run.stop - run.start, cell_type) for run in runs(count))
    yield from _array("types", "UInt8", count, types)
    yield "</Cells>\n<PointData>\n"
    for name, pieces in fields.items():
        yield from _array(name, "Float64", nodes, pieces)
    yield "</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def _array(name: str, kind: str, size: int, pieces: Iterable[Any], more: str = "") -> Iterator[str]:
    yield f'<DataArray type="{kind}" Name={quoteattr(name)}{more} format="binary">'
    waiting = (size * np.dtype(_TYPES[kind]).itemsize).to_bytes(8, "little")
    for piece in pieces:
        waiting += np.asarray(piece, _TYPES[kind]).tobytes()
        whole = len(waiting) - len(waiting) % 3  # base 64 takes three bytes at a time
        yield b64encode(waiting[:whole]).decode()
        waiting = waiting[whole:]
    yield b64encode(waiting).decode() + "</DataArray>\n"
