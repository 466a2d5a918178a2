"""Reports, fields and Functions of lines, periodic sides and bodies of revolution."""

import json
import re
import subprocess
from dataclasses import replace

import h5py
import meshio
import numpy as np
import pytest
from matplotlib.image import imread

import wrom
from support import command, read_csv, write_job, wrom_command, wrom_json
from wrom.accuracy.goal import AccuracyGoal
from wrom.mesh.box import box_mesh
from wrom.mesh.dofmap import DofMap
from wrom.online.amplitudes import Schedule
from wrom.problem.time import TimeGrid
from wrom_hpc.cli.answers import answers_text
from wrom_hpc.launch import environment_for_children
from wrom_hpc.pipeline import run_job
from wrom_hpc.reduced_fields import ReducedFields
from wrom_hpc.report import page
from wrom_hpc.report.families import families, sobol_indices, worst_errors
from wrom_hpc.report.lines import CurveView, HistoryView
from wrom_hpc.report.pictures import Frame
from wrom_hpc.report.views import PlaneView
from wrom_hpc.store.adios import adios2

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SMALL = {
    "parameters": {"k": {"range": [0.7, 1.3]}},
    "training": {"samples": 6},
    "reduction": {"modes": 4},
    "test": {"samples": 3},
    "accuracy": {"check": False},
}
RING = SMALL | {
    "mesh": {"box": [[0], [1]], "cells": [24], "periodic": ["x"]},
    "equation": {"diffusion": 0.01, "velocity": ["k"], "reaction": 0.1},
    "objective": {"target": "sin(2*pi*x)", "alpha": 0.01},
}


def ring_state(x, k):
    """The optimal state is the target over 1 + α|L|², for the operator's symbol L."""
    return np.sin(2 * np.pi * x) / (1 + 0.01 * abs(0.04 * np.pi**2 + 0.1 + 2j * np.pi * k) ** 2)


def reported(job, folder):
    """Run a job, and return its figures by name, and the point that they show."""
    drawings, points = {}, []

    class Typical(page.TypicalSolution):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            points.append(self.point)

    def owners(charts, typical, *_):
        drawings.update(charts)
        for field in typical.fields:
            drawings[field] = lambda f=field: typical.view.compared(typical.comparison(f, {}))
        return dict.fromkeys(charts, 0)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page, "TypicalSolution", Typical)
        patch.setattr(page, "_owners", owners)
        run_job(job, folder, quiet=True)
    return drawings, points[0]


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    place = tmp_path_factory.mktemp("ring")
    goal = RING | {"training": None, "reduction": None, "accuracy": {"tolerance": 0.002}}
    return place / "run", *reported(write_job(place, goal), place / "run")


@pytest.mark.slow
def test_a_steady_line_is_drawn_in_curves(ring):
    folder, drawings, [k] = ring
    values, gaps = drawings["state"]().axes
    for line in values.lines:
        x, state = line.get_data()
        assert state == pytest.approx(ring_state(x, k), abs=1e-3)
    assert len(values.lines) == 2 and (x[0], x[-1]) == pytest.approx((0, 1), abs=1e-6)
    assert np.abs(gaps.lines[0].get_ydata()).max() < 1e-3
    moments, states = drawings["moments"]().axes[0], ring_state(0.25, np.linspace(0.7, 1.3, 999))
    assert moments.lines[0].get_ydata().max() == pytest.approx(states.mean(), abs=0.01)
    top = moments.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(states.mean() + states.std(), abs=0.01)
    x, lengths = drawings["mesh"]().axes[0].lines[0].get_data()
    assert lengths[::2] == pytest.approx(np.diff(x)[::2]) and lengths[::2].sum() == pytest.approx(1)
    assert "periodic along x." in (folder / "report.html").read_text()


