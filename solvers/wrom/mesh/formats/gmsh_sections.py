"""This module reads the nodes and elements of a Gmsh file, as each version lays them out."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.errors import InputError
from wrom.mesh import shapes
from wrom.mesh.box import check_cell_count
from wrom.mesh.contents import unusable

#: This table gives, by shape, each element type's number of nodes.
_NODES = {
    shapes.POINT: {15: 1},
    shapes.LINE: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    shapes.TRIANGLE: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    shapes.QUADRILATERAL: {3: 4, 16: 8, 10: 9, 36: 16, 37: 25},
    shapes.TETRAHEDRON: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    shapes.HEXAHEDRON: {5: 8, 17: 20, 12: 27, 92: 64, 93: 125},
    shapes.PRISM: {6: 6, 18: 15, 13: 18},
    shapes.PYRAMID: {7: 5, 19: 13, 14: 14},
}
_TYPES = {kind: (shape, nodes) for shape, each in _NODES.items() for kind, nodes in each.items()}
_ONE_FILE = "save the whole mesh in one file, without Mesh.PartitionSplitMeshFiles"


@dataclass(frozen=True)
class ElementBlock:
    """An `ElementBlock` holds Gmsh elements with one shape and the same physical tags."""

    shape: shapes.Shape
    tags: list[int]  # the physical tags
    numbers: Indices  # the elements' numbers in the file
    nodes: Indices  # (elements, nodes), by their numbers


@dataclass(frozen=True)
class NodesAndElements:
    """A `NodesAndElements` holds a Gmsh file's nodes and elements, under the file's numbers."""

    node_numbers: Indices
    points: Floats
    groups: list[ElementBlock]
    remarks: list[str] = field(default_factory=list)
    zero_is_group: bool = False  # whether the elements without tags are the physical group 0


class SectionReader:
    """`SectionReader` reads the numbers of one section in order, from text or binary data."""

    def __init__(self, body: bytes, binary: bool) -> None:
        self.binary, self.position, self.body = binary, 0, body
        self.text = np.empty(0) if binary else np.fromstring(body, sep=" ")

    def take(self, kind: Any, count: int) -> Any:
        count = int(count)
        if count < 0:
            raise ValueError("a count is negative")
        if self.binary:
            values = np.frombuffer(self.body, kind, count, self.position)
            self.position += values.nbytes
        else:
            values = self.text[self.position : self.position + count]
            self.position += len(values)
        if len(values) != count:
            raise ValueError("a section is shorter than its header says")
        return values if np.dtype(kind).kind in "fV" else values.astype(np.int64)

    def counted(self) -> Indices:
        """Read a count, and then that many integers."""
        return np.asarray(self.take("<i4", self.take("<u8", 1)[0]))

    def numbered_rows(self, count: int, width: int) -> tuple[Indices, Floats]:
        """Read `count` rows, each of a node's or an element's number and `width` values."""
        if self.binary:
            rows = self.take(np.dtype([("node", "<i4"), ("values", "<f8", (width,))]), count)
            return rows["node"].astype(np.int64), rows["values"]
        rows = self.take("<f8", count * (width + 1)).reshape(count, width + 1)
        return rows[:, 0].astype(np.int64), rows[:, 1:]

    def check_end(self) -> None:
        left = self.body[self.position :].strip() if self.binary else self.text[self.position :]
        if len(left):
            raise ValueError("a section is longer than its header says")


def read_version_2(sections: Mapping[str, bytes], binary: bool) -> NodesAndElements:
    count, body = (sections.get("Nodes") or sections["ParametricNodes"]).split(b"\n", 1)
    numbers = SectionReader(body, binary)
    if "Nodes" in sections:
        nodes, points = numbers.numbered_rows(int(count), 3)
    else:
        rows = []
        for _ in range(int(count)):
            rows.append(numbers.numbered_rows(1, 3))
            # Skip the parametric coordinates: one on a curve, two on a surface.
            numbers.take("<f8", numbers.take("<i4", 2)[0] % 3)
        nodes, points = (np.concatenate(each) for each in zip(*rows, strict=True))
    groups, partitions = _elements_2(sections["Elements"], binary)
    remarks = []
    if len(partitions) == 1:
        [only] = partitions
        remarks.append(f"it holds partition {only} alone; if there are more, {_ONE_FILE}")
    # Gmsh saves only the elements of groups, or else gives them all 0.
    zero_is_group = any(each.tags for each in groups)
    return NodesAndElements(nodes, points, groups, remarks, zero_is_group)


def read_version_4(sections: Mapping[str, bytes], binary: bool, *, early: bool) -> NodesAndElements:
    """Read the body of a file of version 4.1, or of version 4.0 if `early`."""
    entities = _Entities(early)
    for name in ("Entities", "PartitionedEntities"):
        if name in sections:
            entities.read(SectionReader(sections[name], binary), partitioned=name != "Entities")
    header, order = 2 if early else 4, -1 if early else 1
    numbers, nodes, points = SectionReader(sections["Nodes"], binary), [], []
    for _ in range(numbers.take("<u8", header)[0]):
        dimension, _entity = numbers.take("<i4", 2)[::order]
        [parametric], [count] = numbers.take("<i4", 1), numbers.take("<u8", 1)
        width = 3 + (dimension % 3 if early else dimension) * bool(parametric)
        if early:
            found, rows = numbers.numbered_rows(count, width)
        else:
            found = numbers.take("<u8", count)
            rows = numbers.take("<f8", count * width).reshape(count, width)
        nodes.append(found)
        points.append(rows[:, :3])
    numbers, groups, held = SectionReader(sections["Elements"], binary), [], set[int]()
    blocks, total = numbers.take("<u8", header)[:2]
    check_cell_count(total)
    for _ in range(blocks):
        key = tuple(numbers.take("<i4", 2)[::order].tolist())
        (shape, width), [count] = _kind(numbers.take("<i4", 1)[0]), numbers.take("<u8", 1)
        integer = "<i4" if early else "<u8"
        rows = numbers.take(integer, count * (1 + width)).reshape(count, 1 + width)
        groups.append(ElementBlock(shape, entities.physical.get(key, []), rows[:, 0], rows[:, 1:]))
        held.update(entities.partition.get(key, ()))
    numbers.check_end()
    if entities.partitions > 1 and len(held) == 1:
        raise InputError(f"it holds only one of {entities.partitions} partitions; {_ONE_FILE}")
    return NodesAndElements(np.concatenate(nodes), np.vstack(points), groups)


class _Entities:
    """`_Entities` holds each entity's physical tags and any partition, by dimension and number."""

    def __init__(self, early: bool) -> None:
        self._early, self.partitions = early, 0
        self.physical: dict[tuple[int, ...], list[int]] = {}
        self.partition: dict[tuple[int, ...], list[int]] = {}

    def read(self, numbers: SectionReader, *, partitioned: bool) -> None:
        if partitioned:
            self.partitions, ghosts = numbers.take("<u8", 2)
            numbers.take("<i4", 2 * ghosts)
        for dimension, count in enumerate(numbers.take("<u8", 4)):
            for _ in range(count):
                key, parent = (dimension, int(numbers.take("<i4", 1)[0])), dimension
                if partitioned:
                    parent, within = numbers.take("<i4", 2)[0], numbers.counted().tolist()
                    self.partition[key] = within if len(within) == 1 else []
                numbers.take("<f8", 6 if dimension or self._early else 3)
                tags = np.abs(numbers.counted()).tolist()
                # A cut between partitions bears the tags of what it cuts, which mean nothing on it.
                self.physical[key] = tags if parent == dimension else []
                if dimension:
                    numbers.counted()


