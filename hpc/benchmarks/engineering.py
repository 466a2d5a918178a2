"""Measure what a velocity that varies in time costs, and a reduced Darcy flow gains."""

import time
from functools import partial

import numpy as np
from harness import EXAMPLES, JOBS, Bench, show

from wrom import FullOrderModel
from wrom.online.file import read_model

_SQUARE = ("discretization.scheme=accurate", "mesh.cells=[24, 24]", "test.samples=20")
_SWUNG = "equation.velocity=['cos(mu2 + 0.3*sin(3*t))', 'sin(mu2 + 0.3*sin(3*t))']"
_TIDE = EXAMPLES.parent / "tests/fixtures/engineering/tide.toml"
_STILL_BAY = ("definitions.current=drift + 0.1*amplitude", "definitions.depth=mean_depth")
_FIXED_BAY = ("accuracy={check=false}", "time.steps=60", "training.samples=60", "test.samples=20")
_TRACKING = ("control={actuators = ['-diffuser']}", "objective.alpha=0.002", "limit=[]")
_TRACKING_BAY = (*_TRACKING, "observation=[{on = 'beach', target = 0}]")
_STEADY_BAY = (*_STILL_BAY, "flow.source=0")
#: By case: the job, its settings, and those that make its velocity vary or be constant.
_FLOWS = {
    "tide, to 0.2%": (_TIDE, (), (), ("equation.velocity=['0.5*k']",)),
    "square": (JOBS / "square-unsteady.toml", _SQUARE, (_SWUNG,), ()),
    "square, to 2%": (
        EXAMPLES / "square-unsteady.toml",
        ("accuracy.tolerance=0.02",),
        (_SWUNG,),
        (),
    ),
    "outfall": (EXAMPLES / "outfall.toml", (*_TRACKING_BAY, *_FIXED_BAY), (), _STEADY_BAY),
    "outfall, to 2%": (EXAMPLES / "outfall.toml", _TRACKING_BAY, (), _STEADY_BAY),
}
_AQUIFERS = {
    "plume": (),
    "plume, to 1%": ("accuracy.tolerance=0.01",),
    "plume, with dispersion": ("equation.diffusion=1e-9 + 10*hypot(flow_x, flow_y)",),
}
_FRESH, _TURNS = 200, 10


def varying_velocity(bench: Bench) -> None:
    rows = []
    for case, (job, settings, varying, constant) in _FLOWS.items():
        run = partial(bench.run, job, *settings, ranks=2, check="to" in case.split())
        found = bench.medians(varying=partial(run, *varying), constant=partial(run, *constant))
        sizes = (f"{k['nodes']:,.0f} × {k['steps']:.0f}" for k in found.values())
        seconds = [each["wall"] for each in found.values()]
        rows.append([case, *sizes, *seconds, seconds[0] / seconds[1]])
    header = ("", "Nodes × steps, varying", "Constant", "Run, varying, s", "Constant, s", "Ratio")
    show("A velocity that varies in time, on two ranks", header, rows)


def reduced_flow(bench: Bench) -> None:
    rows = []
    for case, settings in _AQUIFERS.items():
        run = bench.run(EXAMPLES / "plume.toml", *settings, ranks=2, check=True, keep="aquifer")
        model = read_model(bench.scratch / "aquifer")
        full = FullOrderModel(bench.scratch / "aquifer/adapted.toml")
        points, many = model.space.draw(_FRESH, 1, 99), model.space.draw(20_000, 2, 99)
        full.solve(points[0])
        model.evaluate(many[:10])
        truths, timings = [], []
        for some, batch in zip(np.split(points, _TURNS), np.split(many, _TURNS), strict=True):
            start = time.perf_counter()
            truths += [full.solve(each).values for each in some]
            middle = time.perf_counter()
            model.evaluate(batch)
            timings.append(
                [(middle - start) / len(some), (time.perf_counter() - middle) / len(batch)]
            )
        (solve, answer), found = np.median(timings, axis=0), model.evaluate(points)
        errors = np.max(
            [np.abs(found[k] / [each[k] for each in truths] - 1) for k in model.outputs], axis=0
        )
        sizes = (run["nodes"], run["modes"], *(f"{k:.2%}" for k in np.quantile(errors, [0.95, 1])))
        rows.append([case, *sizes, run["wall"], solve * 1e3, answer * 1e6, solve / answer])
    header = ("", "Nodes", "N", "Error, 95%", "Largest", "Run, s", "Solve, ms", "Batched, µs")
    show("A log-normal aquifer of ten terms", (*header, "Ratio"), rows)
