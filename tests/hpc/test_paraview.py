"""Fields as VTK's own readers see them."""

import json
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path
from xml.etree.ElementTree import canonicalize

import meshio
import numpy as np
import pytest

from support import CHANNEL, faulty, need_peer, run_with_peer, write_job, wrom_command
from wrom import InputError
from wrom.base import arrays
from wrom.mesh.box import box_mesh
from wrom.mesh.dofmap import DofMap
from wrom.mesh.files import read_mesh
from wrom_hpc import load_fields
from wrom_hpc.paraview import write_for_paraview
from wrom_hpc.store.adios import adios2

AT = ("--at", "peclet=120", "--at", "length=1.3")
READ_A_LINE = """
import json, sys, vtk
found = []
for path in sys.argv[1:]:
    reader = vtk.vtkXdmfReader() if path.endswith("xdmf") else vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(path)
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    grid = grid.GetBlock(0) if grid.IsA("vtkMultiBlockDataSet") else grid
    state, samples = grid.GetPointData().GetArray("state"), []
    for k in range(grid.GetNumberOfCells()):
        cell, x = grid.GetCell(k), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(vtk.reference(0), [0.3, 0, 0], x, weights)
        value = sum(w * state.GetValue(cell.GetPointId(j)) for j, w in enumerate(weights))
        samples.append([cell.GetCellType(), x[0], value])
    found.append(sorted(samples))
print(json.dumps(found))
"""


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "linear"), [(1, False), (2, False), (2, True)])
def test_vtk_interpolates_a_field_on_a_line(tmp_path, degree, linear):
    need_peer("vtk")
    mesh, paths = box_mesh([[1], [3]], [4]), [tmp_path / "f.vtu", tmp_path / "f.xdmf"]
    cells = np.where([[True], [False], [False], [True]], mesh.cells, mesh.cells[:, ::-1])
    nodes, power = DofMap(cells, degree), 1 if linear else degree
    state = mesh.points[nodes.parents].mean(axis=1)[:, 0] ** power
    for path in paths:
        write_for_paraview(path, mesh.points, nodes, [(0.0, {"state": state})], linear=linear)
    words = [sys.executable, "-c", READ_A_LINE, *paths]
    found = np.array(json.loads(subprocess.check_output(words, timeout=200)))
    count = 8 if linear else 4
    x = 1 + 2 * (np.arange(count) + 0.3) / count
    for kinds, places, values in found.swapaxes(1, 2):
        assert set(kinds) <= ({3, 4} if power == 1 else {21})  # XDMF has polylines for lines
        assert places == pytest.approx(x) and values == pytest.approx(x**power)
    assert meshio.read(paths[0]).cells[0].type == ("line", "line3")[power - 1]


@pytest.mark.parametrize(
    ("name", "theirs"),
    [("f.vtu", "f.vtu"), ("f.vtu", "f.pvd"), ("f.xdmf", "f.xdmf"), ("f.xdmf", "f.h5")],
)
def test_only_earlier_fields_are_replaced(tmp_path, name, theirs):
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
    """The points, the cells and the first control of a .bp, as ADIOS2 reads them."""
    with adios2.FileReader(str(path)) as file:
        geometry, cells, control = map(file.read, ("geometry", "connectivity", "control"))
    return geometry, cells[:, 1:], control.ravel()


@pytest.mark.parametrize(("d", "degree"), [(1, 1), (1, 2), (2, 1), (2, 2), (3, 1), (3, 2)])
def test_a_bp_is_laid_out_as_dolfinx_lays_it_out(tmp_path, d, degree):
    from dolfinx import fem, io

    from wrom.base.stack import MPI
    from wrom.fem.kernels import serial_mesh

    mesh = box_mesh([[0] * d, [3e3, 2e3, 1e3][:d]], [3, 2, 2][:d])
    nodes, ours, theirs = DofMap(mesh.cells, degree), tmp_path / "a.bp", tmp_path / "b.bp"
    x = mesh.points[nodes.parents].mean(axis=1)[:, 0]
    write_for_paraview(ours, mesh.points, nodes, [(t, {"control": 300 + t * x}) for t in (1, 2)])
    space = fem.functionspace(serial_mesh(mesh.points, mesh.cells), ("Lagrange", degree))
    control = fem.Function(space, name="control")
    with io.VTXWriter(MPI.COMM_SELF, theirs, [control], "BP5") as writer:
        for t in (1, 2):
            control.x.array[:] = 300 + t * space.tabulate_dof_coordinates()[:, 0]
            writer.write(t)

    def described(path):
        with adios2.FileReader(str(path)) as file:
            schema = canonicalize(file.read_attribute("vtk.xml"), strip_text=True)
            layout, numbers = {}, []
            for name, facts in sorted(file.available_variables().items()):
                blocks = [[each["Count"] for each in step] for step in file.all_blocks_info(name)]
                layout[name] = [facts["Type"], facts["Shape"], facts["SingleValue"], blocks]
                numbers += [float(facts["Min"]), float(facts["Max"])]
        points, cells, values = vtx_mesh(path)
        assert values == pytest.approx(300 + points[:, 0])
        # The nodes' barycentric coordinates give their order within a cell.
        places = np.dstack([points[cells, :d], np.ones(cells.shape)])
        order = places @ np.linalg.inv(places[:, : d + 1])
        return (schema, layout), np.concatenate([numbers, order.ravel()])

    (layout, numbers), (expected_layout, expected) = described(ours), described(theirs)
    assert layout == expected_layout
    assert numbers == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("suffix", [".xdmf", ".vtu", ".bp"])
def test_writing_takes_no_more_memory_on_a_larger_mesh(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(arrays, "_RUN", 500)
    peaks = {}
    for n in (8, 40, 160):  # The first loads the modules.
        mesh = box_mesh([[0, 0], [1, 1]], [n, n])
        nodes = DofMap(mesh.cells, 1)
        steps = [(0.0, {"state": [mesh.points[run, 0] for run in arrays.runs(len(nodes))]})]
        assert len(nodes.parents) == len(nodes)  # It is kept with the mesh, once on a host.
        tracemalloc.start()
        write_for_paraview(tmp_path / f"f{suffix}", mesh.points, nodes, steps)
        peaks[len(nodes)] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    _, (fewer, low), (more, high) = peaks.items()
    assert (high - low) / (more - fewer) < 2  # bytes a node, where one field takes 8


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_reading_a_run_leaves_no_profile_in_tmp(trained):
    load_fields(trained, [90, 1.1])
    assert not list(Path("/tmp").glob(f"nodes-*.bp_{os.getpid():x}_profiling.json"))
