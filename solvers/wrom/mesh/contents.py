"""This module describes what a mesh file of any format holds, and makes a mesh of it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.errors import InputError
from wrom.mesh.arcs import arcs_of
from wrom.mesh.box import check_cell_count
from wrom.mesh.dimension import check_lies_along_x, check_lies_in_plane, no_cells
from wrom.mesh.mesh import Mesh, build_mesh, check_finite, outer_facets
from wrom.mesh.shapes import QUADRILATERAL, SIMPLICES, Shape
from wrom.mesh.splitting import Splitter
from wrom.mesh.tags import LabelScope, Tag, keyed

MOST_TAGS = 10_000  # whole numbers with more values than this are data, such as each cell's own
_MOST_CORNERS = 24  # of a polygon that tags facets
_FILTER = "ParaView's Tetrahedralize filter"


@dataclass
class Elements:
    """`Elements` have one shape, by default a simplex. Their corners precede other nodes."""

    vertices: Indices  # (elements, nodes), as rows of `MeshFileContents.points`
    tags: list[Tag] = field(default_factory=list)  # the tags that all these elements carry
    shape: Shape | None = None
    data: dict[str, Floats] = field(default_factory=dict)  # (elements, ...)

    @classmethod
    def sides(cls, cells: Indices, corners: tuple[int, ...], tags: list[Tag]) -> "Elements":
        """Return the side of each cell that has these of its corners."""
        return cls(cells[:, corners], tags, QUADRILATERAL if len(corners) == 4 else None)

    @property
    def kind(self) -> Shape:
        return self.shape or SIMPLICES[self.vertices.shape[1] - 1]

    @property
    def corners(self) -> Indices:
        return self.vertices[:, : self.kind.corners]

    def tagged_by(
        self,
        name: str,
        values: Floats,
        scope: LabelScope = LabelScope.BARE,
        most: float = MOST_TAGS,
    ) -> Iterator["Elements"]:
        """Yield a tagged group for each of the values, if they are whole. NaN is no value."""
        if not are_tags(values, most):
            return
        labels = values.ravel()
        order = np.argsort(labels, kind="stable")[: np.count_nonzero(~np.isnan(labels))]
        distinct, starts = np.unique(labels[order], return_index=True)
        for label, rows in zip(distinct, np.split(order, starts[1:]), strict=False):
            yield Elements(self.vertices[rows], [Tag(str(int(label)), name, scope)], self.shape)


@dataclass
class MeshFileContents:
    """`MeshFileContents` are the points, elements and data that a reader finds in a mesh file."""

    points: Floats  # (points, 1 to 3), in single precision if the file has them so
    elements: list[Elements] = field(default_factory=list)
    fields: dict[str, Floats] = field(default_factory=dict)  # NaN where the file gives none
    node_sets: list[tuple[Tag, Indices]] = field(default_factory=list)  # these tag outer facets
    remarks: list[str] = field(default_factory=list)  # what the file says and wrom does not use
    lost_cells_advice: str = ""  # how the file's writer may have left the cells out
    instants: int = 1  # how many the file has, of which these are the last

    @property
    def cells(self) -> list[Elements]:
        """Return the groups of the highest dimension."""
        groups = [group for group in self.elements if len(group.vertices)]
        d = max((group.kind.dimension for group in groups), default=0)
        return [group for group in groups if group.kind.dimension == d]


def unusable(kind: str) -> InputError:
    return InputError(
        f"the mesh holds {kind}, which wrom cannot use; {_FILTER}, saved as .vtu, converts it"
    )


def check_nodes(vertices: Indices, count: int) -> None:
    """Refuse elements whose nodes are not among a file's `count` points."""
    if vertices.size and not 0 <= vertices.min() <= vertices.max() < count:
        raise InputError("an element names a node that the file does not hold")


def as_floats(values: np.ndarray) -> Floats:
    """Convert to floats. The largest unsigned integer, DOLFIN's mark for unset, becomes -1."""
    return (values.astype(np.int64) if values.dtype == np.uint64 else values).astype(float)


def as_coordinates(values: np.ndarray) -> Floats:
    """Return floats, in single precision if the values are, since that tells their rounding."""
    single = values.dtype.kind == "f" and values.itemsize == 4
    return values.astype(np.float32 if single else float)


def are_tags(values: Floats, most: float = MOST_TAGS) -> bool:
    known = values[~np.isnan(values)]
    one_each = values.size == len(values)
    whole = one_each and bool((np.abs(known) < 2**53).all() and (known % 1 == 0).all())
    return whole and len(np.unique(known)) <= most


