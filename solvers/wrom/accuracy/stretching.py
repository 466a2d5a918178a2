"""Edges are split across the directions in which the solution bends, so that cells stretch.

The highest derivatives of the enriched solution and of its dual give each cell a metric. An edge
holds a share of its cell's error that grows with its length in that metric. The same model tells
what the halves will hold, so one estimate steers several rounds of splitting, and of swapping.
"""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask
from wrom.mesh.dofmap import DofMap
from wrom.mesh.element import shape_derivatives
from wrom.mesh.mesh import Mesh
from wrom.mesh.subdivision import Subdivision, corner_pairs
from wrom.mesh.swapping import kinds_of_cells, swapped
from wrom.mesh.true_shape import TrueShape

_SHARPNESS = 8.0  # an edge's share of its cell's error goes as its length to this power
_ORDER = 3.0  # the cell's error goes as its volume, times its length to this power
_FLOOR = 1e-5  # of the weakest direction's squared derivative, over the strongest one's
_MARKED = 0.4  # each round halves the edges that hold this share of the error
#: A resolved field would ask for the power 1/6 of the bending. But a layer that is not yet resolved
#: looks rounder than it is, and this power takes a third of the nodes.
_POWER = 0.5
_SWAPS, _WORTH = 2, 0.9  # passes a round, and the share of a pair's error that a swap may leave
_MOST_ROUNDS, _MOST_STEPS = 24, 8


def bending(nodes: DofMap, field: Floats) -> Floats:
    """Return by cell T Tᵀ, for the highest derivatives T of a field (nodes, steps).

    They are taken in the frame in which the cell is equilateral, and summed over some steps.
    """
    d, some = nodes.dimension, field[:, :: -(-field.shape[1] // _MOST_STEPS)]
    local = some[nodes.of_cells]
    slopes = _derivatives(d, nodes.degree) @ (local - local[:, :1])
    slopes = slopes.reshape(len(local), d, d ** (nodes.degree - 1) * some.shape[1])
    return np.asarray(slopes @ slopes.transpose(0, 2, 1))


def directions(*pairs: tuple[Floats, Floats]) -> Floats:
    """Blend the `bending` of pairs of a field and its dual into one matrix of trace 1 by cell."""
    total = np.zeros(pairs[0][0].shape)
    for pair in pairs:
        first, second = (np.sqrt(np.einsum("cii->c", each))[:, None, None] for each in pair)
        total += pair[0] * (second / (first + 1e-300)) + pair[1] * (first / (second + 1e-300))
    traces, d = np.einsum("cii->c", total)[:, None, None], total.shape[1]
    return np.asarray(np.where(traces > 0, total / (traces + 1e-300), np.eye(d) / d))


def stretched(
    mesh: Mesh, errors: Floats, bends: Floats, shape: TrueShape
) -> Iterator[tuple[Subdivision, float]]:
    """Give ever finer meshes, each with the share of the cells' `errors` that it should keep."""
    whole, metrics, kinds = Subdivision.of(mesh), _metric(mesh, bends), kinds_of_cells(mesh)
    own = _shares(whole.points[whole.cells], metrics).sum(axis=1)
    metrics *= ((errors / errors.sum() + 1e-30) / own)[:, None, None] ** (2 / _ORDER)
    shares = _shares(whole.points[whole.cells], metrics)
    for _ in range(_MOST_ROUNDS):
        edges = whole.edges_of_cells.ravel()
        by_edge = np.bincount(edges, shares.ravel(), len(whole.edges)) * whole.splittable
        if not by_edge.any():
            return
        whole = shape.bisect(whole, largest(by_edge, _MARKED), by_edge)
        metrics = metrics[whole.previous]
        for _ in range(_SWAPS * (mesh.dimension == 2)):
            volumes = whole.volumes
            whole, pairs = swapped(whole, kinds, partial(_gain, whole, metrics))
            metrics[pairs] = _mean(metrics[pairs], volumes[pairs])
        shares = _shares(whole.points[whole.cells], metrics)
        yield whole, float(shares.sum())


def largest(shares: Floats, fraction: float) -> Mask:
    """Mark the fewest that hold this fraction of the sum, and any ties (Dörfler, 1996)."""
    ranked = np.sort(shares)[::-1]
    last = ranked[np.searchsorted(np.cumsum(ranked), fraction * ranked.sum())]
    return np.asarray(shares >= last * (1 - 1e-3))


def _shares(corners: Floats, metrics: Floats) -> Floats:
    """Return the error (..., edges) that each edge holds of simplices (..., corners, d)."""
    d, (first, second) = corners.shape[-1], corner_pairs(corners.shape[-2]).T
    vectors = corners[..., second, :] - corners[..., first, :]
    squares = np.vecdot(vectors @ metrics, vectors).clip(min=1e-300)
    longest = squares.max(axis=-1, keepdims=True)
    shares = (squares / longest) ** (_SHARPNESS / 2)
    whole = np.abs(np.linalg.det(vectors[..., :d, :]))[..., None] * longest ** (_ORDER / 2)
    return np.asarray(whole * shares / shares.sum(axis=-1, keepdims=True))


def _mean(metrics: Floats, volumes: Floats) -> Floats:
    weights = volumes / volumes.sum(axis=1, keepdims=True)
    return np.asarray((metrics * weights[:, :, None, None]).sum(axis=1, keepdims=True))


def _gain(
    whole: Subdivision, metrics: Floats, pairs: Indices, old: Indices, new: Indices
) -> Floats:
    mean = _mean(metrics[pairs], whole.volumes[pairs])
    before, after = (_shares(whole.points[each], mean).sum(axis=(1, 2)) for each in (old, new))
    return np.where(after < _WORTH * before, before - after, 0)


def _metric(mesh: Mesh, bends: Floats) -> Floats:
    """Return by cell the matrix M for which an edge v has the squared length vᵀ M v."""
    values, vectors = np.linalg.eigh(bends)
    values = np.maximum(values / (values[:, -1:] + 1e-300), _FLOOR)
    corners = mesh.points[mesh.cells]
    to_equilateral = np.linalg.inv(corners[:, 1:] - corners[:, :1]) @ _equilateral(mesh.dimension)
    frames = to_equilateral @ (vectors * values[:, None] ** _POWER)
    return np.asarray(frames @ frames.transpose(0, 2, 1))


def _equilateral(d: int) -> Floats:
    """Return as rows the edges that leave one corner of an equilateral simplex."""
    return np.asarray(np.linalg.cholesky((np.eye(d) + 1) / 2))


@cache
def _derivatives(d: int, degree: int) -> Floats:
    """Return the matrix that takes a cell's nodal values to their highest derivatives."""
    centre = np.full((1, d + 1), 1 / (d + 1))
    turn: Floats = np.ones((1, 1))
    for _ in range(degree):
        turn = np.asarray(np.kron(turn, np.linalg.inv(_equilateral(d))))
    return np.asarray(turn @ shape_derivatives(centre, degree, degree)[:, 0])
