"""The last state in a file of fields, from which another job can start."""

import subprocess
import sys

import meshio
import numpy as np
import pytest

from wrom import InputError
from wrom.mesh.box import box_mesh
from wrom.mesh.dofmap import DofMap, lattice
from wrom.mesh.mesh import simplex_measures
from wrom.mesh.saved_state import read_saved_state
from wrom.mesh.shapes import grid_cells
from wrom_hpc.paraview import write_for_paraview


def exact(points):
    return (1 + points @ [1, 3, -7][: points.shape[-1]]) ** 2


def written(path, d=2, degree=2, *, linear=False, name="state", factors=(-1, 1)):
    mesh = box_mesh([[0] * d, [2, 1, 1][:d]], [4, 2, 2][:d])
    nodes = DofMap(mesh.cells, degree)
    values = exact(mesh.points[nodes.parents].mean(axis=1))
    steps = [(k / 4, {name: f * values, "control": values}) for k, f in enumerate(factors)]
    write_for_paraview(path, mesh.points, nodes, steps, linear=linear)
    return path


def assert_is_exact(state, degree, volume=2):
    places = lattice(state.corners.shape[1], degree) / degree @ state.corners
    assert state.degree == degree and simplex_measures(state.corners).sum() == pytest.approx(volume)
    assert state.values[state.nodes] == pytest.approx(exact(places), abs=1e-12)
    assert np.array_equal(np.unique(state.nodes), np.arange(len(state.values)))


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize(("degree", "linear"), [(1, False), (2, False), (2, True)])
def test_every_file_of_fields_gives_the_same_last_state(tmp_path, d, degree, linear):
    for suffix in ("bp", "xdmf", "vtu"):
        written(tmp_path / f"f.{suffix}", d, degree, linear=linear)
    states = [read_saved_state(tmp_path / f"f.{each}") for each in ("bp", "xdmf", "pvd", "vtu")]
    for state in states:
        assert_is_exact(state, 1 if linear and d == 1 else degree)
    assert [state.time for state in states] == [0.25, 0.25, 0.25, None]
    assert states[0].digest == states[1].digest == states[2].digest


def test_the_digest_follows_the_values(tmp_path):
    first = read_saved_state(written(tmp_path / "f.xdmf")).digest
    assert read_saved_state(written(tmp_path / "f.xdmf", factors=(5, 1))).digest == first
    assert read_saved_state(written(tmp_path / "f.xdmf", factors=(-1, 2))).digest != first


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("degree", [1, 2])
def test_what_the_writer_of_dolfinx_gave_earlier_releases(tmp_path, d, degree):
    from wrom.base.stack import MPI  # isort: skip
    from dolfinx import fem, io
    from dolfinx import mesh as dm

    create = (dm.create_unit_interval, dm.create_unit_square, dm.create_unit_cube)[d - 1]
    state = fem.Function(fem.functionspace(create(MPI.COMM_SELF, *[2] * d), ("P", degree)))
    state.name = "state"
    with io.VTXWriter(MPI.COMM_SELF, tmp_path / "f.bp", [state], "BP5") as writer:
        writer.write(0)
        state.interpolate(lambda x: exact(x[:d].T))
        writer.write(3)
    found = read_saved_state(tmp_path / "f.bp")
    assert_is_exact(found, degree, volume=1)
    assert found.time == 3


def test_other_mesh_files(tmp_path):
    points = np.stack(np.meshgrid([0.0, 1, 2], [0.0, 1], [0.0]), axis=-1).reshape(-1, 3)
    quadrilaterals = [("quad", grid_cells([2, 3])[1])]
    meshio.Mesh(points, quadrilaterals, {"state": exact(points)}).write(tmp_path / "m.xdmf")
    assert_is_exact(read_saved_state(tmp_path / "m.xdmf"), 1)
    quadratic = meshio.read(written(tmp_path / "f.vtu", 3))
    quadratic.write(tmp_path / "m.msh", "gmsh22")  # which has its own order of the nodes
    assert_is_exact(read_saved_state(tmp_path / "m.msh"), 2)
    quadratic.points[quadratic.cells[0].data[0, -1]] += 0.05
    quadratic.write(tmp_path / "curved.vtu")
    assert_is_exact(read_saved_state(tmp_path / "curved.vtu"), 1)
    meshio.read(written(tmp_path / "f.vtu", linear=True)).write(tmp_path / "refined.vtu")
    assert_is_exact(read_saved_state(tmp_path / "refined.vtu"), 1)


@pytest.mark.parametrize("suffix", ["bp", "xdmf", "vtu"])
def test_files_without_a_sound_state_are_named(tmp_path, suffix):
    path = tmp_path / f"f.{suffix}"
    with pytest.raises(InputError, match=rf"f\.{suffix}: cannot be read: there is no such file"):
        read_saved_state(path)
    for options, cause in [
        ({"name": "state_mean"}, "state_mean and no field 'state'.*wrom uq --fields"),
        ({"name": "heat"}, "no field 'state'; its fields: (heat, control|control, heat)$"),
        ({"factors": (1, np.nan)}, r"not finite in \d+ place\(s\), as at \(0, 0\)"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_saved_state(written(path, **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    "part", ["f.bp/md.0", "f.bp/mmd.0", "f.bp/data.0", "f.h5", "f.xdmf", "f.vtu"]
)
def test_a_file_that_is_cut_short(tmp_path, part):
    path = written(tmp_path / part.partition("/")[0].replace("h5", "xdmf"))
    data = (tmp_path / part).read_bytes()
    (tmp_path / part).write_bytes(data[: len(data) // 2])
    with pytest.raises(InputError, match=r"damaged|not valid XML"):
        read_saved_state(path)


def test_what_is_no_state(tmp_path):
    with pytest.raises(InputError, match="is a folder, and no ADIOS2 file"):
        read_saved_state(tmp_path)
    points, cells = np.eye(3), [("triangle", [[0, 1, 2]])]
    meshio.Mesh(points, cells, {"state": points}).write(tmp_path / "m.vtu")
    with pytest.raises(InputError, match="3 components, and must have one"):
        read_saved_state(tmp_path / "m.vtu")
    meshio.Mesh(points, cells, cell_data={"state": [[0.5]]}).write(tmp_path / "m.vtu")
    with pytest.raises(InputError, match="lies on the cells"):
        read_saved_state(tmp_path / "m.vtu")


def test_reading_loads_neither_adios2_nor_mpi(tmp_path):
    script = (
        "import pathlib, sys; from wrom.mesh.saved_state import read_saved_state; "
        "print(read_saved_state(pathlib.Path(sys.argv[1])).degree, "
        "{'adios2', 'mpi4py'} & sys.modules.keys())"
    )
    words = [sys.executable, "-c", script, written(tmp_path / "f.bp")]
    assert subprocess.check_output(words, text=True, timeout=100) == "2 set()\n"
