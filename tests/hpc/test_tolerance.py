"""Runs that are made to a tolerance, and what every run says of its distance from the PDE."""

import contextlib
import json
import shutil

import numpy as np
import pytest

import wrom
from support import (
    ACCURATE,
    CHANNEL,
    FIXTURES,
    UNSTEADY,
    effectivity,
    errors_of,
    read_csv,
    write_job,
    wrom_command,
    wrom_json,
)
from wrom import InputError
from wrom_hpc import Stopped, load_fields, run_job
from wrom_hpc.console import percent_text
from wrom_hpc.run.folder import RunFolder

AT = ("--at", "peclet=120", "--at", "length=1.3")
FREE = {"training": None, "reduction": None, "test": None}
TO_TOLERANCE = CHANNEL | FREE | {
    "mesh": {"box": [[0, 0], [2, 1]], "cells": [4, 2]},
    "accuracy": {"tolerance": 0.02, "of": ["cost", "outlet"]},
}  # fmt: skip


def run(job, folder, *overrides, **options):
    return run_job(job, folder, overrides, **{"report": False, "quiet": True} | options)


@pytest.fixture(scope="module")
def adapted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("adapted")
    job = write_job(folder, TO_TOLERANCE)
    return job, folder / "run", run(job, folder / "run", report=True)


def assert_same_model(folder, other):
    assert (folder / "mesh.msh").read_bytes() == (other / "mesh.msh").read_bytes()
    assert read_csv(folder / "samples.csv") == read_csv(other / "samples.csv")
    found, expected = (wrom.load_model(each).evaluate([90, 1.1]) for each in (folder, other))
    assert found["cost"] == pytest.approx(expected["cost"], rel=1e-5)


@pytest.mark.slow
def test_the_model_is_as_near_to_the_pde_as_it_says(adapted):
    """The truth is on a uniform mesh, which no estimate chose. Halving it moves that by 0.03%.

    The estimates are the largest over the run's probes, so may be well above one point's error.
    """
    job, folder, summary = adapted
    assert summary["scheme"] == "accurate" and not summary["accuracy"]["shortfalls"]
    assert max(summary["discretization_error"][name] for name in ("cost", "outlet")) < 0.02
    model = wrom.load_model(folder)
    uniform = ["accuracy={}", "discretization.scheme=accurate", "mesh.cells=[128, 64]"]
    finer = wrom.FullOrderModel(job, uniform)
    for point in ([70, 0.9], [170, 1.35]):
        found, true = model.evaluate(point), finer.solve(point).values
        assert found["cost_error"] < 0.02
        assert 1 <= effectivity(found, "cost", true["cost"]) < 5
        assert abs(found["outlet"] / true["outlet"] - 1) <= found["outlet_error"] < 0.02
        solved = wrom.FullOrderModel(folder / "adapted.toml").solve(point).values["outlet"]
        assert abs(solved / true["outlet"] - 1) <= summary["discretization_error"]["outlet"]
    page = (folder / "report.html").read_text()
    assert "from the PDE</b>" in page and (folder / "figures/mesh.png").exists()
    assert "bias of about: cost" in wrom_command("uq", folder, "--samples", 100).stdout


