"""A model made to a tolerance knows its error at each point, and a run knows what limits it."""

import json

import numpy as np
import pytest

import wrom
from closed_forms import Exact
from support import CHANNEL, faulty, write_job, wrom_command, wrom_json
from wrom.accuracy.adaptation import Adaptation
from wrom.online.file import read_model
from wrom_hpc import run_job

FREE = {"training": None, "reduction": None, "test": None}
COARSE = CHANNEL | FREE | {"mesh": {"box": [[0, 0], [2, 1]], "cells": [4, 2]}}


def run(job, folder, *overrides, **options):
    return run_job(job, folder, overrides, **{"report": False, "quiet": True} | options)


def separable_cost(pe, alpha):
    """The target sin(π y) leaves an optimality system in x alone."""
    s = np.pi**2 / pe
    rows = [[0, pe, 0, 0], [s, pe, -1 / alpha, 0], [0, 0, 0, pe], [1, 0, s, -pe]]
    exact = Exact([(0, 1, rows, [0, 0, 0, -1])], {0: 0, 2: 0}, {0: 0, 2: 0})
    misfit, u = ([1, 0, 0, 0], -1), ([0, 0, 1 / alpha, 0], 0)
    return (exact.integral(0, misfit, misfit) + alpha * exact.integral(0, u, u)) / 4


@pytest.mark.slow
def test_a_wide_law_is_met_at_its_corners_and_in_every_decade(tmp_path):
    assert not run(faulty("uniform-law-edges"), tmp_path / "run")["accuracy"]["shortfalls"]
    model = read_model(tmp_path / "run")
    points = model.space.box_sample(48)
    found = model.evaluate(points)
    errors = np.abs(found["cost"] / [separable_cost(*each) for each in points] - 1)
    assert found["cost_error"].max() < 0.01 and np.ptp(found["cost_error"]) > 0
    assert (errors < np.maximum(1.5 * found["cost_error"], 1e-3)).all()


@pytest.mark.slow
def test_a_bound_that_acts_only_in_a_corner_is_learnt(tmp_path):
    run(faulty("bound-active-in-tail-silent"), tmp_path / "run")
    model = wrom.load_model(tmp_path / "run")
    full = wrom.FullOrderModel(tmp_path / "run/adapted.toml")
    for point in ([11, 1.599], [20, 1.59], [28, 1.57]):
        assert model.evaluate(point)["cost"] == pytest.approx(
            full.solve(point).values["cost"], rel=5e-3
        )


@pytest.mark.slow
def test_each_goal_has_its_error_and_eval_warns_beyond_the_law(tmp_path):
    peclet = {"distribution": "beta", "shape": [9, 3], "range": [0.5, 200]}
    accuracy = {"tolerance": 0.02, "of": ["cost", "control"], "absolute": {"outlet": 2e-3}}
    job = write_job(tmp_path, COARSE, parameters={"peclet": peclet}, accuracy=accuracy)
    folder = tmp_path / "run"
    done = wrom_command("run", job, "-o", folder)
    assert (
        "2% on cost, control and 0.002 on outlet" in done.stdout
        and "tolerance is met" in done.stdout
    )
    assert (folder / "figures/estimate.png").exists()
    model, point = wrom.load_model(folder), [150, 1.1]
    one, many = model.evaluate(point), model.evaluate([point, point])
    assert list(one)[-3:] == ["cost_error", "control_error", "outlet_error"]
    assert one == pytest.approx({name: each[0] for name, each in many.items()}, rel=1e-6)
    true = wrom.FullOrderModel(job, ["accuracy={absolute={outlet=1e-4}}"]).solve(point).values
    assert abs(one["outlet"] - true["outlet"]) < one["outlet_error"] * one["outlet"] < 2e-3
    at = ("eval", folder, "--at", "length=1.1", "--at")
    assert "warning" not in wrom_command(*at, "peclet=150").stderr
    assert "the model is poor here: the error of outlet" in wrom_command(*at, "peclet=0.5").stderr
    found = wrom_json("uq", folder, "--samples", 2000, "--exceed", f"outlet={one['outlet']}")
    bias = found["outlet"]["bias"]
    assert 0 < bias["mean"] < 2e-3 and 0 < bias["exceedance"][0] < 0.1
    assert set(bias["quantiles"]) == set(found["outlet"]["quantiles"])


@pytest.mark.slow
def test_a_solver_that_is_too_loose_is_tightened(tmp_path, monkeypatch):
    own = Adaptation.solver_tolerance

    def too_loose(state, fineness):
        return 0.3 * state.tightened if state.done else own(state, fineness)

    monkeypatch.setattr(Adaptation, "solver_tolerance", too_loose)
    job = write_job(tmp_path, COARSE, accuracy={"tolerance": 0.02})
    assert not run(job, tmp_path / "run")["accuracy"]["shortfalls"]
    assert json.loads((tmp_path / "run/adaptation/levels.json").read_text())["tightened"] < 1
    assert run(job, tmp_path / "run")["solves"]["computed"] == 0
    [stated] = run(job, tmp_path / "stated", "solver.tolerance=0.3")["accuracy"]["shortfalls"]
    assert "solver.tolerance limits the modes" in stated


