"""This module reads Gmsh files of versions 2.2, 4.0 and 4.1, as text or binary.

meshio ignores $NodeData's node numbers, scrambling fields, and keeps one physical group an entity.
"""

import re
from collections.abc import Iterator

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.files import decode, marked_encoding
from wrom.errors import InputError
from wrom.mesh.contents import Elements, MeshFileContents, are_tags
from wrom.mesh.formats import gmsh_sections
from wrom.mesh.numbering import Numbering
from wrom.mesh.tags import NAMES, NUMBERS, LabelScope, Tag

_NO_GROUP = (
    ". If the model has more, give its domain a physical group too: once there is one, Gmsh saves "
    "only the elements of physical groups"
)
_UNUSED = {
    "Periodic": "its $Periodic section is not used: mesh.periodic joins periodic sides",
    "ElementNodeData": "its $ElementNodeData are not read; save them as node or element data",
}

type _Sections = list[tuple[str, bytes]]  # each with its name and its body


def read_gmsh(data: bytes) -> MeshFileContents:
    if marked_encoding(data) or b"\0" not in data[:200]:
        data = decode(data).encode()
    if re.match(rb"\s*\d+ +\d+ +\d+ *\n", data):
        raise InputError('this is FreeFEM\'s .msh; save it there with savemesh(Th, "NAME.mesh")')
    sections = list(_sections(data))
    body, binary = _body(sections)
    nodes = Numbering(body.node_numbers)
    names = _physical_names(dict(sections).get("PhysicalNames", b""))
    contents = MeshFileContents(np.array(body.points), lost_cells_advice=_NO_GROUP)
    contents.remarks = body.remarks + [_UNUSED[name] for name, _ in sections if name in _UNUSED]
    contents.fields = _views(sections, "NodeData", binary, nodes, contents.remarks)
    numbers = [group.numbers for group in body.groups]
    listed = Numbering(np.concatenate([np.empty(0, np.int64), *numbers]))
    on_elements = _views(sections, "ElementData", binary, listed, contents.remarks)
    labels = [name for name, values in on_elements.items() if are_tags(values)]
    for group in body.groups:
        physical = group.tags or [0] * body.zero_is_group
        scope = LabelScope.BARE if group.tags else LabelScope.SPARE
        tags = [Tag(str(tag), NUMBERS, scope) for tag in physical]
        keys = [(group.shape.dimension, tag) for tag in physical]
        tags += [Tag(names[key], NAMES, scope) for key in keys if key in names]
        own = {name: values[listed(group.numbers)] for name, values in on_elements.items()}
        elements = Elements(nodes(group.nodes), tags, group.shape, own)
        contents.elements.append(elements)
        for name in labels:
            contents.elements += elements.tagged_by(name, own[name], LabelScope.FROM_DATA)
    return contents


def _body(sections: _Sections) -> tuple[gmsh_sections.NodesAndElements, bool]:
    single, names = dict(sections), [name for name, _ in sections]
    for wanted in (["MeshFormat"], ["Nodes", "ParametricNodes"], ["Elements"]):
        title = f"${wanted[0]}"
        count = sum(name in wanted for name in names)
        if not count:
            advice = '; save it from Gmsh as 4.1, or from meshio with file_format="gmsh22"'
            raise InputError(f"there is no {title} section, so this is no whole Gmsh mesh{advice}")
        if len({body for name, body in sections if name in wanted}) > 1:
            raise InputError(f"it has {count} different {title} sections; open and save it in Gmsh")
    version, kind, size = single["MeshFormat"].decode("latin-1").split()[:3]
    binary = kind == "1"
    if binary and (size != "8" or b"\1\0\0\0" not in single["MeshFormat"]):
        raise InputError("binary meshes must be 64-bit and little-endian; save this one as text")
    if version.startswith("2"):
        return gmsh_sections.read_version_2(single, binary), binary
    if version in ("4", "4.0", "4.1"):
        return gmsh_sections.read_version_4(single, binary, early=version != "4.1"), binary
    raise InputError(f"Gmsh format {version} is not supported; save as 4.1 or 2.2")


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position, opening = 0, re.compile(rb"\$(\w+)[ \t\r]*\n")
    while match := opening.search(data, position):
        name = match.group(1).decode()
        end = data.find(b"$End" + match.group(1), match.end())
        if end < 0:
            raise InputError(f"the file is cut short: its ${name} section never ends")
        yield name, data[match.end() : end]
        position = end + 4


def _physical_names(body: bytes) -> dict[tuple[int, int], str]:
    found = re.findall(r'(\d+)\s+(\d+)\s+"(.*)"', decode(body))
    return {(int(dimension), int(tag)): name for dimension, tag, name in found}


def _views(
    sections: _Sections, kind: str, binary: bool, rows_of: Numbering, remarks: list[str]
) -> dict[str, Floats]:
    """Read the views in the sections of this `kind`, with NaN where the file gives no value."""
    views: dict[str, Floats] = {}
    for body in (body for name, body in sections if name == kind):
        lists = []
        for _ in ("strings", "reals", "integers"):
            count, body = body.split(b"\n", 1)
            *entries, body = body.split(b"\n", int(count))
            lists.append(entries)
        name, width = decode(lists[0][0]).strip().strip('"'), int(lists[2][1])
        if not 0 < width <= 1000:
            raise ValueError(f"the view {name!r} has {width} components")
        reader = gmsh_sections.SectionReader(body, binary)
        numbers, values = reader.numbered_rows(int(lists[2][2]), width)
        rows = rows_of(numbers)
        view = views.setdefault(name, np.full((len(rows_of.numbers), width), np.nan))
        if int(lists[2][0]) > 0:
            remarks.append(f"of its view {name!r}, only the last instant is used")
        view[rows[rows >= 0]] = values[rows >= 0]
    return views
