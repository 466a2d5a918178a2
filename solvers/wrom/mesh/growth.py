"""This module grows a mesh evenly to about a given number of cells, for studies of scaling."""

from collections.abc import Sequence
from math import factorial, prod

import numpy as np

from wrom.mesh.mesh import Mesh
from wrom.mesh.subdivision import Subdivision, in_falling_order
from wrom.mesh.true_shape import TrueShape

_NEAR = 0.02  # a count this close to the wanted one will do
_MOST_TRIES = 8


def box_counts(counts: Sequence[int], cells: int) -> list[int]:
    """Multiply a box's divisions by the largest whole number that stays within so many cells.

    Any other factor would lose grid lines, which the job's regions may follow.
    """
    growth = (1 + _NEAR) * cells / (factorial(len(counts)) * prod(counts))
    return [max(1, int(growth ** (1 / len(counts)))) * count for count in counts]


def refined_to(mesh: Mesh, cells: int, shape: TrueShape) -> Mesh:
    """Halve all edges as often as that stays within `cells`, and then the longest ones."""
    whole, parts = Subdivision.of(mesh), 2**mesh.dimension
    while len(whole.cells) < (1 - _NEAR) * cells:
        if parts * len(whole.cells) > (1 + _NEAR) * cells:
            return _partly_halved(whole, cells, shape).mesh()
        finer = shape.bisect(whole, np.ones(len(whole.edges), dtype=bool))
        if len(finer.cells) == len(whole.cells):  # no edge can be split any more
            break
        whole = finer
    return mesh if len(whole.cells) == len(mesh.cells) else whole.mesh()


def _partly_halved(whole: Subdivision, cells: int, shape: TrueShape) -> Subdivision:
    """Find by regula falsi how many edges to halve. Taking the longest flattens no cell."""
    order = in_falling_order(np.arange(len(whole.edges)), whole.lengths)
    edges, counts = (
        [0, len(order)],
        [len(whole.cells), len(whole.cells) * 2 ** whole.points.shape[1]],
    )
    for _ in range(_MOST_TRIES):
        taken = round(float(np.interp(cells, counts, edges)))
        marked = np.zeros(len(order), dtype=bool)
        marked[order[:taken]] = True
        finer = shape.bisect(whole, marked)
        if abs(len(finer.cells) - cells) <= _NEAR * cells:
            break
        side = int(len(finer.cells) > cells)
        edges[side], counts[side] = taken, len(finer.cells)
    return finer
