"""DOLFINx computes all element matrices and vectors, on a small mesh of cells that share nothing.

That mesh takes the shape of one batch of cells after another. Making a mesh, its spaces and its
matrix costs more than assembling on it, and here it is done once, whatever the real mesh's size.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from dolfinx import fem

from wrom.base.arrays import Floats, Indices
from wrom.fem.differential_operator import Derivative
from wrom.fem.kernels import Kernel, kernel, serial_space
from wrom.fem.versions import geometry_dofmap
from wrom.mesh.dofmap import lattice
from wrom.mesh.element import quadrature_for, shape_values

_POINTS = 40_000  # quadrature points in a batch, whose arrays then stay in the processor's cache
_MOST_CELLS = 3000

#: A form's factors (cells, points) are keyed by the derivatives of the test and any trial function.
type Factors = Mapping[tuple[Derivative, ...], Floats]


class ElementAssembler:
    """An element assembler integrates forms over up to `capacity` cells, or a facet of each."""

    def __init__(self, dimension: int, degree: int, on_facet: bool, interior: bool) -> None:
        self._kind = (dimension, degree, on_facet, interior)
        self.barycentric, self.weights = quadrature_for(dimension - on_facet, degree, interior)
        self.capacity = min(_MOST_CELLS, _POINTS // len(self.weights))
        corners, nodes = dimension + 1, len(lattice(dimension + 1, degree))
        points = np.tile(np.eye(corners, dimension, k=-1), (self.capacity, 1))
        cells, numbers = (np.arange(self.capacity * n).reshape(-1, n) for n in (corners, nodes))
        self._space, node_of_dof = serial_space(points, cells, numbers, degree)
        mesh = self._space.mesh
        self._dofs = np.argsort(node_of_dof)[numbers[mesh.topology.original_cell_index]]
        self._corners = geometry_dofmap(mesh).astype(np.int64)
        self._functions: dict[Kernel, Any] = {}
        self._on_first = lru_cache(32)(self._create_form)

    def __call__(self, corners: Floats, factors: Factors) -> Floats:
        """Return the vectors (cells, nodes) or the matrices (cells, test nodes, trial nodes).

        `corners` is (cells, d + 1, d), with a facet's corners first. Nodes go as in `lattice`.
        """
        test, *trial = (max(map(len, each)) for each in zip(*factors, strict=True))
        compiled, count = kernel(*self._kind, (max(1, test), *trial)), len(corners)
        self._space.mesh.geometry.x[self._corners[:count], : corners.shape[2]] = corners
        packed = np.zeros((count, len(self.weights), *compiled.factors.ufl_shape))
        by_entry = packed.transpose(*range(2, packed.ndim), 0, 1)
        for entry, factor in factors.items():
            by_entry[tuple(map(list.index, compiled.derivatives, entry))] = factor
        form = self._on_first(compiled, count)
        values = {(fem.IntegralType.cell, 0): packed.reshape(count, -1)}
        if not trial:
            return np.asarray(fem.assemble_vector(form, coeffs=values).array[self._dofs[:count]])
        matrix, places = self._target
        matrix.set_value(0)
        fem.assemble_matrix(matrix, form, coeffs=values)
        return np.asarray(matrix.data.take(places[:count]))

    @cached_property
    def _target(self) -> tuple[Any, Indices]:
        """Return DOLFINx's block-diagonal matrix, and the element matrices' places in it."""
        matrix = fem.create_matrix(self._on_first(kernel(*self._kind, (1, 0)), self.capacity))
        in_row = self._dofs.argsort(axis=1).argsort(axis=1)
        return matrix, matrix.indptr[self._dofs][:, :, None] + in_row[:, None, :]

    def _create_form(self, compiled: Kernel, count: int) -> Any:
        """Create a kernel's form over the first `count` cells."""
        mesh, factors = self._space.mesh, compiled.factors
        if compiled not in self._functions:  # the form needs one, though its values come packed
            self._functions[compiled] = fem.Function(fem.functionspace(mesh, factors.ufl_element()))
        cells = {fem.IntegralType.cell: [(1, np.arange(count, dtype=np.int32))]}
        spaces = [self._space] * len(factors.ufl_shape)
        functions = {factors: self._functions[compiled]}
        return fem.create_form(compiled.form, spaces, mesh, cells, functions, {})


@cache
def element_assembler(
    dimension: int, degree: int, *, on_facet: bool, interior: bool
) -> ElementAssembler:
    return ElementAssembler(dimension, degree, on_facet, interior)


@dataclass(frozen=True)
class PointEvaluation:
    """A point evaluation is an `ElementAssembler` for a Dirac measure, which DOLFINx lacks."""

    barycentric: Floats
    degree: int
    weights = np.ones(1)
    capacity = 1

    def __call__(self, corners: Floats, factors: Factors) -> Floats:
        [(entry, factor)], [shapes] = factors.items(), shape_values(self.barycentric, self.degree)
        return np.tensordot(factor[:, 0], np.outer(shapes, shapes) if entry[1:] else shapes, 0)
