"""Random tagged meshes, written by other programs, must give the solve that their shape does."""

import gzip
import warnings
from itertools import combinations

import meshio
import numpy as np
import pytest

from support import ACCURATE, FIXTURES, run_with_peer, write_job
from wrom import FullOrderModel, InputError
from wrom.mesh.box import box_mesh
from wrom.mesh.files import read_mesh
from wrom.mesh.mesh import simplex_measures

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
#: Gmsh or meshio has no name for these cells in these formats.
NOT_WRITTEN = {("pyramids", ".mesh"), ("pyramids", ".inp"), ("prisms", ".mesh")}
BY_CONDITIONS = ("x < 1", "x > 1", "x == 0", "x == 2")


def cost(path, d, places=(1, 2, 3, 4), diffusion=0.1):
    tables = {
        "mesh": {"file": str(path)},
        "equation": {"diffusion": diffusion, "velocity": [1, 0.2, 0][:d]},
        "dirichlet": [{"on": places[2], "value": "1 + y"}],
        "neumann": [{"on": places[3], "value": 0.1}],
        "control": {"region": places[0]},
        "objective": {"region": places[1], "target": 0.5, "alpha": 0.1},
    }
    return FullOrderModel(write_job(path.parent, tables)).solve().values["cost"]


def assert_is_the_box(mesh):
    """A face that is split in two ways would count as outside."""
    outside = simplex_measures(mesh.points[mesh.facets[0].vertices[mesh.exterior]]).sum()
    assert (mesh.volumes.sum(), outside) == pytest.approx((2, 6 if mesh.dimension == 2 else 10))
    assert not any("touch" in each or "folded" in each for each in mesh.remarks)


@pytest.fixture(scope="module")
def by_gmsh(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gmsh")
    run_with_peer("gmsh", "write_gmsh.py", folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["2-simplices", "2-boxes", "3-simplices", "3-boxes", "3-prisms", "3-pyramids"]
)
def test_every_way_that_gmsh_saves(by_gmsh, kind):
    d, paths = int(kind[0]), sorted(by_gmsh.glob(f"{kind}-*"))
    plain = cost(by_gmsh / f"{kind}-4.1.msh", d, BY_CONDITIONS)
    assert len(paths) == 18
    for path in paths:
        if (kind[2:], path.suffix) in NOT_WRITTEN:
            continue
        mesh = read_mesh(path)
        assert_is_the_box(mesh)
        assert ("split into" in str(mesh.remarks)) == ("simplices" not in kind), path.name
        assert not len(mesh.arcs), path.name  # even cells of a higher order are straight here
        names = [
            f"Physical{each}"
            for each in ("Surface1", "Surface2", "Line3", "Volume1", "Volume2", "Surface3")
        ]
        places = (*names[3 * (d - 2) :][:3], "outlet") if path.suffix == ".inp" else (1, 2, 3, 4)
        # Where cells are split, the diagonals follow the nodes' numbers.
        expected = plain if "simplices" in kind else cost(path, d, BY_CONDITIONS)
        assert cost(path, d, places) == pytest.approx(expected, rel=1e-9), path.name
        if path.suffix == ".msh":
            assert set(mesh.facet_tags) == {"3", "4", "outlet"}, path.name
    with pytest.raises(InputError, match="only one of 3 partitions"):
        read_mesh(by_gmsh / f"split-{kind}_2.msh")


def jumbled(d, seed):
    """The box with moved inner points, in a random order: points, cells, facets and their tags."""
    random, mesh = np.random.default_rng(seed), box_mesh([[0] * d, [2, 1, 1][:d]], [4, 3, 2][:d])
    points = mesh.points + random.uniform(-0.04, 0.04, mesh.points.shape) * (mesh.points % 1 != 0)
    order = random.permutation(len(points))
    cells = random.permuted(random.permutation(np.argsort(order)[mesh.cells]), axis=1)
    points, facets = points[order], np.argsort(order)[mesh.facets[0].vertices]
    x = points[facets, 0]
    facets = facets[(x == 0).all(axis=1) | (x == 2).all(axis=1)]
    tags = [1 + (points[cells, 0].mean(axis=1) > 1), 3 + (points[facets[:, 0], 0] > 1)]
    return points, cells, facets, tags


def as_meshio(d, seed):
    points, cells, facets, tags = jumbled(d, seed)
    kinds = ("line", "triangle", "tetra")
    blocks = [(kinds[d - 1], cells), (kinds[d - 2], facets)]
    return meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - d))), blocks, cell_data={"ref": tags})


