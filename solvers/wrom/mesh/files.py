"""This module reads a mesh file of any format."""

import os
from collections.abc import Callable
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
from wrom.mesh.formats.instants import Series, fields_of
from wrom.mesh.formats.medit import read_medit
from wrom.mesh.formats.others import read_with_meshio
from wrom.mesh.formats.series import ExodusSeries, HdfSeries, ListedSeries, XdmfSeries
from wrom.mesh.formats.su2 import read_su2
from wrom.mesh.formats.vtk import files as vtk
from wrom.mesh.formats.xdmf import read_xdmf
from wrom.mesh.joining import add_tags
from wrom.mesh.mesh import Mesh
from wrom.mesh.soundness import check_fit

SERIES_HINT = "[series] follows a field in time"  # ends the remark on a file of several instants
OWN_MARK = b"<!-- fields written by wrom -->"
_XDMF_SUFFIXES = (".xdmf", ".xmf")
_GMSH_SUFFIXES = (".msh", ".msh2", ".msh22", ".msh4", ".msh40", ".msh41", ".gmsh")
#: These readers need only a file's bytes.
_READERS = {".xml": dolfin.read_dolfin, ".inp": read_abaqus, ".su2": read_su2}
_READERS |= {".mesh": read_medit, ".meshb": read_medit} | dict.fromkeys(_GMSH_SUFFIXES, read_gmsh)
_SERIES: dict[str, Callable[[Path], Series]] = {
    **dict.fromkeys(_XDMF_SUFFIXES, XdmfSeries),
    **dict.fromkeys(vtk.LIST_SUFFIXES, ListedSeries),
    **dict.fromkeys(vtk.HDF_SUFFIXES, HdfSeries),
    **dict.fromkeys(exodus.SUFFIXES, ExodusSeries),
}


def read_mesh(path: Path, tags_path: Path | None = None) -> Mesh:
    """Read a mesh, and any tagged elements of the same mesh from the second file `tags_path`."""
    with reading(path):
        contents = read_contents(path)
        if contents.instants > 1 and fields_of(contents) and not is_written_by_wrom(path):
            contents.remarks.append(
                f"only the last of its {contents.instants} instants is read; {SERIES_HINT}"
            )
    beside = dolfin.regions_beside(path) if _suffix(path) == ".xml" else []
    for other in dict.fromkeys([*beside, *filter(None, [tags_path])]):
        with reading(other):
            if _suffix(other) != ".xml":
                add_tags(contents, read_contents(other), other.stem)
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


def is_written_by_wrom(path: Path) -> bool:
    """Tell whether a file of XML ends as those of `--fields` do."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2 * len(OWN_MARK)))
        return file.read().rstrip().endswith(OWN_MARK)


def open_series(path: Path) -> Series | None:
    """Open a file to read it instant by instant, if its format can hold several."""
    _do_without_locks()
    kind = _SERIES.get(_suffix(path))
    return kind(path) if kind else None


def is_field_series(path: Path) -> bool:
    """Tell by its suffix whether a file is one of fields on a mesh, in time."""
    return _suffix(path) in _SERIES


def read_contents(path: Path) -> MeshFileContents:
    """Read what a file holds, with the data of its last instant."""
    _do_without_locks()
    suffix = _suffix(path)
    if suffix in _XDMF_SUFFIXES:
        return read_xdmf(read_unpacked(path, limits.MESH_BYTES), path.parent)
    if suffix in _READERS:
        return _READERS[suffix](read_unpacked(path, limits.MESH_BYTES))
    if suffix in vtk.SUFFIXES:
        return vtk.read_vtk(path)
    if suffix in exodus.SUFFIXES:
        return exodus.read_exodus(path)
    return read_with_meshio(path)


def _do_without_locks() -> None:
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # some file systems have no locks


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix
