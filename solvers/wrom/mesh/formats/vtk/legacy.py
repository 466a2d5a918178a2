"""This module reads legacy .vtk files of every version, as text or binary."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import prod

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.base.files import decode, marked_encoding
from wrom.errors import InputError
from wrom.mesh.contents import as_coordinates, as_floats
from wrom.mesh.formats.vtk.grids import extent_counts, grid_points, image_points
from wrom.mesh.formats.vtk.legacy_stream import Stream
from wrom.mesh.formats.vtk.piece import Cells, Piece, as_indices

_DATASETS = (
    "UNSTRUCTURED_GRID", "POLYDATA", "STRUCTURED_GRID", "RECTILINEAR_GRID", "STRUCTURED_POINTS",
)  # fmt: skip
_CELL_LISTS = ("CELLS", "VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS")
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
_DATA = ("POINT_DATA", "CELL_DATA")
#: Each of these keywords is followed by this many numbers as text, in a binary file too.
_SETTINGS = dict.fromkeys(("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"), 3)
_SETTINGS |= {"EXTENT": 6, "DIRECTION": 9}
#: These attributes state a name and a type, and have this many components.
_ATTRIBUTES = {
    "SCALARS": 1, "VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1, "PROCESS_IDS": 1,
}  # fmt: skip

type _Array = tuple[str, np.ndarray | None, int]  # its name, any numbers, and its components


@dataclass
class _Geometry:
    """A `_Geometry` holds what the sections before the data contain, by their keywords."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    lists: dict[str, tuple[Indices, Indices]] = field(default_factory=dict)  # sizes and nodes

    def __getitem__(self, keyword: str) -> np.ndarray:
        if keyword not in self.arrays:
            raise ValueError(f"it has no {keyword} section")
        return self.arrays[keyword]


def is_legacy(data: bytes) -> bool:
    return bool(re.match(r"\s*#\s*vtk\s+DataFile", decode(data[:400]), re.IGNORECASE))


def read_legacy(data: bytes) -> Piece:
    if marked_encoding(data) or b"\n" not in data[:400]:
        data = decode(data).encode()
    stream = Stream(data)
    stream.word()
    for _ in ("version", "title"):
        stream.line()
    stream.binary = stream.takes("BINARY")
    if not (stream.binary or stream.takes("ASCII")):
        raise ValueError("its third line is neither ASCII nor BINARY")
    stream.takes("DATASET")
    kind = stream.word().upper()
    if kind not in _DATASETS:
        raise InputError(
            f"its dataset is of the kind {kind[:40]!r}, which wrom does not read; if it holds a "
            "mesh, open it in ParaView and save it as .vtu or .vtm"
        )
    keywords, geometry = _keywords(stream), _Geometry()
    while (keyword := next(keywords, "")) and keyword not in _DATA:
        _read_section(stream, keyword, geometry)
    piece, on_points, count = _piece(kind, geometry), False, 0
    while keyword:
        if keyword in _DATA:
            on_points, count = keyword == "POINT_DATA", stream.count()
        else:
            for name, values, components in _arrays(stream, keyword, count):
                if values is not None:
                    piece.add(name, as_floats(values), components, on_points=on_points)
        keyword = next(keywords, "")
    return piece


def _keywords(stream: Stream) -> Iterator[str]:
    while word := stream.word():
        if word.startswith("#"):
            stream.line()
        else:
            yield word.upper()


def _read_section(stream: Stream, keyword: str, geometry: _Geometry) -> None:
    if keyword in _SETTINGS:
        count = _SETTINGS[keyword]
        geometry.arrays[keyword] = np.array([float(stream.word()) for _ in range(count)])
    elif keyword == "POINTS":
        count = stream.count()
        geometry.arrays[keyword] = stream.numbers(stream.word(), count, 3).reshape(count, 3)
    elif keyword in _AXES:
        count = stream.count()
        geometry.arrays[keyword] = stream.numbers(stream.word(), count)
    elif keyword == "CELL_TYPES":
        geometry.arrays[keyword] = stream.numbers("int", stream.count())
    elif keyword in _CELL_LISTS:
        geometry.lists[keyword] = _cell_list(stream)
    elif keyword == "FIELD":  # these belong to the dataset as a whole, such as its time
        _field(stream)
    else:
        raise _unknown(keyword)


