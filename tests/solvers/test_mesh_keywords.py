"""The keywords, names and numberings of SU2, Medit, Abaqus, Gmsh 2.2, Exodus and XDMF."""

import sys

import h5py
import meshio
import numpy as np
import pytest
from netCDF4 import Dataset

from mesh_checks import FAULTS, assert_fills, cell_volume, facet_area, solved
from support import FIXTURES
from wrom import InputError
from wrom.mesh.files import read_mesh
from wrom.mesh.formats.gmsh_text import gmsh_text
from xdmf_text import CORNERS, HALVES, items, xdmf

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CUBE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]


def from_text(folder, name, text):
    (folder / name).write_text(text)
    return read_mesh(folder / name)


def test_su2s_markers_in_the_plane():
    assert solved("su2-marker-names")["mean"] == pytest.approx(0.5)
    mesh = read_mesh(FAULTS / "su2-marker-names" / "channel.su2")
    assert np.array_equal(mesh.facet_tags["inlet"], mesh.facet_tags["3"])
    assert set(mesh.facet_tags) - mesh.extra_tags == set("1234")  # by which runs know their mesh


def test_su2s_markers_in_space(tmp_path):
    points = "\n".join("\t".join(map(str, each)) for each in CUBE)
    mesh = from_text(
        tmp_path,
        "m.su2",
        f"NZONE= 1\n% two prisms\nNDIME = 3\nNPOIN= 8 8\n{points}\nNELEM=2\n13 0 1 2 4 5 6 0\n"
        "13 0 2 3 4 6 7\nNMARK= 3\nMARKER_TAG= far field % mixed\nMARKER_ELEMS= 2\n9 0 1 5 4\n"
        "5 0 1 2\nMARKER_TAG= 1\nMARKER_ELEMS= 1\n5 4 5 6\nMARKER_TAG=outlet\nMARKER_ELEMS= 1\n"
        "9 1 2 6 5\nFFD_NBOX= 0\n",
    )
    assert_fills(mesh, 1, 6)
    assert [facet_area(mesh, tag) for tag in ("far field", 1, "outlet")] == [1.5, 0.5, 1]


def test_medit_skips_the_keywords_with_no_bearing(tmp_path):
    text = (
        'MeshVersionFormatted 2\nDimension\n2\nIdentifier\n"G=Vertices 3"\nAngleOfCornerBound 46\n'
        "Vertices\n4\n0 0 1\n2e0 0 1\n2 1 1\n0 1 1\nRequiredEdges\n1\n1\nEdges 1 1 2 7\n"
        "# Triangles\nTriangles\n2\n1 2 3 4\n1 3 4 5\nRequiredTriangles 0\n"
        "SubDomainFromGeom\n1\n2 1 1 0\nEnd\n"
    )
    mesh = from_text(tmp_path, "m.mesh", text)
    assert (facet_area(mesh, 7), cell_volume(mesh, 5), mesh.remarks) == (2, 1, ())
    with pytest.raises(InputError, match="Triangles are not 3 rows"):
        from_text(tmp_path, "m.mesh", text.replace("Triangles\n2", "Triangles\n3"))


@pytest.mark.parametrize("order", "<>")
def test_binary_medit_skips_a_keyword_that_nobody_knows(tmp_path, order):
    def whole(*values):
        return np.array(values, f"{order}i4").tobytes()

    corners = b"".join(np.array(each, f"{order}f8").tobytes() + whole(0) for each in np.eye(3, 2))
    sections = {3: whole(2), 999: b"odd", 4: whole(3) + corners, 16: whole(1, 1)}
    data = whole(1, 2)
    for code, body in (sections | {6: whole(1, 1, 2, 3, 8), 54: b""}).items():
        data += whole(code, len(data) + 8 + len(body)) + body
    (tmp_path / "m.meshb").write_bytes(data)
    assert cell_volume(read_mesh(tmp_path / "m.meshb"), 8) == 0.5


@pytest.mark.parametrize(
    ("name", "volume"),
    [("split", 1), ("kwcont", 1), ("cyl", 6 * np.sin(np.pi / 8)), ("nsetelset", 1)],
)
def test_abaqus_cards(name, volume):
    mesh = read_mesh(FAULTS / "abaqus-cards" / f"{name}.inp")
    assert mesh.volumes.sum() == pytest.approx(volume)
    if name == "nsetelset":
        assert len(mesh.facet_tags["L"]) == 6


