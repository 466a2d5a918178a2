"""Measure how fast and how well a model keeps a limit, and how often a shared control does."""

import time
import warnings
from pathlib import Path

import numpy as np
from harness import EXAMPLES, Bench, show

from wrom import FullOrderModel, load_model
from wrom.online.file import read_model

_BEACH = EXAMPLES.parent / "tests/fixtures/engineering/beach.toml"
_OWN = ("control.shared=false", "limit=[{on = 'beach', upper = 0.1}]", "outputs={}")
_FIXED = ("accuracy={check=false}", "time.steps=32", "reduction.modes=50", "test.samples=20")
_CASES = {
    "A river on a line, to 0.2%": (_BEACH, ()),
    "The outfall, with each day's own plan": (EXAMPLES / "outfall.toml", (*_OWN, *_FIXED)),
}
_RANGE = ("outputs.high={kind = 'max', time = 'max'}", "outputs.low={kind = 'min', time = 'min'}")
_REPLAYS, _TURNS, _FRESH = 60, 10, 1000


def reduced_answers(bench: Bench) -> None:
    rows, folder = [], bench.scratch / "limits"
    for case, (job, settings) in _CASES.items():
        run = bench.run(job, *settings, ranks=2, check=not settings, keep="limits")
        stated = folder / ("job.toml" if settings else "adapted.toml")
        model, full, space = load_model(folder), FullOrderModel(stated), read_model(folder).space
        points, many, timings = space.draw(_REPLAYS, 1, 99), space.draw(10_000, 2, 99), []
        full.solve(points[0])
        for some, batch in zip(np.split(points, _TURNS), np.split(many, _TURNS), strict=True):
            calls = ((full.solve, some), (model.evaluate, some), (model.evaluate, [batch]))
            for call, arguments in calls:
                start = time.perf_counter()
                for each in arguments:
                    call(each)
                timings.append((time.perf_counter() - start) / np.size(arguments) * len(space))
        solve, single, batched = np.median(np.reshape(timings, (_TURNS, 3)), axis=0)
        plans = model.schedule(points)
        passed = [
            _replayed(stated, point, plans.times, plan, bench.scratch / "plan.csv")
            for point, plan in zip(points, plans.values, strict=True)
        ]
        sizes = (f"{run['nodes']:,.0f} × {run['steps']:.0f}", run["modes"])
        speeds = (solve * 1e3, single * 1e6, batched * 1e6, solve / single, solve / batched)
        rows.append([case, *sizes, *speeds, *(f"{k:.3%}" for k in np.quantile(passed, [0.95, 1]))])
    header = ("", "Nodes × steps", "N", "Solve, ms", "One call, µs", "Batched, µs", "Ratio, one")
    show("A model under a hard limit", (*header, "Batched", "Excess, 95%", "Largest"), rows)


def _replayed(
    job: Path, point: np.ndarray, times: np.ndarray, plan: np.ndarray, file: Path
) -> float:
    """Return by what share of the state's range a plan passes the limit at full order."""
    table, header = np.column_stack([times[:-1], times[1:], *plan]), "start,end,amplitude_1"
    np.savetxt(file, table, delimiter=",", header=header, comments="")
    with warnings.catch_warnings(action="ignore"):
        given = FullOrderModel(job, [f"control.given={{file = '{file}'}}", "accuracy={}", *_RANGE])
        found = given.solve(point).values
    return float(found["limit_excess"] / (found["high"] - found["low"]))


def shared_chance(bench: Bench) -> None:
    folder = bench.scratch / "chance"
    run = bench.run(EXAMPLES / "outfall.toml", ranks=2, check=True, keep="chance")
    full, model = FullOrderModel(folder / "adapted.toml"), load_model(folder)
    points = read_model(folder).space.draw(_FRESH, 1, 99)
    excesses = [full.solve(each).values["limit_excess"] for each in points]
    held = (
        f"{np.mean(np.equal(k, 0)):.1%}" for k in (excesses, model.evaluate(points)["limit_excess"])
    )
    header = ("Run on two ranks, s", "The limit holds, at full order", "In the model")
    show(f"The outfall's shared control at {_FRESH:,} fresh points", header, [[run["wall"], *held]])
