"""VTK's formats, as VTK and other programs write them."""

import json
import zlib
from base64 import b64encode

import h5py
import numpy as np
import pytest

from mesh_checks import assert_fills, cell_volume, facet_area, solved
from support import run_with_peer
from wrom import InputError
from wrom.mesh.box import box_mesh
from wrom.mesh.dofmap import DofMap
from wrom.mesh.files import read_mesh
from wrom_hpc.paraview import write_for_paraview

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def by_vtk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("vtk")
    run_with_peer("vtk", "write_vtk.py", folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "count"),
    [
        ("legacy", 36), ("xml", 10), ("encoding", 49), ("cells", 48), ("parallel", 8),
        ("blocks", 2), ("hdf", 5), ("discontinuous", 2),
    ],
)  # fmt: skip
def test_every_way_that_vtk_saves(by_vtk, case, count):
    paths = sorted(by_vtk.glob(f"{case}-*.*"))
    assert len(paths) == count
    for path in paths:
        mesh = read_mesh(path)
        assert_fills(mesh, 2, 6 if mesh.dimension == 2 else 10)
        x, y = mesh.points.T[:2]
        assert mesh.fields["flow"][:, 0] == pytest.approx(x + y, abs=1e-6), path.name
        assert (mesh.cell_fields["zone"][:, 0] == 1 + (x[mesh.cells].mean(axis=1) > 1)).all()
        assert cell_volume(mesh, "zone:2") == pytest.approx(1), path.name
        if case in ("legacy", "xml", "encoding"):
            assert (mesh.fields["left"][:, 0] == (x < 1)).all(), path.name
        assert not any("not read" in each or "left out" in each for each in mesh.remarks)


def test_named_blocks_are_tags(by_vtk):
    mesh = read_mesh(by_vtk / "blocks-3.vtm")
    assert [facet_area(mesh, tag) for tag in ("inlet", "outlet", "boundary")] == pytest.approx(
        [1, 1, 2]
    )
    assert (mesh.points[mesh.facet_tags["outlet"], 0] == 2).all()
    assert mesh.points[mesh.cells[mesh.cell_tags["fluid"]], 0].max() == 1
    assert cell_volume(mesh, "fluid") == pytest.approx(1)


@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_polyhedra_are_refused_by_name(by_vtk, suffix):
    with pytest.raises(InputError, match=r"holds polyhedra.*Tetrahedralize"):
        read_mesh(by_vtk / f"polyhedra.{suffix}")


@pytest.mark.slow
@pytest.mark.timeout(120)
@pytest.mark.parametrize(
    "name",
    [
        "legacy-2-vtp-42-1.vtk", "legacy-3-vtu-51-2.vtk", "legacy-2-vti-51-1.vtk", "xml-2.vtr",
        "encoding-00-0-32-1.vtu", "encoding-20-0-64-0.vtu", "encoding-20-2-32-1.vtu",
        "encoding-10-3-64-1.vtu", "parallel-2.pvtu", "blocks-3.vtm",
    ],
)  # fmt: skip
def test_damage_ends_in_a_result_or_a_refusal(by_vtk, name):
    data, path = (by_vtk / name).read_bytes(), by_vtk / f"mutant.{name}"
    random, refused = np.random.default_rng(0), 0
    for start in random.integers(len(data), size=60):
        middle = (b"", b"-1", b"99999999999", random.bytes(4))[random.integers(4)]
        path.write_bytes(data[:start] + (middle + data[start + 4 :]) * int(random.random() > 0.2))
        try:
            assert read_mesh(path).volumes.min() > 0
        except InputError as error:
            refused += path.name in str(error)
    assert refused > 15


@pytest.mark.parametrize(
    "fault", ["ghost-cells-win", "vtk51-structured", "vtu-empty-array", "vtu-raw-without-newline"]
)
def test_files_that_were_misread_or_refused(fault):
    assert solved(fault)["mean"] == pytest.approx(0.5)


def arrays(named, kind="Float64"):
    return "".join(
        f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{np.size(values[0])}">'
        f"{' '.join(map(str, np.ravel(values)))}</DataArray>"
        for name, values in named.items()
    )


def piece(points, cells, types, on_points=None, on_cells=None):
    ends = np.cumsum([len(each) for each in cells])
    lists = {"connectivity": np.concatenate(cells), "offsets": ends, "types": types}
    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">'
        f"<Points>{arrays({'p': points})}</Points><Cells>{arrays(lists, 'Int32')}</Cells>"
        f"<PointData>{arrays(on_points or {})}</PointData>"
        f"<CellData>{arrays(on_cells or {})}</CellData></Piece>"
    )


def vtk_file(path, body, kind="UnstructuredGrid", options=""):
    path.write_text(f'<VTKFile type="{kind}" {options}><{kind}>{body}</{kind}></VTKFile>')
    return path


