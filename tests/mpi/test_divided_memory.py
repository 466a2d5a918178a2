"""A rank holds only its part of a problem, beside the one copy of the mesh that its host has."""

import gc
import os
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from support import UNSTEADY, write_job
from wrom.accuracy.estimate import Probing
from wrom.base import arrays, hosts
from wrom.base.parallel import on_root
from wrom.base.stack import MPI
from wrom.job.file import load_job
from wrom.mesh.files import read_mesh
from wrom.mesh.true_shape import TrueShape
from wrom.operators import index_map
from wrom.solving.assembled import AssembledJob
from wrom_hpc.paraview import write_for_paraview, write_from_ranks
from wrom_hpc.store.adios import adios2

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::UserWarning")]

POINT = np.array([90, 1.1])


def memory_files():
    gc.collect()
    lines = Path("/proc/self/maps").read_text().splitlines()
    return {line.split()[4] for line in lines if "memfd:wrom" in line}


def test_a_hosts_ranks_see_one_copy_which_goes_with_its_last_array(world):
    before = memory_files()
    first = hosts.made_once(world, lambda: {"values": np.arange(1e4), "small": np.ones(2)})
    again = hosts.made_once(world, partial(np.asarray, first["values"][100:]))
    assert (again == np.arange(100, 1e4)).all() and (first["small"] == 1).all()
    assert np.shares_memory(again, first["values"])
    files = world.allgather(memory_files() - before)
    assert all(each == files[0] for each in files) and len(files[0]) == (world.size > 1)
    del first, again
    assert memory_files() == before


@pytest.mark.parametrize("refused", [(hosts, "_memory_file"), (os, "open")])
def test_ranks_that_cannot_share_memory_get_copies(world, monkeypatch, refused):
    def refuse(*_):
        raise PermissionError

    with monkeypatch.context() as patched:
        patched.setattr(*refused, refuse)
        found = hosts.made_once(world, lambda: np.arange(1e4))
    assert (found == np.arange(1e4)).all()


def test_a_failure_to_make_reaches_every_rank(world):
    with pytest.raises(ZeroDivisionError):
        hosts.made_once(world, lambda: 1 / 0)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["paper", "accurate"])
def test_a_rank_with_few_nodes_needs_no_more_memory_on_a_larger_mesh(
    world, shared_folder, monkeypatch, scheme
):
    if world.size != 2:
        pytest.skip("it takes one rank that reads, and one that does not")

    def all_but_a_few(size, comm):
        return (range(size - 30), range(size - 30, size))[comm.rank]

    monkeypatch.setattr(index_map, "own_range", all_but_a_few)
    monkeypatch.setattr(arrays, "_RUN", 500)
    job, peaks = on_root(world, lambda: write_job(shared_folder, UNSTEADY)), {}
    for n in (8, 20, 64):  # The first fills the caches.
        settings = [f"mesh.cells=[{n}, {n}]", "time.steps=2", f"discretization.scheme={scheme}"]
        settings.append("solver.blocks=mumps")
        if world.rank:
            tracemalloc.start()
        assembled = AssembledJob(load_job(job, settings), world)
        assembled.warn(POINT)
        assembled.solve(POINT)
        if scheme == "accurate":
            Probing(assembled, ["cost", "state"], 1e-8, TrueShape())(POINT[None])
        peaks[2 * n * n] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    _, (fewer, low), (more, high) = peaks.items()
    assert (high - low) / (more - fewer) < 2  # bytes a cell, where a whole mesh takes 350


def test_the_estimate_and_its_indicators_do_not_depend_on_the_ranks(world, shared_folder):
    job = on_root(world, lambda: write_job(shared_folder, UNSTEADY))
    goals, loaded = ["cost", "outlet", "state"], load_job(job, ["discretization.scheme=accurate"])
    spread, alone = (
        Probing(AssembledJob(loaded, comm), goals, 1e-12, TrueShape())(POINT[None])[0]
        for comm in (world, MPI.COMM_SELF)
    )
    assert spread.mesh == pytest.approx(alone.mesh, rel=1e-5)
    for name in goals:
        found, true = spread.indicators[name], alone.indicators[name]
        assert found.steps == pytest.approx(true.steps, rel=1e-4)
        expected = true.cells[: 0 if world.rank else None]
        assert found.cells == pytest.approx(expected, abs=1e-5 * true.cells.max())
        assert found.bends == pytest.approx(true.bends[: len(expected)], abs=1e-4)


def read_written(path):
    """The number of cells, the nodes' abscissas and the last state."""
    if path.suffix != ".bp":
        mesh = read_mesh(path)
        return len(mesh.cells), mesh.points[:, :1], mesh.fields["state"]
    with adios2.FileReader(str(path)) as file:
        state = file.read("state", step_selection=[1, 1])
        return len(file.read("connectivity")), file.read("geometry")[:, :1], state


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".xdmf", ".vtu", ".bp"])
def test_fields_are_written_a_rank_at_a_time(world, shared_folder, suffix):
    job = on_root(world, lambda: write_job(shared_folder, UNSTEADY))
    assembled = AssembledJob(load_job(job, ["mesh.cells=[120, 90]"]), world)
    nodes, points = assembled.discretization.index_map, assembled.problem.mesh.points
    fields, path = {"state": points[nodes.slice, :1] * [1, 2]}, shared_folder / f"fields{suffix}"

    def write(steps):
        write_for_paraview(path, points, nodes.dofmap, steps)

    write_from_ranks(world, np.array([0.5, 1]), fields, write)
    cells, x, state = on_root(world, lambda: read_written(path))
    assert cells == 21_600 and (state == 2 * x).all()
    with pytest.raises(ZeroDivisionError):
        write_from_ranks(world, np.array([0.5, 1]), fields, lambda _: 1 / 0)
