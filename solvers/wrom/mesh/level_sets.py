"""A mesh is cut along the zeros of some functions, so that its facets follow them.

An edge is split where a function changes its sign, however near that is to another such place. So
a flat sheet of any thinness costs one layer of cells. Curved ones are first refined until each
facet is nearly flat, on the scale of the region that it bounds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask, first_of_each
from wrom.mesh.mesh import simplex_measures
from wrom.mesh.searching import Function, dips, roots
from wrom.mesh.subdivision import Subdivision, in_falling_order

#: A zero that lies within this share of an edge from its end is taken to be there, by dimension.
_SNAP = {1: 1e-7, 2: 1e-6, 3: 2e-5}
_SNAP_ON_FACETS, _SAME = 1e-4, 1e-10
_MOST_ROUNDS, _MOST_PASSES, _MOST_TWINS = 80, 3, 4

#: This takes a mesh on its way to being refined to a function on it.
type Level = Callable[[Subdivision], Function]


@dataclass(frozen=True)
class Cut:
    """A cut mesh has the `interface`: faces of its cells, or of the facets that were cut."""

    whole: Subdivision
    interface: Indices
    follows: bool  # whether the interface is as flat as asked, and no sheet was too thin


def cut_along(
    whole: Subdivision, levels: Sequence[Level], flatness: float, most_cells: int, tag: str
) -> Cut:
    """Cut the cells, or only the facets of a `tag`, where any of the `levels` is zero.

    The zeros may stray from a facet by `flatness` times the thickness of the regions beside it.
    """
    levels = [_without_noise(whole, each) for each in levels]
    for round_number in range(_MOST_ROUNDS):
        trial = _Trial(whole, levels, tag)
        rough, means = trial.rough_cells(flatness)
        if not rough.any() or len(whole.cells) > most_cells or round_number + 1 == _MOST_ROUNDS:
            break
        whole = whole.refined_at(rough)
    if means.any():  # chords all lie to one side of a curve; this gives the regions their sizes
        trial = _Trial(whole, [*map(_raised, levels, means)], tag)
    return Cut(trial.whole, trial.interface(), not (rough.any() or trial.loses_a_sheet))


class _Trial:
    """A trial cuts a mesh as it is, and knows which vertices lie on each level."""

    def __init__(self, whole: Subdivision, levels: Sequence[Level], tag: str) -> None:
        self.whole, self._levels, self._tag = whole, levels, tag
        self._ancestors = np.arange(len(whole.cells))
        self._rough = np.zeros(len(whole.cells), dtype=bool)
        self._on: list[Mask] = []
        self._given, self.loses_a_sheet = len(whole.points), False
        for level in levels:
            self._cut(level)

    def interface(self) -> Indices:
        faces = self._faces()[0]
        return faces[np.any([on[faces].all(axis=1) for on in self._on], axis=0)]

    def rough_cells(self, flatness: float) -> tuple[Mask, Floats]:
        """Mark the uncut cells that are too coarse. Return also each level's mean on its facets."""
        whole, rough, means = self.whole, self._rough.copy(), np.zeros(len(self._levels))
        (simplices, cells), (faces, sides) = self._simplices(), self._faces()
        if faces.shape[1] == 1:
            return rough, means
        corners, functions = whole.points[simplices], [each(whole) for each in self._levels]
        signs = np.column_stack([each(cells, corners.mean(axis=1)) > 0 for each in functions])
        regions = np.unique(signs, axis=0, return_inverse=True)[1].ravel()
        on_levels = [np.flatnonzero(on[faces].all(axis=1)) for on in self._on]
        every, count = np.concatenate(on_levels), regions.max() + 1
        areas = simplex_measures(whole.points[faces[every]]).repeat(2)
        surfaces = np.bincount(regions[sides[every]].ravel(), areas, count)
        thickness = np.bincount(regions, simplex_measures(corners)) / (surfaces + 1e-300)
        for k, (function, own) in enumerate(zip(functions, on_levels, strict=True)):
            if len(own):
                places, beside = whole.points[faces[own]], sides[own, 0]
                values, gaps = _gaps(function, cells[beside], places, corners[beside].mean(axis=1))
                too_far = gaps > flatness * thickness[regions[sides[own]]].min(axis=1)
                rough[self._ancestors[cells[sides[own[too_far]]]]] = True
                mean = np.average(values, weights=simplex_measures(places))
                curved = gaps.max() > 1e-3 * flatness * thickness.min()
                means[k] = curved * mean * faces.shape[1] / (faces.shape[1] + 1)
        return rough, means

    def _cut(self, level: Level) -> None:
        """Split the edges at the level's zeros, after parting any two that lie on one edge."""
        for _ in range(_MOST_PASSES):
            whole, edges, signs = self.whole, self._edges(), self._signs(level)[0]
            edges = edges[signs[whole.edges[edges]].sum(axis=1) != 0]
            ends, own = whole.points[whole.edges[edges]], signs[whole.edges[edges]].sum(axis=1)
            found, at = dips(level(whole), whole.cell_of_edges[edges], ends, np.sign(own))
            shares = np.linalg.norm(at - ends[found, 0], axis=1) / whole.lengths[edges[found]]
            inside = np.minimum(shares, 1 - shares) > 2 * self._snap
            if not inside.any():
                break
            self._split(edges[found[inside]], shares[inside])
        signs, edges, shares, snapped = self._signs(level)
        if len(snapped) and not len(edges):
            taken = (snapped >= self._given) | np.any([on[snapped] for on in self._on], axis=0)
            self.loses_a_sheet |= bool(taken.all())
        simplices, cells = self._simplices()
        clear = np.abs(signs[simplices].sum(axis=1)) == simplices.shape[1]
        simplices, cells = simplices[clear], cells[clear]
        islands = dips(
            level(self.whole), cells, self.whole.points[simplices], signs[simplices[:, 0]]
        )
        self._rough[self._ancestors[cells[islands[0]]]] = True
        self._on.append(signs == 0)
        for _ in range(_MOST_TWINS):  # twins on periodic sides may have different zeros
            first = first_of_each(self.whole.twin_edges[edges])
            added = self._split(edges[first], shares[first])
            self._on[-1][added] = True
            if len(first) == len(edges):
                break
            signs, edges, shares, _ = self._signs(level)
            self._on[-1] |= signs == 0

    def _signs(self, level: Level) -> tuple[Floats, Indices, Floats, Indices]:
        """Return the signs at the vertices, and the edges between two signs with their zeros.

        Last come the vertices that take the place of a zero which is near them, but distinct.
        """
        whole, edges, function = self.whole, self._edges(), level(self.whole)
        holders = np.empty(len(whole.points), dtype=np.int64)
        holders[whole.cells] = np.arange(len(whole.cells))[:, None]
        signs = np.sign(np.nan_to_num(function(holders, whole.points)))
        edges = edges[signs[whole.edges[edges]].prod(axis=1) < 0]
        ends = whole.edges[edges]
        shares = roots(function, whole.cell_of_edges[edges], whole.points[ends], signs[ends[:, 0]])
        apart = np.column_stack([shares, 1 - shares])
        signs[ends[apart < self._snap]] = 0
        crossed = signs[ends].prod(axis=1) < 0
        return signs, edges[crossed], shares[crossed], ends[(apart > _SAME) & (apart < self._snap)]

    def _split(self, edges: Indices, shares: Floats) -> Indices:
        order = in_falling_order(np.arange(len(edges)), self.whole.lengths[edges])
        self.whole, added = self.whole.split(edges[order], shares[order])
        self._ancestors = self._ancestors[self.whole.previous]
        for k, on in enumerate(self._on):
            self._on[k] = np.append(on, on[self.whole.halved].all(axis=1))
        return np.asarray(added[added >= 0])

    @property
    def _snap(self) -> float:
        return _SNAP_ON_FACETS if self._tag else _SNAP[self.whole.points.shape[1]]

    def _simplices(self) -> tuple[Indices, Indices]:
        """Return the cells or facets that are cut, and a cell that touches each."""
        whole = self.whole
        if not self._tag:
            return whole.cells, np.arange(len(whole.cells))
        facets = np.sort(whole.facet_tags[self._tag], axis=1)
        return facets, whole.cell_of_edges[whole.find_edges(facets)[:, 0]]

    def _edges(self) -> Indices:
        return np.unique(self.whole.find_edges(self._simplices()[0]))

    def _faces(self) -> tuple[Indices, Indices]:
        """Return the faces on any level that two of the simplices share, and those two."""
        simplices = self._simplices()[0]
        corners = np.array(list(combinations(range(simplices.shape[1]), simplices.shape[1] - 1)))
        faces = simplices[:, corners].reshape(-1, corners.shape[1])
        order = np.flatnonzero(np.any(self._on, axis=0)[faces].all(axis=1))
        order = order[np.lexsort(faces[order].T)]
        twice = np.flatnonzero((faces[order[1:]] == faces[order[:-1]]).all(axis=1))
        return faces[order[twice]], np.column_stack([order[twice], order[twice + 1]]) // len(
            corners
        )


