"""This module writes a mesh as Gmsh 2.2 text, which reads back as the same mesh."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import count

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.mesh.contents import to_mesh
from wrom.mesh.formats.gmsh import read_gmsh
from wrom.mesh.mesh import Mesh

_ELEMENT_TYPES = {1: 15, 2: 1, 3: 2, 4: 4}  # Gmsh's type, by the number of corners
_ARC = 8  # Gmsh's type of a line with a middle node
_LARGEST_TAG = 10**9


def gmsh_text(mesh: Mesh) -> str:
    """Write the mesh. A tag that is no positive number becomes a numbered physical name."""
    mesh, order = _without_spare_numbers(mesh), np.argsort(mesh.input_vertices)
    node = np.argsort(order) + 1
    cell_tags = _without_group_zero(mesh)
    groups = [(tag, mesh.cells[cells]) for tag, cells in cell_tags.items()]
    untagged = _untagged(mesh, cell_tags)
    groups += mesh.facet_tags.items()
    spare = count(_LARGEST_TAG)  # numbers for named tags, too large for any job to mean
    names, blocks = [], [(0, mesh.cells[untagged])]
    for tag, simplices in groups:
        number = int(tag) if _is_number(tag) else next(spare)
        if not _is_number(tag):
            names.append(f'{simplices.shape[1] - 1} {number} "{tag}"\n')
        blocks.append((number, simplices))
    arcs = np.empty((0, 3, mesh.dimension)) if mesh.arcs is None else mesh.arcs
    points = np.vstack([mesh.points[order], *arcs])
    elements, total = "".join(_elements(blocks, node)), sum(len(each) for _, each in blocks)
    of_arcs = len(order) + 1 + np.arange(3 * len(arcs)).reshape(-1, 3)
    elements += _numbered(
        np.hstack([np.tile([_ARC, 2, 0, 1], (len(arcs), 1)), of_arcs]), "%d", total + 1
    )
    sections = [
        ("MeshFormat", "2.2 0 8\n"),
        ("PhysicalNames", f"{len(names)}\n{''.join(names)}"),
        ("Nodes", f"{len(points)}\n{_numbered(_in_space(points), '%.17g')}"),
        ("Elements", f"{total + len(arcs)}\n{elements}"),
    ]
    listed = np.concatenate([untagged, *cell_tags.values()])  # these come first
    views = [("NodeData", name, values[order]) for name, values in mesh.fields.items()]
    views += [("ElementData", name, values[listed]) for name, values in mesh.cell_fields.items()]
    for kind, name, values in views:
        rows = _in_space(values) if values.shape[1] == 2 else values
        header = f'1\n"{name}"\n1\n0\n3\n0\n{rows.shape[1]}\n{len(rows)}\n'
        sections.append((kind, header + _numbered(rows, "%.17g")))
    return "".join(f"${name}\n{body}$End{name}\n" for name, body in sections)


def as_stored(mesh: Mesh) -> Mesh:
    """Put the cells in the order that a file gives them, which a refined mesh has already."""
    return replace(to_mesh(read_gmsh(gmsh_text(mesh).encode())), remarks=mesh.remarks)


def _without_spare_numbers(mesh: Mesh) -> Mesh:
    """Leave out the numbers that an earlier file gave to named tags, which would pile up."""

    def named(tags: Mapping[str, Indices]) -> dict[str, Indices]:
        spare = {k for k in tags if k.isascii() and k.isdecimal() and int(k) >= _LARGEST_TAG}
        twins = {k for k in spare for j in tags.keys() - spare if np.array_equal(tags[k], tags[j])}
        return {tag: held for tag, held in tags.items() if tag not in twins}

    return replace(mesh, cell_tags=named(mesh.cell_tags), facet_tags=named(mesh.facet_tags))


def _without_group_zero(mesh: Mesh) -> Mapping[str, Indices]:
    """Leave out a tag 0 that holds just the cells with no other, as those read back with it."""
    others = {tag: cells for tag, cells in mesh.cell_tags.items() if tag != "0"}
    if "0" not in mesh.cell_tags or any(tag.endswith(":0") for tag in others):
        return mesh.cell_tags
    alike = np.array_equal(_untagged(mesh, others), np.unique(mesh.cell_tags["0"]))
    has_groups = any(len(each) for each in (*others.values(), *mesh.facet_tags.values()))
    return others if alike and has_groups else mesh.cell_tags


def _untagged(mesh: Mesh, tags: Mapping[str, Indices]) -> Indices:
    """Return the cells that none of these tags holds."""
    is_left = np.ones(len(mesh.cells), dtype=bool)
    for cells in tags.values():
        is_left[cells] = False
    return np.flatnonzero(is_left)


def _is_number(tag: str) -> bool:
    return tag.isascii() and tag.isdecimal() and tag[0] != "0" and int(tag) < _LARGEST_TAG


def _elements(blocks: list[tuple[int, Indices]], node: Indices) -> Iterator[str]:
    first = 1
    for tag, simplices in blocks:
        kind = _ELEMENT_TYPES[simplices.shape[1]]
        header = np.tile([kind, 2, tag, tag or 1], (len(simplices), 1))
        yield _numbered(np.column_stack([header, node[simplices]]), "%d", first)
        first += len(simplices)


def _in_space(vectors: Floats) -> Floats:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _numbered(rows: np.ndarray, style: str, first: int = 1) -> str:
    numbered = np.column_stack([first + np.arange(len(rows)), rows])
    line: str = "%d" + f" {style}" * rows.shape[1] + "\n"
    return line * len(rows) % tuple(numbered.ravel().tolist())
