"""Compare runs to a tolerance with the first release, uniform refinement and MUMPS."""

import shlex
import shutil
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
from harness import EXAMPLES, JOBS, Bench, Figures, cold_solve, show, wrom

from wrom.online.file import read_model

CASES = ("square-steady", "graetz-steady", "square-unsteady", "graetz-unsteady")
_STAGES = {
    "Set-up": ("setup",),
    "Adapting": ("accuracy",),
    "Solves": ("snapshots", "test_solves"),
    "POD, projection, test": ("pod", "projection", "test"),
    "Report": ("report",),
}


def to_one_per_cent(bench: Bench) -> None:
    columns = [_column(bench, case) for case in CASES]
    show("Two ranks", ("", *CASES), ([key, *(c[key] for c in columns)] for key in columns[0]))


def _column(bench: Bench, case: str) -> Figures:
    adapted = partial(bench.run, EXAMPLES / f"{case}.toml", check=True)
    found = bench.medians(
        first=partial(_first_release, bench, case),
        two=partial(adapted, ranks=2, keep="adapted"),
        one=adapted,
    )
    run, folder = found["two"], bench.scratch / "adapted"
    direct = cold_solve(folder / "adapted.toml", "solver.method=direct", case=case)
    return {
        **{size.capitalize(): run[size] for size in ("nodes", "steps", "solves", "modes")},
        **{f"{name}, s": sum(run[each] for each in stages) for name, stages in _STAGES.items()},
        "Whole run, s": run["wall"],
        "Peak a rank, MB": run["memory"] / 1e6,
        "Efficiency against one rank, %": 50 * found["one"]["wall"] / run["wall"],
        "The paper's scheme, s": found["first"]["wall"],
        "**Ratio**": run["wall"] / found["first"]["wall"],
        **_refined_uniformly(bench, case, run["wall"], folder),
        "The solves by MUMPS, projected from one, s": direct["seconds"] * run["solves"] / 2,
    }


def _first_release(bench: Bench, case: str) -> Figures:
    """Time the release given by `--release`, or else the present code on the same job."""
    job, folder = JOBS / f"{case}.toml", bench.scratch / "first"
    if not bench.release:
        return bench.run(job, ranks=2)
    shutil.rmtree(folder, ignore_errors=True)
    return {"wall": wrom("run", job, "-o", folder, ranks=2, program=shlex.split(bench.release))[1]}


def _refined_uniformly(bench: Bench, case: str, seconds: float, accurate: Path) -> Figures:
    """Refine the paper's scheme until a run takes `seconds`; compare it with `accurate`."""
    job = JOBS / f"{case}.toml"
    cells = np.array(tomllib.loads(job.read_text())["mesh"]["cells"])
    for factor in (1.5, 2, 3, 4, 6):
        tens = np.round(factor * cells / 10).astype(int)  # Edges then follow the regions.
        finer = f"mesh.cells={(10 * tens).tolist()}"
        if (run := bench.run(job, finer, ranks=2, keep="uniform"))["wall"] >= seconds:
            break
    truth, model = read_model(accurate), read_model(bench.scratch / "uniform")
    points = truth.space.draw(100, 0, 0)
    errors = np.abs(model.evaluate(points)["cost"] / truth.evaluate(points)["cost"] - 1)
    return {
        "It, refined uniformly: nodes": run["nodes"],
        "its run, s": run["wall"],
        "its cost's median error, %": 100 * float(np.median(errors)),
    }
