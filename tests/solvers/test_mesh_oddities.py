"""What a mesh file says is used, named or refused, and never misread."""

import gzip
import resource
import zlib
from pathlib import Path

import meshio
import numpy as np
import pytest

from support import CHANNEL, FIXTURES, advice, write_job
from wrom import InputError
from wrom.mesh.box import box_mesh
from wrom.mesh.files import read_mesh
from wrom.sampling.tables import read_points
from xdmf_text import CORNERS, HALVES, geometry, items, topology, xdmf

LAYOUTS = {
    "offset": CORNERS + topology("Triangle", 'BaseOffset="1"', "1 2 3 1 3 4"),
    "mixed, offset": CORNERS + topology("Mixed", 'BaseOffset="1"', "5 1 2 3 4"),
    "order": CORNERS + topology("Quadrilateral", 'Order="0 1 3 2"', "0 1 3 2"),
    "apart": HALVES + geometry("X_Y", "0 2 2 0", "0 0 1 1"),
    "flat": HALVES + geometry("XYZ", "0 0 0 2 0 0 2 1 0 0 1 0"),
    "axes": topology("2DRectMesh", 'Dimensions="2 3"') + geometry("VXVY", "0 0.5 2", "0 1"),
    "spacing": topology("3DCoRectMesh", 'Dimensions="2 2 5"')
    + geometry("ORIGIN_DXDYDZ", "0 0 0", "1 1 0.5"),
    "curvilinear": topology("2DSMesh", 'Dimensions="2 2"') + geometry("XY", "0 0 2 0 0 1 2 1"),
    "reference": HALVES + '<DataItem Name="p" Dimensions="4 2">0 0 2 0 2 1 0 1</DataItem>'
    '<Geometry Type="XY"><DataItem Reference="XML">'
    '/Xdmf/Domain/Grid/DataItem[@Name="p"]</DataItem></Geometry>',
}


@pytest.mark.parametrize("grid", LAYOUTS.values(), ids=LAYOUTS)
def test_xdmfs_layouts(tmp_path, grid):
    mesh = read_mesh(xdmf(tmp_path, grid))
    assert mesh.volumes.sum() == pytest.approx(2) and mesh.points.max(axis=0)[:2].tolist() == [2, 1]


def test_two_meshes_in_one_file_are_refused(tmp_path):
    with pytest.raises(InputError, match="holds 2 meshes"):
        read_mesh(xdmf(tmp_path, CORNERS + HALVES, CORNERS.replace("2 0 2", "3 0 3") + HALVES))


@pytest.mark.parametrize(("family", "degree"), [("CG", 1), ("DG", 0), ("RT", 1)])
def test_a_vector_from_write_checkpoint(tmp_path, family, degree):
    """It is (x, 10 + y). The dof of the vertex or cell v and the component c is 2 (3 - v) + c."""
    dofs, offsets = ("6 4 2 7 5 3 6 2 0 7 3 1", "0 6 12") if degree else ("6 7 4 5", "0 2 4")
    attribute = (
        f'<Attribute ItemType="FiniteElementFunction" ElementFamily="{family}" Name="u" '
        f'ElementDegree="{degree}" Center="Other">'
        f"{items(dofs, '0 11 2 11 2 10 0 10', offsets, '0 1')}</Attribute>"
    )
    mesh = read_mesh(xdmf(tmp_path, CORNERS + HALVES + attribute))
    if family == "CG":
        assert mesh.fields["u"] == pytest.approx(mesh.points + np.array([0, 10]))
    elif family == "DG":
        assert mesh.cell_fields["u"].tolist() == [[0, 10], [2, 10]]
    else:
        assert "attribute 'u' is not read" in mesh.remarks[0] and not mesh.fields


def test_what_is_not_used_is_named_once(tmp_path):
    text = (FIXTURES / "plate-2.2-text.msh").read_text() + "$Periodic\n0\n$EndPeriodic\n" * 2
    (tmp_path / "m.msh").write_text(text)
    job = write_job(tmp_path, CHANNEL, mesh={"file": "m.msh"}, objective={"alpha": 1})
    assert advice(job) == [
        "m.msh: its $Periodic section is not used: mesh.periodic joins periodic sides"
    ]


def two_boxes(folder, d, shift, cells):
    """The second box is shifted along x, and has cells of its own size."""
    first, second = (box_mesh([[0] * d, [1] * d], [n] * d) for n in (2, cells))
    points = np.vstack([first.points, second.points + shift * np.eye(d)[0]])
    listed = np.vstack([first.cells, second.cells + len(first.points)])
    meshio.Mesh(points, [(("triangle", "tetra")[d - 2], listed)]).write(folder / "m.xdmf")
    return folder / "m.xdmf"


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(("shift", "cells"), [(1, 2), (1, 3), (1 + 1e-7, 4), (0.6, 2), (0, 3)])
def test_pieces_that_touch_or_overlap(tmp_path, d, shift, cells):
    with pytest.raises(InputError, match="2 pieces, which touch or overlap"):
        read_mesh(two_boxes(tmp_path, d, shift, cells))


