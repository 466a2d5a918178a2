"""This module describes one piece of a VTK dataset, whichever of VTK's formats it came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import prod

import numpy as np

from wrom.base import limits
from wrom.base.arrays import Floats, Indices
from wrom.errors import InputError
from wrom.mesh.shapes import grid_cells

#: Polygonal data have these lists of cells, in the order of their cell data, with these types.
POLYDATA = {"vertices": 2, "lines": 4, "polygons": 7, "strips": 6}
_GRID_TYPES = (1, 3, 9, 12)  # the cell type of a grid, by dimension
_POINTS_A_CELL = 8  # at most, in a mesh as large as the limit


@dataclass(frozen=True)
class Cells:
    """`Cells` are cells of any of VTK's types, whose nodes follow each other in `connectivity`."""

    types: Indices
    sizes: Indices  # the number of nodes of each
    connectivity: Indices

    def __post_init__(self) -> None:
        if len(self.types) != len(self.sizes):
            raise ValueError(f"it has {len(self.sizes)} cells, and {len(self.types)} cell types")
        total = len(self.connectivity)
        if ((self.sizes < 0) | (self.sizes > total)).any() or self.sizes.sum() != total:
            raise ValueError("its cells' offsets do not fit their connectivity")

    def __len__(self) -> int:
        return len(self.types)

    @classmethod
    def of_grid(cls, counts: Sequence[int]) -> "Cells":
        """Make the cells of a structured grid with these numbers of points along x, y and z."""
        if not prod(counts):
            return cls.of_polydata({})
        shape, corners = grid_cells(counts[::-1])
        types = np.full(len(corners), _GRID_TYPES[shape.dimension])
        return cls(types, np.full(len(corners), shape.corners), corners.ravel())

    @classmethod
    def of_polydata(cls, lists: Mapping[str, tuple[Indices, Indices]]) -> "Cells":
        """Make the cells of polygonal data from the sizes and connectivity of its lists."""
        none = np.empty(0, dtype=np.int64)
        sizes, nodes = zip(*(lists.get(name, (none, none)) for name in POLYDATA), strict=True)
        types = np.repeat(list(POLYDATA.values()), [len(each) for each in sizes])
        return cls(types, np.concatenate(sizes), np.concatenate(nodes))


@dataclass
class Piece:
    """A `Piece` is one part of a VTK dataset, with its own points, cells and data."""

    points: Floats  # (points, 2 or 3)
    cells: Cells
    point_data: dict[str, Floats] = field(default_factory=dict)  # (points, components)
    cell_data: dict[str, Floats] = field(default_factory=dict)  # (cells, components)
    remarks: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.points.ndim != 2 or not 0 < self.points.shape[1] <= 3:
            raise ValueError("its points do not have up to three coordinates each")
        if ((self.cells.connectivity < 0) | (self.cells.connectivity >= len(self.points))).any():
            raise ValueError("a cell names a point that the file does not hold")

    def count(self, *, on_points: bool) -> int:
        return len(self.points if on_points else self.cells)

    def add(self, name: str, values: Floats, components: int, *, on_points: bool) -> None:
        """Add an array of data, or a remark if it does not have one tuple for each place."""
        count = self.count(on_points=on_points)
        if components > 0 and values.size == count * components:
            data = self.point_data if on_points else self.cell_data
            data[name] = values.reshape(count, components)
        else:
            place = "point" if on_points else "cell"
            self.remarks.append(
                f"its array {name!r} is not read: it lacks one tuple for each {place}"
            )


def checked_point_count(count: int) -> int:
    most = _POINTS_A_CELL * limits.MESH_CELLS
    if count < 0:
        raise ValueError("a count is negative")
    if count > most:
        raise InputError(f"the mesh has {count:,} points; the limit is {most:,}")
    return count


def parse_numbers(text: bytes | str, kind: np.dtype) -> np.ndarray:
    """Read a text of numbers. Floats are rounded to the type that the file states."""
    if not text or text.isspace():
        return np.empty(0, kind)
    try:
        values = np.fromstring(text, np.uint64 if kind == np.uint64 else float, sep=" ")
    except ValueError:
        raise ValueError("an array holds text that is no number") from None
    return values.astype(kind) if kind.kind == "f" else values


def as_indices(values: np.ndarray) -> Indices:
    whole = values.astype(np.int64)
    if values.dtype.kind == "f" and (whole != values).any():
        raise ValueError("a number in its cells is not whole")
    return whole
