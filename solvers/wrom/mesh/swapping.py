"""Two triangles swap their common edge for the other diagonal, to line up with a layer."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask
from wrom.mesh.mesh import Mesh, determinants
from wrom.mesh.subdivision import Subdivision, in_falling_order

_LEAST_AREA = 0.02  # of a new triangle, as a share of the pair's

#: This takes pairs of cells (pairs, 2), and the corners (pairs, 2, 3) that they have and would
#: have, to what each swap gains. Only a positive gain is taken.
type Gain = Callable[[Indices, Indices, Indices], Floats]


def kinds_of_cells(mesh: Mesh) -> Indices:
    """Number the cells, so that those with the same tags and the same fields share a number."""
    every = np.arange(len(mesh.cells))
    columns = [np.isin(every, held)[:, None] for held in mesh.cell_tags.values()]
    columns += [np.nan_to_num(values) for values in mesh.cell_fields.values()]
    if mesh.fields:  # such a field bends at nearly every edge
        return every
    table = np.hstack([np.zeros((len(every), 1)), *columns])
    return np.asarray(np.unique(table, axis=0, return_inverse=True)[1].ravel())


def swapped(whole: Subdivision, kinds: Indices, gain: Gain) -> tuple[Subdivision, Indices]:
    """Make the best swaps that share no cell. Return the mesh, and the pairs of changed cells.

    Tagged edges stay, as do those between two `kinds` of the source's cells.
    """
    by_edge = np.argsort(whole.edges_of_cells.ravel(), kind="stable")
    edges = whole.edges_of_cells.ravel()[by_edge]
    twice = np.flatnonzero(edges[1:] == edges[:-1])
    edges, pairs = edges[twice], np.column_stack([by_edge[twice], by_edge[twice + 1]]) // 3
    free = ~_tagged(whole)[edges] & (np.ptp(kinds[whole.parents[pairs]], axis=1) == 0)
    edges, pairs = edges[free], pairs[free]
    ends, old = whole.edges[edges], whole.cells[pairs]
    tips = old.sum(axis=2) - ends.sum(axis=1, keepdims=True)
    new = np.concatenate([np.repeat(tips[:, None], 2, axis=1), ends[:, :, None]], axis=2)
    areas = determinants(whole.points[new]) / 2
    least = _LEAST_AREA * whole.volumes[pairs].sum(axis=1)
    convex = (areas.prod(axis=1) < 0) & (np.abs(areas).min(axis=1) > least)
    convex &= whole.splittable[edges]
    pairs, old, new = pairs[convex], old[convex], new[convex]
    gains = gain(pairs, old, new)
    order = in_falling_order(np.flatnonzero(gains > 0), gains)
    first = np.full(len(whole.cells), len(order))
    np.minimum.at(first, pairs[order], np.arange(len(order))[:, None])
    chosen = order[(first[pairs[order]] == np.arange(len(order))[:, None]).all(axis=1)]
    cells = whole.cells.copy()
    cells[pairs[chosen]] = np.sort(new[chosen], axis=2)
    return replace(whole, cells=cells), pairs[chosen]


def _tagged(whole: Subdivision) -> Mask:
    marked = np.zeros(len(whole.edges), dtype=bool)
    for facets in whole.facet_tags.values():
        marked[whole.find_edges(facets)] = True
    return marked
