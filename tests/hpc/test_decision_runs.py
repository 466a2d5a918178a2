"""Reduced models and shared controls under limits, budgets and readings."""

import numpy as np
import pytest

import peer_problems as peers
import wrom
from decisions import CONTROLS, FEATURES, REFUSED, small
from engineering import JOBS, line, values
from support import gradient_by_differences, read_csv, write_job, wrom_command, wrom_json
from wrom_hpc import run_job

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STUDY = ("training.samples=8", "reduction.modes=8", "test.samples=2", "accuracy={check=false}")
#: Every control and every feature comes several times.
PAIRS = [
    (control, feature)
    for i, control in enumerate(CONTROLS)
    for j, feature in enumerate(FEATURES)
    if (i + j) % 3 == 0 and (control, feature) not in REFUSED
]


@pytest.mark.slow
@pytest.mark.parametrize(("control", "feature"), PAIRS)
def test_a_model_follows_its_solves(tmp_path, control, feature):
    run_job(job := small(control, feature), tmp_path / "run", STUDY, report=False)
    model, true = wrom.load_model(tmp_path / "run"), values(job, [1.07])
    found = model.evaluate([1.07])
    for name in ("cost", "control_l2", *model.outputs):
        assert found[name] == pytest.approx(true[name], rel=5e-3, abs=5e-4), name
    slope = gradient_by_differences(model, np.array([1.07]))["cost"]
    assert model.gradient([1.07])["cost"] == pytest.approx(slope, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("control", "feature", "keys"),
    [
        ("actuators", "two limits", ["accuracy.tolerance=0.05"]),
        ("source", "sparse budget", STUDY),
        ("flux", "limit", [*STUDY, "control.shared=true"]),
    ],
)
def test_ranks_that_share_each_solve_make_the_same_model(tmp_path, control, feature, keys):
    job = write_job(tmp_path, small(control, feature))
    run_job(job, tmp_path / "alone", keys, report=False)
    flags = ("--ranks-per-solve", 2, *(f"--set={each}" for each in keys))
    wrom_command("run", job, "-o", tmp_path / "group", *flags, ranks=2)
    alone, group = (wrom.load_model(tmp_path / k).evaluate([1.07]) for k in ("alone", "group"))
    assert group["cost"] == pytest.approx(alone["cost"], rel=1e-4)


@pytest.mark.slow
def test_a_models_schedule_keeps_the_limit_in_the_full_order_equation(tmp_path):
    named = "control.actuators=[{name = 'outfall', shape = 'exp(-100*(x - 0.3)^2)'}]"
    run, plan = tmp_path / "run", tmp_path / "plan.csv"
    summary = run_job(JOBS / "beach.toml", run, [named], report=False)
    assert not summary["warnings"]
    for k in (0.7, 0.83, 1.11, 1.3):
        wrom_command("eval", run, "--at", f"k={k}", "--schedule", plan)
        assert list(read_csv(plan)[0]) == ["start", "end", "outfall"]
        replay = (f"control.given={{file = '{plan}'}}", "accuracy={}", "time.substeps=4")
        peak = "outputs.peak={kind = 'max', region = '0.6 < x < 0.8', time = 'max'}"
        found = values(run / "adapted.toml", [k], *replay, peak)
        assert found["peak"] == pytest.approx(0.15, rel=2e-3)


def test_a_model_gives_no_answer_where_the_limit_cannot_be_met(tmp_path):
    job = rod(control={"actuators": [1], "nominal": 1, "lower": 0.5}, limit=[{"upper": 0.1}])
    run_job(job, tmp_path / "run", STUDY, report=False)
    model = wrom.load_model(tmp_path / "run")
    assert model.evaluate([1])["cost"] == pytest.approx(0.02, rel=1e-3)
    with pytest.warns(UserWarning):
        assert np.isnan(model.evaluate([1.8])["cost"])


def test_a_hard_limit_is_broken_only_where_no_control_keeps_it(tmp_path):
    """The least control gives a peak of k/16: above 0.1 for k > 1.6, and always above 0.05."""
    limits = [{"upper": 0.1}, {"upper": 0.05, "weight": 1e-3}]
    job = rod(control={"actuators": [1], "nominal": 1, "lower": 0.5}, limit=limits)
    hard, soft = run_job(job, tmp_path / "run", STUDY, report=False)["limits"]
    assert hard["chance_of_breach"] == pytest.approx(0.4, abs=0.03)
    assert soft["chance_of_breach"] == 1


def rod(**changes):
    """Under a uniform source u its peak is k u/8, and k is uniform on [1, 2]."""
    return {
        "parameters": {"k": {"range": [1, 2]}},
        "mesh": line(4),
        "equation": {"diffusion": "1/k"},
        "dirichlet": [{"on": "all", "value": 0}],
        "control": {"actuators": [1], "nominal": 1, "shared": True},
        "objective": {"alpha": 1},
    } | changes