@pytest.mark.slow
def test_a_rings_fields_have_both_its_ends(ring, tmp_path):
    folder = ring[0]
    wrom_command("solve", folder / "job.toml", "--at", "k=1.2", "--fields", tmp_path / "f.bp")
    wrom_command("eval", folder, "--at", "k=1.2", "--fields", tmp_path / "f.vtu")
    wrom_command("uq", folder, "--samples", 2000, "--fields", tmp_path / "f.xdmf")
    with adios2.FileReader(str(tmp_path / "f.bp")) as file:
        solved = file.read("geometry")[:, 0], file.read("state").ravel()
    mesh = meshio.read(tmp_path / "f.vtu")
    for x, state in (solved, (mesh.points[:, 0], mesh.point_data["state"])):
        assert (x.min(), x.max()) == (0, 1)
        assert state == pytest.approx(ring_state(x, 1.2), abs=1e-3)
    with h5py.File(tmp_path / "f.h5") as file:
        mean = ring_state(file["points"][:, :1], np.linspace(0.7, 1.3, 999)).mean(axis=1)
        assert file["state_mean/0"][:] == pytest.approx(mean, abs=0.01)


def test_functions_on_periodic_meshes(ring, tmp_path):
    strip = {"box": [[0, 0], [1, 0.1]], "cells": [24, 2], "periodic": ["x", "y"]}
    functions = [ReducedFields(ring[0]).function([1.2], "state")]
    for changes in ({}, {"mesh": strip, "equation": {"velocity": ["k", 0]}}):
        model = wrom.FullOrderModel(write_job(tmp_path, RING, **changes))
        functions.append(model.solve([1.2]).function("state"))
    for function in functions:
        x = function.function_space.tabulate_dof_coordinates()[:, 0]
        assert np.ptp(x) == pytest.approx(1) and len(np.unique(x.round(9))) >= 49
        assert function.x.array == pytest.approx(ring_state(x, 1.2), abs=2e-3)


@pytest.mark.slow
def test_a_ring_grows_with_the_ranks(tmp_path):
    flags = ("--mode", "weak-mesh", "--ranks", "1,2", "--cells-per-rank", 60, "-o", tmp_path / "s")
    wrom_command("scale", write_job(tmp_path, RING), *flags)
    [table] = (tmp_path / "s").glob("*.csv")
    rows, damping = read_csv(table), 1 - ring_state(0.25, 1)
    assert [int(row["cells"]) for row in rows] == pytest.approx([60, 120], rel=0.02)
    assert [float(row["cost"]) for row in rows] == pytest.approx([damping / 4] * 2, rel=1e-4)


@pytest.mark.slow
def test_a_periodic_body_of_revolution_on_two_ranks(tmp_path):
    job = write_job(
        tmp_path, RING, control={"upper": 2}, equation={"velocity": ["k", 0]},
        mesh={"box": [[0, 0], [1, 0.02]], "cells": [12, 2], "periodic": ["x"], "axis": "x"},
    )  # fmt: skip
    said = wrom_command("check", job).stdout
    assert "body of revolution about the x axis" in said and re.search("periodic +along x", said)
    run_job(job, tmp_path / "one", quiet=True)
    words = command("run", job, "-o", tmp_path / "two", "--ranks-per-solve", 2, ranks=2)
    subprocess.run(
        ["timeout", "-s", "KILL", "200", *words], check=True, env=environment_for_children()
    )
    for name in ("state", "control", "held", "moments"):
        one, two = (imread(tmp_path / run / f"figures/{name}.png") for run in ("one", "two"))
        assert np.mean(np.abs(one - two) > 0.05) < 0.01
    assert "body of revolution about the x axis" in (tmp_path / "two/report.html").read_text()


