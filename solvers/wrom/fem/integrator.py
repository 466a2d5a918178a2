"""An integrator gives this rank's rows of forms over a batch of cells, of facets or of a point."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from wrom.algebra.decomposition import check_term_count
from wrom.algebra.expression import Expr
from wrom.base.arrays import Floats, Indices
from wrom.fem.accumulator import Contribution
from wrom.fem.differential_operator import Derivative, DifferentialOperator
from wrom.fem.element_assembler import ElementAssembler, Factors, PointEvaluation
from wrom.mesh.cell_points import in_simplices
from wrom.mesh.mesh import Facets, Mesh, simplex_measures
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import IndexMap

_REMEMBERED = 12  # element matrices of a batch

#: A bilinear form is Σ ∫ trial(y) · test(q). Each side is an affine sum of differential operators.
type BilinearForm = Sequence[tuple[AffineSum, AffineSum]]
type Element = ElementAssembler | PointEvaluation


class BatchIntegrator:
    """An integrator assembles a cell batch's `Contribution`s on the reference domain."""

    def __init__(
        self, element: Element, index_map: IndexMap, mesh: Mesh, over: Indices | Facets
    ) -> None:
        self.element, self.index_map = element, index_map
        self.cells = cells = over.cells if isinstance(over, Facets) else over
        self._on_facets = isinstance(over, Facets)
        simplices = corners = mesh.cells[cells]
        self.nodes, volumes = index_map.dofmap.of_cells[cells], mesh.volumes[cells]
        #: In sums over ranks, a simplex counts on the one that owns its cell's first node.
        self.counted = index_map.owns(self.nodes[:, 0])
        if isinstance(element, PointEvaluation):
            volumes = np.ones(len(cells))
        measures = volumes
        if isinstance(over, Facets):
            simplices = over.vertices
            corners = np.column_stack([simplices, mesh.opposite(cells, simplices)])
            self.nodes = index_map.dofmap.of(corners)
            measures = simplex_measures(mesh.points[simplices])
        self.corners: Floats = mesh.points[corners]
        self.scales = measures / volumes  # DOLFINx takes the cell's volume, wherever its points lie
        self.cell_points = in_simplices(cells, simplices, element.barycentric)
        self.weights: Floats = np.outer(measures, element.weights)
        self._matrices: deque[tuple[Factors, Contribution]] = deque(maxlen=_REMEMBERED)

    def matrix(self, form: BilinearForm) -> AffineSum:
        """Assemble a bilinear form, once for each distinct θ."""
        pairs: dict[Expr, list[tuple[DifferentialOperator, DifferentialOperator]]] = {}
        for trial_terms, test_terms in form:
            for a, trial in trial_terms:
                for b, test in test_terms:
                    pairs.setdefault(a * b, []).append((test, trial))
                check_term_count(len(pairs))
        return AffineSum((theta, self._matrix(each)) for theta, each in pairs.items())

    def vector(self, test: AffineSum) -> AffineSum:
        owned, mine = self.index_map.owned, self.index_map.owns(self.nodes)
        places = np.where(mine, self.nodes - owned.start, len(owned))

        def assembled(each: DifferentialOperator) -> Any:
            return self._assembled({(k,): a for k, a in each.factors.items()}, len(owned), places)

        return test.map(assembled)

    def by_cell(self, values: Floats | float) -> Floats:
        """Lay out a number, or a value for each quadrature point, as (cells, points)."""
        return np.broadcast_to(values, self.weights.size).reshape(self.weights.shape)

    @cached_property
    def counted_weights(self) -> Floats:
        """Return the weights by which the ranks' sums over these points add up to an integral."""
        return np.ravel(self.weights * self.counted[:, None])

    @cached_property
    def entries(self) -> Indices:
        """Return the places (cells, nodes, nodes) of the cells' entries in a matrix's array."""
        if self._on_facets:  # a facet's corners come first, so the nodes' order differs
            return self.index_map.entries_of(self.nodes)
        touched, entries = self.index_map.touched, self.index_map.entries_of_touched
        return entries[np.searchsorted(touched, self.cells)].astype(np.int64)

    def _matrix(self, pairs: list[tuple[DifferentialOperator, DifferentialOperator]]) -> Any:
        sums: dict[tuple[Derivative, ...], Any] = {}
        for test, trial in pairs:
            for row, a in test.factors.items():
                for column, b in trial.factors.items():
                    entry = (row, column)
                    sums[entry] = sums[entry] + a * b if entry in sums else a * b
        swapped = {entry[::-1]: factor for entry, factor in sums.items()}
        for known, found in self._matrices:  # the adjoint's terms are mostly the state's transposes
            if _are_equal(known, sums):
                return found
            if _are_equal(known, swapped) and len(found.values):
                return replace(found, values=found.values.transpose(0, 2, 1))
        found = self._assembled(sums, len(self.index_map.rows), self.entries)
        self._matrices.append((sums, found))
        return found

    def _assembled(
        self, factors: Mapping[tuple[Derivative, ...], Any], size: int, places: Indices
    ) -> Any:
        by_cell = {entry: self.by_cell(factor) for entry, factor in factors.items()}
        if self._on_facets:
            by_cell = {entry: factor * self.scales[:, None] for entry, factor in by_cell.items()}
        cells = self._where_not_zero(list(by_cell.values()))
        if not len(corners := self.corners[cells]):
            return Contribution(size, np.empty(0, dtype=np.int64), np.empty(0))
        values = self.element(corners, {entry: factor[cells] for entry, factor in by_cell.items()})
        return Contribution(size, places[cells], values)

    def _where_not_zero(self, factors: Sequence[Floats]) -> Indices | slice:
        needed = np.zeros(len(self.cells), dtype=bool)
        for factor in factors:
            needed |= factor[:, 0] != 0
            if needed.all():
                return slice(None)
        for factor in factors:
            needed |= np.abs(factor) @ self.element.weights != 0
        return np.flatnonzero(needed)


def _are_equal(first: Factors, second: Factors) -> bool:
    return first.keys() == second.keys() and all(np.array_equal(first[k], second[k]) for k in first)
