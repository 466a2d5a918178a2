"""A mesh is refined by splitting single edges, which lets its cells stretch in any direction.

Every cell splits its chosen edges in one common order, so the mesh conforms with no closure. Each
new cell lies within an old one, so tags and fields pass on exactly.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.mesh import Mesh, build_mesh, simplex_measures
from wrom.mesh.seams import Seams

#: No cell is split once its volume is below this share of its diameter's d-th power, or once its
#: height is below this share of its coordinates, whose rounding would then distort it.
_FLATTEST, _THINNEST = 2e-11, 1e-11
_DEGENERATE = 1e-12  # no split may leave a cell that is flatter than this


@dataclass(frozen=True, eq=False)
class Subdivision:
    """A subdivision is a mesh on its way to being refined. Vertices keep their input order.

    Nothing here is collective: every rank finds the same mesh.
    """

    source: Mesh
    points: Floats
    cells: Indices
    parents: Indices  # by cell, the cell of `source` that holds it
    facet_tags: dict[str, Indices]
    fields: dict[str, Floats]  # at the vertices
    previous: Indices  # by cell, the cell that held it before the last split
    halved: Indices | None = None  # by vertex that the last split added, the ends of its edge

    @classmethod
    def of(cls, mesh: Mesh) -> "Subdivision":
        order = np.argsort(mesh.input_vertices)
        place = np.argsort(order)
        tags = {tag: place[facets] for tag, facets in mesh.facet_tags.items()}
        fields = {name: values[order] for name, values in mesh.fields.items()}
        cells = np.sort(place[mesh.cells], axis=1)
        every = np.arange(len(cells))
        return cls(mesh, mesh.points[order], cells, every, tags, fields, every)

    @classmethod
    def of_line(cls, knots: Floats) -> "Subdivision":
        """Return the intervals between rising knots, as the cells of a mesh in one dimension."""
        every = np.arange(len(knots))
        return cls.of(Mesh(knots[:, None], np.column_stack([every[:-1], every[1:]]), every))

    @property
    def edges(self) -> Indices:
        """Return the two vertices (edges, 2) of every edge, the lower one first."""
        return self._edges[0]

    @property
    def edges_of_cells(self) -> Indices:
        """Return each cell's edges (cells, edges), in the order of `corner_pairs`."""
        return self._edges[1]

    @cached_property
    def volumes(self) -> Floats:
        return simplex_measures(self.points[self.cells])

    @cached_property
    def lengths(self) -> Floats:
        return np.linalg.norm(np.diff(self.points[self.edges], axis=1)[:, 0], axis=1)

    @cached_property
    def splittable(self) -> Mask:
        """Mark the edges whose cells would stay sound if they were halved.

        A sliver's long edges go on for longer, as they also bound its neighbours.
        """
        d, lengths = self.points.shape[1], self.lengths[self.edges_of_cells]
        diameters = lengths.max(axis=1)
        heights = self.volumes / diameters ** (d - 1)
        reach = np.abs(self.points).max(axis=1)[self.cells].max(axis=1)
        thinnest = np.minimum(lengths.min(axis=1), heights if d == 2 else np.inf)
        room = np.minimum(heights / (_FLATTEST * diameters), thinnest / (_THINNEST * reach))
        is_long = lengths > 0.6 * diameters[:, None]
        unsound = np.zeros(len(self.edges), dtype=bool)
        unsound[self.edges_of_cells[room[:, None] < np.where(is_long, 0.1, 1)]] = True
        if self.source.periodic:
            unsound = np.isin(self.twin_edges, self.twin_edges[unsound])
        return ~unsound

    @property
    def twin_edges(self) -> Indices:
        """Return for each edge the one that stands for it and its twins on periodic sides."""
        if not self.source.periodic:
            return np.arange(len(self.edges))
        return self.find_edges(self._folded_edges)[:, 0]

    def renumbered(self, vertices: Indices) -> Indices:
        """Return the numbers that some vertices of `source` have here."""
        return np.argsort(np.argsort(self.source.input_vertices))[vertices]

    def find_edges(self, simplices: Indices) -> Indices:
        """Return the edges (simplices, edges) of some facets or cells."""
        count = len(self.points)
        return np.searchsorted(_keys(self.edges, count)[:, 0], _keys(simplices, count))

    def located(self, cells: Indices, points: Floats) -> CellPoints:
        """Return points that lie in these cells, one in each, as points of `source`."""
        mesh, parents = self.source, self.parents[cells]
        offsets = points - mesh.points[mesh.cells[parents, 0]]
        barycentric = np.einsum("ckd,cd->ck", self._source_slopes[parents], offsets)
        barycentric[:, 0] += 1
        return CellPoints(parents, mesh.cells[parents], barycentric[:, None])

    @cached_property
    def cell_of_edges(self) -> Indices:
        """Return for each edge one cell that holds it."""
        holder = np.empty(len(self.edges), dtype=np.int64)
        holder[self.edges_of_cells] = np.arange(len(self.cells))[:, None]
        return holder

    def split(self, chosen: Indices, shares: Floats | float = 0.5) -> "tuple[Subdivision, Indices]":
        """Split the `chosen` edges in that order, each at its share from the lower vertex.

        Return also each one's new vertex, or -1 where a split would leave a degenerate cell. Twins
        on periodic sides are split alike, as the first of them that is chosen.
        """
        asked, shares = chosen, np.broadcast_to(shares, len(chosen))
        chosen, shares, groups = self._with_twins(chosen, shares)
        kept = np.ones(len(chosen), dtype=bool)
        while True:
            finer = self._split(chosen[kept], shares[kept])
            diameters = finer.lengths[finer.edges_of_cells].max(axis=1)
            flat = finer.volumes < _DEGENERATE * diameters ** self.points.shape[1]
            refused = kept & np.isin(chosen, self.edges_of_cells[finer.previous[flat]])
            if not refused.any():
                added = np.full(len(self.edges), -1)
                added[chosen[kept]] = len(self.points) + np.arange(np.count_nonzero(kept))
                return finer, added[asked]
            kept &= ~np.isin(groups, groups[refused])

    def bisect(self, marked: Mask, priority: Floats | None = None) -> "Subdivision":
        """Halve the marked edges: first those of the highest priority, by default the longest."""
        chosen = np.flatnonzero(marked & self.splittable)
        order = in_falling_order(chosen, self.lengths if priority is None else priority)
        return self.split(order)[0]

    def longest_edges(self, cells: Mask) -> Mask:
        """Mark the longest edges of the marked cells."""
        own = self.edges_of_cells[cells]
        marked, lengths = np.zeros(len(self.edges), dtype=bool), self.lengths[own]
        marked[own[lengths >= (1 - 1e-6) * lengths.max(axis=1, keepdims=True)]] = True
        return marked

    def keeping_shapes(self, marked: Mask) -> Mask:
        """Add to the marked edges the longest one of each cell that is split, so none flattens."""
        while True:
            more = marked | self.longest_edges(marked[self.edges_of_cells].any(axis=1))
            if (more == marked).all():
                return more
            marked = more

    def refined_at(self, cells: Mask) -> "Subdivision":
        """Halve the marked cells, and keep the shapes of all."""
        return self.bisect(self.keeping_shapes(self.longest_edges(cells)))

    def tagged(self, tag: str, facets: Indices) -> "Subdivision":
        """Add facets to a tag."""
        held = np.vstack([self.facet_tags.get(tag, facets[:0]), facets])
        held = np.unique(np.sort(held, axis=1), axis=0)
        return replace(self, facet_tags=self.facet_tags | {tag: held}) if len(held) else self

    def mesh(self) -> Mesh:
        """Return the mesh, with its cells in the order that reading its file would give them."""
        source, order = self.source, np.lexsort(self.cells.T[::-1])
        parents = self.parents[order]
        tags = {k: np.flatnonzero(np.isin(parents, held)) for k, held in source.cell_tags.items()}
        mesh = build_mesh(self.points, self.cells[order], tags, self.facet_tags, self.fields)
        on_cells = {name: values[parents] for name, values in source.cell_fields.items()}
        return replace(mesh, cell_fields=on_cells, periodic=source.periodic)

    def _with_twins(self, chosen: Indices, shares: Floats) -> tuple[Indices, Floats, Indices]:
        """Return the edges with their twins, each one's share, and a number that twins share."""
        if not self.source.periodic:
            return chosen, shares, np.arange(len(chosen))
        twins, turn = self.twin_edges, np.full(len(self.edges), len(chosen))
        np.minimum.at(turn, twins[chosen], np.arange(len(chosen)))
        every = np.flatnonzero(turn[twins] < len(chosen))
        every = every[np.argsort(turn[twins[every]], kind="stable")]
        first, is_reversed = turn[twins[every]], np.diff(self._folded_edges)[:, 0] < 0
        alike = is_reversed[every] == is_reversed[chosen[first]]
        return every, np.where(alike, shares[first], 1 - shares[first]), first

    @cached_property
    def _folded_edges(self) -> Indices:
        return Seams.of(self.points, self.source.periodic).folded(self.edges)

    def _split(self, chosen: Indices, shares: Floats) -> "Subdivision":
        if not len(chosen):
            return replace(self, previous=np.arange(len(self.cells)), halved=self.edges[:0])
        edges, count = self.edges[chosen], len(self.points)

        def extended(values: Floats) -> Floats:  # this form keeps a wall's coordinate exact
            first, second = values[edges[:, 0]], values[edges[:, 1]]
            return np.vstack([values, first + shares[:, None] * (second - first)])

        cells, previous = _parts(self.cells, edges, count)
        tags = {tag: _parts(facets, edges, count)[0] for tag, facets in self.facet_tags.items()}
        fields = {name: extended(values) for name, values in self.fields.items()}
        points, parents = extended(self.points), self.parents[previous]
        return Subdivision(self.source, points, cells, parents, tags, fields, previous, edges)

    @cached_property
    def _edges(self) -> tuple[Indices, Indices]:
        count = len(self.points)
        keys, of_cells = np.unique(_keys(self.cells, count), return_inverse=True)
        return np.column_stack(np.divmod(keys, count)), of_cells.reshape(len(self.cells), -1)

    @cached_property
    def _source_slopes(self) -> Floats:
        return self.source.hat_gradients(np.arange(len(self.source.cells)))


