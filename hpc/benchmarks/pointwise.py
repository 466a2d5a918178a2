"""Compare reduced models that have bounds and nonlinear terms with full-order solves."""

import json
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import EXAMPLES, Bench, show

from wrom.job.file import load_job
from wrom.online.file import read_model

_POINTS, _BATCH = 60, 200
_STUDY = ("discretization.scheme=accurate", "training.rule=tempered", "training.samples=40")
_STUDY += ("reduction.modes=20", "test.samples=10")
_BOUNDS, _CUBIC = ("control.lower=-0.55", "control.upper=0.55"), "equation.reaction=state^2"


def against_full_order(bench: Bench) -> None:
    header = ("", "At a bound", "Nodes × steps", "Points", "Cost's error, 95%", "Largest")
    header += ("Projection and fit, s", "Full order, s", "Batched, µs", "Ratio")
    show("N = 20, aggregated spaces", header, _rows(bench))


def _rows(bench: Bench) -> Iterator[tuple[object, ...]]:
    square, folder = bench.job("square-steady"), bench.scratch / "model"
    cases = {
        "Square, bounds": (square, *_BOUNDS),
        "Square, cubic": (square, _CUBIC),
        "Square, both": (square, "control.lower=-0.3", "control.upper=0.3", _CUBIC),
        "Burgers, bounds": (
            EXAMPLES / "burgers.toml",
            "accuracy={}",
            "mesh.cells=[24, 12]",
            "time.steps=30",
        ),
    }
    for name, (job, *settings) in cases.items():
        run = bench.run(job, *_STUDY, *settings, ranks=2, flags=["--no-report"], keep="model")
        [rule] = json.loads((folder / "summary.json").read_text())["quadrature"].values()
        held, errors, full, batched = _beside_full_order(folder)
        sizes = (run["nodes"] * run["steps"], rule["sites"])
        gaps = (f"{np.quantile(errors, q):.1e}" for q in (0.95, 1))
        yield (
            name,
            f"{held:.0%}",
            *sizes,
            *gaps,
            run["projection"],
            full,
            1e6 * batched,
            full / batched,
        )


def _beside_full_order(folder: Path) -> tuple[float, list[float], float, float]:
    """Compare at fresh parameter points. As in a run, earlier solves warm-start later ones."""
    from wrom.base.stack import MPI
    from wrom.kkt.solver import KKTSolver
    from wrom.solving.assembled import AssembledJob
    from wrom.solving.single import quantities_of
    from wrom_hpc.report.typical_solution import held_control

    model, job = read_model(folder), load_job(folder / "job.toml")
    discretization = AssembledJob(job, MPI.COMM_SELF).discretization
    held, errors, full, batched = [], [], [], []
    with KKTSolver(discretization.system, job.tables.solver, remembered=_POINTS) as solver:
        for k, point in enumerate(model.space.draw(_POINTS, 2026, 99)):
            solution = solver.solve(point)
            cost = quantities_of(discretization, point, solution)["cost"]
            errors.append(abs(model.evaluate(point)["cost"] / cost - 1))
            full.append(solution.seconds)
            held.append(held_control(discretization, point, solution.adjoint)[0] or 0)
            if k % 10 == 0:
                start = time.perf_counter()
                model.evaluate(model.space.draw(_BATCH, k))
                batched.append((time.perf_counter() - start) / _BATCH)
    return float(np.mean(held)), errors, statistics.mean(full), statistics.median(batched)
