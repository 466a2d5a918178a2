"""Runs, statistics and shared controls under joint laws, against closed forms."""

import json
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize, stats

import wrom
from laws import LAWS, ROD, Law, log_normal, normal, write_rows
from support import CHANNEL, ROOT, need_peer, read_csv, write_job, wrom_command, wrom_json
from wrom.job.file import load_job
from wrom.reading.parameters import parameter_space
from wrom_hpc import run_job


def trained(job, *overrides, report=False):
    folder = job.with_name(f"{job.stem}-run")
    summary = run_job(job, folder, overrides, report=report, quiet=True)
    return wrom.load_model(folder), summary


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    """Its state is a (1 - x) + b x + 4 c x (1 - x), where only a and b are correlated."""
    job = write_job(
        tmp_path_factory.mktemp("rod"),
        ROD,
        parameters={"a": normal(300, 2), "c": normal(0, 1), "b": normal(5, 2)},
        law={"correlations": [["a", "b", 0.5]]},
        equation={"source": "8*c"},
        reduction={"modes": 3},
    )
    trained(job, report=True)
    return job.with_name("job-run")


@pytest.mark.slow
def test_dependent_parameters_have_one_sobol_index(rod):
    found = wrom_json("uq", rod)["middle"]["sobol"]  # of variance (4 + 4 + 4)/4 + 1
    for kind in ("first", "total"):
        assert found[kind] == pytest.approx({"a+b": 0.75, "c": 0.25}, abs=0.03)
    for text in (wrom_command("uq", rod).stdout, (rod / "report.html").read_text()):
        assert "(a, b) have Sobol indices only together" in text
        assert "a+b" in text


@pytest.mark.slow
def test_check_says_where_a_law_is_cut(rod):
    low, high = wrom_json("check", rod / "job.toml")["ranges"]["a"]
    assert (low, high) == wrom.load_model(rod).ranges["a"] == pytest.approx((289.7, 310.3), abs=0.1)
    assert (
        f"a is cut to the range [{low:.6g}, {high:.6g}]"
        in wrom_command("check", rod / "job.toml").stdout
    )


@pytest.mark.slow
@pytest.mark.parametrize(("count", "ranks"), [(1, None), (7, None), (3000, 3)])
def test_statistics_over_a_tables_rows_are_exact(rod, tmp_path, count, ranks):
    random = np.random.default_rng(0)
    rows, weights = random.uniform([298, 3, -1], [302, 7, 1], (count, 3)), random.random(count)
    table = write_rows(tmp_path / "rows.csv", rows, weights, "a,b,c")
    values, weights = rows @ [0.5, 0.5, 1], weights / weights.sum()
    flags = ("--points", table, "--exceed", "middle=152.5", "--cvar", 0.8)
    found = wrom_json("uq", rod, *flags, ranks=ranks)["middle"]
    assert (found["samples"], "sobol" in found) == (count, False)
    assert found["mean"] == pytest.approx(weights @ values, rel=1e-10)
    assert found["std"] == pytest.approx(np.sqrt(weights @ (values - found["mean"]) ** 2), abs=1e-7)
    assert found["exceedance"][0]["probability"] == pytest.approx(weights @ (values > 152.5))
    slack = 1e-7 if count < 1000 else 5e-3  # a longer table is binned
    for level, value in found["quantiles"].items():
        expected = np.quantile(values, float(level), weights=weights, method="inverted_cdf")
        assert value == pytest.approx(expected, abs=slack)
    cvar = min(t + weights @ np.maximum(values - t, 0) / 0.2 for t in values)
    assert found["cvar"]["0.8"] == pytest.approx(cvar, abs=slack)
    points = dict(zip("abc", rows.T, strict=True))
    again = wrom.statistics(wrom.load_model(rod), points=points, weights=weights)["middle"]
    assert again["quantiles"] == pytest.approx(found["quantiles"], rel=1e-10)


def test_rows_outside_the_ranges_and_further_samples_are_named(rod, tmp_path):
    table = write_rows(tmp_path / "rows.csv", [[300, 5, 0], [400, 5, 0]], names="a,b,c")
    assert "a = 400 lies outside" in wrom_command("uq", rod, "--points", table).stderr
    refused = wrom_command("uq", rod, "--points", table, "--samples", 9, status=2)
    assert "takes every row once" in refused.stderr


@pytest.mark.slow
def test_a_wholly_dependent_law_has_no_sobol_indices_and_its_tests_follow_it(tmp_path):
    model, _ = trained(LAWS["normal"].job(tmp_path), "test.samples=40", report=True)
    assert "sobol" not in wrom.statistics(model, 100, sobol_samples=100)["middle"]
    page = (tmp_path / "job-run" / "report.html").read_text()
    assert "so they have no Sobol indices" in page
    assert "too many solves" not in page
    tested = json.loads((tmp_path / "job-run/results/monte-carlo.json").read_text())["tested"]
    assert np.corrcoef(np.transpose(tested))[0, 1] > 0.85


