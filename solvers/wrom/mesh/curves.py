"""A curve is the true shape of a wall or an interface, of which the mesh holds only chords."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from wrom.base.arrays import Floats, Indices, weighted_rows
from wrom.mesh.mesh import Mesh, facet_normals, outer_facets, row_keys
from wrom.mesh.subdivision import corner_pairs

_NEIGHBOURS = 8
_SHARPEST = np.radians(50)  # a wall that turns by more has a true corner
_IN_A_ROW = 3  # turns that make a curve


@dataclass(frozen=True, eq=False)
class Curve:
    """A curve gives the point on it that is `nearest` to any other. A tag holds its facets."""

    tag: str
    facets: Indices  # of the mesh that it was found on
    nearest: Callable[[Floats], Floats]


def curve_of_arcs(mesh: Mesh) -> Curve | None:
    """Return the quadratic surface of the walls and interfaces of a mesh of a higher order."""
    from scipy.spatial import KDTree

    if mesh.arcs is None or not len(mesh.arcs):
        return None
    count, facets = len(mesh.points), mesh.facets[0].vertices[outline(mesh)]
    keys = row_keys(np.sort(KDTree(mesh.points).query(mesh.arcs[:, :2])[1], axis=1), count)
    order = np.argsort(keys)
    edges = row_keys(facets[:, corner_pairs(mesh.dimension)].reshape(-1, 2), count)
    found = order[np.searchsorted(keys, edges, sorter=order).clip(max=len(keys) - 1)]
    bulges = mesh.arcs[:, 2] - mesh.arcs[:, :2].mean(axis=1)
    bulges = np.where((keys[found] == edges)[:, None], bulges[found], 0)
    corners, bulges = mesh.points[facets], bulges.reshape(len(facets), -1, mesh.dimension)
    across = np.abs(np.vecdot(bulges, facet_normals(corners)[:, None]))
    curved = (across > 1e-3 * np.linalg.norm(bulges, axis=2)).any(axis=1)  # not a flat end's rim
    if not curved.any():
        return None
    return Curve(
        "wrom curve", facets[curved], partial(_on_patches, corners[curved], bulges[curved])
    )


def outline(mesh: Mesh) -> Indices:
    """Return the positions in `mesh.facets` of those outside, in a tag, or round a tag's cells."""
    found = [mesh.exterior, *map(mesh.find_facets, mesh.facet_tags.values())]
    found += (mesh.find_facets(outer_facets(mesh.cells[each])) for each in mesh.cell_tags.values())
    return np.unique(np.concatenate(found))


def _on_patches(corners: Floats, bulges: Floats, points: Floats) -> Floats:
    """Return the nearest points on quadratic patches, by Gauss and Newton's method on a few."""
    from scipy.spatial import KDTree

    ranks = range(1, 1 + min(_NEIGHBOURS, len(corners)))
    near = KDTree(corners.mean(axis=1)).query(points, ranks)[1]
    corners, bulges, (a, b) = corners[near], bulges[near], corner_pairs(corners.shape[1]).T
    corners = corners - points[:, None, None]
    weights, unit = np.full(corners.shape[:3], 1 / corners.shape[2]), np.eye(corners.shape[2])
    for _ in range(8):
        places = weighted_rows(weights, corners) + weighted_rows(
            4 * weights[..., a] * weights[..., b], bulges
        )
        slopes = weights[..., None, a] * unit[:, b] + weights[..., None, b] * unit[:, a]
        tangents = corners + 4 * slopes @ bulges
        tangents = tangents[..., 1:, :] - tangents[..., :1, :]
        step = np.linalg.solve(tangents @ tangents.swapaxes(2, 3), -tangents @ places[..., None])
        weights = (weights + np.concatenate([-step.sum(axis=2), step[..., 0]], axis=2)).clip(min=0)
        weights /= weights.sum(axis=2, keepdims=True)
    best = np.vecdot(places, places).argmin(axis=1)
    return np.asarray(points + places[np.arange(len(points)), best])


def coarsest_bend(mesh: Mesh, curves: Sequence[Curve], least: float) -> tuple[Floats, float] | None:
    """Find where a wall without a curve turns most, if it does so gently again and again.

    Return the place and the angle. Turns by less than `least` do not count.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if mesh.dimension == 1:
        return None
    known = mesh.find_facets(np.vstack([mesh.no_facets.vertices, *(k.facets for k in curves)]))
    facets, d = mesh.facets[0].vertices[np.setdiff1d(outline(mesh), known)], mesh.dimension
    ridges = facets[:, list(combinations(range(d), d - 1))].reshape(-1, d - 1)
    keys = row_keys(ridges, len(mesh.points))
    order, counts = np.argsort(keys, kind="stable"), np.unique(keys, return_counts=True)[1]
    first = (np.cumsum(counts) - counts)[counts == 2]
    pairs = np.column_stack([order[first], order[first + 1]]) // d
    if not len(pairs):
        return None
    normals = facet_normals(mesh.points[facets])[pairs]
    angles = np.arccos(np.abs(np.vecdot(normals[:, 0], normals[:, 1])).clip(max=1))
    middles = mesh.points[ridges[order[first]]].mean(axis=1)
    arms = mesh.points[facets[pairs]].mean(axis=2) - middles[:, None]
    is_open = (d == 3) | (np.vecdot(arms[:, 0], arms[:, 1]) < 0)  # and not a sharp tip
    gentle = (angles < _SHARPEST) & is_open
    bent = gentle & (angles > least)
    joined = pairs[gentle & (bent | (d == 3))].T  # in 3D each flat strip has two triangles
    graph = coo_array((np.ones(joined.shape[1]), tuple(joined)), (len(facets),) * 2)
    walls = connected_components(graph, directed=False)[1][pairs[:, 0]]
    # One long crease is many ridges in 3D, so the planes that meet in a wall are counted.
    squares = (normals[bent, :, :, None] * normals[bent, :, None]).reshape(-1, d * d).round(3) + 0.0
    planes = np.unique(np.column_stack([walls[bent].repeat(2), squares]), axis=0)[:, 0]
    bent &= np.bincount(planes.astype(int), minlength=len(facets))[walls] > _IN_A_ROW
    worst = np.argmax(angles * bent)
    return (middles[worst], float(angles[worst])) if bent.any() else None