@pytest.mark.slow
@pytest.mark.parametrize(("probability", "zero"), [(0.5, 0), (0.95, 0), (0.95, 300), (1, 0)])
def test_a_shared_control_keeps_its_limit_with_the_stated_probability(tmp_path, probability, zero):
    job = rod(
        limit=[{"upper": zero + 0.1, "probability": probability}],
        dirichlet=[{"on": "all", "value": zero}],
    )
    summary = run_job(job, tmp_path / "run", ["accuracy.tolerance=0.01"], report=False)
    [[amplitude]], [limit] = summary["shared_control"]["amplitudes"], summary["limits"]
    assert amplitude == pytest.approx(0.8 / (1 + probability), rel=2e-3)
    assert limit["chance_of_breach"] == pytest.approx(1 - probability, abs=0.015)
    assert limit["place"] == pytest.approx([0.5]) or probability == 1
    assert summary["shared_control"]["confirmed"] and not summary["warnings"]


def test_a_shared_free_control_has_the_exact_cost_at_its_quantile(tmp_path):
    """It is the optimum for k = 1.9, at which the limit holds at the middle alone."""
    job = rod(control={"nominal": 1, "shared": True}, limit=[{"upper": 0.1, "probability": 0.9}])
    summary = run_job(job, tmp_path / "run", ["accuracy.tolerance=0.005"], report=False)
    exact = 24 * (1 / 8 - 0.1 / 1.9) ** 2
    assert summary["shared_control"]["objective"] == pytest.approx(exact, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [STUDY, ["accuracy.tolerance=0.01"]], ids=["fixed", "tolerance"])
def test_a_limit_may_be_out_of_reach_where_it_need_not_hold(tmp_path, keys):
    control = {"actuators": [1], "nominal": 1, "lower": 0.5, "shared": True}
    job = rod(control=control, limit=[{"upper": 0.1, "probability": 0.5}])
    summary = run_job(job, tmp_path / "run", keys, report=False)
    assert summary["shared_control"]["amplitudes"] == [[pytest.approx(0.8 / 1.5, rel=2e-3)]]
    assert summary["shared_control"]["confirmed"]
    with pytest.raises(wrom.SolveError, match=r"limit\[0\] cannot be met with .* 0.9.* by 0.018"):
        run_job(job, tmp_path / "other", [*keys, "limit.0.probability=0.9"], report=False)


@pytest.mark.slow
def test_the_report_shows_the_chance_of_a_breach_and_where(tmp_path):
    job = write_job(tmp_path, rod(limit=[{"upper": 0.1, "probability": 0.9}]))
    done = wrom_command("run", job, "-o", tmp_path / "run", *(f"--set={k}" for k in STUDY), ranks=2)
    assert "limit[0] is broken on " in done.stdout and "most often at (0.5)" in done.stdout
    assert "limit[0]" in (tmp_path / "run/report.html").read_text()
    assert (tmp_path / "run/figures/breaches.png").exists()
    again = wrom_json("run", tmp_path / "run/job.toml", "-o", tmp_path / "run", "--no-report")
    assert again["solves"]["computed"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("risk", ["'mean'", "{cvar = 0.5}"])
@pytest.mark.parametrize(
    ("control", "feature"),
    [
        ("actuators", "limit"),
        ("actuators", "rate"),
        ("actuators", "sparse budget"),
        ("actuators", "cubic limit"),
        ("bounded", "soft limit"),
        ("bounded", "readings"),
        ("flux", "smoothness"),
        ("source", "tidal limit"),
        ("value", "two limits"),
    ],
)
def test_a_shared_control_of_a_narrow_law_is_the_points_own(tmp_path, control, feature, risk):
    job = small(control, feature) | {"parameters": {"k": {"range": [1, 1.0001]}}}
    own = values(job, [1], "accuracy={}")["cost"]
    keys = [*STUDY, "training.samples=4", "control.shared=true", f"objective.risk={risk}"]
    summary = run_job(job, tmp_path / "run", keys, report=False)
    assert summary["shared_control"]["confirmed"]
    assert wrom.load_model(tmp_path / "run").evaluate([1])["cost"] == pytest.approx(own, rel=5e-3)


@pytest.mark.slow
def test_a_shared_control_of_a_semilinear_equation_is_the_independent_one(tmp_path):
    best, mean_cost = peers.semilinear_optimum()
    keys = ["accuracy.tolerance=0.01", "training.samples=32"]
    found = run_job(peers.SEMILINEAR, tmp_path / "run", keys, report=False)["shared_control"]
    amplitudes = np.ravel(found["amplitudes"])
    assert amplitudes == pytest.approx(best, rel=0.02) and found["confirmed"]
    assert mean_cost(amplitudes) == pytest.approx(mean_cost(best), rel=1e-4)
    assert found["fresh_objective"] == pytest.approx(mean_cost(best), rel=0.01)