def test_another_law_gives_another_model_from_the_same_folder(tmp_path):
    job = LAWS["uniform"].job(tmp_path)
    spreads = [
        wrom.statistics(trained(job, f"law.correlations=[['a', 'b', {each}]]")[0], 4000)["middle"][
            "std"
        ]
        for each in (0.9, -0.9)
    ]
    assert spreads[0] > 2 * spreads[1]


def test_training_on_the_joint_law_beats_training_on_its_marginals(tmp_path):
    parameters = {"peclet": log_normal(80, 30), "length": normal(1.1, 0.1)}
    tables = CHANNEL | {"parameters": parameters, "training": {"samples": 60}}
    law = {"correlations": [["peclet", "length", 0.95]]}
    joint = write_job(tmp_path, tables, "joint", law=law, accuracy={"check": False})
    points = parameter_space(load_job(joint)).draw(40, 7)
    test = {"file": str(write_rows(tmp_path / "test.csv", points, names="peclet,length"))}
    errors = []
    for name, each in (("joint", law), ("marginals", None)):
        job = write_job(
            tmp_path, tables | {"test": test}, name, law=each, accuracy={"check": False}
        )
        errors.append(trained(job)[1]["results"][0]["geometric_mean"])
    assert all(errors[0][field] < errors[1][field] / 2 for field in errors[0])


#: The state is exp(λ x), where λ = (b - √(b² + 4 a))/2. Its mean is asked for.
DECAYING = {
    "mesh": ROD["mesh"],
    "control": {"given": 0},
    "equation": {"diffusion": 1, "velocity": ["b"], "reaction": "a"},
    "dirichlet": [{"on": "all", "value": "exp((b - sqrt(b^2 + 4*a))/2*x)"}],
    "outputs": {"mean": {"field": "state"}},
    "accuracy": {"tolerance": 1e-3, "of": "mean"},
}
WIDE_ROWS = np.exp(np.random.default_rng(0).multivariate_normal([4, 2], [[2, 1.3], [1.3, 1]], 2000))


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        Law(log_normal(100, 150), log_normal(10, 8), (), (), 0),
        Law(log_normal(100, 150), normal(10, 8), (), (), 0, 0.95),
        Law.of_rows(WIDE_ROWS, None),
        Law.of_rows(WIDE_ROWS[:3], None),
    ],
    ids=["log-normal", "correlated", "table", "three rows"],
)
def test_a_tolerance_holds_on_the_law(tmp_path, law):
    job = law.job(tmp_path, DECAYING)
    model, summary = trained(job)
    points = parameter_space(load_job(job)).draw(4000, 11)
    rates = (points[:, 1] - np.sqrt(points[:, 1] ** 2 + 4 * points[:, 0])) / 2
    found = model.evaluate(points)
    errors = np.abs(found["mean"] / (np.expm1(rates) / rates) - 1)
    assert not summary["accuracy"]["shortfalls"]
    assert np.mean(errors > 1e-3) < 0.002
    assert np.mean(errors > 2 * found["mean_error"] + 1e-6) < 0.01


#: With the amplitude u, the middle is at (a + b)/2 + u/8.
HEATED = ROD | {"control": {"shared": True, "actuators": [1]}, "training": {"rule": "tempered"}}


def amplitude(job):
    model, _ = trained(job)
    return model.schedule([*map(np.mean, model.ranges.values())]).values.item()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mixed", "few rows", "many rows"])
def test_a_shared_control_minimises_the_mean_under_the_joint_law(tmp_path, name):
    law, observation = LAWS[name], [{"at": [0.5], "target": "a*b"}]
    changes = {"objective": {"alpha": 1 / 64}, "training": {"samples": 2048}}
    job = law.job(tmp_path, HEATED, observation=observation, **changes)
    product = np.prod(law.means) + law.correlation * np.prod(law.deviations)
    expected = 4 * (product - np.mean(law.means))
    assert amplitude(job) == pytest.approx(expected, rel=1e-5 if name == "few rows" else 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "probability"), [("normal", 0.9), ("normal", 1), ("many rows", 0.9), ("many rows", 1)]
)
def test_a_shared_control_keeps_a_limit_under_the_joint_law(tmp_path, name, probability):
    law = LAWS[name] if name != "normal" else Law(normal(300, 2), normal(0, 2), (), (), 0, -0.9)
    limit = [{"at": [0.5], "upper": 140, "probability": probability}]
    highest = 140 - amplitude(law.job(tmp_path, HEATED, objective={"alpha": 1}, limit=limit)) / 8
    if law.rows:
        rows, weights = law.rows
        kept = weights @ (rows.mean(axis=1) < highest + 1e-3) / weights.sum()
        assert probability - 1e-9 <= kept < probability + 0.005
        assert highest < rows.mean(axis=1).max() + 1e-3
    else:
        deviations = (highest - 150) / np.sqrt(0.2)  # the box's corner is at 22 of them
        assert (
            deviations == pytest.approx(stats.norm.ppf(0.9), abs=0.05)
            if probability < 1
            else 4 < deviations < 6
        )