def strip(first, last, owned, name="vtkGhostType", mark=1):
    """Return the unit squares from x = first to last, with values on the `owned` ones alone."""
    x, starts = np.arange(first, last + 1).repeat(2), np.arange(first, last)
    points = np.column_stack([x, np.arange(len(x)) % 2, 0 * x])
    cells = 2 * (starts[:, None] - first) + [0, 2, 3, 1]
    own_cell, own_point = (
        np.isin(starts, owned),
        np.isin(x, [*owned, *(k + 1 for k in owned if k == 3)]),
    )
    on_points = {"u": np.where(own_point, x, -9), name: 1 * ~own_point}
    on_cells = {"k": np.where(own_cell, starts + 1, -9), name: mark * ~own_cell}
    return points, cells, [9] * len(cells), on_points, on_cells


def appended(one, other):
    """Return two pieces as one, in which each keeps its own points."""
    data = [{k: np.append(a[k], b[k]) for k in a} for a, b in zip(one[3:], other[3:], strict=True)]
    cells = np.vstack([one[1], other[1] + len(one[0])])
    return np.vstack([one[0], other[0]]), cells, one[2] + other[2], *data


@pytest.mark.parametrize("name", ["vtkGhostType", "vtkGhostLevels"])
@pytest.mark.parametrize("layout", ["pieces", "appended", "files"])
@pytest.mark.parametrize("order", [1, -1])
def test_owners_values_count_and_not_their_ghosts(tmp_path, name, layout, order):
    halves = [strip(0, 3, [0, 1], name), strip(1, 4, [2, 3], name)][::order]
    if layout == "files":
        for k, half in enumerate(halves):
            vtk_file(tmp_path / f"{k}.vtu", piece(*half))
        listed = '<Piece Source="0.vtu"/><Piece Source=".\\1.vtu"/>'
        path = vtk_file(tmp_path / "m.pvtu", listed, "PUnstructuredGrid")
    else:
        pieces = halves if layout == "pieces" else [appended(*halves)]
        path = vtk_file(tmp_path / "m.vtu", "".join(piece(*each) for each in pieces))
    mesh = read_mesh(path)
    assert_fills(mesh, 4, 10)
    assert (mesh.fields["u"][:, 0] == mesh.points[:, 0]).all()
    assert (mesh.cell_fields["k"][:, 0] == np.ceil(mesh.points[mesh.cells, 0].mean(axis=1))).all()
    assert "k:-9" not in mesh.cell_tags and "ghost" not in str(mesh.remarks)


@pytest.mark.parametrize(
    ("mark", "area", "remark"),
    [(1, 2, "1 ghost cell"), (32, 2, "1 hidden cell"), (8, 2, "1 hidden cell"), (16, 3, "split")],
)
def test_cells_that_are_hidden_or_have_no_owner_are_left_out(tmp_path, mark, area, remark):
    mesh = read_mesh(vtk_file(tmp_path / "m.vtu", piece(*strip(0, 3, [0, 1], mark=mark))))
    assert mesh.volumes.sum() == area and remark in mesh.remarks[0]


def test_a_cell_that_both_pieces_call_a_ghost_leaves_no_gap(tmp_path):
    body = piece(*strip(0, 2, [0])) + piece(*strip(1, 3, [2]))
    assert_fills(read_mesh(vtk_file(tmp_path / "m.vtu", body)), 3, 8)


@pytest.mark.parametrize(
    "encoding", ['format="ascii">', 'format="binary">AAAAAA==', 'format="binary">']
)
def test_an_empty_array_on_cells_is_named_and_skipped(tmp_path, encoding):
    empty = f'<CellData><DataArray type="Int8" Name="none" {encoding}</DataArray>'
    body = piece(*strip(0, 2, [0, 1])).replace("<CellData>", empty)
    mesh = read_mesh(vtk_file(tmp_path / "m.vtu", body))
    assert set(mesh.cell_fields) == {"k"} and "'none' is not read" in mesh.remarks[0]


def test_a_blanked_point_hides_its_cells(tmp_path):
    marks = arrays({"vtkGhostType": [0] * 8 + [2]}, "UInt8")
    body = f'<Piece Extent="0 2 0 2 0 0"><PointData>{marks}</PointData></Piece>'
    assert_fills(read_mesh(vtk_file(tmp_path / "m.vti", body, "ImageData")), 3, 8)


