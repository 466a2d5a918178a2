"""This module reads Abaqus's nodes, elements, surfaces and sets, which meshio misplaces."""

import re
from collections import defaultdict
from itertools import product

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.base.files import decode
from wrom.errors import InputError
from wrom.mesh import shapes
from wrom.mesh.contents import Elements, MeshFileContents, unusable
from wrom.mesh.formats.abaqus_cards import Card, read_cards
from wrom.mesh.formats.abaqus_sets import Sets
from wrom.mesh.numbering import Numbering
from wrom.mesh.tags import NAMES, LabelScope, Tag

_FLAT = dict.fromkeys((3, 6), shapes.TRIANGLE) | dict.fromkeys((4, 8, 9), shapes.QUADRILATERAL)
_SOLID = {4: shapes.TETRAHEDRON, 10: shapes.TETRAHEDRON, 5: shapes.PYRAMID, 6: shapes.PRISM}
_SOLID |= dict.fromkeys((15, 18), shapes.PRISM) | dict.fromkeys((8, 20, 27), shapes.HEXAHEDRON)
#: These are the corners of each shape's sides S1, S2, ...
_SIDES = {
    shapes.TRIANGLE: ((0, 1), (1, 2), (2, 0)),
    shapes.QUADRILATERAL: ((0, 1), (1, 2), (2, 3), (3, 0)),
    shapes.TETRAHEDRON: ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    shapes.PYRAMID: ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)),
    shapes.PRISM: ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)),
    shapes.HEXAHEDRON: (
        (0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0),
    ),
}  # fmt: skip
_MOST_SIDES = 6
_NONE = np.empty(0, dtype=np.int64)
#: These keywords add nodes or elements, or move them.
_NOT_READ = ("include", "system", "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy")
_RESAVE = "save the mesh as one part, in place, with every node and element listed"


type _Block = tuple[Indices, Elements]  # with the elements' numbers


def read_abaqus(data: bytes) -> MeshFileContents:
    cards = read_cards(decode(data))
    _check_is_plain(cards)
    nodes = [card for card in cards if card.keyword == "node" and card.rows]
    if not nodes:
        raise InputError("there is no *Node card, so this is no Abaqus mesh")
    position = Numbering(np.array([int(row[0]) for card in nodes for row in card.rows]))
    contents = MeshFileContents(np.vstack([_points(card) for card in nodes]))
    listing = [card for card in cards if card.keyword == "element" and card.rows]
    # Beside a part, the assembly's own elements are springs and masses, numbered from 1 again.
    listing = [card for card in listing if card.in_part] or listing
    blocks = [_block(card, position) for card in listing]
    elsets, nsets = _sets(cards, listing, blocks, position)
    contents.elements = [group for _, group in blocks]
    contents.elements += [
        Elements(group.vertices[np.isin(numbers, members)], [Tag(name, NAMES)], group.shape)
        for name, members in elsets.named(contents.remarks.append)
        for numbers, group in blocks
    ]
    node_sets = nsets.named(contents.remarks.append)
    contents.node_sets = [(Tag(name, NAMES), position(members)) for name, members in node_sets]
    _add_surfaces(contents, cards, blocks, elsets)
    return contents


def _check_is_plain(cards: list[Card]) -> None:
    keywords = [card.keyword for card in cards]
    for card in cards:
        if (card.keyword in _NOT_READ and (card.rows or card.options)) or "input" in card.options:
            raise InputError(f"wrom does not follow its *{card.keyword.upper()}; {_RESAVE}")
        if card.keyword == "instance" and any(float(x) for row in card.rows for x in row):
            raise InputError(f"its instance {card.options.get('name')!r} is moved; {_RESAVE}")
    if max(keywords.count("part"), keywords.count("instance")) > 1:
        raise InputError(f"it holds several parts or instances; {_RESAVE}")