def to_mesh(contents: MeshFileContents) -> Mesh:
    """Make cells of the elements of the highest dimension. Those one lower lend their tags."""
    groups = [group for group in contents.elements if len(group.vertices)]
    d = max((group.kind.dimension for group in groups), default=0)
    _check(contents, groups, d)
    points, whole = contents.points.astype(float), contents.cells
    _check_cells(points, whole, contents.lost_cells_advice)
    splitter = Splitter(points, _corners_by_shape(whole))
    solids = _simplices(whole, splitter)
    sides = _simplices([g for g in groups if g.kind.dimension == d - 1 and g.tags], splitter)
    # Gmsh 2.2 repeats a cell for each group that holds it. Sorting also undoes mixed orientation.
    listed = np.sort(np.vstack([group.vertices for group in solids]), axis=1)
    cells, cell_of = np.unique(listed, axis=0, return_inverse=True)
    check_cell_count(len(cells))
    members = np.split(cell_of.ravel(), np.cumsum([len(group.vertices) for group in solids]))[:-1]
    tagged = ((tag, rows) for g, rows in zip(solids, members, strict=True) for tag in g.tags)
    cell_tags, extra = keyed(tagged, np.unique)
    facets = [(tag, group.vertices) for group in sides for tag in group.tags]
    facets += _facets_within(contents.node_sets, cells)
    facet_tags, more = keyed(facets, lambda rows: np.unique(np.sort(rows, axis=1), axis=0))
    extended = splitter.recut.extended
    fields = {name: extended(each.reshape(len(each), -1)) for name, each in contents.fields.items()}
    remarks = [*contents.remarks, *_changes(whole, len(splitter.recut.added))]
    on_cells = _named(_cell_fields(solids, members, len(cells)), remarks)
    return replace(
        build_mesh(extended(points)[:, :d], cells, cell_tags, facet_tags, _named(fields, remarks)),
        cell_fields=on_cells,
        arcs=arcs_of(points[:, :d], ((g.vertices, g.kind) for g in groups)),
        extra_tags=frozenset(extra | more),
        remarks=tuple(dict.fromkeys(remarks)),
    )


def _check(contents: MeshFileContents, groups: list[Elements], d: int) -> None:
    if not d:
        raise no_cells(contents.lost_cells_advice)
    if contents.points.ndim != 2 or not d <= contents.points.shape[1] <= 3:
        wanted = ("one to three", "two or three", "three")[d - 1]
        raise InputError(f"its points do not have {wanted} coordinates each")
    for group in groups:
        if group.vertices.shape[1] < group.kind.corners:
            raise InputError(f"its {group.kind.plural} have too few nodes")
        check_nodes(group.vertices, len(contents.points))
        if d == 3 and group.kind.corners > _MOST_CORNERS:
            raise unusable(f"polygons of {group.kind.corners} corners")


def _check_cells(points: Floats, cells: list[Elements], advice: str) -> None:
    used = np.zeros(len(points), dtype=bool)
    for group in cells:
        used[group.corners] = True
    check_finite(points[used])
    if cells[0].kind.dimension == 1:
        check_lies_along_x(points[used], advice)
    if cells[0].kind.dimension == 2:
        polygons = any(group.kind.corners > 4 for group in cells)
        also = f". It also holds polygons, for which {_FILTER} is needed"
        check_lies_in_plane(points[used], advice + also * polygons)
        if polygons:
            raise unusable("polygons of more than four corners")


def _corners_by_shape(groups: list[Elements]) -> dict[Shape, Indices]:
    """Stack the corners of the groups that are no simplices."""
    shapes = dict.fromkeys(group.kind for group in groups if not group.kind.is_simplex)
    return {shape: np.vstack([g.corners for g in groups if g.kind == shape]) for shape in shapes}


def _simplices(groups: list[Elements], splitter: Splitter) -> list[Elements]:
    """Split the groups. Those of a shape go together, as a file may hold many thousands."""
    found = [Elements(group.corners, group.tags, None, group.data) for group in groups]
    for shape, corners in _corners_by_shape(groups).items():
        chosen = [k for k, group in enumerate(groups) if group.kind == shape]
        starts = np.cumsum([0, *(len(groups[k].vertices) for k in chosen)])
        simplices, parents = splitter.split(shape, corners)
        owners = np.searchsorted(starts, parents, side="right") - 1
        ends = np.cumsum(np.bincount(owners, minlength=len(chosen)))
        owned = np.split(np.argsort(owners, kind="stable"), ends)
        for k, start, rows in zip(chosen, starts, owned, strict=False):
            data = {name: values[parents[rows] - start] for name, values in groups[k].data.items()}
            found[k] = Elements(simplices[rows], groups[k].tags, None, data)
    return found


def _changes(solids: list[Elements], added: int) -> Iterator[str]:
    split = [group.kind for group in solids if not group.kind.is_simplex]
    done = [f"its {shape.plural} are split into simplices" for shape in split]
    if added:
        done.append(f"{added} of its cells gain a vertex inside, as not all cells are convex")
    if done:
        yield ", and ".join(dict.fromkeys(done))


def _facets_within(
    node_sets: list[tuple[Tag, Indices]], cells: Indices
) -> list[tuple[Tag, Indices]]:
    if not node_sets:
        return []
    outer = outer_facets(cells)
    return [(tag, outer[np.isin(outer, nodes).all(axis=1)]) for tag, nodes in node_sets]


def _cell_fields(solids: list[Elements], members: list[Indices], count: int) -> dict[str, Floats]:
    """Collect the data by cell, with NaN where there is none. Of several values the last stays."""
    fields: dict[str, Floats] = {}
    for group, cells in zip(solids, members, strict=True):
        for name, values in group.data.items():
            rows = values.reshape(len(cells), -1)
            given = ~np.isnan(rows).all(axis=1)
            if name not in fields:
                fields[name] = np.full((count, rows.shape[1]), np.nan)
            fields[name][cells[given]] = rows[given]
    return fields


def usable_name(name: str) -> str:
    """Return the name by which an expression knows a file's field."""
    return re.sub(r"\W", "_", name)


def _named(fields: dict[str, Floats], remarks: list[str]) -> dict[str, Floats]:
    """Give the fields names that an expression can hold, and remark on those that then clash."""
    names = {usable_name(name): name for name in fields}
    remarks += [
        f"its field {name!r} is not read: {key} stands for {names[key]!r}"
        for name in fields
        if names[key := usable_name(name)] != name
    ]
    return {key: fields[name] for key, name in names.items()}