@pytest.mark.slow
def test_a_row_that_only_touches_a_limit_is_no_cause_for_a_warning(tmp_path):
    limit = [{"at": [0.5], "upper": 140}]
    job = LAWS["few rows"].job(tmp_path, HEATED, objective={"alpha": 1}, limit=limit)
    _, summary = trained(job, report=True)
    assert summary["limits"][0]["chance_beyond_tolerance"] == 0
    assert not any("is broken" in each for each in summary["warnings"])
    assert "On 0.00% of them" in (tmp_path / "job-run" / "report.html").read_text()


@pytest.mark.slow
def test_the_river_goes_from_readings_to_a_plan(tmp_path, monkeypatch):
    need_peer("emcee")
    shutil.copytree(ROOT / "jobs" / "river", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    subprocess.run([sys.executable, "measure.py"], check=True, timeout=60)
    wrom_command("run", "spill.toml", "--no-report")
    subprocess.run([sys.executable, "calibrate.py"], check=True, timeout=600)
    rows, exact = (
        np.loadtxt("posterior.csv", delimiter=",", skiprows=1),
        runpy.run_path("measure.py"),
    )
    low, high = np.quantile(rows, [0.025, 0.975], axis=0)
    true = np.array([*exact["TRUE"].values()])
    assert ((low < true) & (true < high)).all()

    # The same likelihood, but of the exact solution, is summed on a grid.
    axes = [np.linspace(*ends, 60) for ends in ((0.34, 0.42), (25, 95), (5e-6, 5e-5))]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    priors = runpy.run_path("calibrate.py")["PRIORS"]
    logarithms = sum(prior.logpdf(each) for prior, each in zip(priors, grid.T, strict=True))
    for row in read_csv("readings.csv"):
        values = exact["concentration"](
            exact["STATIONS"][row["station"]][0], float(row["t"]), *grid.T
        )
        logarithms -= ((values - float(row["value"])) / float(row["noise"])) ** 2 / 2
    weights = np.exp(logarithms - logarithms.max())
    covariance = np.cov(grid.T, aweights=weights, ddof=0)
    deviations = np.sqrt(covariance.diagonal())
    apart = (rows.mean(axis=0) - np.average(grid, 0, weights)) / deviations
    correlations = covariance / np.outer(deviations, deviations)
    assert apart == pytest.approx(0, abs=0.1)
    assert rows.std(axis=0) == pytest.approx(deviations, rel=0.06)
    assert np.corrcoef(rows.T) == pytest.approx(correlations, abs=0.07)

    assert wrom_json("uq", "spill-run", "--points", "posterior.csv")["cost"]["samples"] == len(rows)
    wrom_command("run", "plan.toml", "--no-report")
    removed = wrom.load_model("plan-run").schedule(rows[0]).values[:, 0]
    speed, dispersion, decay = rows.T[:, :, None]
    root = np.sqrt(speed**2 + 4 * decay * dispersion)
    arriving = np.exp((speed - root) / (2 * dispersion) * np.array([12_000, 6000])) / root

    def cheapest(angle):
        direction = np.array([np.cos(angle), np.sin(angle)])
        return np.quantile((arriving @ [12, 6] - 15) / (arriving @ direction), 0.95)

    least = optimize.minimize_scalar(cheapest, bounds=(0.1, 1.5)).fun
    assert np.mean(arriving @ ([12, 6] - removed) <= 15) == pytest.approx(0.95, abs=0.003)
    assert np.linalg.norm(removed) == pytest.approx(least, rel=0.003)


def test_the_error_against_the_pde_is_measured_anew_when_the_table_changes(tmp_path):
    def error_under(rows, folder):
        job = {
            "parameters": {"pe": {"range": [20, 100]}},
            "law": {"samples": write_rows(tmp_path / "rows.csv", rows, names="pe")},
            "mesh": {"box": [[0], [1]], "cells": [4]},
            "equation": {"diffusion": "1/pe", "velocity": [1], "source": 1},
            "dirichlet": [{"on": "all", "value": 0}],
            "control": {"given": 0},
            "training": {"samples": 3},
            "test": {"samples": 2},
        }
        return run_job(job, tmp_path / folder, report=False)["discretization_error"]["cost"]

    first, again = error_under([20.0, 21, 22], "run"), error_under([97.0, 98, 99], "run")
    assert again == pytest.approx(error_under([97.0, 98, 99], "fresh"))
    assert again != pytest.approx(first, rel=0.1)
