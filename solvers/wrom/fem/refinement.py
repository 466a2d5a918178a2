"""This module refines a mesh with DOLFINx, and carries its tags and fields along."""

import numpy as np
from dolfinx import mesh as dolfinx_mesh

from wrom.base.arrays import Indices, Mask
from wrom.fem.kernels import serial_mesh
from wrom.mesh.contents import Elements, MeshFileContents, to_mesh
from wrom.mesh.mesh import Mesh, row_keys
from wrom.mesh.tags import Tag


def refine(mesh: Mesh, marked: Mask) -> Mesh:
    """Halve each edge of the marked cells, and as many more as keep the mesh conforming.

    Fields stay the same functions, and the old vertices come first in the input mesh's order.
    The call is not collective: every rank finds the same mesh.
    """
    children, parent_cells, ends = _split(mesh, marked)
    order = np.argsort(mesh.input_vertices)
    is_new = ends[:, 0] != ends[:, 1]
    ends_in_order = np.vstack([np.column_stack([order, order]), np.unique(ends[is_new], axis=0)])
    keys = row_keys(ends_in_order, len(order))
    by_key = np.argsort(keys)
    cells = by_key[np.searchsorted(keys, row_keys(ends, len(order)), sorter=by_key)][children]
    elements = [Elements(cells, data={k: v[parent_cells] for k, v in mesh.cell_fields.items()})]
    for tag, held in mesh.cell_tags.items():
        elements.append(Elements(cells[np.isin(parent_cells, held)], [Tag(tag)]))
    if mesh.facet_tags:
        facets, parents = _facets_in_old_ones(cells, ends_in_order)
        for tag, held in mesh.facet_tags.items():
            inside = np.isin(row_keys(parents, len(order)), row_keys(np.sort(held), len(order)))
            elements.append(Elements(facets[inside], [Tag(tag)]))
    carried = {name: values[ends_in_order].mean(axis=1) for name, values in mesh.fields.items()}
    return to_mesh(MeshFileContents(mesh.points[ends_in_order].mean(axis=1), elements, carried))


def _split(mesh: Mesh, marked: Mask) -> tuple[Indices, Indices, Indices]:
    """Return the new cells, the parent of each, and the two old vertices round each new one."""
    old = serial_mesh(mesh.points, mesh.cells)
    cell_of, d = np.asarray(old.topology.original_cell_index), mesh.dimension
    old.topology.create_entities(1)
    old.topology.create_connectivity(d, 1)
    chosen = np.flatnonzero(marked[cell_of]).astype(np.int32)
    edges = dolfinx_mesh.compute_incident_entities(old.topology, chosen, d, 1)
    new, parents, _ = dolfinx_mesh.refine(old, edges)
    children = np.asarray(new.geometry.dofmaps[0], dtype=np.int64)
    parent_cells = cell_of[parents[new.topology.original_cell_index]]
    holder = np.empty(len(new.geometry.x), dtype=np.int64)
    holder[children] = parent_cells[:, None]
    corners = mesh.cells[holder]
    offsets = new.geometry.x[:, :d] - mesh.points[corners[:, 0]]
    barycentric = np.einsum("vkd,vd->vk", mesh.hat_gradients(holder), offsets)
    barycentric[:, 0] += 1
    near = barycentric > 0.25  # each is 0, ½ or 1
    lower = np.where(near, corners, len(mesh.points)).min(axis=1)
    upper = np.where(near, corners, -1).max(axis=1)
    return children, parent_cells, np.column_stack([lower, upper])


def _facets_in_old_ones(cells: Indices, ends: Indices) -> tuple[Indices, Indices]:
    """Return the new facets that lie within an old one, and that one's sorted vertices."""
    d = cells.shape[1] - 1
    sides = np.vstack([np.delete(cells, corner, axis=1) for corner in range(d + 1)])
    facets = np.unique(np.sort(sides, axis=1), axis=0)
    spanning = np.sort(ends[facets].reshape(len(facets), -1), axis=1)
    first = np.diff(spanning, axis=1, prepend=-1) > 0
    within = first.sum(axis=1) == d
    return facets[within], spanning[within][first[within]].reshape(-1, d)
