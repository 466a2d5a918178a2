"""Measure how the cost grows on the shipped box meshes, and what limits a sweep's speed."""

import json
import math
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from harness import JOBS, Bench, Figures, cold_solve, overrides, show

from wrom_hpc.launch import environment_for_children

_UNSTEADY = JOBS / "square-unsteady.toml"
_MOST_SECONDS = 300  # of one run in `samples`


def growth(bench: Bench) -> None:
    series = {
        "mesh": {n * n: f"mesh.cells=[{n}, {n}]" for n in (44, 80, 140)},
        "steps": {n: f"time.steps={n}" for n in (30, 100, 300)},
    }
    rows = []
    for name, settings in series.items():
        found = bench.medians(
            **{s: partial(cold_solve, _UNSTEADY, s, "solver.blocks=lu") for s in settings.values()}
        )
        (first, base), *_ = pairs = list(zip(settings, found.values(), strict=True))
        for (size, each), setting in zip(pairs, settings.values(), strict=True):
            power = (
                math.log(each["seconds"] / base["seconds"], size / first) if size > first else ""
            )
            per_sweep = 1e3 * each["seconds"] / each["iterations"]
            rows.append(
                (
                    name,
                    f"`{setting}`",
                    each["seconds"],
                    each["iterations"],
                    per_sweep,
                    each["memory"] / 1e6,
                    power,
                )
            )
    show(
        "A cold solve of the unsteady square",
        ("", "", "s", "Sweeps", "ms a sweep", "Peak, MB", "Power"),
        rows,
    )


def training(bench: Bench) -> None:
    # The paper's cases hold too few modes for this; ten parameters give any number.
    sizes = [(100, 20), (1000, 20), (1000, 60), (1000, 200)]
    job = partial(
        bench.run,
        JOBS / "random-diffusivity.toml",
        "training.rule=tempered",
        "test.samples=10",
        flags=["--no-report"],
    )
    stages = ("snapshots", "pod", "projection", "test")
    runs = [job(f"training.samples={m}", f"reduction.modes={n}") for m, n in sizes]
    show(
        "One run each of the random diffusivity, in seconds",
        ("Snapshots", "N", *stages, "Peak, MB"),
        (
            (*size, *(run[s] for s in stages), run["memory"] / 1e6)
            for size, run in zip(sizes, runs, strict=True)
        ),
    )


def samples(bench: Bench) -> None:
    """Compare whole runs of 1,000 and 10,000 samples. Linear cost keeps their ratio under 10."""
    rows = []
    for case in ("tiny", "random-diffusivity"):
        for name, program in bench.programs.items():
            few, many = (
                _whole_run(program, JOBS / f"{case}.toml", count, bench.scratch / "run")
                for count in (1000, 10_000)
            )
            for count, run in ((1000, few), (10_000, many)):
                if run is None:
                    rows.append((case, name, count, f"over {_MOST_SECONDS}", *[""] * 4))
                else:
                    ratio = run["cpu"] / few["cpu"] if few and run is many else ""
                    figures = (run[key] for key in ("wall", "cpu", "pod", "megabytes"))
                    rows.append((case, name, count, *figures, ratio))
    header = ("Case", "", "Samples", "Wall, s", "CPU, s", "POD, s", "Peak, MB", "Ratio of CPU")
    show("One whole run each, with its report", header, rows)


def _whole_run(program: Sequence[str], job: Path, count: int, folder: Path) -> Figures | None:
    """Time a fresh run on one rank, or return None if it passes the time limit."""
    settings = overrides([f"training.samples={count}", "accuracy.check=false"])
    before = os.times()
    try:
        done = subprocess.run(
            [*program, "run", job, "-o", folder, "--json", *settings],
            capture_output=True,
            text=True,
            env=environment_for_children(),
            timeout=_MOST_SECONDS,
        )
        spent = os.times_result(np.subtract(os.times(), before).tolist())
    except subprocess.TimeoutExpired:
        return None
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    summary = json.loads(done.stdout)
    return {
        "wall": spent.elapsed,
        "cpu": spent.children_user + spent.children_system,
        "pod": summary["seconds"]["pod"],
        "megabytes": summary["peak_memory_bytes"] / 1e6,
    }


def bandwidth(bench: Bench) -> None:
    """Compare a plain read of memory with a sweep, which reads its factors twice a time step."""
    from wrom.base.stack import MPI
    from wrom.job.file import load_job
    from wrom.kkt.operator import KKTOperator
    from wrom.kkt.step_recipe import StepRecipe
    from wrom.kkt.step_solver import StepSolver
    from wrom.solving.assembled import AssembledJob

    def rate(action: Callable[[], object], size: float) -> dict[str, float]:
        count, start = max(3, int(2e9 / size)), time.perf_counter()
        for _ in range(count):
            action()
        return {"rate": count * size / (time.perf_counter() - start) / 1e9}

    def read(size: float) -> dict[str, float]:
        values = np.ones(int(size / 8))
        return rate(partial(np.dot, values, values), size)

    rows = []
    for cells in (44, 140, 320):
        job = load_job(_UNSTEADY, [f"mesh.cells=[{cells}, {cells}]"])
        operator = KKTOperator(AssembledJob(job, MPI.COMM_SELF).discretization.system)
        operator.move_to(np.array([2e4, 1.2]))
        solver = StepSolver(operator, StepRecipe("lu"))
        solver.refresh(operator.mean_block)
        entries = solver.ksp.getPC().getFactorMatrix().getInfo()["nz_used"]
        size = 9.0 * entries  # An entry takes a double, and a quarter of its block's index.
        found = bench.medians(
            solve=partial(rate, partial(solver.solve, *operator.load.steps()[:2]), size),
            read=partial(read, size),
            memory=partial(read, 1e9),
        )
        solve, same, memory = (each["rate"] for each in found.values())
        rows.append(((cells + 1) ** 2, size / 1e6, solve, same, memory, f"{solve / memory:.0%}"))
        solver.destroy()
        operator.destroy()
    header = (
        "Vertices",
        "Factors, MB",
        "Triangular solves",
        "Reading as much",
        "Reading 1 GB",
        "Share of that",
    )
    show("The sweep's triangular solves, in GB/s", header, rows)
