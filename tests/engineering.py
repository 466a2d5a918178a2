"""Small helpers for jobs with real flows and materials, and the costs that are known."""

import warnings
from pathlib import Path

import meshio
import numpy as np
import sympy

from wrom import FullOrderModel

JOBS = Path(__file__).parent / "fixtures" / "engineering"
#: At k = 1. The ring's is exact; the others come from one quadratic program on three grids.
COSTS = {"tide": 4.5709e-4, "rod": 0.65228, "ring": 0.0710748}
COSTS |= {"beach": 0.25613, "pumps": 0.051156, "spill": 4.4497e-3}
X, Y, Z, T = sympy.symbols("x y z t")


def text(formula):
    return str(formula.subs(sympy.E, sympy.E.n(17))).replace("Abs", "abs")


def line(cells=8, end=1.0, **more):
    return {"box": [[0], [end]], "cells": [cells], **more}


def solved(job, point=(), *overrides, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*(tolerance.* is not met|going on with).*")
        return FullOrderModel(job, overrides, **options).solve(point)


def values(job, point=(), *overrides, **options):
    return solved(job, point, *overrides, **options).values


def forward(mesh, equation, **tables):
    """Pose the equation alone, under a control that is zero."""
    return {"mesh": mesh, "equation": equation, "control": {"given": 0}, **tables}


def write_flow_series(folder, mesh, times, velocity):
    """Write a CFD code's series of the nodal field U, and return the path of its .pvd."""
    lines, points = [], np.pad(mesh.points, ((0, 0), (0, 1)))
    for k, t in enumerate(times):
        flow = np.column_stack(
            [*np.broadcast_arrays(*velocity(*mesh.points.T, t), 0 * points[:, 0])]
        )
        meshio.Mesh(points, [("triangle", mesh.cells)], {"U": flow}).write(folder / f"u{k}.vtu")
        lines.append(f'<DataSet timestep="{t}" file="u{k}.vtu"/>')
    text = f'<VTKFile type="Collection"><Collection>{"".join(lines)}</Collection></VTKFile>'
    (folder / "flow.pvd").write_text(text)
    return folder / "flow.pvd"


TIME = {"start": 1, "end": 2, "steps": 6, "initial": "y*k"}
DARCY = {
    "permeability": "exp(k*sin(3*x)*y)",
    "source": "(x > 0.5)*0.2",
    "pressure": [{"on": "x == 0", "value": 1}, {"on": "x == 1", "value": 0}],
}
#: By name, what each feature changes in the tables of `combined`.
FEATURES = {
    "tide": {
        "equation": {"velocity": ["k*cos(5*t)", "0.3*sin(5*t)*x"], "diffusion": "0.2 + 0.1*sin(t)"},
        "time": TIME,
    },
    "materials": {
        "equation": {"capacity": "1 + k*t*(x > 0.5)", "reaction": "k*t"},
        "robin": [{"on": "y == 1", "coefficient": "1 + k*t", "value": 0.5}],
        "time": TIME,
    },
    "series": {
        "series": {"current": {"file": str(JOBS / "current.csv")}},
        "equation": {"velocity": ["k*current", 0], "source": "current^2"},
        "time": TIME | {"start": 0, "end": 1},
    },
    "axis": {"mesh": {"axis": "y"}, "equation": {"velocity": [0, "k*(1 - x^2)"]}},
    "periodic": {"mesh": {"periodic": ["y"]}, "equation": {"velocity": [0.2, "k"]}},
    "Darcy": {"flow": DARCY, "equation": {"velocity": "flow"}},
    "dispersion": {
        "flow": DARCY,
        "equation": {"velocity": "flow", "diffusion": "0.1 + 0.1*hypot(flow_x, flow_y)"},
    },
    "pumping": {
        "flow": DARCY | {"source": "(x > 0.5)*k*sin(4*t)"},
        "equation": {"velocity": "flow"},
        "time": TIME,
    },
}
CONTROLS = {
    "source": {"region": "x < 0.5"},
    "bounded": {"region": "x < 0.5", "upper": 0.3},
    "flux": {"on": "x == 1 and y < 0.5"},
    "value": {"on": "x == 1 and y < 0.5", "kind": "dirichlet"},
    "actuators": {"actuators": ["x", "y^2"], "lower": -0.1},
    "given": {"given": "x*k"},
    "shared": {"actuators": ["x", "y^2"], "shared": True},
}


def combined(feature, control):
    """Pose a small job with one feature and one kind of control, and an output of each kind."""
    job = {
        "parameters": {"k": {"range": [0.7, 1.3]}},
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [4, 4]},
        "equation": {"diffusion": 0.2, "reaction": 0.3, "source": "cos(2*pi*y)"},
        "dirichlet": [{"on": "x == 1 and y > 0.5", "value": "k"}],
        "control": CONTROLS[control],
        "objective": {"target": "1 + x", "alpha": 0.1},
        "outputs": {
            "out": {"kind": "flux", "on": "x == 1 and y > 0.5"},
            "total": {"kind": "integral"},
            "peak": {"kind": "max", "region": "x < 0.5"},
        },
    }
    for key, change in FEATURES[feature].items():
        job[key] = change if isinstance(change, list) else job.get(key, {}) | change
    if "time" in job:
        start = job["time"]["start"]
        job["outputs"]["peak"] = job["outputs"]["peak"] | {"time": "max"}
        job["outputs"]["total"] = {"kind": "integral", "time": [start, start + 0.4, start + 1]}
    return job
