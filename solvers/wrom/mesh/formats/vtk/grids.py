"""This module counts and places the points of VTK's structured grids and images."""

from collections.abc import Sequence
from math import prod

import numpy as np

from wrom.base.arrays import Floats
from wrom.mesh.formats.vtk.piece import checked_point_count


def extent_counts(extent: Sequence[int]) -> list[int]:
    """Return the numbers of points along x, y and z, from the first and last index on each."""
    if len(extent) != 6:
        raise ValueError("an extent does not have six numbers")
    ends = zip(extent[::2], extent[1::2], strict=True)
    counts = [max(last - first + 1, 0) for first, last in ends]
    checked_point_count(max(prod(counts), *counts))
    return counts


def grid_points(axes: Sequence[Floats]) -> Floats:
    """Return the points of the grid with these coordinates along x, y and z; x runs fastest."""
    return np.column_stack([each.ravel() for each in np.meshgrid(*axes[::-1], indexing="ij")[::-1]])


def image_points(
    extent: Sequence[int], origin: Floats, spacing: Floats, direction: Floats
) -> Floats:
    """Return the points of an image, whose axes are the columns of the matrix `direction`."""
    by_axis = zip(spacing, extent[::2], extent_counts(extent), strict=True)
    axes = [step * np.arange(first, first + count) for step, first, count in by_axis]
    return np.asarray(origin + grid_points(axes) @ direction.reshape(3, 3).T)