def test_a_job_can_name_the_adapted_mesh(adapted, tmp_path):
    folder = shutil.copytree(adapted[1], tmp_path / "moved")
    solution = wrom.FullOrderModel(folder / "adapted.toml").solve([120, 1.1])
    fields = load_fields(folder, [120, 1.1])
    assert len(solution.points) == adapted[2]["sizes"]["vertices"] > 15
    assert fields.points[solution.vertices] == pytest.approx(solution.points)
    assert fields.state[:, solution.vertices] == pytest.approx(solution.fields["state"], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("layout", [(3, 1), (2, 2)])
def test_no_rank_layout_changes_the_mesh_or_the_samples(adapted, tmp_path, layout):
    flags = ("-o", tmp_path / "run", "--no-report", "--ranks-per-solve", layout[1])
    done = wrom_command("run", adapted[0], *flags, ranks=layout[0])
    assert "the tolerance is met" in done.stdout
    assert done.stdout.startswith("The answer") and "is met: 2% on" in done.stdout
    assert_same_model(tmp_path / "run", adapted[1])


@pytest.mark.slow
def test_it_resumes_level_by_level_and_round_by_round(adapted, tmp_path):
    job, expected, summary = adapted
    folder, levels = tmp_path / "run", len(summary["accuracy"]["levels"])
    for done in range(1, levels + 1):
        with pytest.raises(Stopped):
            run(job, folder, max_time=0)
        assert len(json.loads((folder / "adaptation/levels.json").read_text())["levels"]) == done
    for _ in range(summary["sizes"]["solves"] - 2):
        with contextlib.suppress(Stopped):
            run(job, folder, max_time=0)
    assert run(job, folder)["solves"]["reused"] >= summary["sizes"]["solves"] - 3
    assert_same_model(folder, expected)
    again = run(folder, None)
    assert (
        again["solves"]["computed"] == again["seconds"]["accuracy"] == again["seconds"]["pod"] == 0
    )


@pytest.mark.filterwarnings("ignore:.*is not met")
def test_the_last_rounds_model_is_the_one_that_would_be_built_anew(tmp_path, monkeypatch):
    job = write_job(tmp_path, TO_TOLERANCE, accuracy={"tolerance": 0.1}, training={"samples": 2})
    folder, point = tmp_path / "run", [90, 1.1]
    with monkeypatch.context() as patch:
        patch.delattr("wrom_hpc.run.training.reduction_of")
        run(job, folder)
    kept, fields = wrom.load_model(folder).evaluate(point), load_fields(folder, point)
    RunFolder(folder).result("greedy").unlink()
    assert run(job, folder)["seconds"]["projection"] > 0
    assert wrom.load_model(folder).evaluate(point) == pytest.approx(kept, rel=1e-8)
    assert load_fields(folder, point).state == pytest.approx(fields.state, abs=1e-9)


@pytest.mark.slow
def test_a_damaged_mesh_is_adapted_again_and_another_tolerance_refused(adapted, tmp_path):
    folder = shutil.copytree(adapted[1], tmp_path / "run")
    [path] = folder.glob("adaptation/mesh-*.msh")
    path.write_text(path.read_text()[:-200])
    assert run(adapted[0], folder)["solves"]["computed"] == 0
    with pytest.raises(InputError, match=r"accuracy.tolerance was 0.02 and is now 0.01"):
        run(adapted[0], folder, "accuracy.tolerance=0.01")
    assert "middle" in run(adapted[0], folder, "outputs.middle.field=state")["discretization_error"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--set", "accuracy.max_unknowns=400"), "accuracy.max_unknowns limits the mesh"),
        (("--memory", "3M"), "the memory limits the mesh"),
        (("--set", "training.samples=1"), "training.samples limits the modes"),
        (("--set", "reduction.modes=1"), "reduction.modes limits the modes"),
    ],
)
def test_a_tolerance_that_is_not_met_leaves_a_model_and_status_1(adapted, tmp_path, flags, cause):
    done = wrom_command("run", adapted[0], "-o", tmp_path / "run", "--no-report", *flags, status=1)
    assert "the tolerance of 0.02 is not met" in done.stdout and cause in done.stdout
    with pytest.warns(UserWarning, match=cause):
        assert wrom.load_model(tmp_path / "run").evaluate([100, 1])["cost"] > 0
    if "reduction.modes" not in cause:
        return
    assert "tolerance is met" not in done.stdout
    assert cause in wrom_command("status", tmp_path / "run").stdout
    assert cause in wrom_command("eval", tmp_path / "run", *AT).stderr
    asked = wrom_command("uq", tmp_path / "run", "--samples", 100)
    errors = json.loads((tmp_path / "run/summary.json").read_text())["accuracy"]["errors"]
    outlet = errors["greedy"]["outlet"]
    assert cause in asked.stderr and outlet["modes"] > outlet["mesh"]
    outlets = wrom_json("uq", tmp_path / "run", "--samples", 100)["outlet"]
    bias = outlets["bias"]["mean"] / outlets["mean"]
    assert outlet["mesh"] < bias < outlet["total"]
    assert f"outlet {percent_text(bias)}" in asked.stdout.splitlines()[-1]


