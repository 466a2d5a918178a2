"""Small jobs that cross each kind of control with each way to price, limit or observe it."""

from engineering import JOBS

CONTROLS = {
    "source": {"region": "x < 0.5"},
    "bounded": {"region": "x < 0.5", "lower": -0.3, "upper": 1.2},
    "flux": {"on": "y == 0"},
    "value": {"on": "x == 0", "kind": "dirichlet"},
    "actuators": {
        "actuators": ["1 - x", {"shape": "y^2", "name": "top", "upper": 0.4, "alpha": 0.2}]
    },
    "initial": {"kind": "initial"},
}
LIMIT = {"region": "x > 0.5", "upper": 0.3}
#: By name, what each feature changes in the tables of `crossed`.
FEATURES = {
    "limit": {"limit": [LIMIT]},
    "two limits": {
        "limit": [
            {"on": "x == 1", "upper": "0.25*k + 0.1*y"},
            {"at": [0.8, 0.3], "lower": 0.22, "upper": 1},
        ]
    },
    "soft limit": {"limit": [LIMIT | {"weight": 100}]},
    "nominal": {"control": {"nominal": "0.3*k"}},
    "budget": {"control": {"budget": "0.1*k"}},
    "rate": {"objective": {"rate": 0.02}},
    "smoothness": {"objective": {"smoothness": "0.01*k"}},
    "sparse budget": {"control": {"budget": 0.1}, "objective": {"sparsity": 0.01}},
    "window": {"observation": [{"on": "x == 1", "target": "k*t", "during": [0.3, 0.8]}]},
    "instant": {"observation": [{"region": "y > 0.5", "target": "k*x", "time": 0.6}]},
    "readings": {"observation": [{"file": str(JOBS / "readings.csv"), "weight": "k"}]},
    "cubic limit": {"limit": [LIMIT], "equation": {"reaction": "k*state^2"}},
    "tidal limit": {
        "limit": [LIMIT | {"during": [0.5, 1]}],
        "equation": {"velocity": ["k*(1 + 0.5*cos(5*t))", "0.3*x"], "capacity": "1 + 0.3*t"},
    },
}
IN_TIME = {"rate", "window", "instant", "readings", "tidal limit", "initial"}
#: The manual's "What does not combine", with the key that each refusal names.
REFUSED = {
    ("actuators", "smoothness"): "objective.smoothness",
    ("initial", "rate"): "objective.rate",
}


def crossed(control, feature, *, unsteady=True):
    job = {
        "parameters": {"k": {"range": [0.8, 1.2]}},
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [4, 4]},
        "equation": {"diffusion": 0.1, "velocity": ["k", "0.3*x"], "reaction": 0.3},
        "dirichlet": [{"on": "x == 0", "value": 0}],
        "control": CONTROLS[control],
        "objective": {"target": "0.6 + 0.3*y", "alpha": 0.1},
        "outputs": {"effort": {"field": "control"}, "total": {"kind": "integral"}},
    }
    if unsteady:
        job["time"] = {"end": 1, "steps": 6}
    for key, change in FEATURES[feature].items():
        job[key] = change if isinstance(change, list) else job.get(key, {}) | change
    if unsteady and feature == "two limits":  # the state starts at 0
        job["limit"] = [job["limit"][0], job["limit"][1] | {"during": [0.9, 1]}]
    return job


def small(control, feature):
    """A limit takes many solves, so its job is steady, or else very coarse."""
    job = crossed(control, feature, unsteady="limit" not in feature or {control, feature} & IN_TIME)
    if "limit" in feature and "time" in job:
        job["mesh"] = job["mesh"] | {"cells": [2, 2]}
        job["time"]["steps"] = 4
    return job
