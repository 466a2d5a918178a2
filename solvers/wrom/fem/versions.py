"""This module holds what differs between the supported versions of DOLFINx."""

from typing import Any

import numpy as np

from wrom.base.arrays import Indices


def geometry_dofmap(mesh: Any) -> Indices:
    """Return the geometry's nodes of each cell. DOLFINx 0.11 keeps a list, by kind of cell."""
    geometry = mesh.geometry
    return np.asarray(geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap)
