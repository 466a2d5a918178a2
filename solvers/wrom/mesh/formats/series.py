"""This module reads the files that hold several instants, one field and instant at a time."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from math import isnan
from pathlib import Path
from statistics import median_low

import numpy as np

from wrom.base import limits
from wrom.base.arrays import Floats
from wrom.base.files import read_unpacked
from wrom.mesh.contents import MeshFileContents
from wrom.mesh.formats.exodus import exodus_times, read_exodus
from wrom.mesh.formats.instants import (
    VALUES,
    Field,
    Frame,
    by_instant,
    fields_of,
    hashed,
    stacked,
)
from wrom.mesh.formats.markup import parse_xml
from wrom.mesh.formats.vtk.assembly import assemble
from wrom.mesh.formats.vtk.files import Walk, entries_of
from wrom.mesh.formats.vtk.ghosts import GHOST_MARKS
from wrom.mesh.formats.vtk.hdf import hdf_times, read_hdf
from wrom.mesh.formats.vtk.piece import Piece
from wrom.mesh.formats.xdmf import grids_of, read_grids, timed_grids
from wrom.mesh.formats.xdmf_items import GridReader


class XdmfSeries:
    """An `XdmfSeries` has its fields in one temporal collection, or in one each."""

    def __init__(self, path: Path) -> None:
        self._root = parse_xml(read_unpacked(path, limits.MESH_BYTES))
        self._items = GridReader(self._root, path.parent)
        instants = by_instant(timed_grids(grids_of(self._root), self._items))
        self.times, self._grids = list(instants), list(instants.values())

    def fields(self) -> list[Field]:
        last = {
            attribute.get("Name", ""): instant
            for instant, grids in enumerate(self._grids)
            for grid in grids
            for attribute in grid.element.findall("Attribute")
        }
        return [each for name, k in last.items() for each in fields_of(self._read(k, name))]

    def frame(self, instant: int, field: Field) -> Frame | None:
        return Frame.of(self._read(instant, field.name), field)

    def _read(self, instant: int, name: str) -> MeshFileContents:
        grids = [
            grid
            for grid in self._grids[instant]
            if any(each.get("Name", "") == name for each in grid.element.findall("Attribute"))
        ]
        if not grids:
            return MeshFileContents(np.empty((0, 3)))
        return read_grids(
            self._root, grids if grids[-1].is_block else grids[-1:], self._items, name
        )


class ListedSeries:
    """A `ListedSeries` is a .pvd or .series file, which lists VTK files by time."""

    def __init__(self, path: Path) -> None:
        instants = by_instant([each for each in entries_of(path) if not isnan(each[0])])
        self._path, self.times = path, list(instants)
        self._latest_first = [list(dict.fromkeys(reversed(each))) for each in instants.values()]
        # A part that most instants list twice is two files of a writer that numbers no parts.
        # Where only some instants list it twice, a restarted run wrote it again.
        counts = defaultdict(list)
        for entries in self._latest_first:
            for part, count in Counter(entry.part for entry in entries).items():
                counts[part].append(count)
        self._files = {part: median_low(each) for part, each in counts.items()}

    def fields(self) -> list[Field]:
        """List the fields of the first and the last instant, as to read all would take long."""
        found = []
        for instant in sorted({0, len(self.times) - 1}):
            walk = Walk()
            for entry in reversed(self._latest_first[instant]):
                walk.follow(self._path, *entry.listed)
            found += _fields_of(walk.pieces)
        return found

    def frame(self, instant: int, field: Field) -> Frame | None:
        pieces, missing = list[Piece](), dict(self._files)
        for entry in self._latest_first[instant]:
            if missing[entry.part]:
                walk = Walk(only=(field.name, *GHOST_MARKS))
                walk.follow(self._path, *entry.listed)
                if any(field.name in _data(piece, field) for piece in walk.pieces):
                    pieces[:0] = walk.pieces  # the values of later pieces replace the others'
                    missing[entry.part] -= 1
        return _frame_of(pieces, field)


class HdfSeries:
    """An `HdfSeries` is a VTKHDF file with steps."""

    def __init__(self, path: Path) -> None:
        self._path, (self.times, self._steps) = path, _last_steps(hdf_times(path))

    def fields(self) -> list[Field]:
        return _fields_of(list(read_hdf(self._path)))

    def frame(self, instant: int, field: Field) -> Frame | None:
        return _frame_of(list(read_hdf(self._path, self._steps[instant])), field)


class ExodusSeries:
    """An `ExodusSeries` is an Exodus file with steps. All its variables are scalars."""

    def __init__(self, path: Path) -> None:
        self._path, (self.times, self._steps) = path, _last_steps(exodus_times(path))

    def fields(self) -> list[Field]:
        return fields_of(read_exodus(self._path))

    def frame(self, instant: int, field: Field) -> Frame | None:
        return Frame.of(read_exodus(self._path, self._steps[instant]), field)


def _last_steps(times: Sequence[float]) -> tuple[list[float], list[int]]:
    """Return the distinct times, and the last step at each."""
    instants = by_instant([(time, step) for step, time in enumerate(times)])
    return list(instants), [steps[-1] for steps in instants.values()]


def _data(piece: Piece, field: Field) -> dict[str, Floats]:
    return piece.cell_data if field.on_cells else piece.point_data


def _fields_of(pieces: Sequence[Piece]) -> list[Field]:
    return fields_of(assemble(pieces, [[]] * len(pieces)))


def _frame_of(pieces: Sequence[Piece], field: Field) -> Frame | None:
    counts = [piece.count(on_points=not field.on_cells) for piece in pieces]
    if (values := stacked(field, [_data(piece, field) for piece in pieces], counts)) is None:
        return None

    def marks(data: dict[str, Floats]) -> dict[str, Floats]:
        return {name: data[name] for name in GHOST_MARKS if name in data}

    def holding(rows: Floats) -> MeshFileContents:
        bare = [
            replace(each, point_data=marks(each.point_data), cell_data=marks(each.cell_data))
            for each in pieces
        ]
        for piece, own in zip(bare, np.split(rows, np.cumsum(counts)[:-1]), strict=True):
            _data(piece, field)[VALUES] = own
        return assemble(bare, [[]] * len(bare))

    arrays: list[np.ndarray] = []
    for piece in pieces:
        arrays += [piece.points, piece.cells.types, piece.cells.sizes, piece.cells.connectivity]
        arrays += [*marks(piece.point_data).values(), *marks(piece.cell_data).values()]
    return Frame(hashed(arrays), values, holding)
