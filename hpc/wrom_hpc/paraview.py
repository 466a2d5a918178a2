"""Write fields for ParaView from one rank, in the format that the path's suffix names.

Each is written a piece at a time, so that the rank never holds a whole array.
"""

import os
import shutil
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from wrom.base.arrays import Floats, Indices, runs
from wrom.base.files import write_atomically
from wrom.errors import InputError
from wrom.mesh.dofmap import DofMap, lattice
from wrom.mesh.files import OWN_MARK
from wrom_hpc.vtu import vtu_text

if TYPE_CHECKING:
    from wrom.base.stack import Comm

#: These are times with their nodal fields, each of which is whole or comes in pieces.
type Steps = Iterable[tuple[float, Mapping[str, Floats | Iterable[Floats]]]]

_MARK = f"{OWN_MARK.decode()}\n"  # at a file's end; only such files are replaced
_OTHER_SUFFIXES = (".vtk", ".pvd", ".h5", ".npz", ".npy", ".csv")
#: This gives a cell's number in VTK and its name in XDMF, by dimension and degree.
_CELLS = {
    (1, 1): (3, "Polyline"),
    (1, 2): (21, "Edge_3"),
    (2, 1): (5, "Triangle"),
    (2, 2): (22, "Triangle_6"),
    (3, 1): (10, "Tetrahedron"),
    (3, 2): (24, "Tetrahedron_10"),
}
_VTK_EDGES = ((0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3))
#: These linear cells fill a quadratic one, by dimension. Their nodes are in VTK's order.
_LINEAR_PARTS = {
    1: [(0, 2), (1, 2)],
    2: [(0, 3, 5), (1, 3, 4), (2, 4, 5), (3, 4, 5)],
    3: [
        (0, 4, 6, 7), (1, 4, 5, 8), (2, 5, 6, 9), (3, 7, 8, 9),
        (6, 8, 4, 5), (6, 8, 5, 9), (6, 8, 9, 7), (6, 8, 7, 4),
    ],
}  # fmt: skip


def check_fields_path(path: Path) -> None:
    """Refuse an unsuitable path. Only an earlier set of fields may be replaced."""
    suffix = path.suffix.lower()
    if suffix in _OTHER_SUFFIXES:
        raise InputError(f"--fields {path}: name a .bp, .xdmf or .vtu path")
    if suffix in (".xdmf", ".vtu"):
        # XDMF's arrays, and the folder of a series, go with the file that lists them.
        if suffix == ".xdmf":
            owners = {path: path, _arrays(path): path}
        else:
            owners = {path: path, _index(path): _index(path), _series(path): _index(path)}
        for each, owner in owners.items():
            if each.exists() and not _is_marked(owner):
                raise InputError(
                    f"--fields {path}: {each} holds no fields of wrom's; choose another path"
                )
    elif path.exists() and not (
        path.is_dir() and ((path / "md.idx").exists() or not any(path.iterdir()))
    ):
        raise InputError(f"--fields {path}: this exists and is no ADIOS2 file; choose another path")


def write_for_paraview(
    path: Path, points: Floats, nodes: DofMap, steps: Steps, *, linear: bool = False
) -> None:
    """Write nodal fields on the mesh whose vertices are `points`.

    With `linear`, each cell of degree 2 is cut into linear ones on the same nodes. A quadratic
    passes its nodal values, and would show a control beyond its bounds.
    """
    check_fields_path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    grid = _Grid(points, nodes, linear and nodes.degree == 2)
    writers = {".xdmf": _write_xdmf, ".vtu": _write_vtu}
    writers.get(path.suffix.lower(), _write_vtx)(path, grid, steps)


def write_from_ranks(
    comm: "Comm",
    times: Floats,
    fields: Mapping[str, Floats],
    write: Callable[[Steps], None],
) -> None:
    """Let rank 0 `write` the `fields` (owned nodes, times) of all ranks, collectively."""
    from wrom.base.parallel import in_turn, on_root

    steps = [
        (float(time), {name: in_turn(comm, each[:, k]) for name, each in fields.items()})
        for k, time in enumerate(times)
    ]

    def drain() -> None:
        for pieces in (each for _, named in steps for each in named.values()):
            deque(pieces, maxlen=0)

    def write_all() -> None:
        try:
            write(steps)
        finally:  # the others go on sending after a failure
            drain()

    if comm.rank:
        drain()
    on_root(comm, write_all)


@dataclass(frozen=True)
class _Grid:
    """A grid gives the nodes' places and the cells, as VTK wants them, a piece at a time."""

    points: Floats
    nodes: DofMap
    linear: bool

    @property
    def kind(self) -> tuple[int, str]:
        return _CELLS[self.nodes.dimension, 1 if self.linear else self.nodes.degree]

    @property
    def shape(self) -> tuple[int, int]:
        """Return the number of cells, and that of each one's nodes."""
        (count, width), d = self.nodes.of_cells.shape, self.nodes.dimension
        return (count * 2**d, d + 1) if self.linear else (count, width)

    def places(self) -> Iterator[Floats]:
        for run in runs(len(self.nodes)):
            yield np.pad(self._places(run), ((0, 0), (0, 3 - self.nodes.dimension)))

    def cells(self) -> Iterator[Indices]:
        nodes, d = self.nodes, self.nodes.dimension
        for cells in (nodes.cells[run] for run in runs(len(nodes.cells))):
            if self.linear:
                parts = _in_vtk_order(nodes, cells)[:, np.array(_LINEAR_PARTS[d])].reshape(
                    -1, d + 1
                )
                yield _with_positive_volumes(self._places(parts), parts)
            else:
                yield _in_vtk_order(nodes, _with_positive_volumes(self.points[cells], cells))

    def _places(self, nodes: Indices | slice) -> Floats:
        return np.asarray(self.points[self.nodes.parents[nodes]].mean(axis=-2))


