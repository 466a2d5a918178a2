"""Runs whose scheme has terms for real flows, and folders that a correction has outdated."""

import numpy as np
import pytest

import wrom
from real_flows import REAL_FLOWS, real_flow
from support import faulty, write_job
from wrom.schemes import inlets
from wrom_hpc import load_fields, run_job

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STUDY = {"training": {"samples": 20}, "test": {"samples": 2}, "accuracy": {"check": False}}
POINT = [170, 1.15]


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL_FLOWS)
def test_a_model_gives_the_full_order_answer_and_resumes(tmp_path, name):
    job, folder = write_job(tmp_path, real_flow(name, tmp_path) | STUDY), tmp_path / "run"
    run_job(job, folder, report=False, quiet=True)
    full, found = wrom.FullOrderModel(job), wrom.load_model(folder).evaluate(POINT)
    values = full.solve(POINT).values
    for key in ("cost", "state_l2", "control_l2", "outlet"):
        assert found[key] == pytest.approx(values[key], rel=2e-3), key
    fields, expected = load_fields(folder, POINT), full.fields(POINT)
    for field in ("state", "control"):
        values = getattr(expected, field)
        assert getattr(fields, field) == pytest.approx(values, abs=0.01 * np.abs(values).max())
    assert run_job(folder, report=False, quiet=True)["solves"]["computed"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inlet", "line"])
def test_a_shared_control_of_a_narrow_law_is_the_points_own(tmp_path, name):
    tables = real_flow(name, tmp_path) | STUDY | {"training": {"samples": 4}}
    narrow = {"peclet": {"range": [170, 170.1]}, "length": {"range": [1.15, 1.151]}}
    own = wrom.FullOrderModel(write_job(tmp_path, tables, parameters=narrow)).solve(POINT)
    job = write_job(tmp_path, tables, parameters=narrow, control={"shared": True})
    run_job(job, tmp_path / "run", report=False, quiet=True)
    found = wrom.load_model(tmp_path / "run").evaluate(POINT)["cost"]
    assert found == pytest.approx(own.values["cost"], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [[], ["accuracy.tolerance=0.1"]], ids=["fixed", "tolerance"])
def test_solves_of_a_scheme_that_was_corrected_are_kept_and_made_again(tmp_path, monkeypatch, keys):
    keys = [*keys, "robin.0.coefficient=0.01", "training.samples=8", "test.samples=2"]
    job, folder = faulty("robin-inlet-first-order"), tmp_path / "run"
    with monkeypatch.context() as earlier:
        earlier.setattr(inlets, "fade_in", np.zeros_like)
        run_job(job, folder, keys, report=False, quiet=True)
    wrong = wrom.load_model(folder).evaluate(1)["inlet"]
    summary = run_job(folder, report=False, quiet=True)
    assert any("has since been corrected" in each for each in summary["warnings"])
    assert summary["solves"]["reused"] == 0
    found = wrom.load_model(folder).evaluate(1)["inlet"]
    assert found == pytest.approx(1 / (1 + 2e-4 / 0.01), rel=2e-3) and abs(found - wrong) > 1e-4
    assert wrom.load_model(folder / "earlier" / "outdated-1").evaluate(1)["inlet"] == wrong
    assert run_job(folder, report=False, quiet=True)["solves"]["computed"] == 0


def test_a_run_tells_of_a_state_that_breaks_the_maximum_principle(tmp_path):
    tables = real_flow("inlet", tmp_path) | STUDY | {"robin": None, "neumann": None, "time": None}
    job = write_job(
        tmp_path, tables | {"control": {}}, objective={"alpha": 1e12}, discretization=None,
        dirichlet=[{"on": "all", "value": "x"}], stabilization={"delta": 0}, outputs=None,
    )  # fmt: skip
    summary = run_job(job, tmp_path / "run", report=False, quiet=True)
    assert sum("maximum principle" in each for each in summary["warnings"]) == 1
