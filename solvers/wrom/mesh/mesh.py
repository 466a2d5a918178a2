"""This module defines a mesh of intervals, triangles or tetrahedra, with its tags and fields."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from itertools import combinations
from math import factorial

import numpy as np

from wrom.base.arrays import Floats, Indices, bisection_order, runs
from wrom.errors import InputError
from wrom.mesh.seams import Seams


@dataclass(frozen=True)
class Facets:
    """`Facets` are vertices, edges or triangles, by dimension, each with a cell that holds it."""

    vertices: Indices  # (facets, d)
    cells: Indices  # a cell that holds each

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: Indices | np.ndarray) -> "Facets":
        return Facets(self.vertices[chosen], self.cells[chosen])

    @classmethod
    def joined(cls, parts: "Sequence[Facets]") -> "Facets":
        vertices = np.concatenate([each.vertices for each in parts])
        return cls(vertices, np.concatenate([each.cells for each in parts]))


@dataclass(frozen=True, eq=False)
class Mesh:
    """A `Mesh` is a simplex mesh, in which any run of vertices is compact; see `build_mesh`.

    A tag is a number or a physical name, kept as a string. Tags may overlap.
    """

    points: Floats  # (vertices, d)
    cells: Indices  # (cells, d + 1)
    input_vertices: Indices  # each vertex's position in the input mesh
    cell_tags: Mapping[str, Indices] = field(default_factory=dict)  # tag -> cell numbers
    facet_tags: Mapping[str, Indices] = field(default_factory=dict)  # tag -> (facets, d)
    fields: Mapping[str, Floats] = field(default_factory=dict)  # name -> (vertices, components)
    cell_fields: Mapping[str, Floats] = field(default_factory=dict)  # name -> (cells, components)
    extra_tags: frozenset[str] = frozenset()  # second names, and those made from data on cells
    remarks: tuple[str, ...] = ()  # on its file: what was changed, left out or is doubtful
    double_precision: bool = False  # whether its source is known to hold the points as doubles
    arcs: Floats | None = None  # the ends and middle (arcs, 3, d) of edges that its source bends
    periodic: tuple[int, ...] = ()  # the axes along which its two sides are one

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def volumes(self) -> Floats:
        return self._by_cell(simplex_measures)

    @cached_property
    def diameters(self) -> Floats:
        """Return the length of each cell's longest edge."""
        a, b = np.array(list(combinations(range(self.dimension + 1), 2))).T
        return self._by_cell(lambda x: np.linalg.norm(x[:, a] - x[:, b], axis=-1).max(axis=1))

    def hat_gradients(self, cells: Indices) -> Floats:
        """Return the gradients (cells, d + 1, d) of the barycentric coordinates."""
        corners = self.points[self.cells[cells]]
        rest = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        return np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)

    @cached_property
    def facets(self) -> tuple[Facets, Indices]:
        """Return every facet once, and the number of cells that share it."""
        by_run = (np.arange(run.start, run.stop) for run in runs(len(self.cells)))
        keys = np.concatenate([self._keys(self._sides(each).vertices) for each in by_run])
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        cells, side = np.divmod(order[starts], self.dimension + 1)
        counts = np.diff(starts, append=len(keys))
        del keys, order, starts
        corners = np.sort(self.cells, axis=1)
        vertices = np.column_stack([corners[cells, each[side]] for each in self._side_corners.T])
        return Facets(vertices, cells), counts

    @property
    def no_facets(self) -> Facets:
        return self.facets[0][np.arange(0)]

    def both_sides(self, facets: Facets) -> Facets:
        """List each facet once for each of its cells, and so twice inside the domain."""
        marked = np.zeros(len(self.points), dtype=bool)
        marked[facets.vertices] = True
        sides = self._sides(np.flatnonzero(marked[self.cells].sum(axis=1) >= self.dimension))
        return sides[np.isin(self._keys(sides.vertices), self._keys(facets.vertices))]

    def inward_slopes(self, facets: Facets) -> Floats:
        """Return the gradients (facets, d) of the hat functions of the opposite vertices."""
        is_opposite = (
            self.cells[facets.cells] == self.opposite(facets.cells, facets.vertices)[:, None]
        )
        return np.asarray(self.hat_gradients(facets.cells)[is_opposite])

    @cached_property
    def seams(self) -> Seams:
        return Seams.of(self.points, self.periodic)

    @cached_property
    def exterior(self) -> Indices:
        """Return the positions in `facets` of the boundary, of which no periodic side is part."""
        outer = np.flatnonzero(self.facets[1] == 1)
        return outer[~self.seams.hold(self.facets[0].vertices[outer])]

    def find_facets(self, vertices: Indices) -> Indices:
        """Return the positions in `facets` of those rows of `vertices` that are facets."""
        known = self._keys(self.facets[0].vertices)
        return np.flatnonzero(np.isin(known, self._keys(np.sort(vertices, axis=1))))

    def measured(self) -> "Mesh":
        """Return this mesh with all that it caches, so that its copies need not work that out."""
        _ = self.volumes, self.diameters, self.exterior
        return self

    def with_fields(self, fields: Mapping[str, Floats]) -> "Mesh":
        other = copy(self)  # with the caches
        vars(other)["fields"] = fields
        return other

    def digest(self) -> str:
        """Return a hash of the vertices and cells."""
        hashed = sha256(np.ascontiguousarray(self.points).data)
        hashed.update(np.ascontiguousarray(self.cells).data)
        return hashed.hexdigest()

    def opposite(self, cells: Indices, facet_vertices: Indices) -> Indices:
        """Return for each cell the vertex that its given facet lacks."""
        return np.asarray(self.cells[cells].sum(axis=1) - facet_vertices.sum(axis=1))

    def _by_cell(self, of_corners: Callable[[Floats], Floats]) -> Floats:
        by_run = [of_corners(self.points[self.cells[run]]) for run in runs(len(self.cells))]
        return np.concatenate(by_run)

    @property
    def _side_corners(self) -> Indices:
        return np.array(list(combinations(range(self.dimension + 1), self.dimension)))

    def _sides(self, cells: Indices) -> Facets:
        sides = np.sort(self.cells[cells], axis=1)[:, self._side_corners]
        return Facets(sides.reshape(-1, self.dimension), np.repeat(cells, self.dimension + 1))

    def _keys(self, rows: Indices) -> np.ndarray:
        return row_keys(rows, len(self.points))


