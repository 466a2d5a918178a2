"""A run's tables, and what a later run reuses."""

import html.parser
import json
import shutil

import numpy as np
import pytest

import wrom
from support import (
    CHANNEL,
    FIXTURES,
    ROOT,
    UNSTEADY,
    advice,
    assert_same_errors,
    errors_of,
    read_csv,
    write_job,
)
from wrom import InputError
from wrom.job.file import load_job
from wrom.reading.build import build_problem
from wrom.sampling.rules import RULES
from wrom.schemes.choice import scheme_of
from wrom_hpc import load_fields, run_job
from wrom_hpc.run.plan import make_plan


def run(job, folder, *overrides, **options):
    return run_job(job, folder, overrides, quiet=True, **{"report": False} | options)


def test_every_rule_in_one_job(tmp_path):
    job = write_job(
        tmp_path, CHANNEL, training={"rule": list(RULES), "samples": 25}, reduction={"modes": 3}
    )
    summary = run(job, tmp_path / "run")
    samples = read_csv(tmp_path / "run/samples.csv")
    assert list(samples[0]) == ["rule", "peclet", "length", "weight"]
    weighted = [row for row in samples if float(row["weight"])]
    distinct = {
        tuple(round(float(row[name]), 9) for name in ("peclet", "length")) for row in weighted
    }
    assert len(distinct) < len(weighted) < len(samples)
    assert summary["solves"] == {"computed": len(distinct) + 2 * 5, "reused": 0}
    assert set(errors_of(tmp_path / "run")) == {
        (rule, *variant, test_set, str(n), field)
        for rule in RULES
        for variant in (("offline-online", "aggregated"), ("projection", "pod"))
        for test_set in ["job"] + ["uniform"] * (rule == "uniform")
        for n in (1, 2, 3)
        for field in ("state", "control", "adjoint")
    }
    assert len(read_csv(tmp_path / "run/speedups.csv")) == 3 * len(RULES)
    with pytest.raises(InputError, match="name one of"):
        wrom.load_model(tmp_path / "run")


def test_choosing_the_modes(tmp_path):
    job, folder = write_job(tmp_path, CHANNEL), tmp_path / "run"
    per_field = {"state": 2, "control": 5, "adjoint": 3}
    summary = run(job, folder, "reduction.modes={state=2, control=5, adjoint=3}")
    assert summary["modes"]["monte-carlo"] == per_field and wrom.load_model(folder).modes == 5
    kept = run(job, folder, "reduction.tolerance=1e-7")["modes"]["monte-carlo"]
    for field, count in kept.items():
        rows = [row for row in read_csv(folder / "spectrum.csv") if row["field"] == field]
        energy = np.array([float(row["singular_value"]) for row in rows]) ** 2
        assert energy[count:].sum() <= 1e-7 * energy.sum() < energy[count - 1 :].sum()


@pytest.mark.parametrize("tables", [CHANNEL, UNSTEADY], ids=["steady", "unsteady"])
def test_snapshots_of_low_rank(tmp_path, tables):
    linear = {"equation": {"diffusion": 0.01, "source": "length*x"}, "geometry": None}
    summary = run(write_job(tmp_path, tables, **linear), tmp_path / "run")
    assert summary["modes"]["monte-carlo"] == {"state": 2, "control": 2, "adjoint": 2}
    assert "hold only 2 modes" in summary["warnings"][-1]
    assert summary["results"][0]["max"] < 1e-10


def test_a_field_that_is_zero_in_every_snapshot(tmp_path):
    """The one observed cell has only fixed vertices, which meet the target: nothing is to do."""
    job = write_job(
        tmp_path, CHANNEL, dirichlet=[{"on": "all", "value": 0}], equation={"source": 1},
        objective={"region": "x < 0.1 and y > 0.9", "target": 0},
        reduction={"spaces": ["aggregated", "compact"]},
    )  # fmt: skip
    summary = run(job, tmp_path / "run", report=True)
    assert summary["modes"]["monte-carlo"] == {"state": 6, "control": 0, "adjoint": 0}
    assert wrom.load_model(tmp_path / "run").evaluate([100, 1])["control_l2"] == 0


@pytest.mark.slow
def test_what_is_reused_and_what_is_refused(tmp_path):
    job, folder = write_job(tmp_path, UNSTEADY), tmp_path / "run"
    run(job, folder)
    for overrides, computed in (
        ([], 0),
        (["reduction.modes=3", "equation.diffusion= 1 / peclet"], 0),
        (["training.samples=17"], 3),
        (["training.rule=halton"], 14),
        (["solver.tolerance=1e-13"], 19),
        (["solver.tolerance=1e-9"], 0),
    ):
        assert run(job, folder, *overrides)["solves"]["computed"] == computed
        assert wrom.load_model(folder).rule == (
            "halton" if "halton" in str(overrides) else "monte-carlo"
        )
    before = {
        path: path.read_bytes()
        for path in folder.rglob("*.*")
        if path.is_file() and "lock" not in path.name
    }
    for override, named in (
        ("objective.alpha=0.02", "objective.alpha was 0.01 and is now 0.02"),
        ("mesh.cells=[12, 8]", "mesh was 91 vertices"),
        ("time.steps=6", "time.steps was 5"),
        ("dirichlet.1.value=2", r"dirichlet\[1\].value"),
        ("stabilization.delta=0.5", "stabilization.delta"),
    ):
        with pytest.raises(InputError, match=named):
            run(job, folder, override)
    assert all(path.read_bytes() == content for path, content in before.items())
    assert run_job(folder, report=False, quiet=True)["solves"]["computed"] == 0