def _kind(number: int) -> tuple[shapes.Shape, int]:
    if number not in _TYPES:
        raise unusable(f"elements of Gmsh's type {number}")
    return _TYPES[number]


def _elements_2(section: bytes, binary: bool) -> tuple[list[ElementBlock], set[int]]:
    """Return the elements of a file of version 2, and the partitions that they lie in."""
    header, body = section.split(b"\n", 1)
    numbers, remaining = SectionReader(body, binary), int(header)
    check_cell_count(remaining)
    parts: dict[int, list[Indices]] = defaultdict(list)
    partitions: set[int] = set()
    while remaining > 0:
        if binary:
            kind, count, tags = numbers.take("<i4", 3)
            rows = numbers.take("<i4", count * (1 + tags + _kind(kind)[1])).reshape(count, -1)
        else:
            # Take the whole run of lines that have this one's type and number of tags.
            ahead = numbers.text[numbers.position :]
            kind, tags = int(ahead[1]), int(ahead[2])
            width = 3 + max(tags, 0) + _kind(kind)[1]
            count = min(remaining, len(ahead) // width, 4096)
            if count < 1:
                raise ValueError("$Elements is shorter than its header says")
            alike = (ahead[: count * width].reshape(count, width)[:, 1:3] == (kind, tags)).all(1)
            count = count if alike.all() else int(alike.argmin())
            rows = numbers.take("<i4", count * width).reshape(count, width)
            rows = np.delete(rows, [1, 2], axis=1)
        if count < 1 or tags < 0:
            raise ValueError("an element's header makes no sense")
        physical = rows[:, 1] if tags else np.zeros(count, dtype=np.int64)
        partitions.update(rows[:, 4].tolist() if tags > 3 else ())
        parts[kind].append(np.column_stack([physical, rows[:, 0], rows[:, 1 + tags :]]))
        remaining -= count
    numbers.check_end()
    groups = []
    for kind, runs in parts.items():
        table = np.vstack(runs)
        for tag in np.unique(table[:, 0]).tolist():
            rows = table[table[:, 0] == tag]
            groups.append(ElementBlock(_kind(kind)[0], [tag] * bool(tag), rows[:, 1], rows[:, 2:]))
    return groups, partitions