@pytest.mark.slow
def test_outputs_over_time_and_a_control_at_an_end(tmp_path):
    """The flux k into an insulated rod of length 2 raises its mean by k/2 in a unit of time."""
    times = np.linspace(0.218, 2, 100)
    outputs = {f"<b>@{t:.12g}": {"field": "state", "time": float(t)} for t in times[::-1]}
    job = write_job(
        tmp_path, SMALL, mesh={"box": [[0], [2]], "cells": [6]}, equation={"diffusion": 1},
        control={"on": "x == 2", "given": "k"}, objective={"target": 0, "alpha": 1},
        time={"end": 2, "steps": 10}, accuracy={"check": True},
        outputs=outputs | {"alone@1": {"field": "state", "time": 1}},
    )  # fmt: skip
    drawings, [k] = reported(job, tmp_path / "run")
    [axes] = drawings["over-time"]().axes
    assert np.array(axes.lines[0].get_data()) == pytest.approx(np.outer([1, 0.5], times), rel=0.02)
    for band, reach in zip(axes.collections, (0.27, 0.15), strict=True):
        t, value = band.get_paths()[0].vertices.T
        assert np.abs(2 * value / t - 1) == pytest.approx(reach, abs=0.02)
    titles = [each.get_title() for each in drawings["histograms"]().axes]
    assert titles == ["cost", "state_l2", "control_l2", "alone@1"]
    t, control = drawings["control"]().axes[0].lines[0].get_data()
    assert t == pytest.approx(np.linspace(0.2, 2, 10)) and control == pytest.approx(k)
    text = (tmp_path / "run/report.html").read_text().partition("<summary>The job")[0]
    assert text.count("&lt;b&gt;") == 4 and "<th>&lt;b&gt; (100 instants)" in text
    assert re.search(r"<td>&lt;b&gt;@\S+ \(worst of 100\)", text)
    sampling = ("uq", tmp_path / "run", "--samples", 50)
    assert set(outputs) < set(wrom_json(*sampling))
    lines = wrom_command(*sampling, "--histograms", tmp_path / "uq.png").stdout.splitlines()
    assert max(map(len, lines)) < 200


def test_a_history_has_unequal_steps_to_scale():
    mesh, time = box_mesh([[1], [3]], [5]), TimeGrid((-1.0, -0.99, -0.9, 0.0, 3.0), 500)
    nodes = DofMap(mesh.cells, 2)
    view, x = HistoryView(mesh.points, nodes, time), mesh.points[nodes.parents].mean(axis=1)[:, 0]
    samples = np.outer(time.instants[view.steps], view.matrix @ x**2)
    [(_, image)] = view.images(samples, view.steps)
    up, across = ((np.arange(n) + 0.5) / n for n in image.shape)
    assert image == pytest.approx(np.outer(4 * up - 1, (1 + 2 * across) ** 2))
    assert len(view.steps) < 500 and view.frame.spans == (("x", 1, 3), ("t", -1, 3))


def test_a_curve_shows_a_thin_layer_and_skips_a_gap():
    points = np.array([[0], [1], [2], [3 - 1e-6], [3]])
    nodes = DofMap(np.array([[4, 3], [0, 1], [2, 3]]), 1)
    view = CurveView(points, nodes, TimeGrid())
    samples = (view.matrix @ np.array([0, 0, 0, 0, 1.0]))[None]
    x, values = view.spread({"state": (samples, 0 * samples)}).axes[0].lines[0].get_data()
    [gap] = np.flatnonzero(np.isnan(x))
    assert x[[gap - 1, gap + 1]] == pytest.approx([1, 2], abs=1e-5)
    assert np.nanmax(values) == pytest.approx(1, abs=1e-3) and not np.any(values[x < 3 - 1e-6])
    trace = view.trace(points, nodes, np.array([[4], [0]]))
    controls = (trace.matrix @ np.arange(1.0, 6))[None]
    assert [bar.get_width() for bar in trace.chart(controls, controls).axes[0].patches] == [1, 5]


