"""This module gathers a DOLFINx mesh, its tags and its Functions whole on every rank."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
import ufl

from wrom.algebra.parser import NAME, RESERVED
from wrom.base.arguments import wrong_argument
from wrom.base.arrays import Floats, Indices
from wrom.base.parallel import anywhere, concatenated
from wrom.errors import InputError, located
from wrom.fem.versions import geometry_dofmap
from wrom.job.posed import MeshValue
from wrom.mesh.contents import Elements, MeshFileContents, to_mesh
from wrom.mesh.dofmap import lattice
from wrom.mesh.formats.gmsh_text import as_stored
from wrom.mesh.mesh import Mesh
from wrom.mesh.polynomials import as_cell_fields
from wrom.mesh.shapes import HEXAHEDRON, LINE, POINT, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape
from wrom.mesh.soundness import check_fit
from wrom.mesh.tags import Tag

#: These are the shapes of a cell and of its facets, by DOLFINx's name for the cell.
_SHAPES = {
    "interval": (LINE, POINT),
    "triangle": (TRIANGLE, LINE),
    "quadrilateral": (QUADRILATERAL, LINE),
    "tetrahedron": (TETRAHEDRON, TRIANGLE),
    "hexahedron": (HEXAHEDRON, QUADRILATERAL),
}
_ROUND_THE_FACES = [0, 1, 3, 2, 4, 5, 7, 6]  # DOLFINx lists a box's corners axis by axis
_HIGHEST_DEGREE = 4


def from_dolfinx(
    mesh: Any,
    cell_tags: Any = None,
    facet_tags: Any = None,
    fields: Mapping[str, Any] | None = None,
) -> MeshValue:
    """Return a value for a job's "mesh". The call is collective over the mesh's communicator.

    The tags are `MeshTags`, and `fields` maps names to scalar or vector `Function`s on the mesh.
    """
    fields = {} if fields is None else fields
    _check(mesh, cell_tags, facet_tags, fields)
    comm, geometry, d = mesh.comm, mesh.geometry, mesh.topology.dim
    owned = geometry.index_map().size_local
    numbers = concatenated(comm, np.array(geometry.input_global_indices[:owned]))
    places = concatenated(comm, np.array(geometry.x[:owned]))
    known, (shape, facet_shape) = np.sort(numbers), _SHAPES[mesh.topology.cell_name()]
    cells = np.arange(mesh.topology.index_map(d).size_local, dtype=np.int32)
    vertices = _vertices(mesh, known, shape, cells)
    elements = [Elements(vertices, [], shape, {"source": np.arange(len(vertices), dtype=float)})]
    for tags, kind in ((cell_tags, shape), (facet_tags, facet_shape)):
        if tags is not None:
            tagged = _vertices(mesh, known, kind, tags.indices)
            values = concatenated(comm, np.array(tags.values))
            for value in np.unique(values).tolist():
                held = np.unique(tagged[values == value], axis=0)
                elements.append(Elements(held, [Tag(f"{value:.0f}")], kind))
    with located("from_dolfinx"):
        whole = to_mesh(MeshFileContents(places[np.argsort(numbers)], elements))
        remarks = (*whole.remarks, *check_fit(whole))
    on_earlier_ranks = sum(comm.allgather(len(cells))[: comm.rank])
    sources = whole.cell_fields["source"][:, 0].astype(np.int64) - on_earlier_ranks
    whole = replace(whole, cell_fields={}, remarks=tuple(f"the DOLFINx mesh: {k}" for k in remarks))
    for name, function in fields.items():
        with located(f"fields[{name!r}]"):
            whole = _with_field(whole, name, function, np.where(sources < len(cells), sources, -1))
    is_same = shape.is_simplex and geometry_dofmap(mesh).shape[1] == shape.corners
    # Read back as a run's folder will store it, so that a resumed run has the very same problem.
    stored = replace(as_stored(whole), double_precision=places.dtype == float)
    return MeshValue(stored, mesh if is_same and known[-1] + 1 == len(stored.points) else None)


def _check(mesh: Any, cell_tags: Any, facet_tags: Any, fields: Any) -> None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise wrong_argument("mesh", "a dolfinx.mesh.Mesh", mesh)
    if (kind := mesh.topology.cell_name()) not in _SHAPES:
        raise InputError(f"mesh: its cells must be one of {', '.join(_SHAPES)}, not {kind}")
    for name, tags, lower in (("cell_tags", cell_tags, 0), ("facet_tags", facet_tags, 1)):
        if tags is None:
            continue
        if not isinstance(tags, dolfinx.mesh.MeshTags):
            raise wrong_argument(name, "a dolfinx.mesh.MeshTags", tags)
        if tags.dim != (wanted := mesh.topology.dim - lower):
            raise InputError(f"{name}: they tag entities of dimension {tags.dim}, and not {wanted}")
        if getattr(tags.topology, "_cpp_object", tags.topology) is not mesh.topology._cpp_object:
            raise InputError(f"{name}: they belong to another mesh")
        if anywhere(mesh.comm, bool(np.any(tags.values % 1))):
            raise InputError(f"{name}: their values must be whole numbers")
    if not isinstance(fields, Mapping):
        raise wrong_argument("fields", "a dict of Functions by name", fields)
    for name, function in fields.items():
        if not isinstance(name, str) or not re.fullmatch(NAME, name) or name in RESERVED:
            cause = "is reserved, or is no name that an expression can hold"
            raise InputError(f"fields: {name!r:.80} {cause}")
        key = f"fields[{name!r}]"
        if not isinstance(function, dolfinx.fem.Function):
            raise wrong_argument(key, "a dolfinx.fem.Function", function)
        if function.function_space.mesh._cpp_object is not mesh._cpp_object:
            raise InputError(f"{key}: it lives on another mesh; interpolate it to this one")
        element, sizes = function.ufl_element(), ((), (1,), (mesh.topology.dim,), (3,))
        is_plain = not (element.is_mixed or element.is_quadrature) and function.ufl_shape in sizes
        if not is_plain or function.dtype not in (np.float32, np.float64):
            raise InputError(
                f"{key}: it must be one real scalar or vector, with values everywhere; "
                "of a mixed Function w, give w.sub(0).collapse()"
            )


def _vertices(mesh: Any, known: Indices, shape: Shape, entities: Indices) -> Indices:
    """Gather the nodes of some cells or facets from all ranks, numbered in the input's order."""
    mesh.topology.create_connectivity(shape.dimension, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, shape.dimension)
    if shape.dimension == mesh.topology.dim:
        nodes = geometry_dofmap(mesh)[entities]
    else:
        nodes = dolfinx.mesh.entities_to_geometry(mesh, shape.dimension, entities)
        nodes = nodes[:, : shape.corners]
    nodes = np.searchsorted(known, np.asarray(mesh.geometry.input_global_indices)[nodes])
    if not shape.is_simplex:
        nodes[:, : shape.corners] = nodes[:, _ROUND_THE_FACES[: shape.corners]]
    return concatenated(mesh.comm, nodes)


