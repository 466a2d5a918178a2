"""This module refuses meshes that fill no 2D or 3D domain, and says what they are instead."""

import numpy as np

from wrom.base.arrays import Floats
from wrom.errors import InputError

_FLAT = 1e-9  # the largest thickness of a plane mesh, over its extent
_NEARLY_FLAT = 1e-5


def too_few_dimensions(has_lines: bool, advice: str = "") -> InputError:
    """Make the error for a mesh without cells. `advice` is on how its format may lose them."""
    if has_lines:
        return InputError(
            "the mesh is one-dimensional: it holds lines, and no triangles or tetrahedra. "
            f"wrom takes no 1D meshes, only 2D and 3D ones{advice}"
        )
    return InputError(f"the file holds no cells: no triangles, tetrahedra or the like{advice}")


def check_lies_in_plane(corners: Floats, advice: str = "") -> None:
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
