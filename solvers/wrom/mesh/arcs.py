"""The further nodes of cells of a higher order say how the edges bend."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from wrom.base.arrays import Floats, Indices

_NEAR = 0.2  # a node belongs to an edge if it typically lies within this share of its length
_BENT = 1e-5  # an edge is bent if its middle leaves it by this share of its length
_SAMPLED = 500


def arcs_of(points: Floats, elements: Iterable[tuple[Indices, int]]) -> Floats:
    """Return the two ends and the middle (arcs, 3, d) of each bent edge.

    `elements` are nodes (elements, nodes), each with its number of corners. Formats order the other
    nodes in many ways, so each is known by where it lies in most elements.
    """
    found = [np.empty((0, 3, points.shape[1]))]
    for nodes, corners in elements:
        for pair in combinations(range(corners), 2) if nodes.shape[1] > corners else ():
            ends = points[nodes[:, pair]]
            if (middles := _middles(points, ends, nodes[:, corners:])) is not None:
                chords, off = ends[:, 1] - ends[:, 0], middles - ends.mean(axis=1)
                squares = np.vecdot(chords, chords)
                off -= chords * (np.vecdot(off, chords) / (squares + 1e-300))[:, None]
                bent = np.vecdot(off, off) > _BENT**2 * squares
                found.append(np.concatenate([ends, middles[:, None]], axis=1)[bent])
    return np.unique(np.concatenate(found), axis=0)


def _middles(points: Floats, ends: Floats, others: Indices) -> Floats | None:
    """Return the middles of some edges: a node there, or else from the two at their thirds."""
    some = slice(None, None, 1 + len(ends) // _SAMPLED)
    chords = ends[some, 1] - ends[some, 0]

    def nearest(share: float) -> tuple[float, Floats]:
        apart = points[others[some]] - (ends[some, 0] + share * chords)[:, None]
        typical = np.median(
            np.linalg.norm(apart, axis=2).T / np.linalg.norm(chords, axis=1), axis=1
        )
        return float(typical.min()), points[others[:, typical.argmin()]]

    with np.errstate(all="ignore"):
        (middle, at), (third, first), (_, second) = map(nearest, (1 / 2, 1 / 3, 2 / 3))
    if not min(middle, third) < _NEAR:
        return None
    return at if middle <= third else (9 * (first + second) - ends.sum(axis=1)) / 16
