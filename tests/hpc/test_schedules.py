"""The amplitudes that are applied: written, printed, replayed, and given by a model."""

import numpy as np
import pytest

import wrom
from linear_problems import problem
from support import ROOT, read_csv, write_job, wrom_command, wrom_json
from wrom_hpc import run_job

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STUDY = {"training": {"samples": 8}, "test": {"samples": 2}, "accuracy": {"check": False}}
#: A flow that dominates, bounds that move in time, and an observation at the end.
RIVER = problem(["actuators", "final", "outputs"], 2, True) | STUDY
RIVER["equation"] = RIVER["equation"] | {"diffusion": "0.003*m"}
RIVER["control"] = RIVER["control"] | {"lower": 0, "upper": "0.3 + t"}


def test_the_heaters_schedule_applied_as_a_source_gives_the_optimum():
    job, point = ROOT / "jobs" / "heaters.toml", {"loss": 0.05, "grain": 2}
    model = wrom.FullOrderModel(job, ["accuracy={}"])
    best, shapes = model.solve(point), model._assembled.job.tables.control.actuators
    times, values = best.schedule.times.tolist(), best.schedule.values.tolist()
    assert times == pytest.approx(np.linspace(0, 2, 11))
    held = [
        " + ".join(
            f"{a}*({t0} < t <= {t1})" for a, t0, t1 in zip(row, times, times[1:], strict=False)
        )
        for row in values
    ]
    source = " + ".join(f"({a})*{shape}" for a, shape in zip(held, shapes, strict=True))
    replayed = wrom.FullOrderModel(
        job, ["accuracy={}", "control.given=0", f"equation.source={source}"]
    )
    found, price = replayed.solve(point).values, 1e-3 / 2 * 0.2 * np.square(values).sum()
    assert found["cost"] + price == pytest.approx(best.values["cost"], rel=1e-8)
    assert found["centre"] == pytest.approx(best.values["centre"], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"objective": {"sparsity": 0.02}}, "steady"], ids=str)
def test_a_schedule_replayed_as_a_given_control_gives_the_optimum(tmp_path, changes):
    steady = changes == "steady"
    tables = problem(["actuators", "flux", "outputs"]) if steady else RIVER
    job, table = write_job(tmp_path, tables, **({} if steady else changes)), tmp_path / "plan.csv"
    best = wrom_json("solve", job, "--at", "m=1.1", "--schedule", table, ranks=2)
    rows = read_csv(table)
    assert list(rows[0]) == ["start", "end", "amplitude_1", "amplitude_2"]
    assert (len(rows), float(rows[-1]["end"])) == ((1, 0) if steady else (6, pytest.approx(0.8)))
    given = ["control.given={file='plan.csv'}"]
    for text in (table.read_text(), table.read_text().replace(",", ";").replace(".", ",")):
        table.write_text(text)
        found = wrom.FullOrderModel(job, given).solve([1.1]).values
        for name in ("cost", "state_l2", "control_l2", "moment", "effort"):
            assert found[name] == pytest.approx(best[name], rel=1e-8), name


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("start,end,amplitude_1\n0,0.8,1\n", "no column named amplitude_2"),
        ("start,end,amplitude_1,amplitude_2,amplitude_3\n0,0.8,0,0,0\n", "column amplitude_3"),
        (
            "start,end,amplitude_1,amplitude_2\n0,0.3,0,0\n0.3,0.8,0,0\n",
            "may only divide such steps",
        ),
        ("start,end,amplitude_1,amplitude_2\n0,0.2,0,0\n0.4,0.8,0,0\n", "in order.*row 2"),
        ("start,end,amplitude_1,amplitude_2\n0,2,0,0\n", "up to t = 2"),
        ("start,end,amplitude_1,amplitude_2\n0,0.8,9,0\n", "passes this bound"),
    ],
)
def test_a_schedule_that_does_not_fit_is_refused(tmp_path, text, cause):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.raises(wrom.InputError, match=cause):
        wrom.FullOrderModel(write_job(tmp_path, RIVER), ["control.given={file='plan.csv'}"])


def test_a_model_gives_the_full_order_schedule(tmp_path):
    job, folder, table = write_job(tmp_path, RIVER), tmp_path / "run", tmp_path / "plan.csv"
    run_job(job, folder, report=False, quiet=True)
    model, full = wrom.load_model(folder), wrom.FullOrderModel(job).solve([1.1]).schedule
    assert model.schedule(1.1).times == pytest.approx(full.times)
    assert model.schedule(1.1).values == pytest.approx(full.values, abs=5e-3)
    upper = 0.3 + (full.times[:-1] + full.times[1:]) / 2
    assert full.values.min() >= 0
    assert (full.values - upper).max() == pytest.approx(0, abs=1e-12)
    assert model.schedule([0.9, 1.1], 3).values.shape == (2, 2, 6)
    printed = wrom_command("eval", folder, "--at", "m=1.1", "--schedule", table).stdout
    written = np.loadtxt(table, delimiter=",", skiprows=1)
    assert pytest.approx(model.schedule(1.1).values) == written[:, 2:].T
    assert np.loadtxt(printed.partition("amplitude_2\n")[2].splitlines()) == pytest.approx(written)
    (tmp_path / "points.csv").write_text("m\n0.9\n1.1\n")
    wrom_command("eval", folder, "--points", tmp_path / "points.csv", "--schedule", table)
    many = np.loadtxt(table, delimiter=",", skiprows=1)
    assert many[many[:, 0] == 2, 1:] == pytest.approx(written, abs=1e-7)
    refused = wrom_command(
        "eval", folder, "--at", "m=1", "--schedule", tmp_path / "points.csv", status=2
    )
    assert "is no schedule" in refused.stderr and (tmp_path / "points.csv").read_text()[0] == "m"


def test_a_shared_controls_model_gives_its_one_schedule(tmp_path):
    job = write_job(tmp_path, RIVER, control={"shared": True})
    summary = run_job(job, tmp_path / "run", report=False, quiet=True)
    found = wrom.load_model(tmp_path / "run").schedule([0.9, 1.2]).values
    assert found == pytest.approx(np.array([summary["shared_control"]["amplitudes"]] * 2))


def test_a_model_of_the_last_release_gives_its_schedule():
    folder = ROOT / "tests" / "release_2" / "folders" / "actuators"
    full = wrom.FullOrderModel(folder / "job.toml").solve([1.1]).schedule
    assert wrom.load_model(folder).schedule(1.1).values == pytest.approx(full.values, rel=1e-3)


def test_a_schedule_needs_actuators(tmp_path):
    job = write_job(tmp_path, problem([]))
    done = wrom_command("solve", job, "--at", "m=1", "--schedule", tmp_path / "s.csv", status=2)
    assert "needs control.actuators" in done.stderr
    assert wrom.FullOrderModel(job).solve([1]).schedule is None
