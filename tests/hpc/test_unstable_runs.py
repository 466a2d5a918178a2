"""A run is one discrete problem, so a δ that is lowered is lowered for all its solves."""

import shutil
import tomllib

import pytest

from support import UNSTABLE, assert_same_errors, write_job, wrom_json
from wrom_hpc import run_job


@pytest.mark.slow
def test_a_run_starts_again_with_a_lower_delta_and_resumes_with_it(tmp_path):
    job, folder = write_job(tmp_path, UNSTABLE), tmp_path / "run"
    summary = wrom_json("run", job, "-o", folder, "--no-report", ranks=2)
    assert (summary["stabilization_delta"], summary["failed_solves"]) == (0.5, [])
    assert "starting again with delta = 0.5" in " ".join(summary["warnings"])
    assert tomllib.loads((folder / "job.toml").read_text())["stabilization"]["delta"] == 0.5

    run_job(job, tmp_path / "stated", ["stabilization.delta=0.5"], report=False, quiet=True)
    assert_same_errors(folder, tmp_path / "stated")
    for same in (job, folder, job):
        again = run_job(same, folder, report=False, quiet=True)
        assert again["solves"] == {"computed": 0, "reused": 19}
    shutil.rmtree(folder / "snapshots")
    anew = run_job(job, folder, report=False, quiet=True)
    assert (anew["stabilization_delta"], anew["solves"]["computed"]) == (0.5, 19)


def test_unstable_points_are_left_out_where_delta_may_not_change(tmp_path):
    job = write_job(tmp_path, UNSTABLE, stabilization={"delta": 1})
    summary = run_job(job, tmp_path / "run", report=False, quiet=True)
    assert summary["stabilization_delta"] == 1
    assert summary["failed_solves"] and summary["solves"]["computed"]
    assert all("lower stabilization.delta" in each["cause"] for each in summary["failed_solves"])
    assert wrom_json("status", tmp_path / "run")["failed_solves"] == len(summary["failed_solves"])


def test_the_solves_of_a_finished_run_are_never_discarded(tmp_path):
    job, folder = write_job(tmp_path, UNSTABLE), tmp_path / "run"
    mild = ["parameters.peclet.distribution=beta", "parameters.peclet.shape=[1, 10000]"]
    first = run_job(job, folder, mild, report=False, quiet=True)
    assert not first["failed_solves"]
    assert run_job(job, folder, report=False, quiet=True)["failed_solves"]
    assert run_job(job, folder, mild, report=False, quiet=True)["solves"]["reused"] == 19
