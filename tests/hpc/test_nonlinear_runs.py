"""Reduced models with bounds, sparsity, terms in the state and log-normal fields."""

import numpy as np
import pytest

import wrom
from linear_problems import problem
from support import gradient_by_differences, write_job, wrom_command, wrom_json
from wrom_hpc import load_fields, run_job
from wrom_hpc.run import compressing

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STUDY = {
    "training": {"samples": 12},
    "reduction": {"modes": 8},
    "test": {"samples": 4},
    "accuracy": {"check": False},
}
BOUNDS = ["control.lower=-0.1", "control.upper=0.5*m"]
CASES = {
    "bounds": ([], False, [*BOUNDS, "mesh.cells=[10, 10]", "control.upper=1.5*m + x"]),
    "sparse flux": (
        ["flux", "moved"],
        True,
        ["objective.sparsity=0.05*m", "reduction.spaces=compact"],
    ),
    "dirichlet": (["dirichlet"], False, [*BOUNDS, "equation.reaction=state^2"]),
    "actuators": (["actuators", "final"], True, [*BOUNDS, "control.upper=1 + t"]),
    "Burgers": (
        ["moved"],
        True,
        ['equation.velocity=["m*state", 0.4]', "equation.diffusion=0.03*m"],
    ),
    "given": (["given"], False, ["neumann=[{on='y == 1', value='-m*state^4'}]"]),
}


def trained(folder, case):
    names, unsteady, overrides = CASES[case]
    job = write_job(folder, problem([*names, "outputs"], 2, unsteady) | STUDY)
    return run_job(job, folder / "run", overrides, report=False, quiet=True)


def test_the_quadrature_does_not_depend_on_an_outputs_unit(tmp_path):
    found = []
    for unit in (1, 2**-30):
        output = {"field": "control", "region": "x < 0.3", "weight": unit}
        tables = problem([], 2, False) | STUDY | {"outputs": {"effort": output}}
        run_job(tables, tmp_path / str(unit), CASES["bounds"][2], report=False, quiet=True)
        found.append(wrom.load_model(tmp_path / str(unit)).evaluate([1.07])["effort"] / unit)
    assert found[1] == pytest.approx(found[0], rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_reduced_model_follows_the_full_one(tmp_path, case):
    summary, folder = trained(tmp_path, case), tmp_path / "run"
    assert 0 < summary["quadrature"]["monte-carlo"]["sites"] < 500
    full, model = wrom.FullOrderModel(folder / "job.toml").solve([1.07]), wrom.load_model(folder)
    found, fields = model.evaluate([1.07]), load_fields(folder, [1.07])
    for name in ("cost", "state_l2", "control_l2", *model.outputs):
        assert found[name] == pytest.approx(full.values[name], rel=1e-3), name
    assert found["error_estimate"] < 0.02
    differences = gradient_by_differences(model, np.array([1.07]))
    for name, slope in model.gradient([1.07]).items():
        assert slope == pytest.approx(differences[name], abs=1e-4 * abs(found[name])), name
    for name, expected in full.fields.items():
        size = np.abs(expected).max()
        assert getattr(fields, name)[:, full.vertices] == pytest.approx(expected, abs=0.01 * size)
    if case == "bounds":
        inside = fields.points[:, 0] <= 0.5
        assert (fields.control - 1.5 * 1.07 - fields.points[:, 0])[
            :, inside
        ].max() == pytest.approx(0, abs=1e-9)
    if case == "actuators":
        amplitudes = model.amplitudes([1.07])
        assert (amplitudes - 1 - fields.times).max() == pytest.approx(
            0, abs=1e-14
        ) and amplitudes.min() >= -0.1
        assert amplitudes == pytest.approx(np.array(full.values["amplitudes"]), abs=2e-3)


@pytest.mark.slow
def test_the_ranks_do_not_change_the_model_and_the_report_shows_the_bounds(tmp_path):
    tables = problem([], 2, True) | STUDY | {"mesh": {"box": [[0, 0], [1, 1]], "cells": [12, 12]}}
    job = write_job(tmp_path, tables, control={"upper": 1.5}, equation={"reaction": "state^2"})
    one = run_job(job, tmp_path / "one", report=False, quiet=True)
    two = wrom_json("run", job, "-o", tmp_path / "two", "--ranks-per-solve", 2, ranks=2)
    assert one["quadrature"]["monte-carlo"] == pytest.approx(
        two["quadrature"]["monte-carlo"], rel=1e-4
    )
    costs = [wrom.load_model(tmp_path / each).evaluate([0.9])["cost"] for each in ("one", "two")]
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)
    assert (tmp_path / "two/figures/held.png").exists()
    assert "of the control is held at a bound" in (tmp_path / "two/report.html").read_text()
    wrom_command("uq", tmp_path / "two", "--samples", 100, "--fields", tmp_path / "uq.xdmf")


