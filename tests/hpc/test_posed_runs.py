"""Runs of jobs that Python poses."""

import subprocess
import sys

import numpy as np
import pytest

import wrom
from dolfinx_problems import MPI, WRITTEN, box, integral, interpolated, jobs
from support import ROOT, wrom_json
from wrom_hpc import ReducedFields, Stopped, run_job
from wrom_hpc.launch import environment_for_children, mpiexec

STUDY = {"training": {"samples": 8}, "test": {"samples": 3}, "reduction": {"modes": 6}}
QUIETLY = {"report": False, "quiet": True}


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [{}, {"accuracy": {"tolerance": 0.01}}, {"control": {"region": 7, "shared": True}}],
    ids=["plain", "tolerance", "shared"],
)
def test_a_folder_stands_alone_and_resumes_wherever_it_is_moved(tmp_path, more):
    job = jobs(box(MPI.COMM_SELF))[1] | STUDY | more
    with pytest.raises(Stopped):
        run_job(job, tmp_path / "first", max_time=0, **QUIETLY)
    folder = (tmp_path / "first").rename(tmp_path / "second")
    finished = wrom_json("run", folder, "--no-report", ranks=2)
    folder = folder.rename(tmp_path / "third")
    again = run_job(job, folder, **QUIETLY)
    assert again["solves"]["computed"] == 0 < finished["solves"]["computed"]
    stated = next(p for k in ("given", "adapted", "job") if (p := folder / f"{k}.toml").exists())
    full = wrom.FullOrderModel(stated).solve([1.1])
    assert wrom.load_model(folder).evaluate([1.1])["cost"] == pytest.approx(
        full.values["cost"], rel=1e-3
    )
    state = ReducedFields(folder).function([1.1], "state")
    assert state.function_space.ufl_element().degree == 2
    assert np.sqrt(integral(state, lambda f, x: f**2)) == pytest.approx(
        full.values["state_l2"], rel=1e-3
    )


def test_a_flow_that_is_computed_again_resumes_and_another_is_refused(tmp_path):
    def job(noise):
        domain = box(MPI.COMM_SELF)
        flow = interpolated(domain, ("P", 2, (2,)), lambda x: [x[1] ** 2 + noise * x[0], 0 * x[0]])
        equation = {"diffusion": "0.1*m", "velocity": "flow"}
        value = wrom.from_dolfinx(domain, fields={"flow": flow})
        return WRITTEN | STUDY | {"mesh": value, "equation": equation}

    run_job(job(0), tmp_path, **QUIETLY)
    assert run_job(job(1e-12), tmp_path, **QUIETLY)["solves"]["computed"] == 0
    with pytest.raises(wrom.InputError, match="another problem: the mesh's data on cells"):
        run_job(job(1e-4), tmp_path, **QUIETLY)
    assert run_job(tmp_path, **QUIETLY)["solves"]["computed"] == 0


@pytest.mark.slow
def test_the_stokes_example_runs_on_two_ranks(tmp_path):
    small = ("accuracy={check=false}", "discretization.scheme=accurate", "training.samples=12")
    words = [mpiexec(), "-n", "2", sys.executable, "-m", "mpi4py", ROOT / "jobs" / "stokes.py"]
    done = subprocess.run(
        [*words, *small, "test.samples=2", "reduction.modes=10"],
        cwd=tmp_path, env=environment_for_children(), capture_output=True, text=True, timeout=600,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    model = wrom.load_model(tmp_path / "stokes-run")
    cooled = model.evaluate({"speed": 1e-3, "pipe": 340})["outflow"]
    idle = wrom.FullOrderModel(tmp_path / "stokes-run" / "job.toml", ["control.given=0"])
    assert 290 < cooled < idle.solve([1e-3, 340]).values["outflow"] < 340
    assert "cooling" in done.stdout
