"""This module reads the remaining formats, such as MED, Nastran, Netgen and Tecplot, by meshio."""

import io
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from wrom.base import limits
from wrom.base.files import check_size
from wrom.errors import InputError
from wrom.mesh.contents import Elements, MeshFileContents, as_coordinates, as_floats, unusable
from wrom.mesh.formats.failures import check_is_no_failed_import
from wrom.mesh.shapes import polygon, shape_named
from wrom.mesh.tags import NAMES, Tag


def read_with_meshio(path: Path) -> MeshFileContents:
    import meshio

    known = meshio.extension_to_filetypes
    name = max((each for each in known if path.name.lower().endswith(each)), key=len, default="")
    module = getattr(meshio, known[name][0], None) if name else None
    if not hasattr(module, "read"):
        raise InputError(
            "its suffix names no mesh format that wrom reads; save the mesh as Gmsh .msh, "
            ".xdmf, .vtu, .vtk, Medit .mesh, Exodus .exo or DOLFIN .xml, as Gmsh or ParaView can"
        )
    check_size(path, limits.MESH_BYTES)
    said = io.StringIO()
    try:  # `meshio.read` would print its failure and end the process
        with redirect_stderr(said), redirect_stdout(said):
            mesh = module.read(str(path))  # type: ignore[union-attr]
    except Exception as error:
        check_is_no_failed_import(error)
        raise InputError(
            f"meshio cannot read it as {known[name][0]} ({type(error).__name__}: {error}); "
            "if it is whole, save it again as .msh, .xdmf or .vtu"
        ) from None
    contents = _contents(mesh)
    if skipped := " ".join(said.getvalue().split()):
        contents.remarks.append(f"meshio, which read it, says: {skipped[:300]}")
    return contents


def _contents(mesh: Any) -> MeshFileContents:
    points = as_coordinates(np.asarray(mesh.points))
    fields = {name: as_floats(each) for name, each in mesh.point_data.items() if _numeric(each)}
    sets = [(Tag(str(name), NAMES), np.asarray(nodes)) for name, nodes in mesh.point_sets.items()]
    contents = MeshFileContents(points, fields=fields, node_sets=sets)
    tagged: list[Elements] = []
    for k, block in enumerate(mesh.cells):
        is_polygon = block.type == "polygon"
        if not (shape := polygon(block.data.shape[1]) if is_polygon else shape_named(block.type)):
            raise unusable(f"cells of the kind {block.type}")
        group = Elements(np.asarray(block.data, dtype=np.int64), [], shape)
        for name, blocks in mesh.cell_data.items():
            if _numeric(blocks[k]) and name != "gmsh:geometrical":
                group.data[name] = as_floats(blocks[k])
                if all(_numeric(each) and not (each % 1).any() for each in blocks):
                    tagged += group.tagged_by(name, group.data[name])
        for name, blocks in mesh.cell_sets.items():
            if k < len(blocks) and blocks[k] is not None and not name.startswith("gmsh:"):
                rows = np.asarray(blocks[k], dtype=np.int64)
                tagged.append(Elements(group.vertices[rows], [Tag(name, NAMES)], shape))
        for family, names in getattr(mesh, "cell_tags", {}).items():  # MED's groups
            members = group.vertices[mesh.cell_data["cell_tags"][k] == family]
            tagged.append(Elements(members, [Tag(each.strip(), NAMES) for each in names], shape))
        contents.elements.append(group)
    contents.elements += tagged
    return contents


def _numeric(values: Any) -> bool:
    return np.asarray(values).dtype.kind in "biuf"
