"""Refinement puts new vertices on the curves that are the true shape of walls and interfaces.

Thin cells lie between a chord and its curve. So a new vertex beside the wall moves as far as the
wall does there, and an edge is split as well wherever its cell would otherwise turn over.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask, weighted_rows
from wrom.mesh.curves import Curve, outline
from wrom.mesh.mesh import Mesh, determinants, facet_normals, simplex_measures
from wrom.mesh.subdivision import Subdivision

_LEAST_VOLUME = 0.3  # that a cell keeps, as a share, when its vertices move
_MOST_ROUNDS = 40
_NEIGHBOURS = 8
_FLAT = "wrom flat"  # the tag of the walls and interfaces that lie on no curve


@dataclass(frozen=True)
class TrueShape:
    """A domain's true shape is its curves. It refines any mesh that holds their tags."""

    curves: Sequence[Curve] = ()

    def __bool__(self) -> bool:
        return bool(self.curves)

    def tagging(self, mesh: Mesh) -> Mesh:
        """Give the curves' own mesh the tags by which a refined one knows its walls."""
        if all(each.tag in mesh.facet_tags for each in self.curves):
            return mesh
        tags = {each.tag: each.facets for each in self.curves}
        flat = np.setdiff1d(outline(mesh), mesh.find_facets(np.vstack(list(tags.values()))))
        tags |= {_FLAT: mesh.facets[0].vertices[flat]} if len(flat) else {}
        return replace(mesh, facet_tags={**mesh.facet_tags, **tags})

    def bisect(
        self, whole: Subdivision, marked: Mask, priority: Floats | None = None
    ) -> Subdivision:
        """Do as `Subdivision.bisect` does, but let the new vertices follow the curves."""
        if not self:
            return whole.bisect(marked, priority)
        for _ in range(_MOST_ROUNDS):
            finer = whole.bisect(marked, priority)
            moves = self._moves(finer, self._beside(whole, finer))
            spoilt = np.zeros(len(whole.cells), dtype=bool)
            spoilt[finer.previous[_spoilt(finer, moves)]] = True
            chosen = _longest(whole, spoilt, ~marked & whole.splittable)
            if not chosen.any():
                break
            marked = marked | chosen
        return _moved(finer, moves)

    def snapped(self, whole: Subdivision) -> Subdivision:
        """Move the vertices of the curves' facets onto them, as far as the cells allow."""
        return _moved(whole, self._moves(whole, np.zeros(whole.points.shape))) if self else whole

    def refined(self, whole: Subdivision, share: float) -> Iterator[Subdivision]:
        """Give ever finer meshes, until the widest gap to a curve is this share of what it was."""
        allowed = share * max(gaps.max() for _, gaps in self._widths(whole))
        for _ in range(_MOST_ROUNDS):
            wide = np.vstack([facets[gaps > allowed] for facets, gaps in self._widths(whole)])
            if not (marked := _longest_of_facets(whole, wide) & whole.splittable).any():
                return
            yield (whole := self.bisect(whole, marked))

    def smoothed(self, whole: Subdivision, flatness: float) -> Subdivision:
        """Refine until no facet is further from its curve than `flatness` times its own size."""
        whole = self.snapped(whole)
        for _ in range(_MOST_ROUNDS * bool(self)):
            wide = []
            for facets, gaps in self._widths(whole):
                wide.append(
                    facets[gaps > flatness * whole.lengths[whole.find_edges(facets)].max(1)]
                )
            if not (marked := _longest_of_facets(whole, np.vstack(wide)) & whole.splittable).any():
                break
            whole = self.bisect(whole, whole.keeping_shapes(marked))
        return whole

    def displaced(self, mesh: Mesh, sign: int) -> tuple[Mesh, float]:
        """Move the walls by a share of their mean gaps to the curves. Return it with the mesh."""
        from scipy.spatial import KDTree

        whole, d = Subdivision.of(mesh), mesh.dimension
        corners = np.vstack([whole.points[whole.facet_tags[each.tag]] for each in self.curves])
        gaps = np.vstack([gaps for _, gaps in self._gaps(whole)]) * d / (d + 1)
        centres, count = corners.mean(axis=1), min(2 * _NEIGHBOURS, len(corners))
        apart, near = KDTree(centres).query(whole.points, range(1, count + 1))
        reach = 2 * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)[near]
        weights = (
            simplex_measures(corners)[near] / reach ** (d - 1) * np.exp(-((apart / reach) ** 2))
        )
        total = np.maximum(weights.sum(axis=1, keepdims=True), 1.0)
        moves, share = weighted_rows(weights / total, gaps[near]), float(sign)
        while _spoilt(whole, share * moves, 0.8).any() or _spoilt(whole, -share * moves, 0.8).any():
            share /= 2
        points = (whole.points + share * moves)[np.argsort(np.argsort(mesh.input_vertices))]
        return replace(mesh, points=points), abs(share)

    def _gaps(self, whole: Subdivision) -> Iterator[tuple[Indices, Floats]]:
        """Give each curve's facets, and the vectors from their centres to it."""
        for curve in self.curves:
            facets = whole.facet_tags[curve.tag]
            centres = whole.points[facets].mean(axis=1)
            yield facets, np.nan_to_num(curve.nearest(centres) - centres)

    def _widths(self, whole: Subdivision) -> Iterator[tuple[Indices, Floats]]:
        return ((facets, np.linalg.norm(gaps, axis=1)) for facets, gaps in self._gaps(whole))

    def _beside(self, whole: Subdivision, finer: Subdivision) -> Floats:
        """Return by vertex how far a curve bulges from the chord that is beside the split edge."""
        from scipy.spatial import KDTree

        count, moves = len(whole.points), np.zeros(finer.points.shape)
        middles = whole.points[whole.edges].mean(axis=1)
        edges = KDTree(middles).query(finer.points[count:])[1]
        ends, lengths = whole.points[whole.edges[edges]], whole.lengths[edges]
        for curve in self.curves:
            facets = whole.facet_tags[curve.tag]
            reach = whole.lengths[whole.find_edges(facets)].max()
            apart = KDTree(whole.points[facets.ravel()]).query(finer.points[count:])[0]
            near = np.flatnonzero(apart < reach + lengths)
            if len(near):
                feet = curve.nearest(ends[near].reshape(-1, ends.shape[2])).reshape(
                    ends[near].shape
                )
                heights = np.linalg.norm(feet - ends[near], axis=2).max(axis=1)
                share = (1 - 4 * heights / lengths[near]).clip(min=0)[:, None]
                chords = feet.mean(axis=1)
                moves[count + near] += np.nan_to_num(share * (curve.nearest(chords) - chords))
        return moves

    def _moves(self, whole: Subdivision, beside: Floats) -> Floats:
        """Return moves that put the curves' vertices on them, and keep flat walls flat."""
        own = [np.unique(whole.facet_tags[each.tag]) for each in self.curves]
        count, moves = len(whole.points), beside.copy()
        normals = np.zeros((count, *whole.points.shape[1:] * 2))
        if (flat := whole.facet_tags.get(_FLAT)) is not None:
            unit = facet_normals(whole.points[flat])
            np.add.at(normals, flat, (unit[:, :, None] * unit[:, None])[:, None])
        held = np.flatnonzero(normals.any(axis=(1, 2)))
        values, vectors = np.linalg.eigh(normals[held])
        sliding = vectors * (values < 1e-6)[:, None] @ vectors.swapaxes(1, 2)
        for each in own:
            moves[each] = 0
        for _ in range(1 + 11 * bool(len(own) > 1 or np.isin(np.concatenate(own), held).any())):
            for curve, vertices in zip(self.curves, own, strict=True):
                points = whole.points[vertices]
                moves[vertices] = np.nan_to_num(curve.nearest(points + moves[vertices]) - points)
            moves[held] = weighted_rows(moves[held], sliding)
        return moves


