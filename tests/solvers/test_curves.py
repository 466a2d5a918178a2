"""Under a tolerance, walls take their true shape: from `[[curve]]`, or from a quadratic mesh."""

import re

import meshio
import numpy as np
import pytest

from promised_problems import ring_mesh
from support import advice, write_job
from wrom import FullOrderModel, InputError
from wrom.mesh.box import box_mesh
from wrom.mesh.files import read_mesh
from wrom.mesh.formats.gmsh_text import gmsh_text
from wrom.mesh.mesh import build_mesh
from wrom.mesh.shapes import grid_cells

#: The state is (2^10 - r^10)/(2^10 - 1), which a polygon of 16 sides misses by 13% at the gauge.
RING = {
    "mesh": {"file": "ring.msh"},
    "equation": {"diffusion": 0.1, "velocity": ["x/(x^2 + y^2)", "y/(x^2 + y^2)"]},
    "dirichlet": [{"on": "inner", "value": 1}, {"on": "outer", "value": 0}],
    "control": {"given": 0},
    "accuracy": {"tolerance": 2e-3, "of": ["gauge"]},
    "outputs": {"gauge": {"field": "state", "at": [1.8, 0.35]}},
}
GAUGE = (2**10 - np.hypot(1.8, 0.35) ** 10) / (2**10 - 1)
CURVES = [{"on": "inner", "where": "hypot(x, y) - 1"}, {"on": "outer", "where": "x^2 + y^2 - 4"}]


def ring_job(folder, **changes):
    (folder / "ring.msh").write_text(gmsh_text(ring_mesh(16, 2)))
    return write_job(folder, RING, **changes)


def write_quadratic(path, mesh, bent, order):
    """Write Gmsh's cells of the second order. `bent` takes the edges' ends to their middles."""
    pairs = np.array([(0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1)])[order]
    edges, of_cells = np.unique(
        np.sort(mesh.cells[:, pairs]).reshape(-1, 2), axis=0, return_inverse=True
    )
    points = np.vstack([mesh.points, bent(mesh.points[edges])])
    cells = np.hstack([mesh.cells, len(mesh.points) + of_cells.reshape(len(mesh.cells), -1)])
    nodes = [f"{k + 1} {' '.join(map(str, [*each, 0][:3]))}" for k, each in enumerate(points)]
    kind = 9 if mesh.dimension == 2 else 11
    elements = [
        f"{k + 1} {kind} 2 1 1 {' '.join(map(str, each + 1))}" for k, each in enumerate(cells)
    ]
    sections = {
        "MeshFormat": ["2.2 0 8"],
        "Nodes": [len(nodes), *nodes],
        "Elements": [len(cells), *elements],
    }
    path.write_text(
        "".join(f"${k}\n" + "\n".join(map(str, v)) + f"\n$End{k}\n" for k, v in sections.items())
    )


def on_circles(ends):
    """Give the middles of edges, where those between two points of one radius follow the circle."""
    radii, middles = np.linalg.norm(ends[:, :, :2], axis=2), ends.mean(axis=1)
    level = np.isclose(radii[:, 0], radii[:, 1])
    middles[level, :2] *= (radii[level, 0] / np.linalg.norm(middles[level, :2], axis=1))[:, None]
    return middles


def assert_meets_the_gauge(solution):
    values = solution.values
    assert abs(values["gauge"] / GAUGE - 1) < 1.5 * values["gauge_error"] < 3e-3


@pytest.mark.slow
def test_new_vertices_go_on_a_given_curve(tmp_path):
    job = ring_job(tmp_path, curve=CURVES)
    assert not advice(job)
    solution = FullOrderModel(job).solve()
    assert_meets_the_gauge(solution)
    radii = np.linalg.norm(solution.points, axis=1)
    assert radii.min() > 1 - 1e-12 and radii.max() < 2 + 1e-12 and (radii > 2 - 1e-12).sum() > 64


@pytest.mark.slow
@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0]], ids=["gmsh", "another order"])
def test_a_quadratic_mesh_needs_no_curve(tmp_path, order):
    write_quadratic(tmp_path / "ring.msh", ring_mesh(16, 2), on_circles, order)
    walls = [{"on": "hypot(x, y) == 1", "value": 1}, {"on": "hypot(x, y) == 2", "value": 0}]
    job = write_job(tmp_path, RING, dirichlet=walls)
    assert not advice(job)
    assert_meets_the_gauge(FullOrderModel(job).solve())
    assert "edges stay straight" in advice(job, "accuracy={}")[0]
    mesh = read_mesh(tmp_path / "ring.msh")
    (tmp_path / "again.msh").write_text(gmsh_text(mesh))
    assert np.array_equal(read_mesh(tmp_path / "again.msh").arcs, mesh.arcs)