def plain_cost(folder, d, seed, **options):
    mesh = as_meshio(d, seed)
    meshio.Mesh(mesh.points, mesh.cells[:1]).write(folder / "plain.xdmf")
    return cost(folder / "plain.xdmf", d, BY_CONDITIONS, **options)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("m.vtu", {}),
        ("m.vtu", {"binary": False}),
        ("m.vtk", {}),
        ("m.vtk", {"file_format": "vtk42", "binary": False}),
        ("m.mesh", {}),
        ("m.meshb", {}),
        ("m.xdmf", {}),
    ],
)
def test_files_that_meshio_wrote(tmp_path, d, name, options):
    as_meshio(d, 1).write(tmp_path / name, **options)
    assert cost(tmp_path / name, d) == pytest.approx(plain_cost(tmp_path, d, 1), rel=1e-9)


@pytest.mark.parametrize("d", [2, 3])
def test_exodus_blocks_node_sets_and_side_sets(tmp_path, d):
    from netCDF4 import Dataset

    points, cells, facets, (in_half, _) = jumbled(d, 2)
    halves, kind = [cells[in_half == k] for k in (1, 2)], ("triangle", "tetra")[d - 2]
    inlet = {"inlet": np.flatnonzero(points[:, 0] == 0)}
    meshio.Mesh(points, [(kind, each) for each in halves], point_sets=inlet).write(
        tmp_path / "m.exo"
    )
    sides = [(0, 1), (1, 2), (2, 0)] if d == 2 else [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)]
    elements, numbers = np.nonzero((points[np.vstack(halves)[:, sides], 0] == 2).all(axis=2))
    with Dataset(tmp_path / "m.exo", "a") as file:  # meshio writes no side sets
        file["eb_prop1"][:] = [10, 20]
        for name, size in (("num_side_sets", 1), ("num_side_ss1", len(elements))):
            file.createDimension(name, size)
        file.createVariable("ss_prop1", "i4", "num_side_sets")[:] = 7
        file.createVariable("elem_ss1", "i4", "num_side_ss1")[:] = elements + 1
        file.createVariable("side_ss1", "i4", "num_side_ss1")[:] = numbers + 1
    assert len(elements) == len(facets) / 2
    found = cost(tmp_path / "m.exo", d, (10, 20, "inlet", 7))
    assert found == pytest.approx(plain_cost(tmp_path, d, 2), rel=1e-9)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("style", ["collection", "sorted", "as met"])