@pytest.mark.parametrize(
    ("points", "cells", "remark"),
    [
        (
            [[0, 0], [1, 0], [0, 1], [3, 0], [4, 0], [3, 1]],
            [[0, 1, 2], [3, 4, 5]],
            "2 separate pieces",
        ),
        (
            [[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.5]],
            [[0, 1, 2], [1, 3, 4], [2, 3, 4]],
            "a wall inside",
        ),
        ([[0, 0], [1, 0], [0, 1], [0.2, 0.2]], [[0, 1, 2], [1, 2, 3]], "folded"),
    ],
    ids=["apart", "hanging node", "folded"],
)
def test_doubtful_meshes_are_remarked_on(tmp_path, points, cells, remark):
    meshio.Mesh(np.array(points, dtype=float), [("triangle", cells)]).write(tmp_path / "m.xdmf")
    assert remark in " ".join(read_mesh(tmp_path / "m.xdmf").remarks)


def test_a_quadrilateral_that_is_not_convex(tmp_path):
    dart = np.array([[0, 0], [1, 0.8], [2, 0], [1, 2]], dtype=float)
    meshio.Mesh(dart, [("quad", [[0, 1, 2, 3]])]).write(tmp_path / "m.xdmf")
    assert read_mesh(tmp_path / "m.xdmf").volumes.sum() == pytest.approx(1.2)


def test_what_is_refused_says_how_to_convert_it(tmp_path):
    meshio.Mesh(np.eye(5, 3), [("polygon", [[0, 1, 2, 3, 4]])]).write(tmp_path / "m.vtu")
    (tmp_path / "m.step").write_text("solid")
    (tmp_path / "m.vtk").write_text("no mesh")
    for name, way in (
        ("m.vtu", "Tetrahedralize"),
        ("m.step", "save the mesh as"),
        ("m.vtk", "save it again"),
    ):
        with pytest.raises(InputError, match=way):
            read_mesh(tmp_path / name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["m.xml.gz", "m.msh"])
def test_a_small_file_that_unpacks_past_the_limit(tmp_path, name):
    """Five gigabytes, as members of ten megabytes each."""
    (tmp_path / name).write_bytes(gzip.compress(b" " * 10**7) * 500)
    with pytest.raises(InputError, match="unpacks to over"):
        read_mesh(tmp_path / name)


def mutants(data, count, seed):
    random = np.random.default_rng(seed)
    words = [
        b"-1",
        b"0",
        b"99999999999",
        b"1e308",
        b"nan",
        b"2.5",
        b'"',
        b"\n",
        b"\xff\xff\xff\x7f",
        b"<",
        b"#",
    ]
    for _ in range(count):
        start, kind = int(random.integers(len(data))), random.integers(5)
        stop = start + int(random.integers(1, 4 if kind > 2 else 60))
        middle = (
            b"",
            data[start:stop] * 2,
            random.bytes(stop - start),
            words[random.integers(len(words))],
            b"",
        )[kind]
        yield data[:start] if random.random() < 0.1 else data[:start] + middle + data[stop:]


@pytest.fixture
def little_memory():
    before, pages = (
        resource.getrlimit(resource.RLIMIT_AS),
        int(Path("/proc/self/statm").read_text().split()[0]),
    )
    resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 10**9, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, before)


SAMPLES = [
    *FIXTURES.glob("plate-*.msh"),
    *FIXTURES.glob("faults/*/mesh*.[mx]*"),
    *LAYOUTS,
    FIXTURES / "two-halves.inp",
    FIXTURES / "misread/su2-marker-names/channel.su2",
    "gzip",
    "table",
]


def fuzz(folder, sample, count):
    """How many mutants are refused. All others must be read."""
    if isinstance(sample, Path):
        for each in sample.parent.glob("mesh*"):
            (folder / each.name).write_bytes(each.read_bytes())
        path, data = folder / sample.name, sample.read_bytes()
    elif sample == "gzip":
        path, data = (
            folder / "m.msh.gz",
            gzip.compress((FIXTURES / "plate-4.1-text.msh").read_bytes(), mtime=0),
        )
    elif sample == "table":
        path, data = (
            folder / "t.csv",
            b'# note\ncase;a [m];b\n#1;1,5;2\n"x;\ny";3;4e1\n2" pipe;5;6\n',
        )
    else:
        path = xdmf(folder, LAYOUTS[sample])
        data = path.read_bytes()
    refused = 0
    for mutant in mutants(data, count, zlib.crc32(data)):
        path.write_bytes(mutant)
        try:
            if sample == "table":
                assert np.isfinite(read_points(path, ["a", "b"])).all()
            else:
                assert (
                    read_mesh(folder / "mesh.xml" if path.suffix == ".xml" else path).volumes.min()
                    > 0
                )
        except InputError as error:
            assert path.name in str(error) or "mesh.xml" in str(error)
            refused += 1
    return refused


@pytest.mark.slow
@pytest.mark.timeout(60)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "sample", sorted(SAMPLES, key=str), ids=lambda each: "-".join(Path(each).parts[-2:])
)
def test_damage_ends_in_a_result_or_a_refusal(tmp_path, little_memory, sample):
    assert fuzz(tmp_path, sample, 150) > 30


def test_a_huge_count_of_tags_allocates_nothing(tmp_path, little_memory):
    text = (FIXTURES / "faults/unglued-mesh/mesh.msh").read_text()
    before, first = text.split("$Elements\n")
    (tmp_path / "m.msh").write_text(f"{before}$Elements\n1\n1 2 99999999999 {first}")
    with pytest.raises(InputError, match="damaged"):
        read_mesh(tmp_path / "m.msh")
