"""Reduced models of each kind of control and observation, through the commands."""

import numpy as np
import pytest

import wrom
from linear_problems import NAMES, drawn, problem
from minimiser import Minimiser
from support import read_csv, write_job, wrom_command, wrom_json
from wrom.online.file import read_model
from wrom_hpc import load_fields, run_job

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STUDY = {
    "training": {"samples": 10},
    "reduction": {"modes": 8, "spaces": ["aggregated", "compact"]},
    "test": {"samples": 3},
    "accuracy": {"check": False},
}
CASES = {name: ([name], 2, name != "no velocity") for name in NAMES}
CASES |= {f"seed {seed}": drawn(seed) for seed in range(12)}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_reduced_model_follows_the_full_one(tmp_path, case):
    names, d, unsteady = CASES[case]
    mesh = {"box": [[0] * d, [1] * d], "cells": [6 - d] * 2 + [2] * (d - 2)}
    job = write_job(tmp_path, problem(names, d, unsteady) | STUDY, mesh=mesh)
    summary = run_job(job, tmp_path / "run", report=False, quiet=True)
    assert max(each["max"] for each in summary["results"]) < 1e-4
    full, model = wrom.FullOrderModel(job).solve([1.07]), wrom.load_model(tmp_path / "run")
    for spaces in STUDY["reduction"]["spaces"]:
        found = model.evaluate([1.07], spaces=spaces)
        for name in ("cost", "state_l2", "control_l2", *model.outputs):
            assert found[name] == pytest.approx(full.values[name], rel=1e-5)
        assert found["error_estimate"] < 1e-4
        fields = load_fields(tmp_path / "run", [1.07], spaces=spaces)
        for name, expected in full.fields.items():
            assert getattr(fields, name)[:, full.vertices] == pytest.approx(expected, abs=1e-4)
    if "actuators" in names:
        assert model.amplitudes([1.07]) == pytest.approx(
            np.array(full.values["amplitudes"]), abs=1e-5
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "d", "unsteady", "figures"),
    [
        (["actuators", "final"], 2, True, {"amplitudes", "control", "adjoint"}),
        (["given", "robin", "tensor"], 2, True, {"control"}),
        (["dirichlet", "boundary"], 2, False, {"control", "adjoint"}),
        (["flux", "actuators", "no velocity"], 3, False, {"amplitudes", "control", "adjoint"}),
    ],
)
def test_a_tolerance_and_the_report(tmp_path, names, d, unsteady, figures):
    tables = problem([*names, "outputs"], d, unsteady)
    accuracy = {"tolerance": 0.02, "of": ["cost", "control_l2", "moment", "effort"]}
    job, folder = (
        write_job(tmp_path, tables, accuracy=accuracy, test={"samples": 5}),
        tmp_path / "r",
    )
    wrom_json("run", job, "-o", folder, "--ranks-per-solve", 1 + unsteady, ranks=2)
    found, truth = (
        wrom_json("eval", folder, "--at", "m=1.1"),
        Minimiser(tables, {"m": 1.1}, 10 - 2 * d),
    )
    assert found["cost"] == pytest.approx(truth.cost, rel=0.02)
    for name, output in tables["outputs"].items():
        assert found[name] == pytest.approx(truth.mean(output), rel=0.02)
    drawn_now = {path.stem for path in (folder / "figures").iterdir()}
    assert drawn_now & {"amplitudes", "control", "adjoint"} == figures
    wrom_command("uq", folder, "--samples", 200, "--fields", tmp_path / "uq.xdmf")


@pytest.mark.slow
def test_amplitudes_are_printed(tmp_path):
    job, folder = write_job(tmp_path, problem(["actuators"], 2, True) | STUDY), tmp_path / "run"
    run_job(job, folder, report=False, quiet=True)
    texts = [
        wrom_command(*each, "--at", "m=1").stdout for each in (("solve", job), ("eval", folder))
    ]
    full, reduced = (np.loadtxt(text.partition("amplitude_2\n")[2].splitlines()) for text in texts)
    assert full.shape == (6, 4) and reduced == pytest.approx(full, abs=1e-6)
    (tmp_path / "t.csv").write_text("m\n1\n")
    (tmp_path / "o.csv").write_text(
        wrom_command("eval", folder, "--points", tmp_path / "t.csv").stdout
    )
    assert float(read_csv(tmp_path / "o.csv")[0]["amplitude_2@0.8"]) == pytest.approx(
        1.5 * reduced[-1, 3] - 0.5 * reduced[-2, 3]
    )


def test_a_target_that_moves_with_a_parameter_needs_few_terms(tmp_path):
    tables = {
        "parameters": {"r": {"range": [0.15, 0.3]}},
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [6, 6]},
        "equation": {"diffusion": 0.5},
        "dirichlet": [{"on": "all", "value": 0}],
        "objective": {
            "target": "exp(-20*((x - 0.5 - r*cos(2*pi*t))^2 + (y - 0.5 - r*sin(2*pi*t))^2))",
            "alpha": 1e-5,
        },
        "time": {"end": 1, "steps": 200},
    }
    job = write_job(tmp_path, tables | STUDY)
    run_job(job, tmp_path / "run", report=False, quiet=True)
    model = read_model(tmp_path / "run")
    assert len(model.system().loads) < 25
    full = wrom.FullOrderModel(job).solve([0.2]).values["cost"]
    assert model.evaluate([0.2])["cost"] == pytest.approx(full, rel=1e-6)


@pytest.mark.slow
def test_solve_speaks_of_the_peclet_number_at_its_point(tmp_path):
    changes = {"parameters": {"m": {"range": [1e-4, 2]}}, "stabilization": {"delta": 0}}
    job = write_job(tmp_path, problem([]), equation={"velocity": [1, 0]}, **changes)
    assert "Péclet" not in wrom_command("solve", job, "--at", "m=2").stderr
    assert "Péclet number reaches 58.9" in wrom_command("solve", job, "--at", "m=0.01").stderr
