"""Reduced models of real flows and materials, against known costs and full-order solves."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

import wrom
from engineering import (
    CONTROLS,
    COSTS,
    FEATURES,
    JOBS,
    combined,
    forward,
    line,
    values,
    write_flow_series,
)
from support import gradient_by_differences, write_job, wrom_command, wrom_json
from wrom.mesh.box import box_mesh
from wrom_hpc import run_job

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STUDY = ("training.samples=10", "reduction.modes=14", "test.samples=2", "accuracy={check=false}")
PAIRS = [(feature, control) for feature in FEATURES for control in CONTROLS]
PAIRS.remove(("dispersion", "value"))  # which the manual lists as refused


@pytest.mark.slow
@pytest.mark.parametrize("name", COSTS)
def test_a_runs_answer_meets_the_known_cost(tmp_path, name):
    wrom_command("run", JOBS / f"{name}.toml", "-o", tmp_path / "run", "--no-report", ranks=2)
    found = wrom.load_model(tmp_path / "run").evaluate([1])
    assert abs(found["cost"] / COSTS[name] - 1) < min(0.002, found["cost_error"] + 2e-4)


def assert_model_follows_its_solves(folder, feature, control):
    run_job(combined(feature, control), folder, STUDY, report=False)
    model = wrom.load_model(folder)
    stated = folder / "given.toml" if control == "shared" else combined(feature, control)
    found, true = model.evaluate([0.93]), values(stated, [0.93])
    for name in ("cost", *model.outputs):
        assert found[name] == pytest.approx(true[name], rel=5e-3, abs=1e-3), name
    assert model.evaluate(np.array([[0.93], [1.1]]))["peak"][0] == pytest.approx(found["peak"])
    slopes = gradient_by_differences(model, np.array([0.93]))
    for name, slope in model.gradient([0.93]).items():
        assert slope == pytest.approx(slopes[name], rel=2e-3, abs=1e-5), name


@pytest.mark.slow
@pytest.mark.parametrize(("feature", "control"), PAIRS)
def test_each_feature_is_reduced_under_each_kind_of_control(tmp_path, feature, control):
    assert_model_follows_its_solves(tmp_path / "run", feature, control)


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", ["0.03", "0.01 + 0.03*hypot(flow_x, flow_y)"])
def test_a_random_aquifer_is_within_its_tolerance_at_fresh_points(tmp_path, diffusion):
    """On a line the flow is uniform, at the harmonic mean of the permeability."""
    job = forward(
        line(4),
        {"velocity": "flow", "diffusion": diffusion.replace("hypot(flow_x, flow_y)", "flow_x^2")},
        parameters={"a": {"range": [-1, 1]}, "b": {"range": [-1, 1]}},
        flow={
            "permeability": "exp(a*x + b*sin(5*x))",
            "pressure": [{"on": "all", "value": "1 - x"}],
        },
        dirichlet=[{"on": "all", "value": "x"}],
        outputs={"c": {"field": "state", "at": [0.98]}},
        accuracy={"tolerance": 2e-3, "of": ["c"]},
    )
    assert not run_job(job, tmp_path / "run", report=False)["accuracy"]["shortfalls"]
    points, x = np.random.default_rng(1).uniform(-1, 1, (200, 2)), (np.arange(4000) + 0.5) / 4000
    speed = 1 / np.exp(-points @ [x, np.sin(5 * x)]).mean(axis=1)
    peclet = speed / (0.03 if diffusion == "0.03" else 0.01 + 0.03 * speed**2)
    found = wrom.load_model(tmp_path / "run").evaluate(points)["c"]
    assert found == pytest.approx(np.expm1(0.98 * peclet) / np.expm1(peclet), rel=2e-3)


@pytest.mark.slow
def test_a_model_with_a_flow_needs_numpy_alone_and_nothing_of_the_meshs_size(tmp_path):
    sizes = []
    for cells in (6, 24):
        settings = [*STUDY, f"mesh.cells=[{cells}, {cells}]", "outputs.peak.kind=mean"]
        run_job(combined("Darcy", "source"), tmp_path / f"{cells}", settings, report=False)
        sizes.append((path := tmp_path / f"{cells}/models/monte-carlo.wrom").stat().st_size)
    assert sizes[1] < 2 * sizes[0]
    code = (
        f"import sys, wrom; print(wrom.load_model({str(path)!r}).evaluate([1])['cost']);"
        "assert not {'scipy', 'mpi4py', 'petsc4py', 'dolfinx'} & set(sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    true = values(combined("Darcy", "source"), [1], "mesh.cells=[24, 24]")["cost"]
    assert float(printed) == pytest.approx(true, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["tide", "dispersion", "periodic"])
def test_a_run_to_a_tolerance_does_not_depend_on_the_ranks(tmp_path, feature):
    accuracy = {"tolerance": 0.05, "of": ["cost", "out", "peak"]}
    job = write_job(tmp_path, combined(feature, "source"), accuracy=accuracy)
    found = []
    for ranks, group in ((1, 1), (2, 2)):
        flags = ("-o", tmp_path / f"{ranks}", "--ranks-per-solve", group, "--no-report")
        wrom_command("run", job, *flags, ranks=ranks)
        found.append(wrom.load_model(tmp_path / f"{ranks}").evaluate([0.9]))
    true = values(tmp_path / "1/adapted.toml", [0.9])
    for name in ("cost", "out", "peak"):
        assert [each[name] for each in found] == pytest.approx([found[0][name]] * 2, rel=1e-3)
        assert found[0][name] == pytest.approx(true[name], rel=0.025)


def test_a_year_of_hourly_rows_costs_no_more_terms_than_a_day(tmp_path):
    terms, hours = [], np.arange(8761)
    rows = np.column_stack([3600 * hours, 3 + np.sin(hours / 2) + np.cos(hours / 900)])
    np.savetxt(tmp_path / "rain.csv", rows, delimiter=",", header="t,rain", comments="")
    for days in (1, 365):
        job = forward(
            line(6),
            {"diffusion": 1e-6, "velocity": ["k*1e-6*rain"], "source": "1e-6*rain*x"},
            parameters={"k": {"range": [0.5, 1.5]}},
            series={"rain": {"file": str(tmp_path / "rain.csv")}},
            dirichlet=[{"on": "x == 0", "value": "k*rain"}],
            time={"end": 86400 * days, "steps": 24 * days},
        )
        model = wrom.FullOrderModel(job)._assembled.discretization.system
        terms.append((len(model.state_operator), len(model.state_load)))
    assert terms[1] <= terms[0]


@pytest.mark.slow
def test_a_changed_table_is_noticed_and_a_moved_one_is_not(tmp_path):
    shutil.copy(JOBS / "current.csv", tmp_path)
    job = write_job(
        tmp_path, combined("series", "source"), series={"current": {"file": "current.csv"}}
    )
    flags = ("-o", tmp_path / "run", "--no-report", *(f"--set={each}" for each in STUDY))
    wrom_command("run", job, *flags)
    (tmp_path / "current.csv").rename(tmp_path / "moved.csv")
    again = wrom_command("run", job, *flags, "--set=series.current.file=moved.csv")
    assert "(12 stored)" in again.stdout + again.stderr
    (tmp_path / "current.csv").write_text("t,current\n0,1\n9,2\n")
    assert "series" in wrom_command("run", job, *flags, status=2).stderr


@pytest.mark.slow
def test_a_cfd_series_drives_a_run_and_its_adapted_job(tmp_path):
    """A patch turns with a rigid flow that slows down, by the angle k (t - t²/4)."""
    mesh, times = box_mesh([[-1, -1], [1, 1]], [6, 6]), np.linspace(0, 1, 9)
    write_flow_series(tmp_path, mesh, times, lambda x, y, t: (-y * (1 - t / 2), x * (1 - t / 2)))
    exact = "x*cos(k*(t - t^2/4)) + y*sin(k*(t - t^2/4))"
    tables = forward(
        {"file": "flow.pvd"},
        {"diffusion": 0.01, "velocity": ["k*wind_x", "k*wind_y"]},
        parameters={"k": {"range": [0.5, 1.5]}},
        series={"wind": {"file": "flow.pvd"}},
        dirichlet=[{"on": "all", "value": exact}],
        time={"end": 1, "steps": 4, "initial": "x"},
        outputs={"c": {"field": "state", "at": [0.1, 0.5], "time": "final"}},
        accuracy={"tolerance": 2e-3, "of": ["c"]},
    )
    done = wrom_command("run", write_job(tmp_path, tables), "-o", tmp_path / "run", ranks=2)
    assert "its 9 instants are compressed to 1 field" in done.stdout + done.stderr
    true = 0.1 * np.cos(0.9) + 0.5 * np.sin(0.9)
    for command, path in (("eval", "run"), ("solve", "run/adapted.toml")):
        assert wrom_json(command, tmp_path / path, "--at=k=1.2")["c"] == pytest.approx(true, 2e-3)