def test_abaqus_lines_that_all_end_in_a_comma(tmp_path):
    nodes = "".join(f"{k + 1}, {x}., {y or ''}, {z}d0,\n" for k, (x, y, z) in enumerate(CUBE))
    text = (
        f'*Node,\n{nodes}*Element,\n** a note\ntype=C3D6,\nelset="both, together",\n'
        "1, 1, 2, 3,\n5, 6, 7,\n2, 1, 3, 4, 5, 7, 8,\n*Elset, elset=second,\ngenerate\n2, 2,\n"
        "*Nset, nset=around, elset=SECOND\n"
    )
    mesh = from_text(tmp_path, "m.inp", text)
    assert [cell_volume(mesh, tag) for tag in ("both, together", "second")] == pytest.approx(
        [1, 0.5]
    )
    assert facet_area(mesh, "around") == pytest.approx(3)
    with pytest.raises(InputError, match="SYSTEM=S"):
        from_text(tmp_path, "m.inp", text.replace("*Node,", "*Node, system=S"))


@pytest.mark.parametrize("name", ["cae.inp", "renamed.inp"])
def test_a_set_of_the_assembly_is_not_its_namesake_in_the_part(name):
    values = solved("abaqus-part-and-assembly-sets", f"mesh.file={name}", "discretization.degree=2")
    assert values["cost"] == pytest.approx(0.13952, abs=1e-5)


def test_the_parts_sets_and_surfaces_go_by_the_instances_name(tmp_path):
    text = (FIXTURES / "two-halves.inp").read_text()
    text = text.replace("*End Part", "*Surface, name=INLET\nlower, S1\nlower, S3\n*End Part")
    text = text.replace(
        "*End Assembly",
        "*Elset, elset=upper, instance=Plate-1\n3\n*Elset, elset=own\nupper\n"
        "*Elset, elset=parts\nPlate-1.upper\n*Element, type=MASS\n1, Plate-1.10\n*End Assembly",
    )
    mesh = from_text(tmp_path, "m.inp", text)
    areas = [cell_volume(mesh, tag) for tag in ("upper", "own", "Plate-1.Upper", "parts", "both")]
    assert areas == [0.25, 0.25, 0.5, 0.5, 1]
    assert (facet_area(mesh, "inlet"), facet_area(mesh, "Plate-1.INLET")) == (1, 2)


def test_gmshs_physical_surface_zero():
    right = solved("msh22-tag-zero", "mesh.file=right.msh")["cost"]
    assert solved("msh22-tag-zero")["cost"] == pytest.approx(right, rel=1e-9)


