"""Write a series of fields in ADIOS2's VTX format, with the variables that DOLFINx gives it.

Each array is one block, as scripts that read a variable whole expect. ADIOS2 takes a block in one
call, so its pieces are first joined in a file with no name, from which ADIOS2 copies them.

DOLFINx's own writer would first need the mesh built again, as one of its own.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from wrom.base.arrays import Floats, Indices, runs
from wrom_hpc.store.adios import adios2, open_writer, writing

_LAGRANGE_CELLS = {1: 68, 2: 69, 3: 71}  # VTK's numbers, by dimension
_NUMBERS, _GHOSTS = "vtkOriginalPointIds", "vtkGhostType"


def write_vtx(
    path: Path,
    dimension: int,
    places: Iterable[Floats],
    cells: Iterable[Indices],
    steps: Iterable[tuple[float, Mapping[str, Iterable[Floats]]]],
) -> None:
    """Write nodal fields time by time. The places, the cells and each field come in pieces."""
    folder = path.parent
    geometry = _joined(folder, places, np.float64)
    counted = (np.insert(each, 0, each.shape[1], axis=1) for each in cells)
    connectivity, nodes = _joined(folder, counted, np.int64), runs(len(geometry))
    grid = {
        "geometry": geometry,
        "connectivity": connectivity,
        _NUMBERS: _joined(folder, (np.arange(k.start, k.stop) for k in nodes), np.int64),
        _GHOSTS: _joined(folder, (np.zeros(k.stop - k.start) for k in nodes), np.uint8),
    }
    with open_writer(path, extremes=True) as stream:
        for index, (time, fields) in enumerate(steps):
            blocks = grid | {k: _joined(folder, each, np.float64) for k, each in fields.items()}
            with writing(path, sum(each.nbytes for each in blocks.values())):
                stream.begin_step()
                if not index:
                    stream.write_attribute("vtk.xml", _schema(fields))
                _put(stream, "step", np.array(time, float))
                _put(stream, "types", np.array(_LAGRANGE_CELLS[dimension], np.uint32))
                for name, rows in (("NumberOfNodes", geometry), ("NumberOfEntities", connectivity)):
                    _put(stream, name, np.array(len(rows), np.uint32), [adios2.LocalValueDim])
                for name, block in blocks.items():
                    _put(stream, name, block)
                stream.end_step()


def _joined(folder: Path, pieces: Iterable[np.ndarray], kind: type) -> np.ndarray:
    """Return the pieces' rows as one table, which lies on disk for as long as it is used."""
    rows = 0
    with TemporaryFile(dir=folder) as file:
        for piece in pieces:
            file.write(np.ascontiguousarray(piece, kind).data)
            rows += len(piece)
        file.flush()
        return np.memmap(file, kind, "r+").reshape(rows, -1)


def _put(stream: Any, name: str, array: np.ndarray, shape: Iterable[int] = ()) -> None:
    """Put a value, or a local block. A deferred block is not copied to ADIOS2's buffer."""
    variable = stream.io.inquire_variable(name) or stream.io.define_variable(
        name, array, list(shape), [], list(array.shape)
    )
    modes = adios2.bindings.Mode
    stream.engine.put(variable, array, modes.Deferred if array.ndim else modes.Sync)


def _schema(fields: Iterable[str]) -> str:
    """Tell ParaView which variables make the grid, and which are its fields."""
    root = Element("VTKFile", type="UnstructuredGrid", version="0.1")
    counts = {"NumberOfPoints": "NumberOfNodes", "NumberOfCells": "NumberOfCells"}
    piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece", counts)
    for tag, names in (
        ("Points", ["geometry"]),
        ("Cells", ["connectivity", "types"]),
        ("PointData", ["TIME", _NUMBERS, _GHOSTS, *fields]),
    ):
        holder = SubElement(piece, tag)
        for name in names:
            SubElement(holder, "DataArray", Name=name).text = "step" if name == "TIME" else None
    indent(root)
    return f'<?xml version="1.0"?>\n{tostring(root, "unicode")}\n'