def row_keys(rows: Indices, bound: int) -> np.ndarray:
    """Return one key for each row of numbers below `bound`, which sorts as the rows do."""
    if bound ** rows.shape[1] < 2**63:
        return np.asarray(np.ravel_multi_index(tuple(rows.T), (bound,) * rows.shape[1]))
    return np.ascontiguousarray(rows, dtype=">i8").view(f"V{8 * rows.shape[1]}").ravel()


def check_finite(points: Floats) -> None:
    if not np.isfinite(points).all():
        raise InputError("a vertex has a coordinate that is not finite")


def outer_facets(cells: Indices) -> Indices:
    """Return the facets that only one of these cells has, each with its vertices sorted."""
    sides = np.vstack([np.delete(cells, k, axis=1) for k in range(cells.shape[1])])
    facets, counts = np.unique(np.sort(sides, axis=1), axis=0, return_counts=True)
    return np.asarray(facets[counts == 1])


def determinants(corners: Floats) -> Floats:
    """Return d! times the signed volumes of simplices (..., d + 1, d)."""
    return np.asarray(np.linalg.det(corners[..., 1:, :] - corners[..., :1, :]))


def simplex_measures(corners: Floats) -> Floats:
    """Return the lengths, areas or volumes of simplices (count, corners, d)."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] == edges.shape[2]:
        scaled = np.abs(np.linalg.det(edges))
    else:
        scaled = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
    return np.asarray(scaled / factorial(edges.shape[1]))


def facet_normals(corners: Floats) -> Floats:
    """Return unit normals, of either sign, of facets (count, d, d)."""
    normals = np.linalg.svd(corners[:, 1:] - corners[:, :1])[2][:, -1]
    return np.where(np.abs(normals) < 1e-12, 0, normals)


def build_mesh(
    points: Floats,
    cells: Indices,
    cell_tags: Mapping[str, Indices],
    facet_tags: Mapping[str, Indices],
    fields: Mapping[str, Floats],
) -> Mesh:
    """Check the arrays, drop unused vertices and renumber the others by recursive bisection.

    The numbering does not depend on the rank count, and dividing it evenly partitions the mesh. A
    `DofMap` inherits that, so solvers, the POD and the store all work on contiguous runs.
    """
    used = np.unique(cells)
    check_finite(points[used])
    kept = bisection_order(points, used)
    renumbered = np.full(len(points), -1)
    renumbered[kept] = np.arange(len(kept))
    facets = {tag: renumbered[rows] for tag, rows in facet_tags.items()}
    mesh = Mesh(
        np.ascontiguousarray(points[kept], dtype=float),
        renumbered[cells],
        kept,
        cell_tags,
        {tag: rows[(rows >= 0).all(axis=1)] for tag, rows in facets.items()},
        {name: np.asarray(values[kept], dtype=float) for name, values in fields.items()},
    )
    flat = np.flatnonzero(mesh.volumes <= 1e-13 * mesh.diameters**mesh.dimension)
    if len(flat):
        centre = format_point(mesh.points[mesh.cells[flat[0]]].mean(axis=0))
        raise InputError(f"{len(flat)} degenerate cell(s) have no volume; the first is at {centre}")
    if (mesh.facets[1] > 2).any():
        raise InputError("cells overlap: more than two of them share a facet")
    return mesh


def format_point(point: Floats) -> str:
    point = np.where(np.abs(point) < 1e-14 * np.abs(point).max(), 0, point)  # a rounded zero
    return "(" + ", ".join(f"{value:.6g}" for value in point) + ")"