@pytest.mark.parametrize("binary", [False, True])
def test_gmshs_physical_line_zero(tmp_path, binary):
    blocks = [("line", [[0, 1], [1, 2], [2, 3]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
    data = {"gmsh:physical": [[0, 0, 5], [0, 1]], "gmsh:geometrical": [[1, 2, 3], [1, 2]]}
    written = meshio.Mesh(
        np.array(CUBE, float), blocks, cell_data=data, field_data={"wall": [0, 1]}
    )
    written.write(tmp_path / "m.msh", "gmsh22", binary=binary)
    given = read_mesh(tmp_path / "m.msh")
    assert given.extra_tags == {"0", "wall"}
    for mesh in (given, from_text(tmp_path, "again.msh", gmsh_text(given))):
        assert (facet_area(mesh, 0), facet_area(mesh, "wall"), cell_volume(mesh, 0)) == (2, 2, 0.5)


def test_gmshs_zero_on_every_element_is_no_group(tmp_path):
    """Mesh.SaveAll writes that, whatever the groups."""
    written = meshio.Mesh(np.eye(3) * [1, 1, 0], [("triangle", [[0, 1, 2]])])
    written.write(tmp_path / "m.msh", "gmsh22")
    with pytest.raises(InputError, match="cannot tell a physical group 0 from no group"):
        solved("msh22-tag-zero", f"mesh.file={tmp_path / 'm.msh'}", "dirichlet=[{on=0, value=1}]")


@pytest.mark.parametrize(
    ("kind", "elements", "sides", "middles"),
    [
        ("SHELL4", [1, 2], [6, 4], [[0, 0.5], [2, 0.5]]),
        ("SHELL4", [1, 2], [3, 4], [[0.5, 0], [2, 0.5]]),
        ("SHELL4", [1, 1], [3, 4], [[0, 0.5], [0.5, 1]]),  # counted from 3, one would be inside
        ("SHELL4", [1, 2], [4, 2], [[0, 0.5], [2, 0.5]]),
        ("TRISHELL3", [1, 2], [3, 5], [[0, 0.5], [0.5, 0]]),
        ("TRISHELL3", [1], [3], [[0.5, 0]]),
        ("TRI3", [2], [3], [[0, 0.5]]),
    ],
)
def test_exodus_shells_with_two_coordinates(tmp_path, kind, elements, sides, middles):
    cells = [[1, 2, 5], [1, 5, 4]] if "TRI" in kind else [[1, 2, 5, 4], [2, 3, 6, 5]]
    arrays = {"coordx": [0.0, 1, 2] * 2, "coordy": [0.0] * 3 + [1] * 3, "connect1": cells}
    arrays |= {"eb_prop1": [1], "ss_prop1": [7], "elem_ss1": elements, "side_ss1": sides}
    with Dataset(tmp_path / "m.e", "w") as file:
        for name, size in (("num_side_sets", 1), *((f"{n}", n) for n in range(1, 7))):
            file.createDimension(name, size)
        for name, array in zip(arrays, map(np.asarray, arrays.values()), strict=True):
            file.createVariable(name, array.dtype, tuple(map(str, array.shape)))[:] = array
        file["connect1"].elem_type = kind
    mesh = read_mesh(tmp_path / "m.e")
    assert sorted(mesh.points[mesh.facet_tags["7"]].mean(axis=1).tolist()) == middles


def slab(selection, source, dimensions):
    return (
        f'<DataItem ItemType="HyperSlab" Dimensions="{dimensions}">{items(selection)}{source}'
        "</DataItem>"
    )


@pytest.mark.parametrize("storage", ["HDF", "Binary", "XML"])
def test_xdmfs_hyperslabs(tmp_path, storage):
    """One array holds two instants of (x, 0, y, u) at four points."""
    table = np.multiply.outer([0, 1], [[0, 0, 0, 5], [2, 0, 0, 7], [2, 0, 1, 7], [0, 0, 1, 5.0]])
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["table"] = table
    (tmp_path / "m.bin").write_bytes(b"head" + table.astype(">f4").tobytes())
    text = {"HDF": "m.h5:/table", "Binary": "m.bin"}.get(storage, " ".join(map(str, table.ravel())))
    source = (
        f'<DataItem Format="{storage}" Dimensions="2 4 4" Seek="4" Endian="Big">{text}</DataItem>'
    )
    x, y, u = (slab(f"1 0 {k} 1 1 1 1 4 1", source, "4") for k in (0, 2, 3))
    vector = f'<DataItem ItemType="Function" Function="JOIN($0, $1, 0*$1)">{y}{x}</DataItem>'
    grid = (
        f'{HALVES}<Geometry Type="XY">{slab("1 0 0 1 1 2 1 4 2", source, "4 2")}</Geometry>'
        f'<Attribute Name="u">{u}</Attribute><Attribute Name="v">{vector}</Attribute>'
    )
    mesh = read_mesh(xdmf(tmp_path, grid))
    assert_fills(mesh, 2, 6)
    assert (mesh.fields["u"][:, 0] == 5 + mesh.points[:, 0]).all()
    assert (mesh.fields["v"] == np.pad(mesh.points[:, ::-1], ((0, 0), (0, 1)))).all()
    with pytest.raises(InputError, match="reaches beyond"):
        read_mesh(xdmf(tmp_path, grid.replace("1 0 3 1", "2 0 3 1")))


def test_an_xdmf_reference_to_itself(tmp_path):
    loop = '<Attribute><DataItem Reference="/Xdmf/Domain/Grid/Attribute/DataItem"/></Attribute>'
    with pytest.raises(InputError, match="without end"):
        read_mesh(xdmf(tmp_path, CORNERS + HALVES + loop))


@pytest.mark.parametrize("error", ["ValueError", "OSError", "ImportError", "AttributeError"])
@pytest.mark.parametrize(
    ("package", "name"),
    [("netCDF4", "m.exo"), ("h5py", "m.xdmf"), ("h5py", "m.med"), ("meshio", "m.med")],
)
def test_a_failed_import_names_the_package(tmp_path, monkeypatch, package, name, error):
    meshio.Mesh(np.eye(3, 2), [("triangle", [[0, 1, 2]])]).write(tmp_path / name)
    (tmp_path / f"{package}.py").write_text(f"raise {error}('built for another library')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, package)
    with pytest.raises(InputError, match=f"package {package}, .*{error}: built for another"):
        read_mesh(tmp_path / name)