def quarter_pipe():
    """Give a quarter of a pipe's wall, between the radii 1 and 2, with flat ends and sides."""
    box = box_mesh([[1, 0, 0], [2, np.pi / 2, 0.5]], [2, 4, 1])
    r, angle, z = box.points.T
    return build_mesh(
        np.column_stack([r * np.cos(angle), r * np.sin(angle), z]), box.cells, {}, {}, {}
    )


@pytest.mark.slow
@pytest.mark.parametrize("source", ["curve", "quadratic", "neither"])
def test_a_pipe_keeps_its_flat_ends(tmp_path, source):
    """The state is log(r)/log(2)."""
    walls = ["hypot(x, y) == 1", "hypot(x, y) == 2"]
    tables = RING | {
        "equation": {"diffusion": 1},
        "dirichlet": [{"on": each, "value": k} for k, each in enumerate(walls)],
        "curve": [{"on": each, "where": each.replace("==", "-")} for each in walls]
        * (source == "curve"),
        "outputs": {"gauge": {"field": "state", "at": [1.2, 0.3, 0.2]}},
        "accuracy": {"tolerance": 0.01, "of": ["gauge"]},
    }
    (tmp_path / "ring.msh").write_text(gmsh_text(quarter_pipe()))
    if source == "quadratic":
        write_quadratic(tmp_path / "ring.msh", quarter_pipe(), on_circles, slice(6))
    job = write_job(tmp_path, tables)
    assert ("coarse polygon" in str(advice(job))) == (source == "neither")
    if source != "neither":
        solution = FullOrderModel(job).solve()
        assert solution.values["gauge"] == pytest.approx(np.log2(np.hypot(1.2, 0.3)), rel=0.01)
        assert solution.points.min() > -1e-12 and solution.points[:, 2].max() < 0.5 + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 3])
def test_quadratic_boxes_are_split_onto_their_curves(tmp_path, d):
    """These are the serendipity cells of a quarter ring or pipe, in which the state is log₂ r."""
    _, boxes = grid_cells([3, 5, 2][:d])
    axes = [np.linspace(1, 2, 3), np.linspace(0, np.pi / 2, 5), [0, 0.5]][:d]
    r, angle, *z = (each.ravel() for each in np.meshgrid(*axes, indexing="ij"))
    points = np.column_stack([r * np.cos(angle), r * np.sin(angle), *z])
    pairs = [(k, (k + 1) % 4) for k in range(4)]
    if d == 3:
        pairs += [*np.add(pairs, 4), *((k, k + 4) for k in range(4))]
    edges, own = np.unique(np.sort(boxes[:, pairs]).reshape(-1, 2), axis=0, return_inverse=True)
    cells = np.hstack([boxes, len(points) + own.reshape(len(boxes), -1)])
    nodes = np.pad(np.vstack([points, on_circles(points[edges])]), ((0, 0), (0, 3 - d)))
    meshio.write_points_cells(tmp_path / "a.vtu", nodes, {["quad8", "hexahedron20"][d - 2]: cells})
    tables = RING | {
        "mesh": {"file": "a.vtu"},
        "equation": {"diffusion": 1},
        "dirichlet": [{"on": f"hypot(x, y) == {k + 1}", "value": k} for k in (0, 1)],
        "outputs": {"gauge": {"field": "state", "at": [1.2, 0.3, 0.2][:d]}},
        "accuracy": {"tolerance": 0.01, "of": ["gauge"]},
    }
    with pytest.warns(UserWarning, match="split into simplices"):
        values = FullOrderModel(write_job(tmp_path, tables)).solve().values
    assert values["gauge"] == pytest.approx(np.log2(np.hypot(1.2, 0.3)), rel=0.01)


def test_a_coarse_polygon_is_remarked_on_and_a_fine_one_is_not(tmp_path):
    [remark] = advice(ring_job(tmp_path))
    assert "coarse polygon" in remark and re.search("by 2[23]°", remark)
    assert "coarse polygon" in advice(ring_job(tmp_path, curve=CURVES[:1]))[0]
    (tmp_path / "ring.msh").write_text(gmsh_text(ring_mesh(200, 2)))
    assert not advice(tmp_path / "job.toml")


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("hypot(x, y) - 2", r"curve\[0\].where: it must be zero on these facets.*1 away"),
        ("1", "it must depend on the coordinates"),
        ("hypot(x, y) == 1", "it has no slope"),
        ("hypot(x, z) - 1", "unknown.*'z'"),
    ],
)
def test_a_wrong_curve_is_refused(tmp_path, where, cause):
    with pytest.raises(InputError, match=cause):
        FullOrderModel(ring_job(tmp_path, curve=[{"on": "inner", "where": where}]))