def test_rounding_does_not_choose_the_sites(tmp_path, monkeypatch):
    """With every mode kept, the last aggregated one is in no state snapshot, but for rounding."""
    every_mode = {"training": {"samples": 4}, "reduction": {"modes": 4}}
    job = write_job(tmp_path, problem([]) | STUDY | every_mode)
    unknowns, costs = compressing._unknowns, []
    for noise in (1e-13, -1e-13):
        monkeypatch.setattr(compressing, "_unknowns", lambda *args, k=noise: unknowns(*args) + k)
        folder = tmp_path / str(noise)
        summary = run_job(job, folder, CASES["bounds"][2], report=False, quiet=True)
        assert summary["quadrature"]["monte-carlo"]["error"] > 0
        costs.append(wrom.load_model(folder).evaluate([0.9])["cost"])
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)


@pytest.mark.slow
def test_a_tolerance_is_met(tmp_path):
    tables = problem([]) | {"accuracy": {"tolerance": 2e-3, "of": ["cost", "control_l2"]}}
    job = write_job(tmp_path, tables, control={"upper": 1.5}, equation={"reaction": "state^2"})
    assert not run_job(job, tmp_path / "run", report=False, quiet=True)["accuracy"]["shortfalls"]
    # Without warm starts the solves carry other noise, which must not choose other sites.
    run_job(job, tmp_path / "cold", ["solver.warm_start=false"], report=False, quiet=True)
    warm, cold = (wrom.load_model(tmp_path / k).evaluate([0.9])["cost"] for k in ("run", "cold"))
    assert warm == pytest.approx(cold, rel=1e-8)
    fine = write_job(
        tmp_path,
        tables,
        "fine",
        control={"upper": 1.5},
        equation={"reaction": "state^2"},
        accuracy=None,
    )
    truth = wrom.FullOrderModel(fine, ["mesh.cells=[48, 48]"]).solve([0.85]).values
    found = wrom.load_model(tmp_path / "run").evaluate([0.85])
    for name in ("cost", "control_l2"):
        assert found[name] == pytest.approx(truth[name], rel=2e-3)
    error = abs(found["cost"] / truth["cost"] - 1)
    assert error < found["cost_error"] < min(5 * error, 2e-3)


def test_a_reduced_solve_that_fails_gives_nan_and_a_warning(tmp_path):
    """Bratu's problem has no solution once its source passes a bound."""
    tables = problem(["given", "no velocity"]) | STUDY | {"dirichlet": [{"on": "all", "value": 0}]}
    job = write_job(
        tmp_path, tables, equation={"diffusion": 1, "source": "m*exp(state)"}, control={"given": 0}
    )
    run_job(job, tmp_path / "run", report=False, quiet=True)
    with pytest.warns(UserWarning, match="Newton method fails at m = 50"):
        found = wrom.load_model(tmp_path / "run").evaluate([1.0, 50.0])
    assert np.isfinite(found["cost"][0]) and np.isnan([each[1] for each in found.values()]).all()


def test_a_log_normal_field(tmp_path):
    field = {"mean": -1, "variance": 0.1, "correlation_length": 0.4, "terms": 12}
    field |= {"covariance": "matern", "distribution": "normal"}
    study = {
        "training": {"samples": 60},
        "reduction": {"modes": 30},
        "interpolation": {"max_terms": 20},
    }
    job = write_job(
        tmp_path,
        problem([]) | STUDY | study,
        random_fields={"k": field},
        equation={"diffusion": "exp(k)"},
    )
    assert not run_job(job, tmp_path / "run", report=False, quiet=True)["approximations"]
    full, model = wrom.FullOrderModel(job), wrom.load_model(tmp_path / "run")
    for draw in np.random.default_rng(1).standard_normal((3, 12)):
        assert model.evaluate([1, *draw])["cost"] == pytest.approx(
            full.solve([1, *draw]).values["cost"], rel=2e-3
        )
