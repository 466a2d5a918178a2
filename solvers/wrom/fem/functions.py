"""This module gives fields back as DOLFINx Functions, of the degree that they were solved in."""

from numbers import Integral
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

from wrom.base.arguments import wrong_argument
from wrom.base.arrays import FIELDS, Floats, Indices
from wrom.base.stack import MPI, Comm
from wrom.errors import unknown
from wrom.fem.versions import geometry_dofmap
from wrom.job.posed import MeshValue
from wrom.mesh.dofmap import DofMap
from wrom.mesh.element import CELL_NAMES, node_of_dof


class FunctionBuilder:
    """A function builder makes DOLFINx Functions, and keeps their space while the mesh stays.

    The Functions live on the job's DOLFINx mesh if that is the one solved on, or else on a new one.
    """

    def __init__(self, comm: Comm, given: MeshValue | None = None) -> None:
        self._comm, self._given = comm, given
        self._last: tuple[Floats, DofMap, Any, Indices] | None = None

    def __call__(
        self, name: str, values: Floats, points: Floats, dofmap: DofMap, positions: Indices
    ) -> Any:
        """Make a Function of the values at all nodes, collectively.

        The vertices lie at `points`, and have those `positions` in the input mesh.
        """
        if not (self._last and _are_alike(*self._last[:2], points, dofmap)):
            mesh = self._mesh(points, dofmap.cells, positions)
            space = fem.functionspace(mesh, ("Lagrange", dofmap.degree))
            inputs = np.asarray(mesh.geometry.input_global_indices)[geometry_dofmap(mesh)]
            dofs = space.dofmap.index_map
            nodes = np.empty(dofs.size_local + dofs.num_ghosts, int)
            of_cells = dofmap.of(np.argsort(positions)[inputs])
            nodes[space.dofmap.list] = of_cells[:, node_of_dof(dofmap.dimension, dofmap.degree)]
            self._last = (points, dofmap, space, nodes)
        function = fem.Function(self._last[2], name=name)
        function.x.array[:] = values[self._last[3]]
        return function

    def _mesh(self, points: Floats, cells: Indices, positions: Indices) -> Any:
        given, comm, d = self._given, self._comm, points.shape[1]
        if given and given.source and comm.Compare(given.source.comm) in (MPI.IDENT, MPI.CONGRUENT):
            has_doubles = given.source.geometry.x.dtype == float
            if has_doubles and np.array_equal(given.mesh.points, points):
                return given.source
        order, first = np.argsort(positions), slice(0 if comm.rank else None)
        geometry = basix.ufl.element("Lagrange", CELL_NAMES[d], 1, shape=(d,))
        renumbered = np.argsort(order)[cells[first]]
        return dolfinx_mesh.create_mesh(comm, renumbered, geometry, points[order[first]])


def check_request(field: Any, step: Any, steps: int) -> None:
    if not isinstance(field, str) or field not in FIELDS:
        raise unknown("field", field, FIELDS)
    if isinstance(step, bool) or not isinstance(step, Integral) or not -steps <= int(step) < steps:
        raise wrong_argument("step", f"a whole number from {-steps} to {steps - 1}", step)


def _are_alike(points: Floats, dofmap: DofMap, other_points: Floats, other: DofMap) -> bool:
    same_cells = dofmap.degree == other.degree and np.array_equal(dofmap.cells, other.cells)
    return same_cells and np.array_equal(points, other_points)