@pytest.mark.parametrize(
    ("box", "axis", "aspect", "along", "notes"),
    [
        ([[0, 0], [2, 1]], None, 0.5, None, []),
        ([[0, 0], [2, 0.02]], "x", 0.25, 0, ["y is stretched 25 times", "red line is the axis"]),
        ([[0, 0], [0.02, 3]], "y", 1.5, 1, ["x is stretched 100 times", "red line is the axis"]),
        ([[1, 0], [2, 1]], "y", 1, None, ["x = 0, lies outside"]),
    ],
)
def test_a_picture_says_what_is_stretched_and_where_the_axis_is(box, axis, aspect, along, notes):
    frame = Frame.of(np.array(box, float), [0, 1], axis)
    assert (frame.aspect, frame.axis, len(frame.notes)) == (aspect, along, len(notes))
    mesh = box_mesh(box, [2, 2])
    view = PlaneView(mesh.points, DofMap(mesh.cells, 1), TimeGrid(), axis)
    figure = view.marked("", (view.matrix @ np.ones(9))[None])
    assert all(any(note in text.get_text() for text in figure.texts) for note in notes)


def test_families_are_summed_up():
    keys = ["c@10", "cost", "c@-2.5", "c@1e-05", "c", "c@nan", "d@1", "e@x", "e@y"]
    assert [(name, [*each.values()]) for name, each in families(keys).items()] == [
        ("c", [-2.5, 1e-5, 10])
    ]
    errors = {"c@1": {"total": 0.1}, "cost": {"total": 0.5}, "c@2": {"total": 0.3}}
    assert worst_errors(errors) == {"c@2 (worst of 2)": {"total": 0.3}, "cost": {"total": 0.5}}
    pooled = sobol_indices(
        {
            "c@1": {"std": 1, "sobol": {"first": {"k": 1.0}}},
            "c@2": {"std": 3, "sobol": {"first": {"k": 0.0}}},
        }
    )
    assert pooled == {"c (2 instants)": {"first": {"k": 0.1}}}
    goal = AccuracyGoal(0.01, ("cost", "c@1", "c@2"), 1e6)
    assert str(goal) == "1% on cost, c (2 instants)"
    in_units = replace(goal, absolute={"c@1": 0.5, "c@2": 0.5})
    assert str(in_units) == "1% on cost and 0.5 on c (2 instants)"


def test_amplitudes_up_to_the_time_zero_are_not_steady():
    text = answers_text({"cost": 1.0}, Schedule(np.array([-2.0, -1, 0]), np.array([[3.0, 4]])))
    assert text.split()[-6:] == ["-2", "-1", "3", "-1", "0", "4"]


def test_the_answer_leads_and_has_the_exact_values(tmp_path):
    """The state is 300 + a x, and a is uniform on [0, 1]."""
    job = {
        "parameters": {"a": {"range": [0, 1]}},
        "mesh": {"box": [[0], [1]], "cells": [4]},
        "equation": {"diffusion": 1},
        "dirichlet": [{"on": "all", "value": "300 + a*x"}],
        "control": {"given": 0},
        "limit": [{"upper": 300.75}],
        "outputs": {"end": {"field": "state", "at": [1]}},
        "accuracy": {"tolerance": 0.01, "of": ["end"]},
    }
    printed = wrom_command("run", write_job(tmp_path, job), cwd=tmp_path).stdout
    answer = json.loads((tmp_path / "job-run/summary.json").read_text())["answer"]
    end, typical = answer["quantities"]["end"], answer["point"]["a"]
    assert abs(typical - 0.5) < 0.1 and end["typical"] == pytest.approx(300 + typical, abs=1e-6)
    found = [end["mean"], end["std"], *end["quantiles"].values()]
    assert found == pytest.approx([300.5, 12**-0.5, 300.05, 300.95], abs=0.03)
    name, *figures = printed.splitlines()[1].split()[:6]
    assert name == "end" and [*map(float, figures[1:])] == pytest.approx(found, abs=1e-3)
    assert "control_l2" not in printed.partition("Estimated errors")[0] and "adjoint" not in printed

    html = (tmp_path / "job-run/report.html").read_text()
    marks = (answer["trust"], "chance of a breach", "at a typical point", "<td>end<", 'id="model"')
    assert (places := [html.index(each) for each in marks]) == sorted(places)
    assert (
        printed.index("is broken on") < printed.index(answer["trust"]) < printed.index("speed-up")
    )
