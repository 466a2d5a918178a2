"""Puts the pieces of a VTK dataset together, without their ghost cells and hidden cells."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask
from wrom.mesh.box import check_cell_count
from wrom.mesh.contents import MOST_TAGS, Contents, Elements, are_tags
from wrom.mesh.formats.vtk.cell_types import elements_of
from wrom.mesh.formats.vtk.piece import Piece
from wrom.mesh.joining import joined, welded
from wrom.mesh.tags import Tag

_GHOST_TYPE, _GHOST_LEVELS = "vtkGhostType", "vtkGhostLevels"
_DUPLICATE, _HIDDEN_POINT, _REFINED_CELL, _HIDDEN_CELL = 1, 2, 8, 32  # bits of vtkGhostType
_BOOKKEEPING = ("gmsh:geometrical", _GHOST_TYPE, "vtkOriginalCellIds")  # these are on cells


@dataclass(frozen=True)
class _Part:
    contents: Contents
    dimension: int
    owned: Mask  # the points whose values count before those of other parts
    ghost_cells: int
    hidden_cells: int


class Assembly:
    """Collects pieces, and joins them at the points that they share."""

    def __init__(self) -> None:
        self._parts: list[_Part] = []
        self._cells = 0

    def add(self, piece: Piece, tags: list[Tag]) -> None:
        """Add a piece, all of whose cells carry the `tags`."""
        self._cells += len(piece.cells.types)
        check_cell_count(self._cells)
        self._parts.append(_part(piece, tags))

    def contents(self) -> Contents:
        parts = self._parts
        d = max((part.dimension for part in parts), default=0)
        solid = [part for part in parts if part.dimension == d and part.contents.elements]
        # A boundary patch lends its tags, and leaves the values at its points as they are.
        patches = [replace(part.contents, fields={}) for part in parts if 0 < part.dimension < d]
        owners = [] if all(part.owned.all() for part in solid) else [*map(_owned_values, solid)]
        ordered = [*(part.contents for part in solid), *owners, *patches]
        contents = joined(ordered or [Contents(np.empty((0, 3)))])
        if hidden := sum(part.hidden_cells for part in parts):
            contents.remarks.append(f"its {hidden} hidden cells are left out")
        if len(parts) == 1 and parts[0].ghost_cells:
            contents.remarks.append(f"its {parts[0].ghost_cells} ghost cells are left out")
        return contents


def _part(piece: Piece, tags: list[Tag]) -> _Part:
    cells, count = piece.cells, len(piece.points)
    if ((cells.connectivity < 0) | (cells.connectivity >= count)).any():
        raise ValueError("a cell names a point that the file does not hold")
    ghost, hidden = _ghosts(piece.cell_data, len(cells.types)), _hidden_cells(piece)
    groups = list(elements_of(cells, ~(ghost | hidden)))
    d = max((group.kind.dimension for group, rows in groups if len(rows)), default=0)
    elements = _with_data(piece, groups, tags, ~(ghost | hidden))
    contents = Contents(piece.points, elements, piece.point_data, remarks=piece.remarks)
    uses = _uses([group for group, _ in groups if group.kind.dimension == d], count)
    owned = ~_ghosts(piece.point_data, count) & ((uses > 0) | (not ghost.any()))
    # Pieces that were appended into one keep their own copies of the points that they share.
    loose = ~owned
    loose[cells.connectivity[ghost.repeat(cells.sizes)]] = True
    discontinuous = d > 1 and uses.max() == 1  # as deal.II, MFEM and DG spaces write their cells
    if discontinuous or loose.any():
        contents, rows = welded(contents, loose | discontinuous, owned)
        if discontinuous and np.bincount(rows, uses).max() > 1:
            contents.remarks.append(
                "each of its cells has points of its own: these are joined, with their mean values"
            )
        owned = np.bincount(rows, owned) > 0
    return _Part(contents, d, owned, int(ghost.sum()), int(hidden.sum()))


def _with_data(
    piece: Piece, groups: list[tuple[Elements, Indices]], tags: list[Tag], kept: Mask
) -> list[Elements]:
    """Give the groups their cell data, and add a group for each whole number among those."""
    data = {name: values for name, values in piece.cell_data.items() if name not in _BOOKKEEPING}
    elements = [
        replace(group, tags=tags, data={name: values[rows] for name, values in data.items()})
        for group, rows in groups
    ]
    for name, values in data.items():
        if values.shape[1] == 1 and not (values[kept] % 1).any():
            labels = _labels(values[:, 0], piece.cells.types)
            for group, rows in groups:
                elements += group.tagged_by(name, labels[rows], most=inf)
    return elements


def _owned_values(part: _Part) -> Contents:
    """Return a part's own points alone. Joined last, their values replace those of ghosts."""
    fields = part.contents.fields
    values = {k: v[part.owned] for k, v in fields.items() if k not in (_GHOST_TYPE, _GHOST_LEVELS)}
    return Contents(part.contents.points[part.owned], fields=values)


def _uses(groups: list[Elements], count: int) -> Indices:
    """Count for each point the elements that name it."""
    return sum(
        (np.bincount(group.vertices.ravel(), minlength=count) for group in groups),
        np.zeros(count, dtype=np.int64),
    )


def _marked(data: Mapping[str, Floats], name: str, bits: int, count: int) -> Mask:
    marks = data[name][:, 0] if name in data else np.zeros(count)
    return np.asarray(marks.astype(np.int64) & bits != 0)


def _ghosts(data: Mapping[str, Floats], count: int) -> Mask:
    """Mark the points or cells that are copies of another piece's."""
    return _marked(data, _GHOST_TYPE, _DUPLICATE, count) | _marked(data, _GHOST_LEVELS, ~0, count)


def _hidden_cells(piece: Piece) -> Mask:
    """Mark the cells that are blanked, that finer ones replace, or that have a blanked point."""
    cells, count = piece.cells, len(piece.cells.types)
    hidden = _marked(piece.cell_data, _GHOST_TYPE, _HIDDEN_CELL | _REFINED_CELL, count)
    blanked = _marked(piece.point_data, _GHOST_TYPE, _HIDDEN_POINT, len(piece.points))
    if blanked.any():
        hidden[np.arange(count).repeat(cells.sizes)[blanked[cells.connectivity]]] = True
    return hidden


def _labels(values: Floats, types: Indices) -> Floats:
    """Return whole numbers as tags, or NaN in each run of one cell type that has too many."""
    labels, ends = values.copy(), np.flatnonzero(np.diff(types, prepend=-1, append=-1))
    labels[np.abs(labels) >= 2**53] = np.nan
    for start, stop in pairwise(ends.tolist()):
        if stop - start > MOST_TAGS and not are_tags(values[start:stop]):
            labels[start:stop] = np.nan
    return labels
