"""This module finds the points and cells of a VTK dataset that are copies, or are hidden."""

from collections.abc import Mapping, Sequence

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask
from wrom.mesh.formats.vtk.piece import Piece
from wrom.mesh.joining import nearest, same_point_distance

GHOST_TYPE, _GHOST_LEVELS = "vtkGhostType", "vtkGhostLevels"
GHOST_MARKS = (GHOST_TYPE, _GHOST_LEVELS)
_DUPLICATE, _HIDDEN_POINT, _REFINED_CELL, _HIDDEN_CELL = 1, 2, 8, 32  # bits of vtkGhostType


def ghost_points(piece: Piece) -> Mask:
    return _ghosts(piece.point_data, len(piece.points))


def hidden_cells(piece: Piece) -> Mask:
    """Mark the cells that are blanked, that finer ones replace, or that have a blanked point."""
    hidden = _marked(piece.cell_data, GHOST_TYPE, _HIDDEN_CELL | _REFINED_CELL, len(piece.cells))
    blanked = _marked(piece.point_data, GHOST_TYPE, _HIDDEN_POINT, len(piece.points))
    return np.asarray(hidden | (_sums(piece, blanked) > 0)) if blanked.any() else hidden


def ghost_cells(pieces: Sequence[Piece]) -> tuple[list[Mask], int]:
    """Mark each piece's ghost cells, which are left out, and count those that no piece owns.

    A cell that several pieces all call a ghost stays if it fills a gap between owned cells.
    """
    marks = [_ghosts(piece.cell_data, len(piece.cells)) for piece in pieces]
    if not any(each.any() for each in marks):
        return marks, 0
    ghost = np.concatenate(marks)
    distance = same_point_distance(_stacked([each.points for each in pieces]))
    centres = _stacked([_centres(piece) for piece in pieces])
    orphans = np.flatnonzero(ghost)[nearest(centres[~ghost], centres[ghost], distance) < 0]
    if not len(orphans):
        return marks, 0
    owned = _stacked([*map(_points_of_owned_cells, pieces, marks)])
    outside = nearest(owned, _stacked([piece.points for piece in pieces]), distance) < 0
    by_piece = np.split(outside, np.cumsum([len(piece.points) for piece in pieces]))
    enclosed = np.concatenate([*map(_sums, pieces, by_piece)]) == 0
    copy_of = nearest(centres[orphans], centres[orphans], distance)
    stays = enclosed[orphans] & (np.bincount(copy_of)[copy_of] > 1)
    ghost[orphans[stays]] = False
    ends = np.cumsum([len(each) for each in marks])
    return np.split(ghost, ends[:-1]), len(np.unique(copy_of[~stays]))


def _marked(data: Mapping[str, Floats], name: str, bits: int, count: int) -> Mask:
    marks = data[name][:, 0] if name in data else np.zeros(count)
    return np.asarray(marks.astype(np.int64) & bits != 0)


def _ghosts(data: Mapping[str, Floats], count: int) -> Mask:
    return _marked(data, GHOST_TYPE, _DUPLICATE, count) | _marked(data, _GHOST_LEVELS, ~0, count)


def _sums(piece: Piece, by_point: Floats | Mask) -> Floats:
    """Sum a value of the points over each cell's nodes."""
    cell_of: Indices = np.arange(len(piece.cells)).repeat(piece.cells.sizes)
    sums = np.bincount(cell_of, by_point[piece.cells.connectivity], len(piece.cells))
    return np.asarray(sums, dtype=float)


def _points_of_owned_cells(piece: Piece, ghost: Mask) -> Floats:
    return piece.points[np.unique(piece.cells.connectivity[~ghost.repeat(piece.cells.sizes)])]


def _centres(piece: Piece) -> Floats:
    sums = np.column_stack([_sums(piece, axis) for axis in piece.points.T])
    return np.asarray(sums / piece.cells.sizes.clip(min=1)[:, None])


def _stacked(points: list[Floats]) -> Floats:
    return np.vstack([np.pad(each, ((0, 0), (0, 3 - each.shape[1]))) for each in points])
