"""Fields are given out with a value on each periodic side, though one unknown holds both."""

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.hosts import made_once
from wrom.base.parallel import own_range
from wrom.mesh.dofmap import DofMap
from wrom.operators.index_map import IndexMap, NodeFetch


class Unfolding:
    """An unfolding takes fields to the `owned` ones of all the mesh's `nodes`, collectively.

    Without periodic sides, those are the index map's own nodes.
    """

    def __init__(self, index_map: IndexMap) -> None:
        self.nodes, self.owned, self._fetch = index_map.dofmap, index_map.owned, None
        if (folded := index_map.dofmap).seams:
            self.nodes = made_once(index_map.comm, lambda: DofMap(folded.cells, folded.degree))
            self.owned = own_range(len(self.nodes), index_map.comm)
            parents = self.nodes.parents[self.owned.start : self.owned.stop]
            wanted, self._places = np.unique(folded.with_parents(parents), return_inverse=True)
            self._fetch = NodeFetch(index_map.comm, index_map.owned, wanted)

    def __call__(self, fields: Floats) -> Floats:
        """Take an array (nodes, steps), or (vectors, nodes, steps)."""
        if not self._fetch:
            return fields
        if fields.ndim == 2:
            return np.asarray(self(fields[None])[0])
        return np.ascontiguousarray(self._fetch(fields)[self._places].transpose(1, 0, 2))