@pytest.mark.slow
def test_failed_solves_have_their_share_of_the_law(tmp_path):
    """Thermal runaway leaves no solution on about 9% of the law."""
    summary = run(faulty("failed-share-overstated"), tmp_path / "run", "training.samples=34")
    assert 0.03 < summary["failed_weight"] < 0.2
    assert all("failure of solves" in each for each in summary["accuracy"]["shortfalls"])


@pytest.mark.slow
def test_a_run_stays_within_its_memory(tmp_path):
    flags = ("-o", tmp_path / "run", "--no-report", "--memory", "400M")
    summary = wrom_json("run", faulty("memory-flag-overrun"), *flags, status=1)
    [shortfall] = summary["accuracy"]["shortfalls"]
    assert "the memory limits the mesh" in shortfall and summary["peak_memory_bytes"] < 400e6
    assert not any("each rank needs" in each for each in summary["warnings"])


@pytest.mark.slow
def test_a_random_field_is_resolved_from_a_coarse_mesh(tmp_path):
    """The whole field's mean has the standard deviation 0.1203, and 25 modes keep 31% of it."""
    job = faulty("random-field-unresolved")
    assert wrom_json("check", job)["variance_kept"]["k"] == pytest.approx(0.31, abs=0.01)
    assert (
        "far longer than the correlation"
        in wrom_json("check", job, "--set", "accuracy={}")["warnings"][0]
    )
    run(job, tmp_path / "run")
    model = wrom.load_model(tmp_path / "run")
    slopes = model.gradient(np.zeros(25))["average"]
    assert 0.117 < np.linalg.norm(slopes) < 0.1204
    point = np.linspace(-1, 1, 25)
    solved = wrom.FullOrderModel(tmp_path / "run/adapted.toml").solve(point).values
    assert model.evaluate(point)["average"] == pytest.approx(solved["average"], rel=1e-3)


@pytest.mark.slow
def test_graded_steps_and_stretched_cells_are_the_same_on_any_ranks(tmp_path):
    changes = {"time": {"end": 30, "steps": 2}, "accuracy": {"tolerance": 0.05}}
    job, texts = write_job(tmp_path, COARSE, **changes), []
    for k, (ranks, per_solve) in enumerate([(1, 1), (2, 1), (2, 2)]):
        flags = ("-o", tmp_path / str(k), "--no-report", "--ranks-per-solve", per_solve)
        wrom_command("run", job, *flags, ranks=ranks)
        texts.append(
            [(tmp_path / str(k) / name).read_text() for name in ("mesh.msh", "adapted.toml")]
        )
    assert texts[0] == texts[1] == texts[2] and "instants" in texts[0][1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "bounded", "with a rate"])
def test_the_error_of_actuators_does_not_depend_on_their_unit(tmp_path, kind):
    def estimates(unit):
        job = {
            "parameters": {"k": {"range": [0.5, 2]}},
            "mesh": {"box": [[0], [1]], "cells": [4]},
            "equation": {"diffusion": "0.1*k", "velocity": [1]},
            "dirichlet": [{"on": "x == 0", "value": 0}],
            "time": {"end": 1, "steps": 8},
            "control": {
                "actuators": [f"{unit}*x"],
                "upper": 2 / unit if kind == "bounded" else None,
            },
            "objective": {"target": 1, "alpha": 0.02 * unit**2},
            "accuracy": {"tolerance": 0.1, "of": ["control"]},
        }
        job["objective"]["rate"] = 1e-4 * unit**2 if kind == "with a rate" else None
        summary = run_job(job, tmp_path / str(unit), report=False, quiet=True)
        return summary["accuracy"]["errors"]["greedy"]["control"], job

    (errors, job), (scaled, _) = estimates(1), estimates(1024)
    assert scaled == pytest.approx(errors, rel=0.02, abs=1e-4)
    finer = ["accuracy={}", "mesh.cells=[64]", "time.steps=512"]
    true = wrom.FullOrderModel(job, finer).solve([1]).schedule
    model = wrom.load_model(tmp_path / "1")
    plan = model.schedule([1])
    middles, fine = ((each.times[1:] + each.times[:-1]) / 2 for each in (plan, true))
    expected = np.interp(middles, fine, true.values[0])
    error = np.linalg.norm(plan.values[0] - expected) / np.linalg.norm(expected)
    assert error < model.evaluate([1])["control_error"] < min(0.1, 10 * error)
