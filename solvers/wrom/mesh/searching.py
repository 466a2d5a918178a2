"""These searches find where a function is least, or zero, in many simplices at once."""

from collections.abc import Callable

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.mesh.dofmap import lattice

_DEGREE = 4  # of the lattice on which a simplex is sampled
_MOST_MOVES, _FINEST = 120, 1e-8  # of the search, whose steps are shares of a simplex
_HALVINGS = 52

#: This takes cells, and a point (cells, d) in each, to a function's values there.
type Function = Callable[[Indices, Floats], Floats]


def sampled(function: Function, cells: Indices, corners: Floats) -> tuple[Floats, Floats]:
    """Return a lattice of points in each simplex (simplices, corners, d), and the values there."""
    points = lattice(corners.shape[1], _DEGREE) / _DEGREE @ corners
    values = function(cells.repeat(points.shape[1]), points.reshape(-1, points.shape[2]))
    return points, values.reshape(points.shape[:2])


def least(function: Function, cells: Indices, corners: Floats) -> tuple[Floats, Floats]:
    """Return each simplex's least value and its point, by a pattern search from some samples."""
    rows, count = np.arange(len(cells)), corners.shape[1]
    grid, unit = lattice(count, _DEGREE) / _DEGREE, np.eye(count)
    moves = (unit[:, None] - unit)[unit == 0]
    moves = np.vstack([0 * unit[0], moves, unit - 1 / count, 1 / count - unit])
    tried = np.broadcast_to(grid, (len(cells), *grid.shape))
    steps = np.full(len(cells), 1 / _DEGREE)
    for _ in range(_MOST_MOVES):
        points = corners[:, :1] + tried[:, :, 1:] @ (corners[:, 1:] - corners[:, :1])
        values = function(cells.repeat(tried.shape[1]), points.reshape(-1, corners.shape[2]))
        best = np.nan_to_num(values.reshape(tried.shape[:2]), nan=np.inf).argmin(axis=1)
        steps = np.where(best == 0, steps / 4, steps)
        if steps.max(initial=0) < _FINEST:
            break
        tried = (tried[rows, best, None] + steps[:, None, None] * moves).clip(min=0)
        tried /= tried.sum(axis=2, keepdims=True)
    return values.reshape(points.shape[:2])[rows, best], points[rows, best]


def dips(
    function: Function, cells: Indices, corners: Floats, signs: Floats
) -> tuple[Indices, Floats]:
    """Find the simplices in which the function takes the sign opposite to theirs, and where."""
    values = sampled(function, cells, corners)[1] * signs[:, None]
    found, points = [], []
    for sign in (1, -1):
        near = np.flatnonzero((signs == sign) & (values.min(axis=1) < np.ptp(values, axis=1)))
        lowest, at = least(_times(function, sign), cells[near], corners[near])
        found.append(near[lowest < 0])
        points.append(at[lowest < 0])
    return np.concatenate(found), np.concatenate(points)


def roots(function: Function, cells: Indices, ends: Floats, first_signs: Floats) -> Floats:
    """Return the share of each segment (segments, 2, d) at which the function changes its sign."""
    low, width = np.zeros(len(cells)), 1.0
    for _ in range(_HALVINGS if len(cells) else 0):
        width /= 2
        points = ends[:, 0] + (low + width)[:, None] * (ends[:, 1] - ends[:, 0])
        low += width * (function(cells, points) * first_signs > 0)
    return low + width


def _times(function: Function, factor: float) -> Function:
    return lambda cells, points: factor * function(cells, points)
