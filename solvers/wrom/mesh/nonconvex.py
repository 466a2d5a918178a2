"""This module finds tetrahedra for the hexahedra, prisms and pyramids that are not convex.

A solid is filled with the cones from one apex over the triangles of its faces. That is a valid
split if every cone has a positive volume. For a given apex each face can choose its diagonal alone,
so the search is over apexes: the corners, and points inside. A neighbour across a face whose
diagonal changes is searched in its turn, which keeps the mesh conforming.
"""

from collections import Counter, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import product

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask
from wrom.mesh.shapes import Shape

type Corners = frozenset[int]

LEAST_VOLUME = 1e-13  # a valid tetrahedron's volume, over its cell's diameter cubed
_GOOD_ENOUGH = 0.05  # the share of the best apex's smallest cone that will do
_MOST_FLIPS = 5  # the limit for one face, whose two cells could otherwise flip it for ever
_MOST_FAILURES = 100  # beyond this the file itself is tangled, and no search is worth its time
#: These are a quadrilateral's triangles, for the diagonal from its first corner and the other.
_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])


@dataclass
class NonconvexSplits:
    """A `NonconvexSplits` holds simplices for solids and faces not cut from their lowest vertex.

    Added vertices follow the mesh's points. Each is a mean of some, given by numbers and weights.
    """

    simplices: dict[Corners, Indices] = field(default_factory=dict)
    added: list[tuple[Indices, Floats]] = field(default_factory=list)

    def extended(self, nodal: Floats) -> Floats:
        """Return an array of values by point, with rows for the added vertices."""
        rows = [weights @ nodal[vertices] for vertices, weights in self.added]
        return np.vstack([nodal, rows]) if rows else nodal


