"""Fields as VTK's own readers see them."""

import json

import meshio
import numpy as np
import pytest

from support import CHANNEL, faulty, run_with_peer, write_job, wrom_command
from wrom.mesh.files import read_mesh

AT = ("--at", "peclet=120", "--at", "length=1.3")


@pytest.mark.parametrize(("d", "degree"), [(2, 1), (2, 2), (3, 1), (3, 2)])
def test_a_known_field_on_the_moved_mesh_at_every_instant(tmp_path, d, degree):
    """The state is (1 + t) X^degree for the moved abscissa X, which the elements hold exactly."""
    state = f"(1 + t)*(length*x)^{degree}"
    job = write_job(
        tmp_path, CHANNEL, mesh={"box": [[0] * d, [2, 1, 1][:d]], "cells": [3, 2, 2][:d]},
        geometry=[{"map": ["length*x", "y", "z"][:d]}], dirichlet=[{"on": "all", "value": state}],
        equation={
            "velocity": [0] * d,
            "source": f"(length*x)^{degree} - {2 * (degree - 1)}*(1 + t)/peclet",
        },
        objective={"region": "all", "target": state}, discretization={"degree": degree},
        time={"end": 1, "steps": 2, "initial": f"(length*x)^{degree}"}, outputs=None,
    )  # fmt: skip
    paths = [tmp_path / f"f.{suffix}" for suffix in ("xdmf", "vtu", "bp")]
    for path in paths:
        wrom_command(
            "solve", job, *AT, "--fields", path, ranks=2 if path.suffix == ".xdmf" else None
        )
    found = json.loads(run_with_peer("vtk", "read_vtk.py", *paths, tmp_path / "f.pvd"))
    # VTK finds a point in a quadratic cell by iterating, to about four digits.
    expected = [[t, 2.6, (1 + t) * 0.37**degree, (1 + t) * 2.11**degree] for t in (0.5, 1)]
    assert found.pop("f.vtu")[0][1:] == pytest.approx(expected[-1][1:], rel=1e-3)
    assert {"f.xdmf", "f.pvd"} <= set(found)
    for instants in found.values():
        assert np.array(instants) == pytest.approx(np.array(expected), rel=1e-3)
    mesh = read_mesh(paths[0])
    assert mesh.fields["state"][:, 0] == pytest.approx(2 * mesh.points[:, 0] ** degree, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "theirs"),
    [("f.vtu", "f.vtu"), ("f.vtu", "f.pvd"), ("f.xdmf", "f.xdmf"), ("f.xdmf", "f.h5")],
)
def test_only_earlier_fields_are_replaced(tmp_path, name, theirs):
    from wrom import InputError
    from wrom.mesh.box import box_mesh
    from wrom.mesh.dofmap import DofMap
    from wrom_hpc.paraview import write_for_paraview

    mesh = box_mesh([[0, 0], [1, 1]], [1, 1])

    def write(steps):
        series = [(float(k), {"state": np.full(4, k + 1.0)}) for k in range(steps)]
        write_for_paraview(tmp_path / name, mesh.points, DofMap(mesh.cells, 1), series)

    (tmp_path / theirs).write_text("a mesh of mine")
    with pytest.raises(InputError, match="holds no fields of wrom's"):
        write(1)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["a mesh of mine"]
    (tmp_path / theirs).unlink()
    for steps in (3, 1):
        write(steps)
        assert (read_mesh(tmp_path / name).fields["state"] == steps).all()
    assert {path.name for path in tmp_path.iterdir()} <= {name, "f.h5"}


def vtx_mesh(path):
    """The points, the cells and the last control of a .bp, as ADIOS2 reads them."""
    import adios2

    with adios2.FileReader(str(path)) as file:
        geometry, cells, control = map(file.read, ("geometry", "connectivity", "control"))
    return geometry, cells[:, 1:], control.ravel()


@pytest.mark.parametrize(("d", "degree"), [(3, 2), (3, 1), (2, 2)])
def test_the_cells_of_a_bp_have_positive_volumes(tmp_path, d, degree):
    job = write_job(
        tmp_path, CHANNEL, mesh={"box": [[0] * d, [2, 1, 1][:d]], "cells": [4, 2, 2][:d]},
        geometry=[{"region": "x > 1", "map": ["1 + length*(x - 1)", "y", "z"][:d]}],
        equation={"velocity": [1, 0.2, 0.1][:d]}, discretization={"degree": degree},
    )  # fmt: skip
    wrom_command("solve", job, *AT, "--fields", tmp_path / "f.bp")
    points, cells, _ = vtx_mesh(tmp_path / "f.bp")
    volumes = np.linalg.det(points[cells[:, 1 : d + 1], :d] - points[cells[:, :1], :d])
    assert volumes.min() > 0 and volumes.sum() / (2, 6)[d - 2] == pytest.approx(2.3)


@pytest.mark.parametrize("d", [2, 3])
def test_a_bounded_control_is_written_on_linear_cells_that_keep_its_bounds(tmp_path, d):
    job, path = faulty("bounds-overshot-in-fields"), tmp_path / ("f.vtu", "f.bp")[d - 2]
    cube = ["mesh.box=[[0,0,0],[1,1,1]]", "mesh.cells=[2,3,1]", "equation.velocity=[1,0,0]"]
    flags = [f"--set={each}" for each in cube] * (d == 3)
    wrom_command("solve", job, "--at", "mu=1", *flags, "--fields", path)
    if d == 2:
        mesh = meshio.read(path)
        points, cells, control = mesh.points, mesh.cells[0].data, mesh.point_data["control"]
    else:
        points, cells, control = vtx_mesh(path)
    assert cells.shape == (2**d * (72, 36)[d - 2], d + 1)
    assert (control.min(), control.max()) == (0, 1)
    volumes = np.linalg.det(points[cells[:, 1:], :d] - points[cells[:, :1], :d]) / (2, 6)[d - 2]
    assert volumes == pytest.approx(1 / len(cells))
    sides = np.sort([np.delete(cells, k, axis=1) for k in range(d + 1)], axis=2).reshape(-1, d)
    outer = np.unique(sides, axis=0, return_counts=True)[1] == 1
    assert outer.sum() == (2 * 24, 4 * 44)[d - 2]  # so the parts conform