def _spoilt(whole: Subdivision, moves: Floats, least: float = _LEAST_VOLUME) -> Mask:
    """Mark the cells that would lose too much of their volume."""
    before = determinants(whole.points[whole.cells])
    after = determinants((whole.points + moves)[whole.cells])
    return np.asarray(after / before < least)


def _moved(whole: Subdivision, moves: Floats) -> Subdivision:
    while (spoilt := _spoilt(whole, moves)).any():
        moves[whole.cells[spoilt]] = 0
    return replace(whole, points=whole.points + moves)


def _longest(whole: Subdivision, cells: Mask, among: Mask) -> Mask:
    """Mark in each of the cells the longest of those edges, unless it is a short one."""
    own = whole.edges_of_cells[cells]
    lengths, marked = whole.lengths[own] * among[own], np.zeros(len(among), dtype=bool)
    longest = lengths.max(axis=1, keepdims=True)
    marked[
        own[(lengths >= 0.999 * longest) & (lengths > 0.3 * whole.lengths[own].max(1)[:, None])]
    ] = 1
    return marked


def _longest_of_facets(whole: Subdivision, facets: Indices) -> Mask:
    own, marked = whole.find_edges(facets), np.zeros(len(whole.edges), dtype=bool)
    lengths = whole.lengths[own]
    marked[own[lengths >= 0.999 * lengths.max(axis=1, keepdims=True)]] = True
    return marked
