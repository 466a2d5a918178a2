"""This module joins the pieces of a VTK dataset, without their ghost cells and hidden cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from math import inf

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask
from wrom.errors import InputError
from wrom.mesh.contents import MOST_TAGS, Elements, MeshFileContents, are_tags
from wrom.mesh.formats.vtk import ghosts
from wrom.mesh.formats.vtk.cell_types import elements_of
from wrom.mesh.formats.vtk.piece import Piece
from wrom.mesh.joining import joined, welded
from wrom.mesh.tags import Tag

_BOOKKEEPING = ("gmsh:geometrical", ghosts.GHOST_TYPE, "vtkOriginalCellIds")  # cell data to ignore

type _Groups = list[tuple[Elements, Indices]]  # each with the cells that its elements came from


@dataclass(frozen=True)
class _Part:
    """A `_Part` is a piece of the dataset without its ghost cells and hidden cells."""

    contents: MeshFileContents
    dimension: int
    owned: Mask  # the points whose values count before those of other parts


def assemble(pieces: Sequence[Piece], tags: Sequence[list[Tag]]) -> MeshFileContents:
    """Join pieces at the points that they share. All the cells of each carry its `tags`."""
    ghost_marks, unowned = ghosts.ghost_cells(pieces)
    hidden = [ghosts.hidden_cells(piece) for piece in pieces]
    kept_cells = [~(ghost | each) for ghost, each in zip(ghost_marks, hidden, strict=True)]
    groups = [list(elements_of(p.cells, k)) for p, k in zip(pieces, kept_cells, strict=True)]
    d = max(map(_dimension, groups), default=0)
    parts = [*map(partial(_part, is_line=d == 1), pieces, groups, tags, ghost_marks, kept_cells)]
    ordered, named_patches = list[MeshFileContents](), list[MeshFileContents]()
    for part, names in zip(parts, tags, strict=True):
        # A boundary patch lends its tags and no values. A named one may lie on both sides of a
        # baffle, which it would close if it came before the cells.
        is_patch = part.dimension < d
        if part.contents.elements:
            kept = replace(part.contents, fields={}) if is_patch else part.contents
            (named_patches if is_patch and names else ordered).append(kept)
    if not all(part.owned.all() for part in parts):
        ordered += [_owned_values(part) for part in parts if part.dimension == d > 0]
    ordered += named_patches
    if not ordered and unowned:
        raise InputError("all its cells are marked as ghosts; name the file that lists all pieces")
    contents = joined(ordered or [MeshFileContents(np.empty((0, 3)))])
    if count := sum(int(each.sum()) for each in hidden):
        contents.remarks.append(f"its {count} hidden cell(s) are left out")
    if unowned:
        contents.remarks.append(f"its {unowned} ghost cell(s) that no piece owns are left out")
    return contents


def _dimension(groups: _Groups) -> int:
    return max((group.kind.dimension for group, rows in groups if len(rows)), default=0)


def _part(
    piece: Piece, groups: _Groups, tags: list[Tag], ghost: Mask, kept: Mask, *, is_line: bool
) -> _Part:
    """Make a part of a piece. `is_line` says whether the whole dataset is a mesh of lines."""
    cells, count, d = piece.cells, len(piece.points), _dimension(groups)
    elements = _with_data(piece, groups, tags, kept)
    contents = MeshFileContents(piece.points, elements, piece.point_data, remarks=piece.remarks)
    uses = _uses([group for group, _ in groups if group.kind.dimension == d], count)
    owned = ~ghosts.ghost_points(piece) & ((uses > 0) | (not ghost.any()))
    # Pieces that were appended into one keep their own copies of the points that they share.
    loose = ~owned
    loose[cells.connectivity[ghost.repeat(cells.sizes)]] = True
    # deal.II, MFEM and DG spaces write each cell with points of its own.
    discontinuous = d >= (1 if is_line else 2) and uses.max() == 1
    if discontinuous or loose.any():
        contents, rows = welded(contents, loose | discontinuous, owned)
        if discontinuous and np.bincount(rows, uses).max() > 1:
            contents.remarks.append(
                "each of its cells has points of its own: these are joined, with their mean values"
            )
        owned = np.bincount(rows, owned) > 0
    return _Part(contents, d, owned)


def _with_data(piece: Piece, groups: _Groups, tags: list[Tag], kept: Mask) -> list[Elements]:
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


def _owned_values(part: _Part) -> MeshFileContents:
    """Return a part's own points alone. Joined last, their values replace those of ghosts."""
    fields = part.contents.fields
    values = {k: v[part.owned] for k, v in fields.items() if k not in ghosts.GHOST_MARKS}
    return MeshFileContents(part.contents.points[part.owned], fields=values)


def _uses(groups: list[Elements], count: int) -> Indices:
    """Count for each point the elements that name it."""
    by_group = (np.bincount(group.vertices.ravel(), minlength=count) for group in groups)
    return sum(by_group, np.zeros(count, dtype=np.int64))


def _labels(values: Floats, types: Indices) -> Floats:
    """Return whole numbers as tags, or NaN in each run of one cell type that has too many."""
    labels, ends = values.copy(), np.flatnonzero(np.diff(types, prepend=-1, append=-1))
    labels[np.abs(labels) >= 2**53] = np.nan
    for start, stop in pairwise(ends.tolist()):
        if stop - start > MOST_TAGS and not are_tags(values[start:stop]):
            labels[start:stop] = np.nan
    return labels