@pytest.mark.parametrize("packed", [False, True])
def test_dolfin_xml_with_its_regions_beside_it(tmp_path, d, style, packed):
    """meshio writes the mesh and its cell function. Facets are marked by cell, or by number."""
    points, cells, facets, tags = jumbled(d, 3)
    block = [(("triangle", "tetra")[d - 2], cells)]
    with np.printoptions(legacy="1.25"):  # or it writes "np.int64(1)"
        meshio.Mesh(points, block, cell_data={"physical_region": tags[:1]}).write(
            tmp_path / "m.xml"
        )
    tag_of = {tuple(sorted(row)): tag for row, tag in zip(facets.tolist(), tags[1], strict=True)}
    sides = [
        (c, d - k, side)
        for c, row in enumerate(cells.tolist())
        for k, side in enumerate(combinations(sorted(row), d))
    ]
    sides.sort()
    if style == "collection":
        lines = [
            f'<value cell_index="{c}" local_entity="{k}" value="{tag_of.get(side, 0)}"/>'
            for c, k, side in sides
        ]
        text = f'<mesh_value_collection dim="{d - 1}">{"".join(lines)}</mesh_value_collection>'
        text = f"<mesh_function>{text}</mesh_function>"
    else:
        met = list(dict.fromkeys(side for *_, side in sides))
        numbered = enumerate(sorted(met) if style == "sorted" else met)
        lines = [f'<entity index="{k}" value="{tag_of.get(side, 0)}"/>' for k, side in numbered]
        text = f'<mesh_function dim="{d - 1}">{"".join(lines)}</mesh_function>'
    (tmp_path / "m_facet_region.xml").write_text(f"<dolfin>{text}</dolfin>")
    written = tmp_path / "m_physical_region.xml"  # meshio states the dimension of its points
    written.write_text(
        written.read_text().replace('dim="3"', f'dim="{d}"').replace('dim="2"', f'dim="{d}"')
    )
    for path in list(tmp_path.glob("m*.xml")) if packed else ():
        path.with_suffix(".xml.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    found = cost(tmp_path / f"m.xml{'.gz' * packed}", d)
    assert found == pytest.approx(plain_cost(tmp_path, d, 3), rel=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_tags_and_functions_that_dolfinx_wrote(tmp_path, cell):
    from wrom.base.stack import MPI  # isort: skip
    from dolfinx import fem, io
    from dolfinx import mesh as dm

    d, path = 2 + cell.endswith("hedron"), tmp_path / "m.xdmf"
    create = dm.create_rectangle if d == 2 else dm.create_box
    box = create(
        MPI.COMM_SELF, [np.zeros(d), np.array([2.0, 1, 1][:d])], [4, 3, 2][:d], dm.CellType[cell]
    )
    box.topology.create_connectivity(d - 1, d)
    with io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(box)
        for dimension, first, within in ((d, 1, 1.01), (d - 1, 3, 0.01)):
            held = [
                dm.locate_entities(box, dimension, lambda x, e=e, w=within: abs(x[0] - e) < w)
                for e in (0, 2)
            ]
            values = np.repeat([first, first + 1], [len(each) for each in held]).astype(np.int32)
            order = np.argsort(np.concatenate(held))
            tags = dm.meshtags(box, dimension, np.concatenate(held)[order], values[order])
            tags.name = f"tags{dimension}"
            file.write_meshtags(tags, box.geometry)
        for name, element, formula in (
            ("k", ("DG", 0), lambda x: 2.0 - (x[0] > 1)),
            ("slope", ("Lagrange", 1), lambda x: 1 + x[1]),
        ):
            function = fem.Function(fem.functionspace(box, element), name=name)
            for time in (0.0, 1.0):
                function.interpolate(lambda x, f=formula, t=time: f(x) + 5 * (1 - t))
                file.write_function(function, time)
    assert_is_the_box(read_mesh(path))
    pieces = [{"region": f"x > {k}", "value": f"{2 - k}*(1 + y)/10"} for k in (0, 1)]
    expected = cost(path, d, BY_CONDITIONS, pieces)
    for places in ((1, 2, 3, 4), ("k:2", "k:1", f"tags{d - 1}:3", 4)):
        assert cost(path, d, places, "k*slope/10") == pytest.approx(expected, rel=1e-9)


def test_gmshs_element_data_are_coefficients_and_tags(tmp_path):
    mesh = as_meshio(2, 4)
    tags = mesh.cell_data["ref"][0]
    data = {
        "gmsh:physical": [tags],
        "gmsh:geometrical": [tags],
        "k": [tags / 7],
        "zone": [3.0 - tags],
    }
    meshio.Mesh(mesh.points, mesh.cells[:1], cell_data=data).write(tmp_path / "m.msh", "gmsh22")
    expected = plain_cost(tmp_path, 2, 4, diffusion="where(x > 1, 2, 1)/7")
    for places in ((1, 2), ("zone:2", "zone:1")):
        assert cost(tmp_path / "m.msh", 2, (*places, *BY_CONDITIONS[2:]), "k") == pytest.approx(
            expected
        )


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ("dolfin-xml-refused", 0.00949751629739),
        ("mesh-data-dropped", 0.00933746906942),
        ("msh22-misleading", 0.00928942300448),
        ("numeric-names-merged", 0.00949751629739),
        ("other-formats-refused", 0.00949751629739),
        ("xdmf-geometry-crash", 0.00949751629739),
        ("xdmf-several-grids", 0.0581497974479),
        ("tag-sets-merged", 'write "materials:1" or "sensors:1"'),
        ("unglued-mesh", r"2 pieces, which touch or overlap at \(0.125, 0.5\)"),
    ],
)
def test_files_that_were_misread_or_refused(fault, expected):
    job = FIXTURES / "faults" / fault / "job.toml"
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            FullOrderModel(job)
    else:
        assert FullOrderModel(job).solve([1]).values["cost"] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("fault", "places"),
    [
        ("tag-sets-merged", ["control.region=materials:1", "objective.region=materials:2"]),
        ("numeric-names-merged", ["control.region='2'", "objective.region='1'"]),
    ],
)
def test_a_set_or_a_name_picks_the_tag_that_is_meant(fault, places):
    values = FullOrderModel(FIXTURES / "faults" / fault / "job.toml", places).solve([1]).values
    assert values["cost"] == pytest.approx(0.00949751629739, rel=1e-9)


def test_dirichlet_data_on_the_unmarked_facets_are_warned_of(tmp_path):
    """RBniCS marks every facet, with 0 for those of no interest."""
    points, cells, _, _ = jumbled(2, 3)
    meshio.Mesh(points, [("triangle", cells)]).write(tmp_path / "m.xml")
    marks = "".join(
        f'<value cell_index="{cell}" local_entity="{side}" value="0"/>'
        for cell in range(len(cells))
        for side in range(3)
    )
    (tmp_path / "m_facet_region.xml").write_text(
        f'<dolfin><mesh_value_collection dim="1">{marks}</mesh_value_collection></dolfin>'
    )
    tables = {"mesh": {"file": "m.xml"}, "equation": {"diffusion": 1}}
    job = write_job(tmp_path, tables | ACCURATE, objective={"target": 0, "alpha": 1})
    for on, warned in (("0", True), ("all", False)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            FullOrderModel(job, [f"dirichlet=[{{on='{on}', value=1}}]"])
        assert any("unmarked" in str(each.message) for each in caught) == warned