def test_a_folder_of_something_else_is_left_alone(tmp_path):
    job = write_job(tmp_path, CHANNEL)
    with pytest.raises(InputError, match=r"holds something else \(job.toml\)"):
        run(job, tmp_path)
    with pytest.raises(InputError, match="positive"):
        run(job, tmp_path / "new", "objective.alpha=-1")
    assert list(tmp_path.iterdir()) == [job]


def test_little_memory_gives_the_same_result(tmp_path):
    job = write_job(tmp_path, UNSTEADY)
    assert run(job, tmp_path / "all")["pod_block"] == 14
    assert run(job, tmp_path / "blocks", memory=1e6)["pod_block"] == 1
    assert_same_errors(tmp_path / "all", tmp_path / "blocks")


def test_a_failed_solve_is_reported_and_left_out(tmp_path):
    (tmp_path / "t.csv").write_text("length;peclet\n1,25;100\n0,9;50\n")
    hole = {"source": "1/(length - 1.25)*0.001"}
    job = write_job(tmp_path, CHANNEL, equation=hole, test=None)
    summary = run(job, tmp_path / "run", "test.file=t.csv")
    assert [each["parameters"] for each in summary["failed_solves"]] == [
        {"peclet": 100, "length": 1.25}
    ]
    assert summary["solves"]["computed"] == 15 and np.isfinite(summary["results"][0]["max"])


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_the_report_stands_alone_and_keeps_names_as_text(tmp_path):
    name = '=<script>alert("$x^$")</script>'
    job = write_job(
        tmp_path, UNSTEADY, name="a<i>&b", outputs={name: {"field": "state"}},
        training={"rule": ["gauss-smolyak", "uniform"]},
        stabilization={"online": ["offline-only", "offline-online"]},
    )  # fmt: skip
    summary = run(job, tmp_path / "run", report=True)
    page = Page((tmp_path / "run/report.html").read_text())
    assert name in page.text and "a<i>&b" in page.text and not {"script", "i"} & page.tags
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    figures = list((tmp_path / "run/figures").glob("*.png"))
    assert sum(link.startswith("data:") for link in page.links) == len(figures) == 14
    online = [row for row in summary["results"] if row["method"] == "offline-online"]
    best = min(online, key=lambda row: max(row["geometric_mean"].values()))
    assert f"{best['rule']}is best in the typical case" in page.text
    assert f"{max(best['geometric_mean'].values()):.1e}typical error" in page.text


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("d", [2, 3])
def test_pictures_show_the_field_where_it_is(d, degree):
    from wrom.mesh.box import box_mesh
    from wrom.mesh.dofmap import DofMap
    from wrom_hpc.report.pictures import Raster

    mesh = box_mesh([[0] * d, [2, 1, 1][:d]], [4, 3, 2][:d])
    nodes = DofMap(mesh.cells, degree)
    raster, places = Raster(mesh.points, nodes), mesh.points[nodes.parents].mean(axis=1)
    image = raster.image(raster.matrix @ (places @ [1, 10, 100][:d]) ** degree)
    y, x = ((np.arange(n) + 0.5) / n for n in image.shape)
    assert image == pytest.approx((2 * x + 10 * y[:, None] + 50 * (d == 3)) ** degree)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "jobs").rglob("*.toml")), ids=lambda path: path.stem
)
def test_shipped_jobs_are_valid(path):
    overrides = ["law={}"] * (path.parent.name == "river")  # a calibration writes its table
    job = load_job(path, overrides)
    problem = build_problem(job)
    assert make_plan(job, problem).solves()["snapshots"] and not advice(path, *overrides)
    assert scheme_of(job.tables).name == ("paper" if path.parent.name == "paper" else "accurate")


def test_format_1_still_opens(tmp_path):
    """Never regenerate this fixture: it stands for what users have stored."""
    folder = shutil.copytree(FIXTURES / "format-1", tmp_path / "run")
    recorded = json.loads((FIXTURES / "format-1-answers.json").read_text())
    at = recorded["at"]
    for spaces, answers in recorded["answers"].items():
        assert wrom.load_model(folder).evaluate(at, spaces=spaces) == pytest.approx(
            answers, rel=1e-7
        )
    exact = wrom.FullOrderModel(folder / "job.toml").solve(at)
    assert load_fields(folder, at).state[:, exact.vertices] == pytest.approx(
        exact.fields["state"], abs=2e-3
    )
    assert run(folder / "job.toml", folder, "reduction.modes=3")["solves"] == {
        "computed": 0,
        "reused": 8,
    }
    old, new = errors_of(FIXTURES / "format-1"), errors_of(folder)
    assert new == pytest.approx({key: old[key] for key in new}, rel=1e-6)


@pytest.mark.slow
def test_a_report_stays_only_while_it_is_true(tmp_path):
    job, folder = write_job(tmp_path, CHANNEL), tmp_path / "run"
    run_job(job, folder, quiet=True)
    run_job(job, folder, report=False, quiet=True)
    assert (folder / "report.html").exists()
    run_job(job, folder, ["reduction.modes=3"], report=False, quiet=True)
    assert not (folder / "report.html").exists() and not list(folder.glob("figures/*"))
