"""Reduced models, schedules and shared controls on unequal steps."""

import numpy as np
import pytest

import wrom
from linear_problems import problem
from support import read_csv, write_job, wrom_command, wrom_json
from wrom.base.stack import MPI
from wrom.job.file import load_job
from wrom.solving.assembled import AssembledJob
from wrom_hpc import load_fields, run_job

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
INSTANTS = [0.01, 0.03, 0.1, 0.17, 0.5, 0.52, 0.8]
STUDY = {
    "training": {"samples": 10},
    "reduction": {"modes": 9, "spaces": ["aggregated", "compact"]},
    "test": {"samples": 3},
    "accuracy": {"check": False},
}
CASES = {
    "free": (["outputs", "moved", "robin"], ["equation.capacity=m + x"]),
    "actuators": (["actuators", "final", "outputs"], []),
    "dirichlet": (["dirichlet"], []),
    "given": (["given"], []),
    "bounds": (["outputs"], ["control.upper=0.5", "equation.reaction=state^2"]),
    "bounded actuators": (["actuators"], ["control.upper=0.1", "objective.sparsity=0.001"]),
    "paper": ([], ["discretization.scheme=paper"]),
}


def tables_of(names):
    return (
        problem(names, 2, unsteady=True)
        | STUDY
        | {"time": {"instants": INSTANTS, "initial": "m*x^2"}}
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_reduced_model_matches_the_full_order(tmp_path, case):
    names, overrides = CASES[case]
    allowed = 3e-3 if "bound" in case else 1e-6
    run_job(tables_of(names), tmp_path, overrides, report=case == "actuators", quiet=True)
    full, model = (
        wrom.FullOrderModel(tables_of(names), overrides).solve([1.07]),
        wrom.load_model(tmp_path),
    )
    for spaces in STUDY["reduction"]["spaces"]:
        found = model.evaluate([1.07], spaces=spaces)
        for name in ("cost", "state_l2", "control_l2", *model.outputs):
            assert found[name] == pytest.approx(full.values[name], rel=allowed)
        fields = load_fields(tmp_path, [1.07], spaces=spaces)
        assert fields.times.tolist() == INSTANTS
        for name, expected in full.fields.items():
            assert getattr(fields, name)[:, full.vertices] == pytest.approx(
                expected, abs=10 * allowed
            )
    if full.schedule:
        assert model.schedule([1.07]).times.tolist() == [0, *INSTANTS]
        assert model.schedule([1.07]).values == pytest.approx(full.schedule.values, abs=allowed)


def test_the_pod_weighs_each_step_by_its_length():
    job = load_job(tables_of([]), ["control.region=all"])
    product = AssembledJob(job, MPI.COMM_SELF).discretization.functionals.products["control"]
    steps = np.tile(np.eye(len(INSTANTS))[:, None], (1, product.index_map.size, 1))
    assert product(steps, steps) == pytest.approx(np.diag(np.diff(INSTANTS, prepend=0)))


def test_a_schedule_replays_its_optimum_also_on_finer_steps(tmp_path):
    job, plan = write_job(tmp_path, tables_of(["actuators"])), tmp_path / "plan.csv"
    best = wrom_json("solve", job, "--at", "m=1.1", "--schedule", plan)
    assert [float(row["end"]) for row in read_csv(plan)] == INSTANTS
    given = ["control.given={file='plan.csv'}"]
    assert wrom.FullOrderModel(job, given).solve([1.1]).values["cost"] == pytest.approx(
        best["cost"], rel=1e-9
    )
    finer = wrom.FullOrderModel(job, [*given, "time.substeps=3"]).solve([1.1]).values
    assert finer["control_l2"] == pytest.approx(best["control_l2"], rel=1e-9)
    with pytest.raises(wrom.InputError, match="may only divide such steps further"):
        wrom.FullOrderModel(job, [*given, "time.end=0.8", "time.steps=7"])


@pytest.mark.slow
@pytest.mark.parametrize("names", [[], ["actuators"], ["remainder"]], ids=str)
def test_a_control_shared_by_one_point_is_its_own_optimum(tmp_path, names):
    tables = tables_of(set(names) - {"remainder"}) | {"parameters": {"m": {"range": [1.1, 1.1001]}}}
    if "remainder" in names:
        tables["equation"]["reaction"] = "3*exp(sin(3000*m*x))"
        tables["interpolation"] = {"max_terms": 1}
    tables["stabilization"] = {"delta": 0}  # the optimum's adjoint is then the exact transpose
    best = wrom.FullOrderModel(tables).solve([1.10005]).values["cost"]
    summary = run_job(tables, tmp_path, ["control.shared=true"], report=False, quiet=True)
    assert summary["shared_control"]["objective"] == pytest.approx(best, rel=2e-4)
    under = wrom.FullOrderModel(tmp_path / "given.toml").solve([1.10005]).values["cost"]
    assert under == pytest.approx(best, rel=2e-4)


@pytest.mark.slow
def test_a_run_to_a_tolerance_keeps_the_instants_and_resumes(tmp_path):
    tables = tables_of([]) | {"accuracy": {"tolerance": 0.002}, "reduction": {}}
    job, run = write_job(tmp_path, tables | {"time": {"instants": [0.1, 0.8]}}), tmp_path / "run"
    first = wrom_json("run", job, "-o", run, "--no-report", ranks=2)
    times = load_fields(run, [1.1]).times
    assert len(times) == first["sizes"]["steps"] > 2 and {0.1, 0.8} <= set(times.tolist())
    assert wrom_json("run", run, "--no-report")["solves"]["computed"] == 0
    fine = ["accuracy={}", "time={end=0.8, steps=80}", "mesh.cells=[16, 16]"]
    truth = wrom.FullOrderModel(job, fine).solve([1.1]).values["cost"]
    assert wrom.load_model(run).evaluate([1.1])["cost"] == pytest.approx(truth, rel=0.002)
    wrom_command("check", run / "adapted.toml")
