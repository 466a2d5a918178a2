"""This module makes points and elements of the arrays of an XDMF file."""

import re
from collections.abc import Callable
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, tostring

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.errors import InputError
from wrom.mesh import shapes
from wrom.mesh.box import check_cell_count
from wrom.mesh.contents import Elements, as_coordinates, unusable
from wrom.mesh.formats.vtk.grids import grid_points
from wrom.mesh.formats.xdmf_arrays import RESAVE, DataItemReader, sizes

_MIXED_KINDS = {
    1: "polyvertex", 2: "polyline", 4: "triangle", 5: "quadrilateral", 6: "tetrahedron",
    7: "pyramid", 8: "wedge", 9: "hexahedron", 34: "edge_3", 35: "quadrilateral_9",
    36: "triangle_6", 37: "quadrilateral_8", 38: "tetrahedron_10", 39: "pyramid_13",
    40: "wedge_15", 41: "wedge_18", 48: "hexahedron_20", 49: "hexahedron_24", 50: "hexahedron_27",
}  # fmt: skip


class GridReader:
    """`GridReader` reads XDMF geometries and topologies, and keeps `remarks` on unused data."""

    def __init__(self, root: Element, folder: Path) -> None:
        self.array = DataItemReader(root, folder).read
        self.remarks: list[str] = []
        # Each instant of a series names the same geometry and topology.
        self.points, self.elements = _remembering(self._points), _remembering(self._elements)

    def first(self, holder: Element) -> Any:
        item = holder.find("DataItem")
        if item is None:
            raise InputError(f"a {holder.tag} element holds no data")
        return self.array(item)

    def times(self, time: Element) -> Callable[[int], float]:
        """Return the time of each grid of a collection, by its position, from a Time element."""
        kind = (time.get("TimeType") or time.get("Type") or "").lower()
        if kind == "hyperslab":
            start, stride = self.first(time).ravel()[:2].tolist()
            return lambda position: float(start + stride * position)
        stated = time.get("Value")
        values = [stated] if stated else self.first(time).ravel().tolist()
        return lambda position: float(values[position if kind == "list" else 0])

    def _points(self, geometry: Element, topology: Element) -> Floats:
        layout = (geometry.get("GeometryType") or geometry.get("Type") or "").upper()
        arrays = [as_coordinates(self.array(each)) for each in geometry.findall("DataItem")]
        if not arrays:
            raise InputError("a Geometry element holds no data")
        if layout in ("", "X", "XY", "XYZ"):
            [points] = arrays
            stated = points.ndim == 2 and points.shape[1] in (2, 3)
            return points if stated else points.reshape(-1, len(layout or "XYZ"))
        if layout in ("X_Y", "X_Y_Z"):
            return np.column_stack([each.ravel() for each in arrays])
        counts = _grid_counts(topology)
        if layout.startswith("ORIGIN_"):
            self.remarks.append("its origin and spacing are read in XDMF's order, with x last")
            origin, spacing = (each.astype(float).ravel() for each in arrays)
            axes = [o + h * np.arange(n) for o, h, n in zip(origin, spacing, counts, strict=True)]
        elif layout in ("VX", "VXVY", "VXVYVZ"):
            axes = [each.ravel() for each in reversed(arrays)]
        else:
            raise InputError(f"the geometry type {layout!r} is not supported; {RESAVE}")
        if [len(each) for each in axes] != counts:
            raise ValueError("its axes do not have the lengths of its topology")
        return grid_points(axes[::-1])

    def _elements(self, topology: Element) -> list[tuple[Indices, Elements]]:
        """Return, for each kind of element, the positions in the grid and the elements."""
        kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
        if kind.endswith("mesh"):
            shape, corners = shapes.grid_cells(_grid_counts(topology))
            return [(np.arange(len(corners)), Elements(corners, [], shape))]
        listed = self.first(topology)
        numbers, base = listed.astype(np.int64).ravel(), int(topology.get("BaseOffset", 0))
        if (numbers != listed.ravel()).any():
            raise ValueError("a node's number is not whole")
        if kind == "mixed":
            return _mixed(numbers, base)
        shape, nodes = _shape(kind)
        vertices = numbers.reshape(-1, int(topology.get("NodesPerElement", nodes))) - base
        if order := topology.get("Order"):
            vertices = vertices[:, sizes(order)]
        positions = np.arange(len(vertices))
        if kind == "polyline" and vertices.shape[1] > 2:  # a chain, and no line of a higher order
            positions = positions.repeat(vertices.shape[1] - 1)
            vertices = np.column_stack([vertices[:, :-1].ravel(), vertices[:, 1:].ravel()])
        return [(positions, Elements(vertices, [], shape))]


def _remembering[T](read: Callable[..., T]) -> Callable[..., T]:
    """Keep the latest result of `read` for XML of the same text. To keep all would fill memory."""
    latest: dict[bytes, T] = {}

    def remembered(*elements: Element) -> T:
        if (key := b"".join(tostring(each).strip() for each in elements)) not in latest:
            latest.clear()
            latest[key] = read(*elements)
        return latest[key]

    return remembered


def _shape(kind: str) -> tuple[shapes.Shape, int]:
    """Return the shape that a topology type names, and its number of nodes."""
    if not (shape := shapes.shape_named(kind)):
        raise unusable(f"cells of the kind {kind!r}")
    stated = re.search(r"\d+$", kind)
    return shape, int(stated.group()) if stated else shape.corners


def _grid_counts(topology: Element) -> list[int]:
    """Return the numbers of nodes along the axes, with x last."""
    counts = sizes(topology.get("Dimensions") or topology.get("NumberOfElements") or "")
    if len(counts) not in (1, 2, 3) or min(counts) < 1:
        raise ValueError("a structured topology needs up to three dimensions, all positive")
    check_cell_count(prod(counts) * (2 if len(counts) == 2 else 6))
    return counts


def _mixed(numbers: Indices, base: int) -> list[tuple[Indices, Elements]]:
    found: dict[tuple[shapes.Shape, int], list[tuple[int, int]]] = {}
    listed, offset, position = numbers.tolist(), 0, 0
    kinds = {code: _shape(kind) for code, kind in _MIXED_KINDS.items()}
    while offset < len(listed):
        code = listed[offset]
        if code not in kinds:
            raise unusable(f"cells of XDMF's type {code}")
        shape, nodes = kinds[code]
        offset += 1
        starts = [offset]
        if code < 3:  # chains of points or lines state their length, and give an element a link
            links, offset = listed[offset] - nodes + 1, offset + 1
            if not 0 < links < len(listed) - offset + 1:
                raise ValueError(f"a chain has {listed[offset - 1]} nodes")
            starts = list(range(offset, offset + links))
        found.setdefault((shape, nodes), []).extend((position, start) for start in starts)
        offset, position = starts[-1] + nodes, position + 1
    tables = {kind: np.array(each) for kind, each in found.items()}
    return [
        (table[:, 0], Elements(numbers[table[:, 1:] + np.arange(nodes)] - base, [], shape))
        for (shape, nodes), table in tables.items()
    ]