@pytest.mark.slow
def test_solve_adapts_for_its_point_or_says_why_not(adapted, tmp_path):
    found = wrom_json("solve", adapted[0], *AT, "--fields", tmp_path / "f.bp", ranks=2)
    assert max(found["cost_error"], found["outlet_error"]) < 0.02 and "state_l2_error" not in found
    done = wrom_command("solve", adapted[0], *AT, "--set", "accuracy.max_unknowns=400", status=1)
    assert "accuracy.max_unknowns limits" in done.stderr and "cost_error" in done.stdout


@pytest.mark.slow
def test_tags_fields_and_random_fields_stay_the_same_problem(tmp_path):
    """Degree 1 needs refinement, which a far closer solve of degree 2 then judges."""
    job = write_job(
        tmp_path, TO_TOLERANCE, mesh={"file": str(FIXTURES / "plate-4.1-binary.msh")},
        random_fields={"k": {"mean": 1, "variance": 0.02, "correlation_length": 1, "terms": 2}},
        equation={"diffusion": "20*k/peclet", "velocity": "flow", "source": "k"},
        dirichlet=[{"on": "inlet", "value": "flow_x"}], objective={"region": "right"},
        time={"end": 1, "steps": 2}, discretization={"degree": 1}, accuracy={"of": "cost"},
        training={"rule": "gauss-smolyak"},
    )  # fmt: skip
    summary, point = run(job, tmp_path / "run"), [120, 1.1, 1.2, -1.0]
    assert summary["sizes"]["vertices"] > summary["accuracy"]["levels"][0]["vertices"]
    fixed = ["discretization.degree=2", "time.steps=60"]
    true = wrom.FullOrderModel(job, [*fixed, "accuracy.tolerance=1e-3"]).solve(point).values["cost"]
    assert wrom.load_model(tmp_path / "run").evaluate(point)["cost"] == pytest.approx(
        true, rel=0.02
    )
    on_adapted = wrom.FullOrderModel(tmp_path / "run/adapted.toml", fixed).solve(point)
    assert on_adapted.values["cost"] == pytest.approx(true, rel=3e-3)


def test_greedy_needs_no_tolerance_and_beats_the_rule_that_it_starts_from(tmp_path):
    job = write_job(
        tmp_path, CHANNEL, training={"rule": ["greedy", "tempered"], "samples": 24},
        reduction={"modes": 24}, test={"samples": 30},
    )  # fmt: skip
    summary = run(job, tmp_path / "run")
    assert summary["scheme"] == "paper" and summary["snapshots"] == {"greedy": 24, "tempered": 24}
    rms = errors_of(tmp_path / "run", "rms")
    greedy, tempered = (
        rms[
            rule,
            "offline-online",
            "aggregated",
            "job",
            str(max(summary["modes"][rule].values())),
            "state",
        ]
        for rule in ("greedy", "tempered")
    )
    assert greedy < tempered


@pytest.fixture(scope="module")
def by_the_papers_scheme(tmp_path_factory):
    """Give a job, its run's folder and summary, and the PDE's cost at its only test point.

    The run measures its error there. Halving the truth's cells and steps moves it by 0.02%.
    """
    folder = tmp_path_factory.mktemp("paper")
    (folder / "points.csv").write_text("peclet,length\n135,1.1\n")
    job = write_job(folder, UNSTEADY | {"test": {"file": "points.csv"}})
    fine = ["discretization.scheme=accurate", "mesh.cells=[48, 24]", "time.steps=20"]
    true = wrom.FullOrderModel(job, fine).solve([135, 1.1]).values["cost"]
    return job, folder / "run", run(job, folder / "run"), true


