"""Assembly of this rank's rows, over cells or facets of the mesh as given, a chunk at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from wrom.algebra.decomposition import check_term_count
from wrom.algebra.expression import Expr
from wrom.base.arrays import Floats, Indices
from wrom.fem.accumulator import Contribution
from wrom.fem.differential_operator import DifferentialOperator
from wrom.fem.element_assembler import ElementAssembler, Factors, element_assembler
from wrom.mesh.cell_points import CellPoints, in_simplices
from wrom.mesh.dofmap import shape_values
from wrom.mesh.mesh import Mesh, simplex_measures
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import IndexMap

#: Σ ∫ trial(y) · test(q), where each side is a sum of θ times a `DifferentialOperator`.
type Form = Sequence[tuple[AffineSum, AffineSum]]


def integrators(
    index_map: IndexMap, mesh: Mesh, cells: Indices, facets: Indices | None = None
) -> Iterator["Integrator"]:
    """Over the `cells`, or over a facet of each. There is at least one, for its terms' sake.

    They take the cells that touch this rank's nodes. With that overlap a rank gets its rows
    whole, and nothing here is collective.
    """
    assembler = element_assembler(
        mesh.dimension, index_map.dofmap.degree, on_facet=facets is not None
    )
    mine = np.flatnonzero(index_map.touched[cells])
    for start in range(0, max(1, len(mine)), assembler.capacity):
        chunk = mine[start : start + assembler.capacity]
        yield Integrator(
            assembler, index_map, mesh, cells[chunk], None if facets is None else facets[chunk]
        )


@dataclass(frozen=True)
class Simplices:
    """A chunk's cells, for sums that are taken point by point. A facet's corners come first."""

    cells: Indices
    nodes: Indices  # (cells, nodes)
    corners: Floats  # (cells, d + 1, d)
    barycentric: Floats  # (points, d + 1)
    weights: Floats  # (cells, points)


class Integrator:
    """Its results are terms whose arrays are `Contribution`s."""

    def __init__(
        self,
        assembler: ElementAssembler,
        index_map: IndexMap,
        mesh: Mesh,
        cells: Indices,
        facets: Indices | None,
    ) -> None:
        self._assembler, self._kernel, self._index_map = assembler, assembler.kernel, index_map
        simplices = corners = mesh.cells[cells]
        self._nodes, measures, self._scale = (
            index_map.dofmap.of_cells[cells],
            mesh.volumes[cells],
            None,
        )
        # For sums over ranks, a simplex counts on the one that owns its cell's first node.
        counted = index_map.owns(self._nodes[:, 0])
        if facets is not None:
            simplices, corners = facets, np.column_stack([facets, mesh.opposite(cells, facets)])
            self._nodes, measures = (
                index_map.dofmap.of(corners),
                simplex_measures(mesh.points[facets]),
            )
            # DOLFINx scales by the cell's volume, wherever its points lie.
            self._scale = (measures / mesh.volumes[cells])[:, None]
        self._corners = mesh.points[corners]
        self.cell_points = in_simplices(cells, simplices, self._kernel.barycentric)
        self.weights: Floats = np.outer(measures * counted, self._kernel.weights).ravel()
        self._cells, self._measures = cells, measures

    @property
    def simplices(self) -> Simplices:
        rule, corners = self._kernel, self._corners
        barycentric = np.zeros((len(rule.weights), corners.shape[1]))
        barycentric[:, : rule.barycentric.shape[1]] = rule.barycentric
        weights = np.outer(self._measures, rule.weights)
        return Simplices(self._cells, self._nodes, corners, barycentric, weights)

    def matrix(self, form: Form) -> AffineSum:
        """Each distinct θ is assembled once."""
        pairs: dict[Expr, list[tuple[DifferentialOperator, DifferentialOperator]]] = {}
        for trial_terms, test_terms in form:
            for a, trial in trial_terms:
                for b, test in test_terms:
                    pairs.setdefault(a * b, []).append((test, trial))
                check_term_count(len(pairs))
        return AffineSum((theta, self._assemble_matrix(each)) for theta, each in pairs.items())

    def vector(self, test: AffineSum) -> AffineSum:
        return test.map(self._assemble_vector)

    def _assemble_matrix(
        self, pairs: list[tuple[DifferentialOperator, DifferentialOperator]]
    ) -> Contribution:
        compiled = self._kernel.matrices[max(len(each) for _, jet in pairs for each in jet.factors)]
        sums: dict[tuple[int, ...], Any] = {}
        for test, trial in pairs:
            for row, a in test.factors.items():
                for column, b in trial.factors.items():
                    entry = (self._kernel.test.index(row), compiled.trial.index(column))
                    sums[entry] = sums[entry] + a * b if entry in sums else a * b
        cells, factors = self._where_not_zero(sums)
        if not len(corners := self._corners[cells]):
            return _nothing(len(self._index_map.rows))
        values = self._assembler.matrices(compiled, corners, factors)
        return Contribution(len(self._index_map.rows), self._entries[cells], values)

    def _assemble_vector(self, test: DifferentialOperator) -> Any:
        owned, index = self._index_map.owned, self._kernel.test.index
        cells, factors = self._where_not_zero({(index(k),): a for k, a in test.factors.items()})
        if not len(nodes := self._nodes[cells]):
            return _nothing(len(owned))
        places = np.where(self._index_map.owns(nodes), nodes - owned.start, len(owned))
        return Contribution(
            len(owned), places, self._assembler.vectors(self._corners[cells], factors)
        )

    def _where_not_zero(
        self, factors: Mapping[tuple[int, ...], Any]
    ) -> tuple[Indices | slice, Factors]:
        """Those cells, and the factors on them."""
        shape = (len(self._corners), len(self._kernel.weights))
        by_cell = {
            k: np.broadcast_to(a, len(self.cell_points)).reshape(shape) for k, a in factors.items()
        }
        if self._scale is not None:
            by_cell = {entry: factor * self._scale for entry, factor in by_cell.items()}
        needed = np.zeros(shape[0], dtype=bool)
        for factor in by_cell.values():
            needed |= factor[:, 0] != 0
            if needed.all():
                return slice(None), by_cell
        for factor in by_cell.values():
            needed |= np.abs(factor) @ self._kernel.weights != 0
        cells = np.flatnonzero(needed)
        return cells, {entry: factor[cells] for entry, factor in by_cell.items()}

    @cached_property
    def _entries(self) -> Indices:
        if self._scale is not None:  # a facet's corners come first, so the nodes' order differs
            return self._index_map.entries_of(self._nodes)
        touched, entries = self._index_map.entries_of_touched
        return entries[np.searchsorted(touched, self._cells)].astype(np.int64)


class AtPoint:
    """As an `Integrator`, for a point's Dirac measure. Its forms hold no derivatives."""

    def __init__(self, index_map: IndexMap, mesh: Mesh, cell_point: CellPoints) -> None:
        self._index_map, [self._nodes] = index_map, index_map.dofmap.of(cell_point.vertices)
        [self._shapes] = shape_values(cell_point.barycentric[0], index_map.dofmap.degree)
        self.weights: Floats = index_map.owns(self._nodes[:1]).astype(float)
        mine = index_map.touched[cell_point.holders]
        self.simplices = Simplices(
            cell_point.holders[mine],
            self._nodes[None][mine],
            mesh.points[cell_point.vertices][mine],
            cell_point.barycentric[0],
            np.ones((mine.sum(), 1)),
        )

    def matrix(self, form: Form) -> AffineSum:
        index_map, mine = self._index_map, self._index_map.owns(self._nodes)
        places = index_map.position(self._nodes[mine, None], self._nodes)

        def share(trial: Any, test: Any) -> Any:
            return Contribution(
                len(index_map.rows), places, np.outer(self._at(test)[mine], self._at(trial))
            )

        return AffineSum.sum(trial.pair(test, share) for trial, test in form)

    def vector(self, test: AffineSum) -> AffineSum:
        owned, mine = self._index_map.owned, self._index_map.owns(self._nodes)
        rows = self._nodes[mine] - owned.start
        return AffineSum(
            (theta, Contribution(len(owned), rows, self._at(jet)[mine])) for theta, jet in test
        )

    def _at(self, jet: DifferentialOperator) -> Floats:
        return np.asarray(self._shapes * jet.factors[()])


def _nothing(size: int) -> Contribution:
    return Contribution(size, np.empty(0, dtype=np.int64), np.empty(0))
