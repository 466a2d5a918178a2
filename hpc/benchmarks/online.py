"""Time the steady square's offline stage and reduced solves, and RBniCS's if it is given."""

import json
import shlex
import statistics
import subprocess
import tempfile
import time
from functools import partial

from harness import Bench, Figures, show, wrom

from wrom import load_model
from wrom.online.file import read_model

SIZES, SPACES = (10, 20, 30, 50), ("aggregated", "compact")
_BATCH, _CALLS = 2000, 200


def against_rbnics(bench: Bench) -> None:
    job = bench.job("square-steady")
    bench.run(
        job, 'reduction.spaces=["aggregated", "compact"]', flags=["--no-report"], keep="model"
    )
    measures = {
        "run": partial(bench.run, job, flags=["--no-report"]),
        "online": partial(_online, bench),
    }
    if bench.rbnics:
        measures["peer"] = partial(_peer, bench)
    found = bench.medians(**measures)
    run, online, peer = found["run"], found["online"], found.get("peer", {})

    def beside(ours: float, key: str, unit: float = 1) -> tuple[object, ...]:
        return (ours * unit, *((peer[key] * unit, peer[key] / ours) if key in peer else ("", "")))

    offline = run["snapshots"] + run["pod"] + run["projection"]
    rows = [
        ("Offline: snapshots, POD, projection, s", *beside(offline, "offline_s")),
        ("The same with start-up and assembly, s", *beside(offline + run["setup"], "offline_s")),
        ("`wrom eval`, launch to exit, s", *beside(online["command"], "")),
    ]
    rows += [
        (
            f"N = {n}, {spaces}, {kind}, µs",
            *beside(online[f"{kind} {spaces} {n}"], f"online_s_N{n}", 1e6),
        )
        for n in SIZES
        for spaces in SPACES
        for kind in ("batched", "single")
    ]
    show("The steady square, one core", ("", "wrom", "RBniCS", "Ratio"), rows)


def _online(bench: Bench) -> Figures:
    """Time `wrom eval` and `evaluate`, which gives the cost, norms and error estimate too."""
    model = load_model(bench.scratch / "model")
    points = read_model(bench.scratch / "model").space.draw(_BATCH, 1)
    named = [dict(zip(model.parameters, row, strict=True)) for row in points[:_CALLS].tolist()]
    at = [f"--at={name}={value}" for name, value in named[0].items()]
    figures = {"command": wrom("eval", bench.scratch / "model", *at)[1]}

    def seconds(parameters: object, n: int, spaces: str) -> float:
        start = time.perf_counter()
        model.evaluate(parameters, n, spaces=spaces)  # type: ignore[arg-type]
        return time.perf_counter() - start

    for n in SIZES:
        for spaces in SPACES:
            figures[f"single {spaces} {n}"] = statistics.median(
                seconds(p, n, spaces) for p in named
            )
            figures[f"batched {spaces} {n}"] = seconds(points, n, spaces) / _BATCH
    return figures


def _peer(bench: Bench) -> Figures:
    folder = tempfile.mkdtemp(dir=bench.scratch)
    output = subprocess.check_output(shlex.split(bench.rbnics or ""), cwd=folder, text=True)
    figures = json.loads(output.splitlines()[-1])
    return {key: value for key, value in figures.items() if isinstance(value, float)}