def _gaps(
    function: Function, cells: Indices, faces: Floats, inside: Floats
) -> tuple[Floats, Floats]:
    """Return the values at the faces' centres, and how far from those the function is zero."""
    centres = faces.mean(axis=1)
    along = np.linalg.qr((faces[:, 1:] - faces[:, :1]).transpose(0, 2, 1))[0]
    inward = (inside - centres)[:, :, None]
    step = 1e-2 * (inward - along @ (along.transpose(0, 2, 1) @ inward))[:, :, 0]
    values = np.nan_to_num(function(cells, centres))
    change = np.abs(np.nan_to_num(function(cells, centres + step)) - values)
    gaps = np.abs(values) * np.linalg.norm(step, axis=1) / (change + 1e-300)
    return values, np.minimum(gaps, np.linalg.norm(faces[:, 0] - centres, axis=1))


def _without_noise(whole: Subdivision, level: Level) -> Level:
    """Take values for zero that differ from it by no more than the coordinates' rounding does."""
    centres = whole.points[whole.cells].mean(axis=1)
    values = np.nan_to_num(level(whole)(np.arange(len(centres)), centres), posinf=0, neginf=0)
    reach = np.abs(whole.points).max() / np.ptp(whole.points, axis=0).max()
    noise = 2e-15 * (1 + reach) * np.ptp(values)

    def on(finer: Subdivision) -> Function:
        function = level(finer)
        return lambda cells, points: np.where(abs(v := function(cells, points)) <= noise, 0, v)

    return on


def _raised(level: Level, by: float) -> Level:
    def on(whole: Subdivision) -> Function:
        function = level(whole)
        return lambda cells, points: function(cells, points) + by

    return on
