"""This module joins the parts of a mesh that come with points of their own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask
from wrom.errors import InputError
from wrom.mesh.contents import MeshFileContents, check_nodes
from wrom.mesh.mesh import check_finite

_SAME_POINT = 1e-8  # the distance of equal points, over the range of all coordinates
_SAME_POINT_AT_MOST = 1e-5  # its cap, over the mesh's extent, which far from 0 is much smaller


def joined(parts: Sequence[MeshFileContents]) -> MeshFileContents:
    """Unite the parts. A point that an earlier part has too becomes that one, with new values."""
    if len(parts) == 1:
        return parts[0]
    width = max(each.points.shape[1] for each in parts)
    padded = [np.pad(each.points, ((0, 0), (0, width - each.points.shape[1]))) for each in parts]
    points, places = _united(padded)
    whole = MeshFileContents(points)
    for part, rows in zip(parts, places, strict=True):
        for name, values in part.fields.items():
            if name not in whole.fields:
                whole.fields[name] = np.full((len(points), *values.shape[1:]), np.nan)
            whole.fields[name][rows] = values
        whole.elements += [replace(g, vertices=_taken(rows, g.vertices)) for g in part.elements]
        whole.remarks += part.remarks
    return whole


def welded(
    contents: MeshFileContents, loose: Mask, trusted: Mask
) -> tuple[MeshFileContents, Indices]:
    """Merge the points at each place where a `loose` one lies, and return each point's new row.

    A merged point's values are the mean of the `trusted` points' values there, if there are any.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    distinct, position = np.unique(contents.points, axis=0, return_inverse=True)
    pairs = KDTree(distinct).query_pairs(same_point_distance(distinct), output_type="ndarray")
    near = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(distinct),) * 2)
    place = connected_components(near, directed=False)[1][position.ravel()]
    first = np.unique(place, return_index=True)[1]
    stand_ins = np.where(np.bincount(place, loose)[place] > 0, first[place], np.arange(len(place)))
    kept, rows = np.unique(stand_ins, return_inverse=True)
    if len(kept) == len(rows):
        return contents, rows
    counts, fields = np.bincount(rows[trusted], minlength=len(kept))[:, None], dict[str, Floats]()
    for name, values in contents.fields.items():
        sums = np.zeros((len(kept), values.shape[1]))
        np.add.at(sums, rows[trusted], values[trusted])
        fields[name] = np.where(counts > 0, sums / counts.clip(min=1), values[kept])
    elements = [replace(g, vertices=_taken(rows, g.vertices)) for g in contents.elements]
    return replace(contents, points=contents.points[kept], elements=elements, fields=fields), rows


def add_tags(contents: MeshFileContents, tagged: MeshFileContents, source: str) -> None:
    """Add the tags of a second file, named `source`, on the same vertices, as sets of their own."""
    d = min(contents.points.shape[1], tagged.points.shape[1])
    known = contents.points[:, :d]
    rows = nearest(known, tagged.points[:, :d], same_point_distance(known))
    taken = {(g.kind.dimension, tag.set) for g in contents.elements for tag in g.tags}
    for group in (group for group in tagged.elements if group.tags or group.data):
        vertices = _taken(rows, group.corners)
        if (vertices < 0).any():
            raise InputError("its vertices are not those of the mesh")
        clashing = {tag for tag in group.tags if (group.kind.dimension, tag.set) in taken}
        tags = [replace(t, set=f"{source}:{t.set}") if t in clashing else t for t in group.tags]
        contents.elements.append(replace(group, vertices=vertices, tags=tags))
    contents.remarks += [f"in {source}, {each}" for each in tagged.remarks]
    contents.node_sets += [(tag, rows[nodes]) for tag, nodes in tagged.node_sets]


def _united(parts: Sequence[Floats]) -> tuple[Floats, list[Indices]]:
    """Return all parts' points without those that an earlier part has, and each part's rows."""
    points = np.vstack(parts)
    tolerance, count, places = same_point_distance(points), 0, []
    lows, highs = np.full((2, len(parts), points.shape[1]), np.nan)
    added: list[Indices] = []
    for k, own in enumerate(parts):
        rows = np.full(len(own), -1)
        if len(own):  # only the points within its box are searched, as there may be many parts
            lows[k] = own.min(axis=0).astype(float) - tolerance
            highs[k] = own.max(axis=0).astype(float) + tolerance
            meeting = np.flatnonzero(((lows[:k] <= highs[k]) & (highs[:k] >= lows[k])).all(axis=1))
            near = np.concatenate([rows[:0], *(added[each] for each in meeting)])
            near = near[((points[near] >= lows[k]) & (points[near] <= highs[k])).all(axis=1)]
            rows = np.append(near, -1)[nearest(points[near], own, tolerance)]
        fresh = rows < 0
        added.append(count + np.arange(np.count_nonzero(fresh)))
        rows[fresh], points[added[k]] = added[k], own[fresh]
        count += len(added[k])
        places.append(rows)
    return points[:count], places


def same_point_distance(points: Floats) -> float:
    """Return the distance within which two of these points are the same."""
    check_finite(points)
    if not len(points):
        return 0
    extent = np.ptp(points, axis=0).max()
    return float(min(_SAME_POINT * np.ptp(points), _SAME_POINT_AT_MOST * extent))


def nearest(known: Floats, points: Floats, tolerance: float) -> Indices:
    """Return for each point the row of `known` at which it lies, or -1."""
    from scipy.spatial import KDTree

    distance, rows = KDTree(known).query(points, distance_upper_bound=2 * tolerance + 1e-100)
    return np.where(distance <= tolerance, rows, -1)


def _taken(rows: Indices, vertices: Indices) -> Indices:
    check_nodes(vertices, len(rows))
    return rows[vertices]
