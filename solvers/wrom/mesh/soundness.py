"""This module checks that a mesh's cells fit together: pieces that touch must share nodes."""

import numpy as np

from wrom.base.arrays import Floats, Indices, runs
from wrom.errors import InputError
from wrom.mesh.mesh import Facets, Mesh, determinants, format_point

_NEAR = 1e-3  # the distance that counts as touching, over a cell's height
_GLUING = (
    "glue them where the mesh is made (Gmsh: BooleanFragments or Coherence; "
    "ParaView: Clean to Grid)"
)


def pieces_of(mesh: Mesh) -> tuple[int, Indices]:
    """Return the number of connected pieces, and the piece that each vertex belongs to."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    first, others = np.repeat(mesh.cells[:, 0], mesh.dimension), mesh.cells[:, 1:].ravel()
    graph = coo_array((np.ones(len(first)), (first, others)), shape=(len(mesh.points),) * 2)
    count, piece = connected_components(graph, directed=False)
    return count, piece


def check_fit(mesh: Mesh) -> list[str]:
    """Refuse pieces that touch or overlap, and remark on slits, folds and separate pieces."""
    outer, (count, piece) = mesh.facets[0][mesh.exterior], pieces_of(mesh)
    facets, cells = _cells_holding(mesh, _beside(mesh, outer, -_NEAR))
    if count > 1:  # one piece may cover another exactly
        inside, holders = _cells_holding(mesh, _beside(mesh, outer, _NEAR))
        other = piece[outer.vertices[inside, 0]] != piece[mesh.cells[holders, 0]]
        facets, cells = np.append(facets, inside[other]), np.append(cells, holders[other])
    remarks = []
    if len(facets):
        apart = piece[outer.vertices[facets, 0]] != piece[mesh.cells[cells, 0]]
        where = format_point(mesh.points[outer.vertices[facets[apart.argmax()]]].mean(axis=0))
        if apart.any():
            raise InputError(
                f"the mesh has {count} pieces, which touch or overlap at {where} without sharing "
                f"nodes, so nothing would pass between them; {_GLUING}"
            )
        remarks.append(
            f"cells touch or overlap without sharing nodes on {len(set(facets))} facets, as at "
            f"{where}: that is a wall inside the domain. If it is not meant, {_GLUING}"
        )
    if count > 1:
        remarks.append(f"it is in {count} separate pieces, between which nothing passes")
    if (fold := _fold(mesh)) is not None:
        remarks.append(f"it is folded at {format_point(fold)}, where a cell is turned inside out")
    return remarks


def _beside(mesh: Mesh, facets: Facets, depth: float) -> Floats:
    """Return a point at `depth` inside each facet, off its centre, where finer cells may meet."""
    weights = np.array([0.43, 0.34, 0.23][: mesh.dimension])
    on_facet = np.einsum("c,fcd->fd", weights / weights.sum(), mesh.points[facets.vertices])
    inward = mesh.inward_slopes(facets)
    return np.asarray(on_facet + depth * inward / np.vecdot(inward, inward)[:, None])


def _cells_holding(mesh: Mesh, points: Floats) -> tuple[Indices, Indices]:
    """Return the pairs of a point and a cell that it lies in, as two arrays of indices."""
    from scipy.spatial import KDTree

    tree, found = KDTree(points), [np.empty((2, 0), dtype=np.int64)]
    for run in runs(len(mesh.cells)):
        start, corners = run.start, mesh.points[mesh.cells[run]]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        near = np.flatnonzero(tree.query(centres, distance_upper_bound=radii.max())[0] <= radii)
        if len(near):
            lists = tree.query_ball_point(centres[near], radii[near])
            own = np.repeat(np.arange(len(near)), [len(each) for each in lists])
            tried = np.concatenate(lists).astype(np.int64)
            offsets = points[tried] - centres[near][own]
            barycentric = np.einsum("pkd,pd->pk", mesh.hat_gradients(start + near)[own], offsets)
            inside = barycentric.min(axis=1) >= -1 / corners.shape[1]
            found.append(np.array([tried[inside], start + near[own[inside]]]))
    held, cells = np.hstack(found)
    return held, cells


def _fold(mesh: Mesh) -> Floats | None:
    """Return the centre of a facet that has both its cells on one side, if there is one."""
    inner = mesh.facets[0][mesh.facets[1] == 2]
    sides = mesh.both_sides(inner)
    sides = sides[np.lexsort(sides.vertices.T)]
    corners = mesh.points[
        np.column_stack([sides.vertices, mesh.opposite(sides.cells, sides.vertices)])
    ]
    signs = np.sign(determinants(corners))
    folded = np.flatnonzero(signs[::2] == signs[1::2])
    return corners[2 * folded[0], :-1].mean(axis=0) if len(folded) else None
