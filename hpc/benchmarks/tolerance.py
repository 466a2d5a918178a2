"""Compare runs to a tolerance with those of a release, and with uniform refinement."""

import shlex
import tomllib
from functools import partial
from statistics import geometric_mean

import numpy as np
from harness import EXAMPLES, JOBS, Bench, Figures, show

from wrom.online.file import read_model

CASES = ("square-steady", "graetz-steady", "square-unsteady", "graetz-unsteady")
_STAGES = {
    "Set-up": ("setup",),
    "Adapting": ("accuracy",),
    "Solves": ("snapshots", "test_solves"),
    "POD, projection, test": ("pod", "projection", "test"),
    "Report": ("report",),
}
_RATIO = "**Ratio**"


def to_one_per_cent(bench: Bench) -> None:
    columns = {}
    for case in CASES:
        own = _column(bench, case, 0.01)
        columns[case] = own | _refined_uniformly(bench, case, own["Whole run, s"])
    _table("1%, on two ranks", columns)


def to_a_tenth_of_a_per_cent(bench: Bench) -> None:
    _table("0.1%, on two ranks", {case: _column(bench, case, 0.001) for case in CASES[:2]})


def _table(title: str, columns: dict[str, Figures]) -> None:
    figures = list(columns.values())
    show(title, ("", *columns), ([key, *(each[key] for each in figures)] for key in figures[0]))
    if _RATIO in figures[0]:
        print(f"The ratios' geometric mean: {geometric_mean(k[_RATIO] for k in figures):.2f}\n")


def _column(bench: Bench, case: str, tolerance: float) -> Figures:
    setting = f"accuracy.tolerance={tolerance}"
    adapted = partial(bench.run, EXAMPLES / f"{case}.toml", setting, ranks=2, check=True)
    measures = {"own": partial(adapted, keep="adapted")}
    if bench.release:
        measures["release"] = partial(adapted, program=shlex.split(bench.release))
    found = bench.medians(**measures)
    run = found["own"]
    column = {
        **{size.capitalize(): run[size] for size in ("nodes", "steps", "solves", "modes")},
        **{f"{name}, s": sum(run[each] for each in stages) for name, stages in _STAGES.items()},
        "Whole run, s": run["wall"],
        "Peak a rank, MB": run["memory"] / 1e6,
    }
    if release := found.get("release"):
        column["The release: nodes"] = release["nodes"]
        column["its peak a rank, MB"] = release["memory"] / 1e6
        column |= {"its whole run, s": release["wall"], _RATIO: release["wall"] / run["wall"]}
    return column


def _refined_uniformly(bench: Bench, case: str, seconds: float) -> Figures:
    """Refine the paper's scheme until a run takes `seconds`; compare it with the adapted one."""
    job = JOBS / f"{case}.toml"
    cells = np.array(tomllib.loads(job.read_text())["mesh"]["cells"])
    for factor in (1, 1.5, 2, 3, 4, 6):
        tens = np.round(factor * cells / 10).astype(int)  # Edges then follow the regions.
        finer = f"mesh.cells={(10 * tens).tolist()}"
        if (run := bench.run(job, finer, ranks=2, keep="uniform"))["wall"] >= seconds:
            break
    truth, model = (read_model(bench.scratch / each) for each in ("adapted", "uniform"))
    points = truth.space.draw(100, 0, 0)
    errors = np.abs(model.evaluate(points)["cost"] / truth.evaluate(points)["cost"] - 1)
    return {
        "The paper's scheme, refined uniformly: nodes": run["nodes"],
        "its run, s": run["wall"],
        "its cost's median error, %": 100 * float(np.median(errors)),
    }
