"""A DOLFINx mesh of cells that share nothing, which takes the shape of one chunk after another.

Making a mesh, its spaces and its matrix costs more than assembling on it. Here that is done once,
whatever the size of the real mesh, and DOLFINx's matrix is the cells' own, side by side.
"""

from collections.abc import Mapping
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from dolfinx import fem

from wrom.base.arrays import Floats, Indices
from wrom.fem.kernels import Compiled, Kernel, kernel, serial_space
from wrom.mesh.dofmap import lattice

_SITES = 40_000  # of a chunk: its arrays then stay in the processor's cache
_MOST_CELLS = 3000

#: Entries of a compiled form's coefficient, each (cells, points). The others are zero.
type Factors = Mapping[tuple[int, ...], Floats]


class ElementAssembler:
    """`corners` are (cells, d + 1, d), for up to `capacity` cells. Nodes go as in `lattice`."""

    def __init__(self, rule: Kernel, dimension: int, degree: int) -> None:
        self.kernel, self.capacity = rule, min(_MOST_CELLS, _SITES // len(rule.weights))
        corners, nodes = dimension + 1, len(lattice(dimension + 1, degree))
        points = np.tile(np.eye(corners, dimension, k=-1), (self.capacity, 1))
        cells, numbers = (np.arange(self.capacity * n).reshape(-1, n) for n in (corners, nodes))
        self._space, node_of_dof = serial_space(points, cells, numbers, degree)
        mesh = self._space.mesh
        self._dofs = np.argsort(node_of_dof)[numbers[mesh.topology.original_cell_index]]
        self._corners = np.asarray(mesh.geometry.dofmaps[0], dtype=np.int64)
        self._functions: dict[Compiled, Any] = {}
        self._on_first = lru_cache(16)(self._create_form)

    def matrices(self, compiled: Compiled, corners: Floats, factors: Factors) -> Floats:
        """(cells, test nodes, trial nodes)"""
        matrix, places = self._target
        form, packed = self._form(compiled, corners, factors)
        matrix.set_value(0)
        fem.assemble_matrix(matrix, form, coeffs=packed)
        return np.asarray(matrix.data.take(places[: len(corners)]))

    def vectors(self, corners: Floats, factors: Factors) -> Floats:
        """(cells, test nodes)"""
        form, packed = self._form(self.kernel.vector, corners, factors)
        return np.asarray(
            fem.assemble_vector(form, coeffs=packed).array[self._dofs[: len(corners)]]
        )

    @cached_property
    def _target(self) -> tuple[Any, Indices]:
        """DOLFINx's matrix, and where each cell's entries lie in it."""
        matrix = fem.create_matrix(self._on_first(self.kernel.matrices[0], self.capacity))
        in_row = self._dofs.argsort(axis=1).argsort(axis=1)
        return matrix, matrix.indptr[self._dofs][:, :, None] + in_row[:, None, :]

    def _form(self, compiled: Compiled, corners: Floats, factors: Factors) -> tuple[Any, Any]:
        count, _, dimension = corners.shape
        self._space.mesh.geometry.x[self._corners[:count], :dimension] = corners
        packed = np.zeros((count, len(self.kernel.weights), *compiled.coefficient.ufl_shape))
        for entry, factor in factors.items():
            packed.transpose(*range(2, packed.ndim), 0, 1)[entry] = factor
        coefficients = {(fem.IntegralType.cell, 0): packed.reshape(count, -1)}
        return self._on_first(compiled, count), coefficients

    def _create_form(self, compiled: Compiled, count: int) -> Any:
        """Over the first `count` cells."""
        mesh, coefficient = self._space.mesh, compiled.coefficient
        if compiled not in self._functions:  # the form needs one, though its values come packed
            space = fem.functionspace(mesh, coefficient.ufl_element())
            self._functions[compiled] = fem.Function(space)
        cells = {fem.IntegralType.cell: [(1, np.arange(count, dtype=np.int32))]}
        spaces, functions = [self._space] * len(coefficient.ufl_shape), self._functions
        return fem.create_form(
            compiled.form, spaces, mesh, cells, {coefficient: functions[compiled]}, {}
        )


@cache
def element_assembler(dimension: int, degree: int, *, on_facet: bool) -> ElementAssembler:
    return ElementAssembler(kernel(dimension, degree, on_facet=on_facet), dimension, degree)
