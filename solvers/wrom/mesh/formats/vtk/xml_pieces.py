"""This module reads the pieces of .vtu, .vtp, .vts, .vtr and .vti files."""

from collections.abc import Collection, Iterator
from math import prod
from xml.etree.ElementTree import Element

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.mesh.box import check_cell_count
from wrom.mesh.contents import as_coordinates, as_floats
from wrom.mesh.formats.vtk.grids import extent_counts, grid_points, image_points
from wrom.mesh.formats.vtk.piece import POLYDATA, Cells, Piece, as_indices, checked_point_count
from wrom.mesh.formats.vtk.xml_arrays import NUMBER_TYPES, XmlFile

DATASETS = ("UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData")
_POLYDATA_TAGS = dict(zip(POLYDATA, ("Verts", "Lines", "Polys", "Strips"), strict=True))


def read_pieces(file: XmlFile, dataset: Element, only: Collection[str] | None) -> Iterator[Piece]:
    """Yield the pieces, with all their arrays of data or with those named in `only`."""
    for element in dataset.findall("Piece"):
        piece = _geometry(file, dataset, element)
        for holder, on_points in (("PointData", True), ("CellData", False)):
            for array in element.findall(f"{holder}/*[@Name]"):
                name = array.attrib["Name"]
                if array.get("type") in NUMBER_TYPES and (only is None or name in only):
                    components = _components(array)
                    values = file.array(array, piece.count(on_points=on_points) * components)
                    piece.add(name, as_floats(values), components, on_points=on_points)
        yield piece


def _geometry(file: XmlFile, dataset: Element, piece: Element) -> Piece:
    if dataset.tag == "PolyData":
        lists = {name: _cell_list(file, piece, tag) for name, tag in _POLYDATA_TAGS.items()}
        return Piece(_points(file, piece, _count(piece, "Points")), Cells.of_polydata(lists))
    if dataset.tag == "UnstructuredGrid":
        sizes, nodes = _cell_list(file, piece, "Cells")
        types = _indices(file, piece, "Cells", "types", len(sizes))
        return Piece(_points(file, piece, _count(piece, "Points")), Cells(types, sizes, nodes))
    extent = [int(each) for each in piece.get("Extent", dataset.get("WholeExtent", "")).split()]
    counts = extent_counts(extent)
    cells = Cells.of_grid(counts)
    if dataset.tag == "StructuredGrid" or not prod(counts):
        return Piece(_points(file, piece, prod(counts)), cells)
    if dataset.tag == "RectilinearGrid":
        arrays = piece.findall("Coordinates/*")
        if len(arrays) < 3:
            raise ValueError("a piece does not have three arrays of Coordinates")
        by_axis = zip(arrays, counts, strict=False)
        axes = [as_coordinates(file.geometry(array, count)) for array, count in by_axis]
        return Piece(grid_points(axes), cells)
    defaults = {"Origin": "0 0 0", "Spacing": "1 1 1", "Direction": "1 0 0 0 1 0 0 0 1"}
    placing = (np.array(dataset.get(*each).split(), dtype=float) for each in defaults.items())
    return Piece(image_points(extent, *placing), cells)


def _points(file: XmlFile, piece: Element, count: int) -> Floats:
    if not checked_point_count(count):
        return np.empty((0, 3), dtype=np.float32)
    arrays = piece.findall("Points/*")
    if not arrays:
        raise ValueError("a piece has no Points")
    width = _components(arrays[-1], default=3)
    return as_coordinates(file.geometry(arrays[-1], count * width)).reshape(count, width)


def _cell_list(file: XmlFile, piece: Element, tag: str) -> tuple[Indices, Indices]:
    """Return the sizes and the nodes of a list of cells, whose offsets are their ends."""
    check_cell_count(count := _count(piece, tag))
    ends = _indices(file, piece, tag, "offsets", count)
    nodes = _indices(file, piece, tag, "connectivity", int(ends[-1]) if count else 0)
    return np.diff(ends, prepend=0), nodes


def _indices(file: XmlFile, piece: Element, tag: str, name: str, count: int) -> Indices:
    if not count:
        return np.empty(0, dtype=np.int64)
    array = piece.find(f"{tag}/*[@Name='{name}']")
    if array is None:
        raise ValueError(f"a piece's {tag} have no {name}")
    return as_indices(file.geometry(array, count))


def _count(piece: Element, what: str) -> int:
    return int(piece.get(f"NumberOf{what}") or 0)


def _components(array: Element, default: int = 1) -> int:
    return int(array.get("NumberOfComponents") or default)