@pytest.mark.parametrize("suffix", ["pvd", "vtu.series"])
def test_a_series_gives_all_parts_of_its_last_instant(tmp_path, suffix):
    for k in range(3):
        vtk_file(tmp_path / f"{k}.vtu", piece(*strip(k, k + 1, [k])[:3]))
    entries = [("10", "1.vtu"), ("1e1", "2.vtu"), ("9", "0.vtu"), ("2", "gone.vtu")]
    body = "".join(f'<DataSet timestep="{time}" file="{name}"/>' for time, name in entries)
    vtk_file(tmp_path / "m.pvd", body, "Collection")
    files = [{"name": "m.pvd", "time": 10}, {"name": "0.vtu", "time": 9}]
    (tmp_path / "m.vtu.series").write_text(json.dumps({"files": files}))
    mesh = read_mesh(tmp_path / f"m.{suffix}")
    assert_fills(mesh, 2, 6)
    assert mesh.points[:, 0].min() == 1


@pytest.mark.parametrize("degree", [1, 2])
def test_wroms_own_series_reads_back(tmp_path, degree):
    box = box_mesh([[0, 0], [2, 1]], [3, 2])
    nodes = DofMap(box.cells, degree)
    x = box.points[nodes.parents, 0].mean(axis=1)
    write_for_paraview(
        tmp_path / "f.vtu", box.points, nodes, [(t, {"u": t * x}) for t in (1.0, 3.0)]
    )
    mesh = read_mesh(tmp_path / "f.pvd")
    assert_fills(mesh, 2, 6)
    assert mesh.fields["u"][:, 0] == pytest.approx(3 * mesh.points[:, 0])


def test_a_patch_of_polygons_tags_the_cells_that_a_polyhedron_was_cut_into(tmp_path):
    """OpenFOAM can cut its cells so, and leaves their faces whole."""
    floor = [[0, 0, 0], [1, 0, 0], [2, 0.5, 0], [1, 1, 0], [0, 1, 0]]
    cells = piece([*floor, [0.5, 0.5, 1]], [[0, 1, 3, 4, 5], [1, 2, 3, 5]], [14, 10])
    vtk_file(tmp_path / "internal.vtu", cells)
    vtk_file(tmp_path / "floor.vtu", piece(floor, [range(5)], [7]))
    body = "<DataSet name='internal' file='internal.vtu'/><Block name='boundary'>"
    body += "<DataSet name='floor' file='floor.vtu'/></Block>"
    mesh = read_mesh(vtk_file(tmp_path / "m.vtm", body, "vtkMultiBlockDataSet"))
    assert (facet_area(mesh, "floor"), cell_volume(mesh, "internal")) == pytest.approx((1.5, 0.5))


def test_an_image_in_vtkhdf_at_its_last_instant(tmp_path):
    with h5py.File(tmp_path / "m.vtkhdf", "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs.update(Type="ImageData", WholeExtent=[0, 2, 0, 1, 0, 0], Origin=[0, 0, 0])
        root.attrs.update(Spacing=[1, 1, 1], Direction=np.eye(3).ravel())
        root.create_group("Steps")
        root["PointData/u"] = np.multiply.outer([0, 5], [[[0, 1, 2]] * 2])
    mesh = read_mesh(tmp_path / "m.vtkhdf")
    assert_fills(mesh, 2, 6)
    assert (mesh.fields["u"][:, 0] == 5 * mesh.points[:, 0]).all()


@pytest.mark.parametrize(
    ("kind", "body", "cause"),
    [
        ("Collection", '<DataSet file="m.vtu"/>', "lists m.vtu again"),
        ("PUnstructuredGrid", '<Piece Source="gone.vtu"/>', "gone.vtu: cannot be read"),
        ("vtkOverlappingAMR", "", "holds a vtkOverlappingAMR"),
        ("ImageData", '<Piece Extent="0 9999 0 9999 0 0"/>', "cells; the limit"),
        ("UnstructuredGrid", '<Piece NumberOfPoints="99999999999"/>', "points; the limit"),
        ("UnstructuredGrid", piece(np.eye(3), [[0, 1, 3]], [5]), "names a point"),
        ("UnstructuredGrid", piece(np.eye(4, 3), [range(4)], [5]), "triangles has 4 nodes"),
    ],
    ids=range(7),
)
def test_what_is_refused_names_its_cause(tmp_path, kind, body, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh(vtk_file(tmp_path / "m.vtu", body, kind))


def test_a_small_array_that_unpacks_past_the_limit(tmp_path):
    block = zlib.compress(bytes(12_000_000))
    header = np.array([100, 12_000_000, 0] + [len(block)] * 100, "<u4").tobytes()
    text = (b64encode(header) + b64encode(block * 100)).decode()
    array = f'<DataArray type="Float32" NumberOfComponents="3" format="binary">{text}</DataArray>'
    body = f'<Piece NumberOfPoints="100000000"><Points>{array}</Points></Piece>'
    with pytest.raises(InputError, match="unpacks to 1,200,000,000 bytes"):
        read_mesh(vtk_file(tmp_path / "m.vtu", body, options='compressor="vtkZLibDataCompressor"'))
