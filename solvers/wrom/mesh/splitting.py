"""This module splits elements into simplices, so that neighbours agree on their shared faces."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask, runs
from wrom.mesh.nonconvex import LEAST_VOLUME, NonconvexSplits, recut
from wrom.mesh.shapes import QUADRILATERAL, Shape


class Splitter:
    """A `Splitter` cuts each element and face into simplices from its lowest vertex, where valid.

    A quadrilateral of a 2D mesh that is not convex is cut from its reflex corner. A solid that the
    rule would fold is cut as `recut` finds, which may add a vertex inside it.
    """

    def __init__(self, points: Floats, cells: Mapping[Shape, Indices]) -> None:
        """Plan the cuts from `cells`, the corners of all the cells that are no simplices."""
        self._plane = points if QUADRILATERAL in cells else None
        solids = {shape: corners for shape, corners in cells.items() if shape.dimension == 3}
        folded = {shape: _folded(shape, corners, points) for shape, corners in solids.items()}
        needed = any(each.any() for each in folded.values())
        self.recut = recut(points, solids, folded) if needed else NonconvexSplits()
        self._near_recut = np.zeros(len(points), dtype=bool)
        self._near_recut[[vertex for each in self.recut.simplices for vertex in each]] = True

    def split(self, shape: Shape, corners: Indices) -> tuple[Indices, Indices]:
        """Return the simplices, and the row of `corners` that each came from."""
        rows = np.arange(len(corners))
        if shape == QUADRILATERAL:
            simplices, parents = _halves(corners, self._plane), np.tile(rows, 2)
        elif shape.dimension == 2:
            # A polygon only tags facets: those of its corners' triples that the cells have.
            triples = np.array(list(combinations(range(shape.corners), 3)))
            simplices, parents = corners[:, triples].reshape(-1, 3), rows.repeat(len(triples))
        else:
            simplices, parents, _ = _cones(shape, corners)
        proper = _are_proper(simplices)
        simplices, parents = simplices[proper], parents[proper]
        others = {
            row: self.recut.simplices[key]
            for row in rows[self._near_recut[corners].all(axis=1)].tolist()
            if (key := frozenset(corners[row].tolist())) in self.recut.simplices
            and self.recut.simplices[key].shape[1] == shape.dimension + 1
        }
        if not others:
            return simplices, parents
        kept = ~np.isin(parents, list(others))
        new_parents = np.repeat(list(others), [len(each) for each in others.values()])
        return np.vstack([simplices[kept], *others.values()]), np.append(parents[kept], new_parents)


def _cones(shape: Shape, corners: Indices) -> tuple[Indices, Indices, Indices]:
    """Join the lowest vertex to each face's triangles; return these, their rows and faces."""
    faces = [corners[:, face] for face in shape.faces]
    bases = [each if each.shape[1] == 3 else _halves(each, None) for each in faces]
    parents = np.concatenate([np.resize(np.arange(len(corners)), len(each)) for each in bases])
    on_face = np.repeat(np.arange(len(bases)), [len(each) for each in bases])
    return np.column_stack([corners.min(axis=1)[parents], np.vstack(bases)]), parents, on_face


def _are_proper(simplices: Indices) -> Mask:
    """Mark simplices with no repeated vertex, unlike flat cones and those on collapsed edges."""
    return np.asarray((np.diff(np.sort(simplices, axis=1), axis=1) > 0).all(axis=1))


def _folded(shape: Shape, corners: Indices, points: Floats) -> Mask:
    """Mark the solids of which a cone from the lowest vertex is flat or turned inside out."""
    marks = []
    for chunk in (corners[run] for run in runs(len(corners))):
        cones, parents, on_face = _cones(shape, chunk)
        proper = _are_proper(cones)
        edges, parents = points[cones[proper, 1:]] - points[cones[proper, :1]], parents[proper]
        volumes = np.vecdot(np.cross(edges[:, 0], edges[:, 1]), edges[:, 2]) / 6
        volumes[on_face[proper] == 0] *= -1
        volumes *= np.sign(np.bincount(parents, volumes, len(chunk)))[parents]
        sizes = np.linalg.norm(np.ptp(points[chunk], axis=1), axis=1)
        wrong = volumes <= LEAST_VOLUME * sizes[parents] ** 3
        marks.append(np.bincount(parents[wrong], minlength=len(chunk)) > 0)
    return np.concatenate(marks)


def _halves(corners: Indices, plane: Floats | None) -> Indices:
    start = corners.argmin(axis=1)
    if plane is not None:
        edges = np.roll(plane[corners], -1, axis=1) - plane[corners]
        before = np.roll(edges, 1, axis=1)
        turns = before[..., 0] * edges[..., 1] - before[..., 1] * edges[..., 0]
        turns *= np.sign(turns.sum(axis=1, keepdims=True))
        start = np.where(turns.min(axis=1) < 1e-9 * turns.max(axis=1), turns.argmin(axis=1), start)
    turned = np.take_along_axis(corners, (start[:, None] + np.arange(4)) % 4, axis=1)
    return np.vstack([turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]])