@pytest.mark.xfail(
    reason="effectivity 0.97: a run gives the distance from a solve of degree 1, with no margin",
    raises=AssertionError,
    strict=True,
)
def test_a_run_by_the_papers_scheme_covers_its_true_error(by_the_papers_scheme):
    job, _, summary, true = by_the_papers_scheme
    cost = wrom.FullOrderModel(job).solve([135, 1.1]).values["cost"]
    assert summary["discretization_error"]["cost"] >= abs(cost / true - 1)


@pytest.mark.slow
def test_the_papers_scheme_owns_up_to_its_error(by_the_papers_scheme):
    job, folder, summary, true = by_the_papers_scheme
    values = wrom.FullOrderModel(job).solve([135, 1.1], estimate=True).values
    assert 1 <= effectivity(values, "cost", true) < 1.5
    error = abs(values["cost"] / true - 1)
    assert summary["discretization_error"]["cost"] == pytest.approx(error, rel=0.05)
    assert any("`[accuracy]` with `tolerance" in remark for remark in summary["warnings"])
    for words in (("eval", folder), ("solve", job)):
        done = wrom_command(*words, *AT)
        assert done.stderr.count("[accuracy]") == 1 and "cost_error" not in done.stdout
    assert "the paper's scheme" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("tables", [CHANNEL, CHANNEL | ACCURATE], ids=["paper", "accurate"])
def test_the_check_can_be_skipped(tmp_path, tables):
    summary = run(
        write_job(tmp_path, tables, accuracy={"check": False}), tmp_path / "run", report=True
    )
    assert summary["discretization_error"] == {} and summary["seconds"]["accuracy"] == 0
    assert np.isnan(wrom.load_model(tmp_path / "run").evaluate([100, 1]).get("cost_error", np.nan))
    assert "was not measured" in wrom_command("eval", tmp_path / "run", *AT).stderr
    assert "was not measured" in wrom_command("uq", tmp_path / "run", "--samples", 50).stdout


def test_a_box_that_needs_no_refinement_resumes(tmp_path):
    job = write_job(tmp_path, CHANNEL | FREE, accuracy={"tolerance": 0.5})
    assert len(run(job, tmp_path / "run")["accuracy"]["levels"]) == 1
    assert run(job, tmp_path / "run")["solves"]["computed"] == 0


def test_a_grid_whose_small_sizes_have_no_weight(tmp_path):
    law = {"distribution": "beta", "shape": [5, 3], "range": [0.8, 1.2]}
    job = write_job(
        tmp_path, TO_TOLERANCE, parameters={"length": law, "heat": law},
        equation={"source": "heat"},
        training={"rule": "clenshaw-curtis"}, accuracy={"tolerance": 0.2},
    )  # fmt: skip
    assert not run(job, tmp_path / "run")["accuracy"]["shortfalls"]


@pytest.mark.slow
def test_groups_without_a_probe_hear_that_the_estimate_failed(tmp_path):
    """The source is not finite in the middle of one of the doubled steps."""
    job = write_job(
        tmp_path, UNSTEADY | ACCURATE, mesh={"box": [[0, 0], [2, 1]], "cells": [4, 2]},
        equation={"source": "1/(t - 0.125)"}, time={"end": 1, "steps": 2},
        training={"samples": 2}, test={"samples": 1},
    )  # fmt: skip
    done = wrom_command("run", job, "-o", tmp_path / "run", "--no-report", ranks=5)
    assert "the error against the PDE is unknown" in done.stderr


def test_delta_is_lowered_while_adapting_too(tmp_path, monkeypatch):
    from wrom.kkt.stability import StabilityTest, UnstableError

    def unstable_at_first(*_):
        monkeypatch.undo()
        raise UnstableError("it is unstable")

    job = write_job(tmp_path, TO_TOLERANCE, accuracy={"tolerance": 0.5})
    monkeypatch.setattr(StabilityTest, "check", unstable_at_first)
    assert run(job, tmp_path / "run")["stabilization_delta"] == 0.5
    monkeypatch.setattr(StabilityTest, "check", unstable_at_first)
    with pytest.warns(UserWarning, match="delta = 0.5 instead"):
        assert wrom.FullOrderModel(job).solve([100, 1]).values["stabilization_delta"] == 0.5
