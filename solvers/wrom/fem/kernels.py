"""The few compiled forms that every form of wrom is an instance of.

Their coefficients are given at the quadrature points. So nothing is compiled per problem,
and a coefficient may be any array.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product
from math import factorial
from pathlib import Path
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

from wrom.base.arrays import Floats, Indices
from wrom.base.parallel import on_root
from wrom.base.stack import MPI, Comm
from wrom.fem.cache import form_cache
from wrom.fem.differential_operator import Derivative, derivatives
from wrom.mesh.dofmap import lattice
from wrom.native import _kernel

_CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
#: With these, the forms of degree 2 and 3 take half the time. Their coefficients are finite.
_FLAGS = ["-O3", "-g0", "-fassociative-math", "-ffinite-math-only", "-fno-signed-zeros"]
_FLAGS += ["-fno-trapping-math", *["-mavx2", "-mfma"] * ("avx2" in _kernel.instruction_sets())]


@dataclass(frozen=True)
class Kernel:
    """Integrals over a cell, with points inside it or on the facet opposite its last corner."""

    barycentric: Floats  # of the points, in the cell or the facet
    weights: Floats  # they sum to 1
    test: list[Derivative]
    vector: "Compiled"
    matrices: list["Compiled"]  # by the highest order of the trial function's derivatives


@dataclass(frozen=True, eq=False)
class Compiled:
    """It integrates over the cells of subdomain 1."""

    trial: list[Derivative]
    coefficient: Any  # (test,) or (test, trial)
    form: Any


@cache
def kernel(dimension: int, degree: int, *, on_facet: bool) -> Kernel:
    cell = _CELL_NAMES[dimension]
    barycentric, weights = quadrature(dimension - on_facet, max(4, 2 * degree + 1))
    points = np.pad(barycentric, ((0, 0), (0, int(on_facet))))[:, 1:].copy()
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
    space = ufl.FunctionSpace(domain, _element(dimension, degree))
    test = derivatives(dimension, 1)

    def jet(v: Any, wanted: list[Derivative]) -> Any:
        return ufl.as_vector([v.dx(*axes) if axes else v for axes in wanted])

    def coefficient(*shape: int) -> Any:
        rule = {"points": points, "weights": weights / factorial(dimension)}
        element = basix.ufl.quadrature_element(cell, shape, **rule)
        return ufl.Coefficient(ufl.FunctionSpace(domain, element))

    def compiled(trial: list[Derivative], folder: Path) -> Compiled:
        factors = coefficient(len(test), len(trial)) if trial else coefficient(len(test))
        tested = factors * jet(ufl.TrialFunction(space), trial) if trial else factors
        form = ufl.dot(tested, jet(ufl.TestFunction(space), test)) * ufl.dx(1)
        return Compiled(
            trial,
            factors,
            fem.compile_form(
                MPI.COMM_SELF,
                form,
                jit_options={"cffi_extra_compile_args": _FLAGS, "cache_dir": folder},
            ),
        )

    # Only the strong residual, inside cells, takes second derivatives.
    orders = range(2 if on_facet or degree == 1 else 3)
    with form_cache(f"{cell}-{degree}{'-facet' * on_facet}", Path(__file__), _FLAGS) as folder:
        matrices = [compiled(derivatives(dimension, order), folder) for order in orders]
        return Kernel(barycentric, weights, test, compiled([], folder), matrices)


def compile_kernels(comm: Comm, dimension: int, degree: int, *, facets: bool) -> None:
    """Let one rank fill the form cache, so that the others need not compile."""
    kinds = (False, True)[: 1 + facets]
    on_root(comm, lambda: all(kernel(dimension, degree, on_facet=kind) for kind in kinds))


def serial_mesh(points: Floats, cells: Indices) -> Any:
    """A DOLFINx mesh of these cells, on this rank alone."""
    dimension = points.shape[1]
    used, local = np.unique(cells, return_inverse=True)
    geometry = basix.ufl.element("Lagrange", _CELL_NAMES[dimension], 1, shape=(dimension,))
    return dolfinx_mesh.create_mesh(
        MPI.COMM_SELF, local.reshape(cells.shape), geometry, points[used]
    )


def serial_space(
    points: Floats, cells: Indices, nodes_of_cells: Indices, degree: int
) -> tuple[Any, Indices]:
    """A space on such a mesh, and the node of each of its dofs."""
    mesh, dimension = serial_mesh(points, cells), points.shape[1]
    element = _element(dimension, degree)
    space = fem.functionspace(mesh, element)
    node_of_dof = np.empty(space.dofmap.index_map.size_local, dtype=np.int64)
    in_order = nodes_of_cells[mesh.topology.original_cell_index]
    node_of_dof[space.dofmap.list] = in_order[:, _node_of_dof(dimension, degree)]
    return space, node_of_dof


def tabulated(degree: int, barycentric: Floats) -> list[Floats]:
    """The shape functions at points of a cell, in the order of `lattice`, and their derivatives.

    Entry k is (d^k, points, nodes): those of order k by the reference cell's coordinates.
    """
    d = barycentric.shape[1] - 1
    table = _element(d, degree).basix_element.tabulate(2, barycentric[:, 1:].copy())[..., 0]
    table = table[:, :, np.argsort(_node_of_dof(d, degree))]
    counts = (
        [[axes.count(a) for a in range(d)] for axes in product(range(d), repeat=k)]
        for k in range(3)
    )
    return [table[[basix.index(*each) for each in order]] for order in counts]


def _node_of_dof(dimension: int, degree: int) -> Indices:
    places = np.rint(degree * _element(dimension, degree).basix_element.points)
    same = (places[:, None] == lattice(dimension + 1, degree)[:, 1:]).all(axis=2)
    return np.asarray(same.argmax(axis=1))


def _element(dimension: int, degree: int) -> Any:
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("Lagrange", _CELL_NAMES[dimension], degree, variant)


@cache
def quadrature(dimension: int, exactness: int) -> tuple[Floats, Floats]:
    """Barycentric points on a simplex, and weights that sum to 1."""
    cell = basix.CellType[_CELL_NAMES[dimension]]
    points, weights = basix.make_quadrature(cell, exactness)
    if np.min(weights) < 0:  # a sum of squares must not come out negative
        points, weights = basix.make_quadrature(cell, exactness, basix.QuadratureType.xiao_gimbutas)
    return np.column_stack([1 - np.sum(points, axis=1), points]), weights / np.sum(weights)