def _pieces(field: Floats | Iterable[Floats]) -> Iterable[Floats]:
    return [field] if isinstance(field, np.ndarray) else field


def _with_positive_volumes(corners: Floats, cells: Indices) -> Indices:
    """Order each cell's vertices as VTK wants them."""
    cells = cells.copy()
    inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    return cells


def _in_vtk_order(nodes: DofMap, cells: Indices) -> Indices:
    """Give the nodes of cells, which are listed by their vertices."""
    corners = nodes.dimension + 1
    unit = np.eye(corners, dtype=np.int64)
    wanted = [
        *unit * nodes.degree,
        *(unit[a] + unit[b] for a, b in _VTK_EDGES if b < corners and nodes.degree == 2),
    ]
    order = (np.array(wanted)[:, None] == lattice(corners, nodes.degree)).all(axis=2).argmax(axis=1)
    return np.asarray(nodes.of(cells)[:, order])


def _write_vtx(path: Path, mesh: _Grid, steps: Steps) -> None:
    from wrom_hpc.vtx import write_vtx

    shutil.rmtree(path, ignore_errors=True)
    in_pieces = ((t, {name: _pieces(v) for name, v in each.items()}) for t, each in steps)
    write_vtx(path, mesh.nodes.dimension, mesh.places(), mesh.cells(), in_pieces)


def _write_xdmf(path: Path, mesh: _Grid, steps: Steps) -> None:
    import h5py

    root = Element("Xdmf", Version="3.0")
    domain = SubElement(root, "Domain")
    series = SubElement(domain, "Grid", GridType="Collection", CollectionType="Temporal")
    _write_marked(path, root)  # first, so that the arrays are known to be wrom's after a kill too
    with h5py.File(_arrays(path), "w", locking=False) as store:

        def add(grid: Element, tag: str, key: str, **attributes: str) -> None:
            holder = SubElement(grid, tag, attributes)
            kind = "Int" if store[key].dtype.kind == "i" else "Float"
            sizes = " ".join(map(str, store[key].shape))
            added = SubElement(
                holder, "DataItem", Dimensions=sizes, NumberType=kind, Precision="8", Format="HDF"
            )
            added.text = f"{_arrays(path).name}:/{key}"

        def keep(key: str, shape: tuple[int, ...], kind: type, pieces: Iterable[Any]) -> None:
            whole, start = store.create_dataset(key, shape, kind), 0
            for piece in pieces:
                whole[start : (start := start + len(piece))] = piece

        keep("points", (len(mesh.nodes), 3), float, mesh.places())
        keep("cells", mesh.shape, np.int64, mesh.cells())
        topology = {"TopologyType": mesh.kind[1], "NumberOfElements": str(mesh.shape[0])}
        if mesh.kind[1] == "Polyline":  # the one type whose name does not count its nodes
            topology["NodesPerElement"] = str(mesh.shape[1])
        for k, (time, fields) in enumerate(steps):
            grid = SubElement(series, "Grid", Name="fields", GridType="Uniform")
            SubElement(grid, "Time", Value=repr(time))
            add(grid, "Topology", "cells", **topology)
            add(grid, "Geometry", "points", GeometryType="XYZ")
            for name, values in fields.items():
                key = f"{name}/{k}"
                keep(key, (len(mesh.nodes),), float, _pieces(values))
                add(grid, "Attribute", key, Name=name, AttributeType="Scalar", Center="Node")
    _write_marked(path, root)


def _write_vtu(path: Path, mesh: _Grid, steps: Steps) -> None:
    """Write the last instant to `path`. If there are several, a .pvd beside it lists all."""
    root, folder = Element("VTKFile", type="Collection", version="0.1"), _series(path)
    listed = SubElement(root, "Collection")
    _write_marked(_index(path), root)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for k, (time, fields) in enumerate(steps):
        last = folder / f"{k:06d}.vtu"
        with last.open("w") as file:
            nodal = {name: _pieces(each) for name, each in fields.items()}
            file.writelines(
                vtu_text(
                    len(mesh.nodes), mesh.places(), mesh.kind[0], mesh.shape, mesh.cells(), nodal
                )
            )
            file.write(_MARK)
        SubElement(listed, "DataSet", timestep=repr(time), file=os.path.relpath(last, path.parent))
    Path(shutil.copyfile(last, folder / "last")).replace(path)
    if len(listed) > 1:
        _write_marked(_index(path), root)
    else:
        shutil.rmtree(folder)
        _index(path).unlink()


def _arrays(path: Path) -> Path:
    """Return the HDF5 file's path, free of the colon that XDMF puts before an array's name."""
    return path.with_name(path.stem.replace(":", "_") + ".h5")


def _index(path: Path) -> Path:
    return path.with_suffix(".pvd")


def _series(path: Path) -> Path:
    return path.with_name(f"{path.stem}-steps")


def _write_marked(path: Path, root: Element) -> None:
    indent(root)
    write_atomically(path, f'<?xml version="1.0"?>\n{tostring(root, "unicode")}\n{_MARK}')


def _is_marked(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - len(_MARK)))
        return file.read() == _MARK.encode()
