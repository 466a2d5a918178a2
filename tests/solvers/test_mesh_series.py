"""Fields in time from the files of CFD codes, and their compression."""

import gzip
import tracemalloc
from pathlib import Path

import meshio
import numpy as np
import pytest

from support import run_with_peer
from wrom import InputError
from wrom.mesh.box import box_mesh
from wrom.mesh.dofmap import DofMap
from wrom.mesh.files import is_field_series, read_contents, read_mesh
from wrom.mesh.formats.streamed_pod import streamed_pod
from wrom.mesh.shapes import grid_cells
from wrom.mesh.time_series import read_field_series
from wrom_hpc.paraview import write_for_paraview
from xdmf_text import CORNERS, HALVES, items, xdmf

TIMES = [0, 0.5, 2]
BOX = box_mesh([[0, 0], [2, 1]], [6, 3])


def flow(points, t):
    return np.column_stack([points[:, 1] + t, points[:, 0] * t**2])


def centres(mesh):
    return mesh.points[mesh.cells].mean(axis=1)


def read(path, column=None, mesh=None, tolerance=1e-9, most=10, name="wind"):
    return read_field_series(path, name, column, mesh or read_mesh(path), tolerance, most)


def whole(series):
    return np.tensordot(series.profiles.T, series.modes, 1)


def assert_is_the_flow(path, mesh=None, column=None, error=1e-12):
    mesh = mesh or read_mesh(path)
    series = read(path, column, mesh, tolerance=max(error, 1e-9))
    assert series.times == pytest.approx(TIMES) and series.is_vector and not series.on_cells
    assert whole(series) == pytest.approx(
        np.array([flow(mesh.points, t) for t in TIMES]), abs=error
    )


def grid(t, cells=BOX.cells, points=BOX.points, **more):
    used, cells = np.unique(cells, return_inverse=True)
    kind, places = {3: "triangle", 4: "quad"}[cells.shape[1]], points[used]
    fields = {"U": flow(places, t)} | {name: each[used] for name, each in more.items()}
    return meshio.Mesh(np.pad(places, ((0, 0), (0, 1))), [(kind, cells)], fields)


def pvd(folder, entries):
    """Write a .pvd of entries, each a time, a mesh of meshio's and any further attributes."""
    lines = []
    for k, (time, mesh, *more) in enumerate(entries):
        mesh.write(folder / f"{k}.vtu")
        lines.append(f'<DataSet timestep="{time}" {" ".join(more)} file="{k}.vtu"/>\n')
    text = f'<VTKFile type="Collection"><Collection>\n{"".join(lines)}</Collection></VTKFile>\n'
    (folder / "s.pvd").write_text(text)
    return folder / "s.pvd"