def _cell_list(stream: Stream) -> tuple[Indices, Indices]:
    """Return the cells' sizes and their nodes. Before version 5, each size precedes its nodes."""
    count, total = stream.count(), stream.count()
    if stream.takes("OFFSETS"):
        sizes = np.diff(as_indices(stream.numbers(stream.word(), count)))
        if not stream.takes("CONNECTIVITY"):
            raise ValueError("no CONNECTIVITY follows its OFFSETS")
        return sizes, as_indices(stream.numbers(stream.word(), total))
    listed = as_indices(stream.numbers("int", total))
    starts = np.arange(0, total, max(total // max(count, 1), 1))
    if len(starts) != count or (listed[starts] != np.diff(starts, append=total) - 1).any():
        numbers, found, position = listed.tolist(), [], 0
        while position < total and numbers[position] >= 0:
            found.append(position)
            position += numbers[position] + 1
        if (len(found), position) != (count, total):
            raise ValueError("its cells do not have the sizes that their section states")
        starts = np.array(found, dtype=np.int64)
    return listed[starts], np.delete(listed, starts)


def _piece(kind: str, geometry: _Geometry) -> Piece:
    if kind == "POLYDATA":
        lists = {name.lower().removeprefix("triangle_"): v for name, v in geometry.lists.items()}
        return Piece(as_coordinates(geometry["POINTS"]), Cells.of_polydata(lists))
    if kind == "UNSTRUCTURED_GRID":
        listed = geometry.lists.get("CELLS")
        no_cells = Cells.of_polydata({})
        cells = Cells(as_indices(geometry["CELL_TYPES"]), *listed) if listed else no_cells
        return Piece(as_coordinates(geometry["POINTS"]), cells)
    if "EXTENT" in geometry.arrays:
        extent = as_indices(geometry["EXTENT"]).tolist()
    else:
        extent = [end for n in as_indices(geometry["DIMENSIONS"]).tolist() for end in (0, n - 1)]
    counts = extent_counts(extent)
    cells = Cells.of_grid(counts)
    if kind == "STRUCTURED_POINTS":
        return Piece(_image(geometry, extent), cells)
    if kind == "RECTILINEAR_GRID":
        if [len(geometry[axis]) for axis in _AXES] == counts:
            return Piece(grid_points([as_coordinates(geometry[axis]) for axis in _AXES]), cells)
    elif len(geometry["POINTS"]) == prod(counts):
        return Piece(as_coordinates(geometry["POINTS"]), cells)
    raise ValueError("its points do not fit its DIMENSIONS")


def _image(geometry: _Geometry, extent: list[int]) -> Floats:
    origin = geometry.arrays.get("ORIGIN", np.zeros(3))
    spacing = geometry.arrays.get("SPACING", geometry.arrays.get("ASPECT_RATIO", np.ones(3)))
    if "DIRECTION" in geometry.arrays:
        return image_points(extent, origin, spacing, geometry["DIRECTION"])
    # Stored runs know their mesh by its last bits, so these sums must stay as they are.
    firsts, lasts = origin + extent[::2] * spacing, origin + extent[1::2] * spacing
    return grid_points([*map(np.linspace, firsts, lasts, extent_counts(extent))])


def _arrays(stream: Stream, keyword: str, count: int) -> list[_Array]:
    """Read one section of the data on `count` points or cells. Colours are skipped."""
    if keyword == "FIELD":
        return _field(stream)
    name, colours = stream.word(), "unsigned_char" if stream.binary else "float"
    if keyword in _ATTRIBUTES:
        kind, components = stream.word(), _ATTRIBUTES[keyword]
        if keyword == "SCALARS":
            components = stream.optional_count(default=1)
            if stream.takes("LOOKUP_TABLE"):
                stream.word()
    elif keyword == "TEXTURE_COORDINATES":
        components, kind = stream.count(), stream.word()
    elif keyword == "COLOR_SCALARS":
        stream.array(colours, count, stream.count())
        return []
    elif keyword == "LOOKUP_TABLE":
        stream.array(colours, stream.count(), 4)
        return []
    else:
        raise _unknown(keyword)
    return [(name, stream.array(kind, count, components), components)]


def _field(stream: Stream) -> list[_Array]:
    stream.word()
    arrays: list[_Array] = []
    for _ in range(stream.count()):
        if (name := stream.word()) != "NULL_ARRAY":
            components, tuples = stream.count(), stream.count()
            arrays.append((name, stream.array(stream.word(), tuples, components), components))
    return arrays


def _unknown(keyword: str) -> ValueError:
    return ValueError(f"{keyword[:40]!r} stands where a section's keyword should")
