"""This module reads a mesh file of any format."""

import os
from dataclasses import replace
from pathlib import Path

from wrom.base import limits
from wrom.base.files import read_unpacked
from wrom.errors import InputError
from wrom.mesh.contents import MeshFileContents, to_mesh
from wrom.mesh.formats import dolfin, exodus
from wrom.mesh.formats.abaqus import read_abaqus
from wrom.mesh.formats.failures import reading
from wrom.mesh.formats.gmsh import read_gmsh
from wrom.mesh.formats.medit import read_medit
from wrom.mesh.formats.others import read_with_meshio
from wrom.mesh.formats.su2 import read_su2
from wrom.mesh.formats.vtk import files as vtk
from wrom.mesh.formats.xdmf import read_xdmf
from wrom.mesh.joining import add_tags
from wrom.mesh.mesh import Mesh
from wrom.mesh.soundness import check_fit

_GMSH_SUFFIXES = (".msh", ".msh2", ".msh22", ".msh4", ".msh40", ".msh41", ".gmsh")
#: These readers need only a file's bytes.
_READERS = {".xml": dolfin.read_dolfin, ".inp": read_abaqus, ".su2": read_su2}
_READERS |= {".mesh": read_medit, ".meshb": read_medit} | dict.fromkeys(_GMSH_SUFFIXES, read_gmsh)


def read_mesh(path: Path, tags_path: Path | None = None) -> Mesh:
    """Read a mesh, and any tagged elements of the same mesh from the second file `tags_path`."""
    with reading(path):
        contents = _read(path)
    beside = dolfin.regions_beside(path) if _suffix(path) == ".xml" else []
    for other in dict.fromkeys([*beside, *filter(None, [tags_path])]):
        with reading(other):
            if _suffix(other) != ".xml":
                add_tags(contents, _read(other), other.stem)
            elif _suffix(path) == ".xml":
                data = read_unpacked(other, limits.MESH_BYTES)
                name = other.name.partition(".xml")[0].removeprefix(f"{dolfin.stem(path)}_")
                dolfin.add_function(contents, data, name)
            else:
                raise InputError(
                    "DOLFIN's tags number the cells of a DOLFIN XML mesh, and fit no other"
                )
    with reading(path):
        mesh = to_mesh(contents)
        remarks = (f"{path.name}: {each}" for each in (*mesh.remarks, *check_fit(mesh)))
        doubles = contents.points.dtype == float
        return replace(mesh, remarks=tuple(remarks), double_precision=doubles)


def _read(path: Path) -> MeshFileContents:
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # some file systems have no locks
    suffix = _suffix(path)
    if suffix in (".xdmf", ".xmf"):
        return read_xdmf(read_unpacked(path, limits.MESH_BYTES), path.parent)
    if suffix in _READERS:
        return _READERS[suffix](read_unpacked(path, limits.MESH_BYTES))
    if suffix in vtk.SUFFIXES:
        return vtk.read_vtk(path)
    if suffix in exodus.SUFFIXES:
        return exodus.read_exodus(path)
    return read_with_meshio(path)


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix
