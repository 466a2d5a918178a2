"""Every form of wrom is an instance of one of these few compiled kernels.

Their coefficients are given at the quadrature points. So nothing is compiled per problem,
and a coefficient may be any array.
"""

from dataclasses import dataclass
from functools import cache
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
from wrom.mesh.element import CELL_NAMES, VARIANT, node_of_dof, quadrature_for
from wrom.native import _kernel

#: With these, the forms of degree 2 and 3 take half the time. Their coefficients are finite.
_FLAGS = ["-O3", "-g0", "-fassociative-math", "-ffinite-math-only", "-fno-signed-zeros"]
_FLAGS += ["-fno-trapping-math", *["-mavx2", "-mfma"] * ("avx2" in _kernel.instruction_sets())]


@dataclass(frozen=True, eq=False)
class Kernel:
    """A kernel is the compiled form ∫ Σ factor · ∂^a(test) ∂^b(trial), over subdomain 1."""

    derivatives: list[list[Derivative]]  # the a, and for a matrix the b
    factors: Any  # a UFL coefficient, with an axis for each of those lists
    form: Any


@cache
def kernel(
    dimension: int, degree: int, on_facet: bool, interior: bool, orders: tuple[int, ...]
) -> Kernel:
    """Compile the vector or matrix form with derivatives up to these one or two `orders`.

    A facet's integral is its cell's, with the points on the facet opposite the last corner.
    """
    cell, wanted = CELL_NAMES[dimension], [derivatives(dimension, order) for order in orders]
    barycentric, weights = quadrature_for(dimension - on_facet, degree, interior)
    points = np.pad(barycentric, ((0, 0), (0, int(on_facet))))[:, 1:].copy()
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
    space = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell, degree, VARIANT))
    rule = {"points": points, "weights": weights / factorial(dimension)}
    element = basix.ufl.quadrature_element(cell, tuple(map(len, wanted)), **rule)
    integrand = factors = ufl.Coefficient(ufl.FunctionSpace(domain, element))
    for number in reversed(range(len(orders))):
        v = ufl.Argument(space, number)
        integrand = ufl.dot(
            integrand, ufl.as_vector([v.dx(*k) if k else v for k in wanted[number]])
        )
    name = (
        f"{cell}-{degree}{'-facet' * on_facet}{'-interior' * interior}-{''.join(map(str, orders))}"
    )
    with form_cache(name, Path(__file__), [*_FLAGS, repr(rule)]) as folder:
        options = {"cffi_extra_compile_args": _FLAGS, "cache_dir": folder}
        form = fem.compile_form(MPI.COMM_SELF, integrand * ufl.dx(1), jit_options=options)
    return Kernel(wanted, factors, form)


def compile_kernels(
    comm: Comm, dimension: int, degree: int, *, facets: bool, interior: bool
) -> None:
    """Let one rank fill the form cache with the usual kernels, so that the others need not."""
    kinds = [(False, interior), *[(True, False)] * facets]
    usual = [(*kind, (1, *k)) for kind in kinds for k in ((), (0,), (1,))]
    usual += [(False, interior, (1, 2))] * (degree > 1)  # for the strong residual
    on_root(comm, lambda: all(kernel(dimension, degree, *each) for each in usual))


def serial_mesh(points: Floats, cells: Indices) -> Any:
    """Make a DOLFINx mesh of these cells, on this rank alone."""
    dimension = points.shape[1]
    used, local = np.unique(cells, return_inverse=True)
    geometry = basix.ufl.element("Lagrange", CELL_NAMES[dimension], 1, shape=(dimension,))
    return dolfinx_mesh.create_mesh(
        MPI.COMM_SELF, local.reshape(cells.shape), geometry, points[used]
    )


def serial_space(
    points: Floats, cells: Indices, nodes_of_cells: Indices, degree: int
) -> tuple[Any, Indices]:
    """Return a Lagrange space on `serial_mesh`'s mesh, and the node of each of its dofs."""
    mesh, dimension = serial_mesh(points, cells), points.shape[1]
    element = basix.ufl.element("Lagrange", CELL_NAMES[dimension], degree, VARIANT)
    space = fem.functionspace(mesh, element)
    nodes = np.empty(space.dofmap.index_map.size_local, dtype=np.int64)
    in_order = nodes_of_cells[mesh.topology.original_cell_index]
    nodes[space.dofmap.list] = in_order[:, node_of_dof(dimension, degree)]
    return space, nodes
