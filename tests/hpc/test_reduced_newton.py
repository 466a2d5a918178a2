"""The reduced Newton method at a small α or with insulated walls, and runs in which it fails."""

import numpy as np
import pytest

import wrom
from limited_problems import BANG_BANG, FLOATING
from support import read_csv, write_job
from wrom.online.newton import ReducedNewton
from wrom.online.system import TruncatedSystem
from wrom_hpc import run_job

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
POINTS = np.random.default_rng(0).uniform([10, 0.8], [30, 1.6], (30, 2))
EASY = ["objective.alpha=0.01"]


def run(folder, tables, *overrides, **changes):
    job = write_job(folder, tables, **changes)
    summary = run_job(job, folder / "run", overrides, report=False, quiet=True)
    return summary, wrom.load_model(folder / "run")


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1e-6, 1e-9])
def test_a_nearly_bang_bang_model_answers_everywhere(tmp_path, alpha):
    small = (f"objective.alpha={alpha}", "test.samples=1", "training.samples=4")
    summary, model = run(tmp_path, BANG_BANG, *small)
    assert not summary["failed_reduced_solves"]
    for modes in range(1, model.modes + 1):
        assert np.isfinite(model.evaluate(POINTS, modes)["cost"]).all()
    # A Galerkin projection reproduces its snapshots, however far off Newton's start is.
    point = [float(read_csv(tmp_path / "run/samples.csv")[0][k]) for k in model.parameters]
    trained = model._trained
    trained.system().quadrature.starts[:] = 0
    found = TruncatedSystem(trained.system(), model.modes).solve(np.array([point])).values[0, 0]
    full = wrom.FullOrderModel(tmp_path / "run/job.toml").solve(point).values
    assert found == pytest.approx(full["cost"], rel=1e-6)


@pytest.mark.parametrize(
    "limits",
    [["objective.sparsity=0.01"], ["control.upper=-0.05", "objective.alpha=1e-5"]],
    ids=str,
)
def test_a_model_with_insulated_walls_balances_the_source(tmp_path, limits):
    summary, model = run(tmp_path, FLOATING, *limits)
    assert not summary["failed_solves"]
    assert model.evaluate(POINTS)["mean"] == pytest.approx(-0.2 * POINTS[:, 1], rel=1e-3)


def test_a_model_has_no_answer_where_the_bounds_allow_no_balance(tmp_path):
    summary, model = run(tmp_path, FLOATING, "control.lower=-0.29", "training.samples=10")
    assert all(each["parameters"]["L"] > 1.45 for each in summary["failed_solves"])
    with pytest.warns(UserWarning, match="Newton method fails at pe = 17, L = 1.5"):
        found = model.evaluate([[17, 1.4], [17, 1.5]])["mean"]
    assert found[0] == pytest.approx(-0.28, rel=1e-4) and np.isnan(found[1])


def fail_above(monkeypatch, peclet):
    solve = ReducedNewton.solve

    def failing(self, matrices, thetas, loads, points):
        return solve(
            self, matrices, thetas, np.where(points[:, :1] > peclet, np.nan, loads), points
        )

    monkeypatch.setattr(ReducedNewton, "solve", failing)


def with_tests_at(folder, *peclets):
    (folder / "points.csv").write_text("pe,L\n" + "".join(f"{each},1.1\n" for each in peclets))
    return BANG_BANG | {"test": {"file": "points.csv"}}


def test_a_test_point_that_fails_is_left_out_and_counted(tmp_path, monkeypatch):
    fail_above(monkeypatch, 28)
    summary, model = run(tmp_path, with_tests_at(tmp_path, 12, 20, 29), *EASY)
    [failure] = summary["failed_reduced_solves"]["halton"]
    assert failure["parameters"] == {"pe": 29, "L": 1.1}
    assert summary["results"][0]["max"] < 0.05
    assert any("fails at 1 of 3 test points" in k and "Try" in k for k in summary["warnings"])
    with pytest.raises(wrom.WromError, match=r"no solution that Newton.*try more training"):
        wrom.statistics(model, 100)


@pytest.mark.slow
@pytest.mark.parametrize(("peclet", "failed"), [(28, 1), (18, 6), (0, 12)])
def test_a_tolerance_is_missed_if_many_test_points_fail(tmp_path, monkeypatch, peclet, failed):
    fail_above(monkeypatch, peclet)
    tables = with_tests_at(tmp_path, *range(13, 24), 29)
    accuracy, training = {"check": True, "tolerance": 0.05}, {"rule": "greedy"}
    summary, _ = run(tmp_path, tables, *EASY, accuracy=accuracy, training=training)
    said = f"greedy: the tolerance is not met: the reduced Newton method fails at {failed} of 12"
    assert summary["accuracy"]["shortfalls"] == [f"{said} test points"] * (failed > 1)
    assert len(summary["failed_reduced_solves"]["greedy"]) == failed
