"""This module reads Medit's .mesh and .meshb files, as Mmg, FreeFEM and Gmsh write them.

Vertices and elements are read, and their references become tags. Every other keyword is skipped.
"""

import re
from collections.abc import Iterator

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.files import decode
from wrom.errors import InputError
from wrom.mesh import shapes
from wrom.mesh.box import check_cell_count
from wrom.mesh.contents import Elements, MeshFileContents, unusable

_REFERENCES = "medit:ref"
#: Each keyword has a code in binary files, a shape, and a number of nodes.
_ELEMENTS = {
    "edges": (5, shapes.LINE, 2), "edgesp2": (25, shapes.LINE, 3), "edgesp3": (92, shapes.LINE, 4),
    "triangles": (6, shapes.TRIANGLE, 3), "trianglesp2": (24, shapes.TRIANGLE, 6),
    "trianglesp3": (90, shapes.TRIANGLE, 10), "quadrilaterals": (7, shapes.QUADRILATERAL, 4),
    "quadrilateralsq2": (27, shapes.QUADRILATERAL, 9), "tetrahedra": (8, shapes.TETRAHEDRON, 4),
    "tetrahedrap2": (30, shapes.TETRAHEDRON, 10), "tetrahedrap3": (96, shapes.TETRAHEDRON, 20),
    "prisms": (9, shapes.PRISM, 6), "prismsp2": (86, shapes.PRISM, 18),
    "pyramids": (49, shapes.PYRAMID, 5), "pyramidsp2": (87, shapes.PYRAMID, 14),
    "hexahedra": (10, shapes.HEXAHEDRON, 8), "hexahedraq2": (33, shapes.HEXAHEDRON, 27),
}  # fmt: skip
_SPELLINGS = {"hexaedra": "hexahedra", "tetraedra": "tetrahedra", "pentahedra": "prisms"}
_CODES = {code: keyword for keyword, (code, _, _) in _ELEMENTS.items()} | {
    3: "dimension", 4: "vertices", 46: "polyhedra", 47: "polygons", 54: "end", 62: "solatvertices",
    82: "periodicvertices", 83: "periodicedges", 84: "periodictriangles",
    88: "quadrilateralsq3", 89: "quadrilateralsq4", 91: "trianglesp4", 97: "tetrahedrap4",
    98: "hexahedraq3", 99: "hexahedraq4", 100: "pyramidsp3", 101: "pyramidsp4", 102: "prismsp3",
    103: "prismsp4",
}  # fmt: skip
#: To skip these would leave holes in the mesh.
_OTHER_CELLS = re.compile(
    r"poly(hedra|gons)|(triangles|quadrilaterals|\w+hedra|prisms|pyramids)[pq]\d"
)

type _Table = tuple[str, Floats]  # a keyword, and for vertices and elements their rows


def read_medit(data: bytes) -> MeshFileContents:
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[:4])
    contents, single = MeshFileContents(np.empty((0, 0))), False
    for keyword, rows in _binary(data, order) if order else _text(decode(data)):
        if keyword == "meshversionformatted":
            single = bool(rows[0] < 2)
        elif keyword == "vertices":
            contents.points = rows[:, :-1].astype(np.float32 if single else float)
            contents.fields[_REFERENCES] = np.trunc(rows[:, -1])
        elif keyword in _ELEMENTS:
            if (rows % 1).any():
                raise ValueError(f"a number in its {keyword} is not whole")
            vertices, references = rows[:, :-1].astype(np.int64) - 1, rows[:, -1]
            group = Elements(vertices, [], _ELEMENTS[keyword][1], {_REFERENCES: references})
            contents.elements += [group, *group.tagged_by(_REFERENCES, references)]
        elif _OTHER_CELLS.fullmatch(keyword):
            raise unusable(f"cells of Medit's kind {keyword}")
        elif keyword.startswith("periodic"):
            contents.remarks.append(
                "its periodic boundaries are not joined, unless by mesh.periodic"
            )
        elif keyword.startswith("solat"):
            contents.remarks.append("the solution that it holds is not read")
    if not contents.points.shape[1]:
        raise InputError("there are no Vertices, so this is no whole Medit mesh")
    return contents


def _text(text: str) -> Iterator[_Table]:
    if re.match(r"\s*MFEM", text):
        raise InputError("this is MFEM's .mesh, not Medit's; save it there with PrintVTK")
    # A keyword is a word that starts with a letter. All up to the next one belongs to it.
    parts = re.split(r"(?<!\S)([A-Za-z]\w*)", re.sub(r'"[^"\n]*"|#.*', " ", text))
    d = 0
    for word, body in zip(parts[1::2], parts[2::2], strict=True):
        keyword = _SPELLINGS.get(word.lower(), word.lower())
        if keyword == "end":
            return
        if keyword == "dimension":
            d = int(body.split()[0])
        elif keyword == "meshversionformatted":
            yield keyword, np.array([float(body.split()[0])])
        elif width := _width(keyword, d):
            numbers = np.fromstring(body, sep=" ")
            check_cell_count(count := int(numbers[0]))
            if len(numbers) != 1 + count * width:
                raise ValueError(f"its {word} are not {count} rows of {width} numbers")
            yield keyword, numbers[1:].reshape(count, width)
        else:
            yield keyword, np.empty(0)


def _binary(data: bytes, order: str) -> Iterator[_Table]:
    """Yield a binary file's tables. Each says where the next starts, so any can be skipped."""
    position = 4

    def take(kind: np.dtype | str, count: int = 1) -> np.ndarray:
        nonlocal position
        stored = np.dtype(kind).newbyteorder("<" if order == "<" else ">")
        if not 0 <= count * stored.itemsize <= len(data) - position:
            raise ValueError("it ends before a section does")
        start, position = position, position + count * stored.itemsize
        return np.frombuffer(data, stored, count, start)

    d, version = 0, int(take("i4")[0])
    if version not in (1, 2, 3, 4):
        raise ValueError(f"its version is {version}")
    yield "meshversionformatted", np.array([float(version)])
    whole, real = "i8" if version == 4 else "i4", "f4" if version == 1 else "f8"
    while position < len(data) and (keyword := _CODES.get(int(take("i4")[0]), "")) != "end":
        following = int(take("i8" if version > 2 else "i4")[0])
        if keyword == "dimension":
            d = int(take("i4")[0])
        elif width := _width(keyword, d):
            check_cell_count(count := int(take(whole)[0]))
            first = real if keyword == "vertices" else whole
            rows = take(np.dtype([("values", first, (width - 1,)), ("reference", whole)]), count)
            yield keyword, np.column_stack([rows["values"], rows["reference"]]).astype(float)
        else:
            yield keyword, np.empty(0)
            if following < position:
                raise ValueError("a section ends before it starts")
            position = following


def _width(keyword: str, d: int) -> int:
    """Return how many numbers each row has, with its reference, or 0 for a keyword to skip."""
    if keyword != "vertices":
        return _ELEMENTS[keyword][2] + 1 if keyword in _ELEMENTS else 0
    if d not in (1, 2, 3):
        raise ValueError("no Dimension of 1, 2 or 3 precedes its Vertices")
    return d + 1