class _Solid:
    """A `_Solid` is a cell, with the volumes of any apex's cones over both splits of each face."""

    def __init__(self, shape: Shape, corners: Indices, points: Floats) -> None:
        base, *others = shape.faces
        faces = corners[[(*face, face[-1])[:4] for face in (base[::-1], *others)]]
        turned = (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4
        self.corners, self.faces = corners, [frozenset(face) for face in faces.tolist()]
        self.triangles = np.take_along_axis(faces, turned, axis=1)[:, _HALVES]  # (faces, 2, 2, 3)
        a, b, c = np.moveaxis(points[self.triangles], -2, 0)
        heights = a[..., None, :] - points[corners]
        volumes = np.vecdot(np.cross(b - a, c - a)[..., None, :], heights) / 6
        size = np.linalg.norm(np.ptp(points[corners], axis=0))
        self._from_corners = volumes * np.sign(volumes.sum()) / size**3
        self._collapsed = (self.triangles == np.roll(self.triangles, 1, axis=-1)).any(axis=-1)
        self._holds_corner = (self.triangles[..., None] == corners).any(axis=-2)

    def smallest_cones(self, apexes: Floats) -> Floats:
        """Return volumes (faces, diagonals, apexes), for apexes given as weights of the corners."""
        absent = self._collapsed[..., None] | (self._holds_corner @ (apexes == 1).T)
        return np.asarray(np.where(absent, np.inf, self._from_corners @ apexes.T).min(axis=2))

    def search(self, diagonals: Indices, free: Mask) -> tuple[Floats, Mask] | None:
        """Find an apex, and which of the `free` faces must change their diagonal for it."""
        apexes, faces = _means(len(self.corners)), np.arange(len(diagonals))
        for step in 0.5 ** np.arange(1, 9):
            volumes = self.smallest_cones(apexes)
            kept = volumes[faces, diagonals]
            flipped = np.where(free[:, None], volumes[faces, 1 - diagonals], -np.inf)
            quality = np.maximum(kept, flipped).min(axis=0)
            if quality.max() > LEAST_VOLUME:
                least = max(_GOOD_ENOUGH * quality.max(), LEAST_VOLUME)
                # A flip disturbs a neighbour, and so costs more than a new vertex.
                cost = 2 * (kept < least).sum(axis=0) + (apexes.max(axis=1) < 1)
                smallest = np.where(kept < least, flipped, kept).min(axis=0)
                best = np.lexsort((-smallest, cost, quality < least))[0]
                return apexes[best], kept[:, best] < least
            centre = apexes[np.where(apexes.max(axis=1) < 1, quality, -np.inf).argmax()]
            apexes = centre + step * (_means(len(self.corners)) - centre)
        return None

    def cones(self, diagonals: Indices, apex: int) -> Indices:
        """Return the tetrahedra that join the vertex `apex` to the faces."""
        chosen = np.arange(len(diagonals)), diagonals
        bases = self.triangles[chosen][~self._collapsed[chosen]]
        bases = bases[(bases != apex).all(axis=1)]
        return np.column_stack([np.full(len(bases), apex), bases])


def recut(
    points: Floats, solids: Mapping[Shape, Indices], folded: Mapping[Shape, Mask]
) -> NonconvexSplits:
    """Split the `folded` solids anew if an apex fits, and as many neighbours as must follow."""
    holders, flips, failures = _SolidsByFace(solids), Counter[Corners](), 0
    pending = deque((shape, row) for shape, each in solids.items() for row in each[folded[shape]])
    found: dict[Corners, tuple[Shape, Indices, Indices, Floats]] = {}
    made = NonconvexSplits()
    while pending and (failures < _MOST_FAILURES or _drop_untouched(pending, flips)):
        shape, corners = pending.popleft()
        solid, key = _Solid(shape, corners, points), frozenset(corners.tolist())
        counts = np.array([flips[face] for face in solid.faces])
        if key in found and (found[key][2] == counts % 2).all():
            continue
        # A face that a neighbour has flipped is flipped back only if nothing else helps.
        limits = (1, _MOST_FLIPS) if failures < _MOST_FAILURES else ()
        fit = next(filter(None, (solid.search(counts % 2, counts < n) for n in limits)), None)
        if fit is None:
            failures += 1
            if key in found or (counts % 2).any():
                found[key] = shape, corners, counts % 2, np.full(len(corners), 1 / len(corners))
            continue
        apex, flipped = fit
        found[key] = shape, corners, (counts + flipped) % 2, apex
        for k in np.flatnonzero(flipped):
            flips[face := solid.faces[k]] += 1
            made.simplices[face] = solid.triangles[k, flips[face] % 2]
            pending.extendleft(holders.of(face))
    for key, (shape, corners, diagonals, apex) in found.items():
        vertex = int(corners[apex.argmax()]) if apex.max() == 1 else len(points) + len(made.added)
        if apex.max() < 1:
            made.added.append((corners, apex))
        made.simplices[key] = _Solid(shape, corners, points).cones(diagonals, vertex)
    return made


def _drop_untouched(pending: deque[tuple[Shape, Indices]], flips: Counter[Corners]) -> bool:
    """Drop solids from the front until one has a flipped face, and say whether any is left."""
    while pending:
        shape, corners = pending[0][0], pending[0][1].tolist()
        if any(frozenset(corners[k] for k in face) in flips for face in shape.faces):
            return True
        pending.popleft()
    return False


class _SolidsByFace:
    """`_SolidsByFace` looks up the solids that have a given face."""

    def __init__(self, solids: Mapping[Shape, Indices]) -> None:
        self._solids = solids
        self._orders = {shape: np.argsort(each, axis=None) for shape, each in solids.items()}
        self._sorted = {shape: np.sort(each, axis=None) for shape, each in solids.items()}

    def of(self, face: Corners) -> Iterator[tuple[Shape, Indices]]:
        for shape, corners in self._solids.items():
            start, stop = np.searchsorted(self._sorted[shape], [min(face), min(face) + 1])
            for row in corners[self._orders[shape][start:stop] // shape.corners]:
                if face.issubset(row.tolist()):
                    yield shape, row


@cache
def _means(corners: int) -> Floats:
    """Return the weights of the mean of each set of corners, which include each corner alone."""
    chosen = np.array(list(product((0, 1), repeat=corners))[1:])
    return np.asarray(chosen / chosen.sum(axis=1, keepdims=True))
