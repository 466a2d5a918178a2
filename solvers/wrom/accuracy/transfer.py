"""This module interpolates nodal values from one degree to another, on one mesh."""

import numpy as np
from scipy.sparse import csr_array

from wrom.mesh.dofmap import DofMap, lattice
from wrom.mesh.element import shape_values


def interpolation(source: DofMap, target: DofMap) -> csr_array:
    """Return the matrix (target, source) that takes the source's nodal values to the target's."""
    corners = source.dimension + 1
    local = shape_values(lattice(corners, target.degree) / target.degree, source.degree)
    _, first = np.unique(target.of_cells, return_index=True)
    cell, place = np.divmod(first, target.of_cells.shape[1])
    offsets = local.shape[1] * np.arange(len(target) + 1)
    entries = (local[place].ravel(), source.of_cells[cell].ravel(), offsets)
    return csr_array(entries, (len(target), len(source)))