def _with_field(whole: Mesh, name: str, function: Any, sources: Indices) -> Mesh:
    """Add a Function to the mesh. `sources` has each cell's number on this rank, or is negative."""
    element, mesh, d = function.ufl_element(), function.function_space.mesh, whole.dimension
    degree = element.embedded_superdegree * (1 if mesh.ufl_cell().is_simplex else d)
    degree = min(degree, _HIGHEST_DEGREE)
    values = _at_lattice(whole, function, sources, degree)
    if not np.isfinite(values).all():
        raise InputError("some of its values are not finite")
    if degree == 1 and element.sobolev_space == ufl.H1:
        nodal = np.empty((len(whole.points), values.shape[2]))
        nodal[whole.cells] = values
        return replace(whole, fields={**whole.fields, name: nodal})
    on_cells = as_cell_fields(whole, name, values, degree) if degree else {name: values[:, 0]}
    return replace(whole, cell_fields={**whole.cell_fields, **on_cells})


def _at_lattice(whole: Mesh, function: Any, sources: Indices, degree: int) -> Floats:
    """Return a Function's values (cells, nodes, components). Each rank evaluates its own cells."""
    mesh = function.function_space.mesh
    corners = whole.dimension + 1
    mine = np.flatnonzero(sources >= 0)
    nodes = lattice(corners, degree) / degree if degree else np.full((1, corners), 1 / corners)
    places = np.zeros((len(mine), len(nodes), 3), dtype=mesh.geometry.x.dtype)
    places[..., : whole.dimension] = nodes @ whole.points[whole.cells[mine]]
    function.x.scatter_forward()
    values = np.empty((len(mine), len(nodes), max(function.ufl_shape, default=1)))
    if len(mine):
        holders = sources[mine].repeat(len(nodes)).astype(np.int32)
        values.flat = function.eval(places.reshape(-1, 3), holders)
    return concatenated(mesh.comm, values)[np.argsort(concatenated(mesh.comm, mine))]