@pytest.mark.parametrize("suffix", ["xdmf", "pvd"])
@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
def test_what_dolfinx_writes(tmp_path, suffix, kind):
    from wrom.base.stack import MPI  # isort: skip
    from dolfinx import fem, io
    from dolfinx import mesh as dm

    square, path = dm.create_unit_square(MPI.COMM_SELF, 4, 3, dm.CellType[kind]), tmp_path / "s"
    u = fem.Function(fem.functionspace(square, ("P", 1, (2,))), name="u")
    p = fem.Function(fem.functionspace(square, ("DG", 0)), name="mean p")
    path = path.with_suffix(f".{suffix}")
    with (io.XDMFFile if suffix == "xdmf" else io.VTKFile)(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(square)
        for t in TIMES:
            u.interpolate(lambda x, t=t: flow(x.T, t).T)
            p.interpolate(lambda x, t=t: t * np.floor(4 * x[0]))
            for function in (u, p) if t else (u,):
                file.write_function(function, t)
    mesh = read_mesh(path)
    assert_is_the_flow(path)
    assert mesh.fields["u"][:, :2] == pytest.approx(flow(mesh.points, 2))
    assert "only the last of its 3 instants is read; [series] follows" in str(mesh.remarks)
    for series in (read(path, "mean p"), read(path, name="mean_p")):
        assert (series.field, series.on_cells, series.is_vector) == ("mean_p", True, False)
        assert series.times.tolist() == [0.5, 2]
        assert series.profiles == pytest.approx(np.array([[0.25, 1]]))
        assert series.modes[0, :, 0] == pytest.approx(2 * np.floor(4 * centres(mesh)[:, 0]))


@pytest.fixture(scope="module")
def by_vtk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("vtk")
    run_with_peer("vtk", "write_vtk_series.py", folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["vtkhdf", "xmf", "pvtu.series"])
def test_what_vtk_writes(by_vtk, suffix):
    path = by_vtk / f"flow.{suffix}"
    assert is_field_series(path) and "last of its 3 instants" in str(read_mesh(path).remarks)
    for mesh in (read_mesh(path), read_mesh(by_vtk / "flow1.pvtu")):
        assert_is_the_flow(path, mesh)
        heat = whole(read(path, "heat", mesh))[..., 0]
        assert heat == pytest.approx(np.outer(TIMES, np.floor(centres(mesh)[:, 0])))


def test_a_variable_of_an_exodus_file(tmp_path):
    from netCDF4 import Dataset

    meshio.Mesh(BOX.points, [("triangle", BOX.cells)], {"k": np.zeros(28)}).write(tmp_path / "s.e")
    with Dataset(tmp_path / "s.e", "a") as file:
        for step, t in enumerate(TIMES):
            file["time_whole"][step], file["vals_nod_var1"][step] = t, t * BOX.points[:, 0]
    assert "last of its 3 instants" in str(read_mesh(tmp_path / "s.e").remarks)
    found = whole(read(tmp_path / "s.e", mesh=BOX))[..., 0]
    assert found == pytest.approx(np.outer(TIMES, BOX.points[:, 0]))


@pytest.mark.parametrize("data_format", ["XML", "HDF"])
def test_what_meshio_writes_after_a_restart(tmp_path, monkeypatch, data_format):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("s.xdmf", data_format) as writer:
        writer.write_points_cells(BOX.points, [("triangle", BOX.cells)])
        for time, t in ((0, 0), (0.5, np.nan), (2, 2), (0.5 + 1e-16, 0.5)):
            on_cells = {"U": [np.full((36, 2), t + 0.1)]}
            writer.write_data(time, {"U": flow(BOX.points, t), "p": BOX.points[:, 0]}, on_cells)
    Path("s.xdmf.gz").write_bytes(gzip.compress(Path("s.xdmf").read_bytes()))
    assert_is_the_flow(tmp_path / "s.xdmf")
    assert_is_the_flow(tmp_path / "s.xdmf.gz", BOX)
    assert len(read_contents(tmp_path / "s.xdmf").elements) <= 2  # and not one for each instant


def attribute(t):
    return f'<Attribute Name="k" Center="Node">{items(f"{t} {t} {3 * t} {t}")}</Attribute>'


def collection(*grids, kind="Temporal", head=""):
    inner = "".join(each if each.startswith("<Grid") else f"<Grid>{each}</Grid>" for each in grids)
    return f'<Grid Name="all" GridType="Collection" CollectionType="{kind}">{head}{inner}</Grid>'


OWN = [CORNERS + HALVES + attribute(t) for t in (1, 2, 3)]
BORROWED = (
    '<xi:include xmlns:xi="http://www.w3.org/2001/XInclude" xpointer="xpointer(//Grid[@Name='
    '&quot;all&quot;]/Grid[1]/*[self::Topology or self::Geometry])"/>'
)
STYLES = {
    "legacy FEniCS": collection(
        OWN[0] + '<Time Value="1"/>',
        *(f'{BORROWED}<Time Value="{t}"/>{attribute(t)}' for t in (2, 3)),
    ),
    "ParaView": collection(
        *(f'<Time Value="{t}"/>{each}' for t, each in enumerate(OWN, 1)),
        head='<Geometry Origin="" Type="None"/><Topology Dimensions="0" Type="NoTopology"/>',
    ),
    "list": collection(*OWN, head=f'<Time TimeType="List">{items("1 2 3")}</Time>'),
    "slab": collection(*OWN, head=f'<Time TimeType="HyperSlab">{items("1 1 3")}</Time>'),
    "blocks": collection(
        *(
            collection(
                *(each.replace('"2 3">0 1 2 0 2 3', f'"1 3">{k}') for k in ("0 1 2", "0 2 3")),
                kind="Spatial",
                head=f'<Time Value="{t}"/>',
            )
            for t, each in enumerate(OWN, 1)
        )
    ),
}


@pytest.mark.parametrize("style", STYLES)
def test_the_ways_to_state_times_in_xdmf(tmp_path, style):
    path = xdmf(tmp_path, STYLES[style])
    series, mesh = read(path), read_mesh(path)
    assert series.times.tolist() == [1, 2, 3] and series.field == "k"
    assert whole(series)[..., 0] == pytest.approx(np.outer([1, 2, 3], 1 + mesh.points.prod(axis=1)))


@pytest.mark.parametrize("numbered", [True, False])
def test_parts_in_any_order_with_a_restart(tmp_path, numbered):
    halves = np.split(BOX.cells, 2)
    entries = [
        (time, grid(t, cells), f'part="{k}"' * numbered)
        for time, t in ((2, 2), (0.5, np.nan), (0, 0), (0.5, 0.5))
        for k, cells in enumerate(halves)
    ]
    path = pvd(tmp_path, entries)
    (tmp_path / "2.vtu").unlink()  # it was written again
    assert_is_the_flow(path)
    (tmp_path / "7.vtu").unlink()
    with pytest.raises(InputError, match=r"s.pvd: at the time 0.5: .*7.vtu: cannot be read"):
        read(path)


def test_cells_with_points_of_their_own(tmp_path):
    apart = np.arange(BOX.cells.size).reshape(-1, 3), BOX.points[BOX.cells.ravel()]
    entries = [(t, grid(t, *apart, jumps=t * (np.arange(108) // 3.0))) for t in TIMES]
    path = pvd(tmp_path, entries)
    assert_is_the_flow(path)
    assert whole(read(path, "jumps"))[-1] == pytest.approx(read_mesh(path).fields["jumps"])


def test_the_mesh_may_come_from_a_rounded_file_in_another_order(tmp_path):
    points = np.stack(np.meshgrid(np.arange(5) / 3, np.arange(4) / 7), axis=-1).reshape(-1, 2)
    cells, order = grid_cells([4, 5])[1], np.random.default_rng(0).permutation(20)
    entries = [(t, grid(t, cells, points)) for t in TIMES]
    for t, each in entries:
        each.cell_data["column"] = [t * np.floor(3 * points[cells, 0].mean(axis=1))]
    rounded = np.vectorize(lambda x: float(f"{x:g}"))(points[order])
    grid(0, np.argsort(order)[cells[::-1]], rounded).write(tmp_path / "m.vtu")
    path, mesh = pvd(tmp_path, entries), read_mesh(tmp_path / "m.vtu")
    assert_is_the_flow(path, mesh, error=3e-5)
    found = whole(read(path, "column", mesh))[..., 0]
    assert found == pytest.approx(np.outer(TIMES, np.floor(3 * centres(mesh)[:, 0])))


def test_the_two_sides_of_a_slit_keep_their_values(tmp_path):
    points = np.array([[0, 0], [1, 0], [1, 0], [1, 1], [1, -1]], dtype=float)
    cells, sides = np.array([[0, 1, 3], [0, 2, 4]]), np.array([0, 1, -1, 1, -1])
    grid(0, np.array([[0, 2, 3], [0, 1, 4]]), points).write(tmp_path / "m.vtu")
    mesh = read_mesh(tmp_path / "m.vtu")
    path = pvd(tmp_path, [(t, grid(t, cells, points, side=t * sides)) for t in (0.0, 1.0)])
    found = whole(read(path, "side", mesh))[1, mesh.cells, 0].sum(axis=1)
    assert found == pytest.approx(2 * np.sign(centres(mesh)[:, 1]))


def test_a_flow_along_a_line(tmp_path):
    points = np.outer([0, 1, 3], [1.0, 0, 0])
    entries = [
        (t, meshio.Mesh(points, [("line", [[0, 1], [1, 2]])], {"u": t * points})) for t in TIMES
    ]
    series = read(pvd(tmp_path, entries))
    assert series.is_vector and series.modes == pytest.approx(np.array([[[0], [2], [6]]]))


def test_the_fewest_modes_and_their_error_on_a_graded_mesh(tmp_path):
    line = box_mesh([[0, 0], [1, 1]], [40, 1])
    times, points = np.linspace(0, 1, 40), line.points**2

    def pulse(x, t):
        return np.exp(-40 * (x[:, :1] - t) ** 2)

    path = pvd(tmp_path, [(t, grid(t, line.cells, points, c=pulse(points, t))) for t in times])
    mesh = read_mesh(path)
    weights = np.bincount(mesh.cells.ravel(), mesh.volumes.repeat(3))
    exact = np.array([pulse(mesh.points, t)[:, 0] for t in times]) * np.sqrt(weights)
    scale, basis = np.linalg.norm(exact, axis=1).max(), np.linalg.svd(exact)[2]
    best = [np.linalg.norm(exact @ basis[k:].T, axis=1).max() / scale for k in range(20)]
    series = read(path, "c", mesh, 1e-3, 20)
    count = len(series.modes)
    assert best[count] <= 1e-3 < best[count - 1] and series.error == pytest.approx(
        best[count], 1e-2
    )
    gaps = whole(series)[..., 0] * np.sqrt(weights) - exact
    assert np.linalg.norm(gaps, axis=1).max() / scale == pytest.approx(series.error, rel=1e-2)
    assert np.abs(series.profiles).max(axis=1) == pytest.approx(1) and series.profiles[0].min() > 0
    assert np.array_equal(series.modes, read(path, "c", mesh, 1e-3, 20).modes)
    with pytest.raises(InputError, match=rf"3 mode\(s\) leave an error of {best[3]:.3g} in"):
        read(path, "c", mesh, 1e-3, 3)


def test_noisy_snapshots_are_never_all_held_and_their_error_is_measured():
    x, count = np.linspace(0, 1, 2000), 800

    def snapshots():
        random = np.random.default_rng(0)
        return (1 + np.sin(k) * x + 0.01 * random.normal(size=len(x)) for k in range(count))

    tracemalloc.start()
    modes, factors, error = streamed_pod(snapshots, 0.02, 4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    exact = np.array(list(snapshots()))
    gap = np.linalg.norm(exact - factors.T @ modes, axis=1).max()
    assert len(modes) == 2 and peak < exact.nbytes / 3
    assert error == pytest.approx(gap / np.linalg.norm(exact, axis=1).max(), rel=1e-9)


def test_a_field_that_is_zero_has_one_mode(tmp_path):
    series = read(pvd(tmp_path, [(t, grid(t, c=np.zeros(28))) for t in TIMES]), "c")
    assert series.modes.shape == (1, 28, 1) and not whole(series).any() and series.error == 0


@pytest.mark.parametrize(
    ("grids", "column", "cause"),
    [
        ([grid(0)], None, "a single instant, so it is no series"),
        ([grid(0), grid(1, c=np.ones(28))], "c", "'c' at a single instant"),
        ([grid(0), grid(np.nan), grid(1)], None, r"time 1: .*'U' is missing or not finite in 28"),
        ([grid(0), grid(1, points=1.01 * BOX.points)], None, "time 1: its mesh moves or changes"),
        ([grid(0), grid(1, BOX.cells[:18])], None, "changes in time: it has 16 vertices in 2D"),
        ([grid(0, points=BOX.points + 0.01)] * 2, None, r"not the job's: it lacks .* \(0, 0\)"),
        ([grid(0)] * 2, "u", "unknown field 'u'; did you mean 'U'"),
        ([grid(0, V=BOX.points)] * 2, None, "no field 'wind'; name one .* column: U, V"),
        ([grid(0, S=np.ones((28, 9)))] * 2, "S", "9 components, so it is no scalar and no vector"),
        ([grid(0, c=BOX.points), grid(0, c=np.ones(28))], "c", "time 0: .* and 1 elsewhere"),
    ],
)
def test_what_is_no_series_on_the_mesh_is_named(tmp_path, grids, column, cause):
    with pytest.raises(InputError, match=cause):
        read(pvd(tmp_path, list(enumerate(grids))), column, BOX)


def test_files_without_times_and_missing_ones(tmp_path):
    with pytest.raises(InputError, match="no fields with a time"):
        read(xdmf(tmp_path, OWN[0]))
    with pytest.raises(InputError, match=r"none\.pvd: cannot be read"):
        read(tmp_path / "none.pvd", mesh=BOX)
    assert is_field_series(Path("A.XMF.gz")) and not is_field_series(Path("a.csv"))


@pytest.mark.parametrize(("written", "listed"), [("f.xdmf", "f.xdmf"), ("f.vtu", "f.pvd")])
def test_wroms_own_fields_get_no_remark(tmp_path, written, listed):
    steps = [(t, {"state": t * BOX.points[:, 0]}) for t in TIMES]
    write_for_paraview(tmp_path / written, BOX.points, DofMap(BOX.cells, 1), steps)
    assert not read_mesh(tmp_path / listed).remarks
    assert read(tmp_path / listed, mesh=BOX).modes[0] == pytest.approx(2 * BOX.points[:, :1])
