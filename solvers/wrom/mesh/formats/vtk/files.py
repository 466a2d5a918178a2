"""This module reads any VTK file, and those that parallel files, series and blocks list."""

import json
from collections.abc import Iterator
from math import isnan
from pathlib import Path
from xml.etree.ElementTree import Element

from wrom.base import limits
from wrom.base.files import decode, read_unpacked
from wrom.errors import InputError
from wrom.mesh.box import check_cell_count
from wrom.mesh.contents import MeshFileContents
from wrom.mesh.formats.failures import reading
from wrom.mesh.formats.vtk.assembly import assemble
from wrom.mesh.formats.vtk.hdf import read_hdf
from wrom.mesh.formats.vtk.legacy import is_legacy, read_legacy
from wrom.mesh.formats.vtk.piece import Piece
from wrom.mesh.formats.vtk.xml_arrays import XmlFile
from wrom.mesh.formats.vtk.xml_pieces import DATASETS, read_pieces
from wrom.mesh.tags import NAMES, Tag

_HDF_SUFFIXES = (".vtkhdf", ".hdf")
SUFFIXES = (
    ".vtk", ".vtu", ".vtp", ".vts", ".vtr", ".vti", ".pvtu", ".pvtp", ".pvts", ".pvtr", ".pvti",
    ".pvd", ".series", ".vtm", ".vtmb", ".vtpd", ".vtpc", ".vthb", ".vth", ".htg", *_HDF_SUFFIXES,
)  # fmt: skip
_COMPOSITES = (
    "vtkMultiBlockDataSet", "vtkMultiPieceDataSet", "vtkPartitionedDataSet",
    "vtkPartitionedDataSetCollection",
)  # fmt: skip
_DEEPEST = 8  # the deepest nesting of files that list files

type _Listed = tuple[str, tuple[str, ...]]  # a file, and the names of the blocks that hold it


def read_vtk(path: Path) -> MeshFileContents:
    walk = _Walk()
    walk.visit(path, (), depth=0)
    return assemble(walk.pieces, walk.tags)


class _Walk:
    """A `_Walk` collects the pieces of a file and of those it lists, within one limit on size."""

    def __init__(self) -> None:
        self.pieces, self.tags = list[Piece](), list[list[Tag]]()
        self._lists, self._bytes, self._cells = set[Path](), 0, 0

    def visit(self, path: Path, names: tuple[str, ...], depth: int) -> None:
        """Add the file's pieces, with a tag for each of the named blocks that hold it."""
        tags = [Tag(name, "/".join(names[:k]) or NAMES) for k, name in enumerate(names)]
        for found in self._read(path):
            if isinstance(found, Piece):
                self._cells += len(found.cells)
                check_cell_count(self._cells)
                self.pieces.append(found)
                self.tags.append(tags)
                continue
            file, blocks = found
            other = path.parent / file
            if not other.exists():
                other = path.parent / file.replace("\\", "/")  # as Windows writes it
            self._lists.add(path.resolve())
            if other.resolve() in self._lists or depth == _DEEPEST:
                raise InputError(f"it lists {file} again, or its lists nest too deeply")
            with reading(other):
                self.visit(other, names + blocks, depth + 1)

    def _read(self, path: Path) -> Iterator[Piece | _Listed]:
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError("is no ordinary file")
        if path.suffix.lower() in _HDF_SUFFIXES:
            yield from read_hdf(path)
            return
        data = read_unpacked(path, limits.MESH_BYTES)
        self._bytes += len(data)
        if self._bytes > limits.MESH_BYTES:
            raise InputError(f"with the files before it, it has over {limits.MESH_BYTES:,} bytes")
        start = decode(data[:4000]).lstrip()[:1]
        if is_legacy(data):
            yield read_legacy(data)
        elif start == "{":
            yield _last_of_series(data)
        elif start == "<":
            file = XmlFile(data)
            dataset = _dataset(file.root)
            if dataset.tag in DATASETS:
                yield from read_pieces(file, dataset)
            else:
                yield from dict.fromkeys(_listed(dataset))
        else:
            raise InputError(
                "this is no VTK file: it starts with neither '# vtk DataFile' nor XML; "
                "if it holds a mesh, save it again as .msh, .xdmf or .vtu"
            )


def _dataset(root: Element) -> Element:
    kind = root.get("type", "")
    found = [each for each in root if each.tag == kind or each.tag in DATASETS]
    if not found:
        raise ValueError(f"it holds no element for its type, {kind[:40]!r}")
    return found[0]


def _listed(dataset: Element) -> Iterator[_Listed]:
    if dataset.tag.removeprefix("P") in DATASETS:
        return ((each.attrib["Source"], ()) for each in dataset.findall("Piece[@Source]"))
    if dataset.tag == "Collection":
        entries = dataset.findall("DataSet")
        times = [float(each.get("timestep") or "nan") for each in entries]
        last = max((time for time in times if not isnan(time)), default=0)
        chosen = (each for each, time in zip(entries, times, strict=True) if not time < last)
        return (found for each in chosen for found in _blocks(each, ()))
    if dataset.tag in _COMPOSITES:
        return _blocks(dataset, ())
    raise InputError(
        f"it holds a {dataset.tag[:40]}, which wrom does not read; if that is a mesh, merge it "
        "into an unstructured grid in ParaView and save it as .vtu"
    )


def _blocks(element: Element, names: tuple[str, ...]) -> Iterator[_Listed]:
    """Yield the files within an element. A block that is empty names none."""
    if name := element.get("name"):
        names += (name,)
    if file := element.get("file"):
        yield file, names
    for inner in element:
        yield from _blocks(inner, names)


def _last_of_series(data: bytes) -> _Listed:
    """Return the last file of ParaView's JSON list of instants."""
    files = json.loads(decode(data))["files"]
    return max(reversed(files), key=lambda each: each["time"])["name"], ()
