"""The further nodes of cells of a higher order say how the edges bend."""

from collections.abc import Iterable

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.mesh.shapes import Shape

_NEAR = 0.2  # a node belongs to an edge if it typically lies within this share of its length
_BENT = 1e-5  # an edge is bent if its middle leaves it by this share of its length
_SAMPLED = 500


def arcs_of(points: Floats, elements: Iterable[tuple[Indices, Shape]]) -> Floats:
    """Return the two ends and the middle (arcs, 3, d) of each bent edge.

    `elements` are nodes (elements, nodes), each with its shape. Formats order the nodes after the
    corners in many ways, so each is known by where it lies in most elements.
    """
    found = [np.empty((0, 3, points.shape[1]))]
    for nodes, shape in elements:
        is_higher = shape.dimension and nodes.shape[1] > shape.corners
        for face in (shape.faces or [range(shape.corners)]) if is_higher else ():
            corners = points[nodes[:, face]]
            edges = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2).swapaxes(0, 1)
            middles = [_middles(points, each, nodes[:, shape.corners :]) for each in edges]
            found += map(_bent, edges, middles)
            if corners.shape[1:] == (4, 3):  # one of its diagonals becomes an edge
                rises = _rises(corners, np.array(middles) - edges.mean(axis=2))
                diagonals = (corners[:, ::2], corners[:, 1::2])
                found += (_bent(each, each.mean(axis=1) + rises) for each in diagonals)
    return np.unique(np.concatenate(found), axis=0)


def _bent(ends: Floats, middles: Floats) -> Floats:
    chords, off = ends[:, 1] - ends[:, 0], middles - ends.mean(axis=1)
    squares = np.vecdot(chords, chords)
    off -= chords * (np.vecdot(off, chords) / (squares + 1e-300))[:, None]
    bent = np.vecdot(off, off) > _BENT**2 * squares
    backward = chords[np.arange(len(chords)), (chords != 0).argmax(axis=1)] < 0
    ends = np.where(backward[:, None, None], ends[:, ::-1], ends)  # so that twins are alike
    return np.asarray(np.concatenate([ends, middles[:, None]], axis=1)[bent])


def _rises(corners: Floats, bulges: Floats) -> Floats:
    """Return how far their edges' `bulges` lift the centres of quadrilaterals from their planes."""
    normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    heights = np.vecdot(bulges.sum(axis=0) / 2, normals) / (np.vecdot(normals, normals) + 1e-300)
    return np.asarray(heights[:, None] * normals)


def _middles(points: Floats, ends: Floats, others: Indices) -> Floats:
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
        return np.asarray(ends.mean(axis=1))
    return at if middle <= third else (9 * (first + second) - ends.sum(axis=1)) / 16
