"""Cells that are not convex, coordinates that are rounded, and meshes that fill no domain."""

import meshio
import numpy as np
import pytest

from mesh_checks import assert_fills, facet_area, refined_uniformly, solved
from support import write_job
from wrom import FullOrderModel, InputError
from wrom.mesh.box import box_mesh
from wrom.mesh.cell_points import locate
from wrom.mesh.files import read_mesh
from wrom.mesh.formats.gmsh_text import gmsh_text
from wrom.mesh.shapes import HEXAHEDRON, grid_cells

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_hexahedron_with_a_face_that_is_not_convex():
    values = solved("split-folds-3d")
    assert (values["state_l2"], values["cost"]) == pytest.approx((1, 0.5))


def darted_cube(kind, seed):
    """Return the unit cube, in which every other vertical edge is moved far along a diagonal."""
    random = np.random.default_rng(seed)
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, 5)] * 3, indexing="ij")[::-1], axis=-1)
    points[:, 1::2, 1::2, :2] += random.choice([-1, 1], (2, 2, 2)) * random.uniform(0.14, 0.2)
    points, (_, cells) = points.reshape(-1, 3), grid_cells([5, 5, 5])
    floor = cells[:16, :4]
    if kind == "wedge":  # lying down, so that the darts are their quadrilaterals
        cells = np.vstack([cells[:, [0, 1, 5, 3, 2, 6]], cells[:, [0, 5, 4, 3, 6, 7]]])
    if (
        kind == "pyramid"
    ):  # from a point that sees all faces, between the moved edge and its opposite
        moved = (points[cells, :2] * 2 % 1 != 0).all(axis=2).argmax(axis=1)
        centres = points[
            cells[np.arange(64)[:, None], np.column_stack([moved, (moved + 2) % 4 + 4])]
        ]
        apexes = len(points) + np.arange(64)
        points = np.vstack([points, centres.mean(axis=1)])
        cells = np.vstack([np.column_stack([cells[:, face], apexes]) for face in HEXAHEDRON.faces])
    order = random.permutation(len(points))
    blocks = [(kind, np.argsort(order)[cells]), ("quad", np.argsort(order)[floor])]
    tags = {"part": [np.full(len(cells), 1), np.full(16, 7)]}
    return meshio.Mesh(points[order], blocks, {"u": points[order] @ [1, 2, 3]}, tags)


@pytest.mark.parametrize("kind", ["hexahedron", "wedge", "pyramid"])
@pytest.mark.parametrize("seed", range(3))
def test_solids_that_are_not_convex_conform_and_keep_their_tags_and_fields(tmp_path, kind, seed):
    darted_cube(kind, seed).write(tmp_path / "m.vtu")
    mesh = read_mesh(tmp_path / "m.vtu")
    assert_fills(mesh, 1, 6)
    assert facet_area(mesh, 7) == pytest.approx(1) and len(set(mesh.cell_tags["1"])) == len(
        mesh.cells
    )
    assert mesh.fields["u"][:, 0] == pytest.approx(mesh.points @ [1, 2, 3])


def test_a_cell_that_is_tangled_is_still_remarked_on(tmp_path):
    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]] * 2, dtype=float)
    corners[4:, 2] = [1, 1, -0.4, -0.3]
    meshio.Mesh(corners, [("hexahedron", [range(8)])]).write(tmp_path / "m.vtu")
    assert "folded" in str(read_mesh(tmp_path / "m.vtu").remarks)


def test_a_probe_on_a_rounded_wall():
    assert solved("probe-on-rounded-wall")["sensor"] == pytest.approx(0.7)
    with pytest.raises(InputError, match="lies outside"):
        solved("probe-on-rounded-wall", "outputs.sensor.at=[0.70001, 0.15]")


def rounded_box(path, low, high, kind):
    box = box_mesh([low, high], [4] * len(low))
    points = np.pad(box.points, ((0, 0), (0, 3 - len(low))))
    points = (
        np.vectorize(lambda x: float(f"{x:g}"))(points) if kind == "%g" else points.astype(kind)
    )
    meshio.Mesh(points, [(("triangle", "tetra")[len(low) - 2], box.cells)]).write(path)
    return path


