"""This module refuses meshes that fill no 1D, 2D or 3D domain, and says what they are instead."""

import numpy as np

from wrom.base.arrays import Floats
from wrom.errors import InputError

_FLAT = 1e-9  # the largest thickness of a straight or plane mesh, over its extent
_NEARLY_FLAT = 1e-5


def no_cells(advice: str = "") -> InputError:
    """Make the error for a mesh without cells. `advice` is on how its format may lose them."""
    return InputError(
        f"the file holds no cells: no lines, triangles, tetrahedra or the like{advice}"
    )


def check_lies_along_x(ends: Floats, advice: str) -> None:
    """Refuse a mesh of lines unless all their ends (points, 1 to 3) have the same y and z."""
    extent = np.ptp(ends, axis=0)
    if extent[1:].sum() > _FLAT * extent.max():
        raise InputError(
            "the mesh holds lines, and no triangles or tetrahedra. wrom takes that as a 1D mesh "
            f"only if they all lie on one line parallel to the x-axis, and these do not{advice}"
        )


def check_lies_in_plane(corners: Floats, advice: str) -> None:
    """Refuse a mesh of flat cells unless all their corners (points, 2 or 3) have the same z."""
    extent = np.ptp(corners, axis=0)
    if not extent[2:].sum() > _FLAT * extent.max():
        return
    offsets = (corners - corners.mean(axis=0)) / extent.max()
    normal = np.linalg.eigh(offsets.T @ offsets)[1][:, 0]
    if np.ptp(offsets @ normal) < _NEARLY_FLAT:
        way_out = "It is flat, so turn it into the xy-plane"
    else:
        way_out = "A 3D mesh needs tetrahedra or other solid cells"
    raise InputError(
        "the mesh is a surface in space: its cells do not lie in a plane of constant z, and wrom "
        f"takes no surface meshes. {way_out}{advice}"
    )
