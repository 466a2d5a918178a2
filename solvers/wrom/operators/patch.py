"""A patch is a rank's own choice of cells, at whose nodes it can read any distributed field."""

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.operators.index_map import IndexMap, NodeFetch


class Patch:
    """A patch numbers the `nodes` of some cells from 0, in their order. Calls are collective."""

    def __init__(self, index_map: IndexMap, cells: Indices) -> None:
        whole = index_map.dofmap
        self.nodes = np.unique(whole.of_cells[cells])
        is_whole = len(cells) == len(whole.cells) and not whole.seams
        self.dofmap = whole if is_whole else whole.within(cells)
        #: These are the owned nodes among them.
        self.owned = index_map.owned_among(self.nodes)
        self._fetch = NodeFetch(index_map.comm, index_map.owned, self.nodes)
        corners = self.nodes[self.dofmap.of_vertices]
        self._corners = NodeFetch(index_map.comm, index_map.owned, corners)

    def __call__(self, field: Floats) -> Floats:
        """Return at the patch's nodes a field that is given as (owned nodes, steps)."""
        return self._fetch(field[None])[:, 0]

    def summed_at_vertices(self, values: Floats) -> Floats:
        """Sum `values` (vertices, columns) over all ranks whose patches have each vertex."""
        return self._corners(self._corners.returned(values)[None])[:, 0]