def corner_pairs(corners: int) -> Indices:
    """Return the two corners (edges, 2) of each edge of a simplex."""
    return np.array(list(combinations(range(corners), 2)), dtype=np.int64).reshape(-1, 2)


def in_falling_order(chosen: Indices, priority: Floats) -> Indices:
    """Sort edges by a positive priority. Near ties keep their order, whatever rounding does."""
    if not len(chosen):
        return chosen
    own = priority[chosen]
    steps = np.round(np.log(np.maximum(own / (own.max() or 1), 1e-300)) * 64)
    return np.asarray(chosen[np.argsort(-steps, kind="stable")])


def _keys(simplices: Indices, count: int) -> Indices:
    ends = simplices[:, corner_pairs(simplices.shape[1])]
    return np.asarray(ends.min(axis=2) * count + ends.max(axis=2))


def _parts(simplices: Indices, edges: Indices, count: int) -> tuple[Indices, Indices]:
    """Split simplices at the `edges`, of which number k gets the vertex `count` + k.

    Return the parts, and the simplex that each comes from.
    """
    bound, pairs = count + len(edges), corner_pairs(simplices.shape[1])
    if not len(pairs):  # the facets of a line
        return simplices, np.arange(len(simplices))
    keys = _keys(edges, bound)[:, 0]
    order = np.argsort(keys)
    keys, parents, done = keys[order], np.arange(len(simplices)), []
    while True:
        own = _keys(simplices, bound)
        found = np.searchsorted(keys, own).clip(max=len(keys) - 1)
        turns = np.where(keys[found] == own, order[found], len(edges))
        first, whole = turns.argmin(axis=1), turns.min(axis=1) == len(edges)
        done.append((simplices[whole], parents[whole]))
        if whole.all():
            parts, origins = map(np.concatenate, zip(*done, strict=True))
            return np.sort(parts, axis=1), origins
        middles, ends = count + turns.min(axis=1)[~whole], pairs[first[~whole]]
        halves = np.array([simplices[~whole]] * 2)
        for half, end in zip(halves, ends.T, strict=True):
            half[np.arange(len(half)), end] = middles
        simplices, parents = np.concatenate(halves), np.tile(parents[~whole], 2)