def _points(card: Card) -> Floats:
    """Return Cartesian coordinates. A coordinate left out is 0, and angles are in degrees."""
    texts = ((*row, "", "", "")[1:4] for row in card.rows)
    given = np.array([[float(x.lower().replace("d", "e") or 0) for x in row] for row in texts])
    system = card.options.get("system", "R").upper()
    if system == "R":
        return given
    if system != "C":
        raise InputError(
            f"its nodes are in the coordinates SYSTEM={system}; wrom reads only rectangular (R) "
            "and cylindrical (C) ones"
        )
    radius, angle, z = given[:, 0], np.radians(given[:, 1]), given[:, 2]
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])


def _block(card: Card, position: Numbering) -> _Block:
    kind = card.options.get("type", "").upper()
    if len({len(row) for row in card.rows}) > 1:
        raise ValueError(f"its elements of the type {kind} do not all have as many nodes")
    table = np.array(card.rows, dtype=np.int64)
    vertices = position(table[:, 1:])
    if vertices.shape[1] in (1, 2):
        return table[:, 0], Elements(vertices)
    if re.match(r"T[23]D|P?B[23]|PIPE|DC1D|DCC1D|R2D|SAX", kind):  # a middle node lies between
        return table[:, 0], Elements(vertices[:, [0, -1]])
    solid = re.search(r"(C|COH|GK)3D|^SC\d|^CSS", kind)
    if not (shape := (_SOLID if solid else _FLAT).get(vertices.shape[1])):
        raise unusable(f"elements of the type {kind}")
    return table[:, 0], Elements(vertices, [], shape)


def _sets(
    cards: list[Card], listing: list[Card], blocks: list[_Block], position: Numbering
) -> tuple[Sets, Sets]:
    """Return the sets of elements and of nodes. `listing` are the cards of the `blocks`."""
    names = {card.keyword: card.options.get("name") for card in cards}
    instance = names.get("instance") or names.get("part") or "part"
    elsets, nsets = Sets(instance), Sets(instance)
    numbered = {id(card): numbers for card, (numbers, _) in zip(listing, blocks, strict=True)}
    for card in cards:
        if card.keyword == "element":
            elsets.add(card, card.options.get("elset"), numbered.get(id(card), _NONE))
        elif card.keyword == "elset":
            elsets.add_listed(card)
    for card in cards:
        if card.keyword == "node" and "nset" in card.options:
            members = nsets.members(card, [row[0] for row in card.rows])
            nsets.add(card, card.options["nset"], members)
        elif card.keyword == "nset":
            nsets.add_listed(card)
            if "elset" in card.options:  # it holds the nodes of those elements
                members = elsets.members(card, [card.options["elset"]])
                for numbers, group in blocks:
                    held = position.numbers[group.vertices[np.isin(numbers, members)]]
                    nsets.add(card, card.options["nset"], held.ravel())
    return elsets, nsets


def _add_surfaces(
    contents: MeshFileContents, cards: list[Card], blocks: list[_Block], elsets: Sets
) -> None:
    """Add the surfaces, as sets whose members are an element's number and a side's in one."""
    surfaces = Sets(elsets.instance)
    for card in (each for each in cards if each.keyword == "surface"):
        name, by_side = card.options.get("name", ""), defaultdict(list)
        if not all(len(row) == 2 and re.fullmatch("[Ss][1-6]", row[1]) for row in card.rows):
            contents.remarks.append(
                f"its surface {name!r} is not read: it lists no elements' sides"
            )
            continue
        for word, side in card.rows:
            by_side[int(side[1]) - 1].append(word)
        for number, words in by_side.items():
            surfaces.add(card, name, _MOST_SIDES * elsets.members(card, words) + number)
    for name, members in surfaces.named(contents.remarks.append):
        tags = [Tag(name, "surface", LabelScope.ONE_OF_SEVERAL)]
        (elements, sides) = np.divmod(members, _MOST_SIDES)
        for side, (numbers, group) in product(np.unique(sides), blocks):
            if len(chosen := group.vertices[np.isin(numbers, elements[sides == side])]):
                contents.elements.append(Elements.sides(chosen, _SIDES[group.kind][side], tags))
