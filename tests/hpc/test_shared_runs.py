"""Runs that find one control for all parameters."""

import json
import signal
import subprocess
import time

import numpy as np
import pytest

import wrom
from linear_problems import problem
from support import command, write_job, wrom_command, wrom_json
from wrom_hpc import load_fields, run_job
from wrom_hpc.launch import environment_for_children

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STUDY = {
    "training": {"rule": "halton", "samples": 24},
    "reduction": {"modes": 6},
    "test": {"samples": 3},
    "accuracy": {"check": False},
}
#: Its optima, from an independent code on 32 × 32 cells, are good to 0.1%.
WIND = STUDY | {
    "parameters": {"angle": {"range": [0.2, 1.2]}},
    "mesh": {"box": [[0, 0], [1, 1]], "cells": [16, 16]},
    "equation": {"diffusion": 0.02, "velocity": ["cos(angle)", "sin(angle)"]},
    "dirichlet": [{"on": "x == 0 or y == 0", "value": 0}],
    "control": {"region": "x < 0.5 and y < 0.5", "shared": True},
    "objective": {"region": "x > 0.625 and y > 0.5", "target": 1, "alpha": 0.01},
    "training": {"rule": "halton", "samples": 128},
    "reduction": {"modes": 10},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "unsteady", "overrides"),
    [
        ([], False, []),
        (["flux"], True, ["control.upper=0.3 + t"]),
        (["dirichlet"], False, ["control.upper=1.2"]),
        (["actuators", "final"], True, ["control.lower=0", "objective.sparsity=0.02"]),
        (["moved"], False, ["objective.sparsity=0.05", "control.upper=1 + y"]),
    ],
    ids=str,
)
def test_under_a_narrow_law_it_is_the_ordinary_control(tmp_path, names, unsteady, overrides):
    tables = problem(names, 2, unsteady) | STUDY | {"training": {"samples": 4}}
    tables["mesh"]["cells"], tables["parameters"]["m"]["range"] = [12, 12], [0.99999, 1.00001]
    job = write_job(tmp_path, tables)
    own = wrom.FullOrderModel(job, overrides).solve([1])
    run_job(job, tmp_path / "run", [*overrides, "control.shared=true"], report=False, quiet=True)
    found = wrom.load_model(tmp_path / "run").evaluate([1])
    assert found["cost"] == pytest.approx(own.values["cost"], rel=2e-3)
    assert found["control_l2"] == pytest.approx(own.values["control_l2"], rel=0.02)
    state = load_fields(tmp_path / "run", [1]).state[:, own.vertices]
    assert state == pytest.approx(own.fields["state"], abs=0.02 * abs(state).max())


@pytest.mark.slow
def test_the_least_mean_is_found_reported_and_given_back(tmp_path):
    folder = tmp_path / "run"
    found = wrom_json("run", write_job(tmp_path, WIND), "-o", folder, ranks=2)["shared_control"]
    assert found["confirmed"] and found["objective"] == pytest.approx(0.02512, rel=5e-3)
    assert found["fresh_objective"] == pytest.approx(0.02512, abs=4 * found["fresh_error"])
    cost = wrom_json("uq", folder, "--cvar", 0.9)["cost"]
    assert cost["cvar"]["0.9"] == pytest.approx(0.04721, rel=0.01)
    again = wrom_json("solve", folder / "given.toml", "--at", "angle=0.5")
    assert again["cost"] == pytest.approx(wrom.load_model(folder).evaluate(0.5)["cost"], rel=2e-3)
    page = (folder / "report.html").read_text()
    assert all(each in page for each in ("No control", "optimum", "The shared control", "own"))


@pytest.mark.slow
def test_the_least_cvar_is_found_whatever_the_ranks_and_the_kills(tmp_path):
    job = write_job(tmp_path, WIND, objective={"risk": {"cvar": 0.9}})
    whole = run_job(job, tmp_path / "whole", report=False, quiet=True)["shared_control"]
    assert whole["objective"] == pytest.approx(0.04595, rel=5e-3)
    folder, quiet = tmp_path / "run", subprocess.DEVNULL
    words = ("run", job, "-o", folder, "--no-report")
    with subprocess.Popen(
        command(*words), env=environment_for_children(), stdout=quiet, stderr=quiet
    ) as run:
        while len(rounds := list(folder.glob("shared/round-*.npz"))) < 3 and run.poll() is None:
            time.sleep(0.01)
        run.send_signal(signal.SIGKILL)
    written = [each.stat().st_mtime_ns for each in rounds]
    resumed = wrom_json(*words, "--ranks-per-solve", 2, ranks=2)["shared_control"]
    assert [each.stat().st_mtime_ns for each in rounds] == written
    assert resumed["objective"] == pytest.approx(whole["objective"], rel=1e-4)


@pytest.mark.slow
def test_too_few_samples_get_a_warning(tmp_path):
    job = write_job(tmp_path, WIND, training={"rule": "monte-carlo", "samples": 2})
    done = wrom_command("run", job, "-o", tmp_path / "run", "--no-report")
    assert "overfitted" in done.stderr


@pytest.mark.slow
def test_a_tolerance_holds_under_the_shared_control(tmp_path):
    tables = problem([]) | {"accuracy": {"tolerance": 2e-3}, "training": {"samples": 40}}
    job, folder = write_job(tmp_path, tables, control={"shared": True}), tmp_path / "run"
    assert not run_job(job, folder, report=False, quiet=True)["accuracy"]["shortfalls"]
    fine = ["control.shared=false", "control.given={file='run/control.npz'}", "accuracy={}"]
    truth = wrom.FullOrderModel(job, [*fine, "mesh.cells=[32, 32]"]).solve([0.85]).values["cost"]
    assert wrom.load_model(folder).evaluate([0.85])["cost"] == pytest.approx(truth, rel=2e-3)
    assert json.loads((folder / "summary.json").read_text())["shared_control"]["confirmed"]
    assert np.isfinite(wrom_json("solve", folder / "given.toml", "--at", "m=1")["cost"])
