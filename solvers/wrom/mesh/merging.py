"""Vertices that lie close together are merged, which removes the slivers between them."""

from dataclasses import replace

import numpy as np

from wrom.base.arrays import Indices
from wrom.mesh.mesh import determinants, outer_facets
from wrom.mesh.subdivision import Subdivision

_LEAST_VOLUME = 0.2  # that a cell keeps, as a share


def merged(whole: Subdivision, into: Indices, kinds: Indices) -> tuple[Subdivision, Indices]:
    """Merge each vertex `into` a neighbour, or itself, unless that would change the problem.

    Vertices on a wall, or between two `kinds` of the source's cells, stay. Return also each
    vertex's new number.
    """
    count, cells = len(whole.points), whole.cells
    kinds, every = kinds[whole.parents], np.arange(count)
    low, high = np.full(count, kinds.max()), np.zeros(count, dtype=np.int64)
    np.minimum.at(low, cells, kinds[:, None])
    np.maximum.at(high, cells, kinds[:, None])
    fixed = np.isin(every, np.vstack([outer_facets(cells), *whole.facet_tags.values()]))
    into, before = np.where(fixed | (low != high), every, into), determinants(whole.points[cells])
    while True:
        moved = np.sort(into[cells], axis=1)
        kept = np.diff(moved, axis=1).all(axis=1)
        spoilt = kept & (determinants(whole.points[into[cells]]) / before < _LEAST_VOLUME)
        if not spoilt.any():
            break
        into[cells[spoilt]] = cells[spoilt]
    stays = into == every
    number = np.cumsum(stays) - 1
    fewer = replace(
        whole,
        points=whole.points[stays],
        cells=number[moved[kept]],
        parents=whole.parents[kept],
        facet_tags={tag: number[facets] for tag, facets in whole.facet_tags.items()},
        fields={name: values[stays] for name, values in whole.fields.items()},
        previous=np.flatnonzero(kept),
    )
    return fewer, number[into]