@pytest.mark.parametrize(
    ("low", "high", "kind", "outside"),
    [
        ([500_000, 5_000_000], [500_070.1, 5_000_030.2], "f4", 1),
        ([500_000, 5_000_000], [500_070, 5_000_030.2], "f4", 1),
        ([500_000, 5_000_000], [500_070, 5_000_030], "f8", 1e-4),
        ([-4e5, 4.2e6, 0], [-399_900.01, 4_200_100.1, 0.7], "f4", 1),
        ([0, 0], [7e-7, 3.1e-7], "f4", 1e-12),
        ([0, 0], [1 / 3, 1 / 7], "%g", 1e-5),
        ([0, 0], [0.7, 0.3], "f8", 1e-7),
    ],
)
def test_a_corner_is_found_at_any_scale_and_after_refinement(tmp_path, low, high, kind, outside):
    given = read_mesh(rounded_box(tmp_path / "m.vtu", low, high, kind))
    meshes = [given]
    if kind != "f8":
        meshes.append(refined_uniformly(given))
    if kind != "f8" and high[0] % 1:
        (tmp_path / "m.msh").write_text(gmsh_text(meshes[-1]))
        meshes.append(read_mesh(tmp_path / "m.msh"))
    for mesh in meshes:
        cells = np.arange(len(mesh.cells))
        cell_point = locate(mesh, np.array(high), cells)
        found = [cell_point.interpolate(axis)[0] for axis in mesh.points.T]
        assert found == pytest.approx(np.minimum(high, mesh.points.max(axis=0)), rel=1e-12)
        for step in outside * np.eye(len(high)):
            with pytest.raises(InputError, match="lies outside"):
                locate(mesh, high + step, cells)


def test_a_rounded_wall_within_a_round_outline_that_was_saved_as_doubles(tmp_path):
    box = box_mesh([[0, 0], [1, 1]], [10, 1])
    points = box.points.astype("f4").astype("f8")
    meshio.Mesh(points, [("triangle", box.cells)]).write(tmp_path / "m.xdmf")
    mesh = read_mesh(tmp_path / "m.xdmf")
    cells = np.flatnonzero(mesh.points[mesh.cells, 0].max(axis=1) < 0.75)
    cell_point = locate(mesh, np.array([0.7, 0.5]), cells)
    assert cell_point.interpolate(mesh.points[:, 0]) == pytest.approx(0.7)


def test_a_rounded_wall_far_from_the_origin_takes_conditions_and_observations(tmp_path):
    rounded_box(tmp_path / "m.xdmf", [500_000, 5_000_000], [500_070, 5_000_030.2], "f4")
    tables = {
        "mesh": {"file": "m.xdmf"},
        "equation": {"diffusion": 1},
        "control": {"given": 0},
        "dirichlet": [{"on": "y == 5000030.2", "value": 3}, {"on": "y == 5e6", "value": 0}],
        "observation": [{"at": [500_020, 5_000_030.2], "target": 1}],
        "outputs": {"mean": {"field": "state"}},
    }
    values = FullOrderModel(write_job(tmp_path, tables)).solve().values
    assert (values["mean"], values["cost"]) == pytest.approx((1.5, 2))


@pytest.mark.parametrize(
    "suffix", ["vtu", "vtk", "xdmf", "mesh", "meshb", "inp", "exo", "med", "msh"]
)
@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (("line", [[0, 1], [1, 2]]), "parallel to the x-axis, and these do not"),
        (("triangle", [[0, 1, 2], [0, 1, 3]]), "takes no surface meshes. A 3D mesh needs"),
        (("triangle", [[0, 1, 3]]), "takes no surface meshes. It is flat"),
    ],
)
def test_bent_lines_and_surfaces_are_refused_as_such(tmp_path, suffix, block, cause):
    options = {"file_format": "gmsh22"} if suffix == "msh" else {}
    meshio.Mesh(np.eye(4, 3, -1), [block]).write(tmp_path / f"m.{suffix}", **options)
    with pytest.raises(InputError, match=cause) as caught:
        read_mesh(tmp_path / f"m.{suffix}")
    assert ("Gmsh" in str(caught.value)) == (suffix == "msh")
