"""Small jobs made of any set of features, and what the manual says that wrom must refuse."""

import copy
import re
from itertools import combinations

import numpy as np

from engineering import DARCY, JOBS
from laws import write_rows
from linear_problems import NAMES, problem

FIELD = {"k": {"mean": 0, "variance": 0.01, "correlation_length": 0.7, "terms": 2}}
NEAR_ZERO = {"distribution": "normal", "mean": 0, "std": 0.05}
LIMIT = {"region": "0.25 < x < 0.5", "upper": 0.8}
SHARED = {"control": {"shared": True}}
#: By name, what each feature puts in the tables. Under `add` are terms that join the equation's.
FEATURES = {
    "steady": {},
    "unsteady": {},
    "3D": {},
    "bounds": {"control": {"lower": -0.1, "upper": 0.6}},
    "moving bound": {"control": {"upper": "0.5*m"}},
    "sparsity": {"objective": {"sparsity": 0.02}},
    "cubic": {"add": {"reaction": "m*state^2"}},
    "Burgers": {"add": {"velocity": ["0.3*state", 0]}},
    "radiation": {"neumann": [{"on": "y == 1", "value": "-0.2*state^4"}]},
    "field": {"random_fields": FIELD, "add": {"source": "k"}},
    "log-normal": {"random_fields": FIELD, "equation": {"diffusion": "0.3*exp(k)"}},
    "shared": SHARED,
    "CVaR": SHARED | {"objective": {"risk": {"cvar": 0.7}}},
    "tolerance": {"accuracy": {"tolerance": 0.05, "check": True}},
    "absolute": {"accuracy": {"absolute": {"state_l2": 0.02}, "check": True}},
    "compact": {"reduction": {"spaces": "compact"}},
    "degree 1": {"discretization": {"degree": 1}},
    "tide": {"add": {"velocity": ["0.4*m*sin(5*t)", 0]}},
    "capacity": {"equation": {"capacity": "1 + m*t*(x > 0.5)"}},
    "series": {
        "series": {"current": {"file": str(JOBS / "current.csv")}},
        "definitions": {"load": "m*current"},
        "add": {"source": "0.3*load"},
    },
    "unequal steps": {"time": {"end": None, "steps": None, "instants": [0.1, 0.2, 0.4, 0.6, 0.8]}},
    "axis": {"mesh": {"axis": "x"}},
    "periodic": {"mesh": {"periodic": ["z"]}},
    "Darcy": {
        "flow": DARCY | {"permeability": "0.3*exp(m*x*y)"},
        "add": {"velocity": ["flow_x", "flow_y"]},
    },
    "peak": {"outputs": {"peak": {"kind": "max", "region": "x > 0.5"}}},
    "outflux": {"outputs": {"out": {"kind": "flux", "on": "x == 0"}}},
    "limit": {"limit": [LIMIT]},
    "soft limit": {"limit": [LIMIT | {"upper": 0.5, "weight": 10}]},
    "chance": SHARED | {"limit": [LIMIT | {"upper": 0.75, "probability": 0.8}]},
    "nominal": {"control": {"nominal": 0.2}},
    "budget": {"control": {"budget": 0.3}},
    "rate": {"objective": {"rate": 0.005}},
    "smoothness": {"objective": {"smoothness": 0.005}},
    "initial": {"control": {"kind": "initial"}},
    "window": {"observation": [{"on": "x == 1", "target": "m*t", "during": [0.2, 0.6]}]},
    "instant": {"observation": [{"region": "y > 0.5", "target": "m*x", "time": 0.4}]},
    "readings": {"observation": [{"file": "readings.csv"}]},
    "correlated": {
        "parameters": {"a": NEAR_ZERO, "b": NEAR_ZERO},
        "law": {"correlations": [["a", "b", 0.8]]},
        "add": {"source": "a + b"},
    },
    "table": {"law": {"samples": "rows.csv"}},
    "stabilised": {
        "stabilization": {"online": ["offline-online", "vanishing-viscosity", "rectified"]}
    },
}
ALL = [*NAMES, *FEATURES]
IN_TIME = {"unsteady", "final", "final point", "tide", "capacity", "series", "unequal steps"}
IN_TIME |= {"rate", "initial", "window", "instant"}
IN_SPACE = {"3D", "periodic"}
#: These are other values of one key, so no job has two of a row. tests/solvers/test_domains.py
#: has periodic sides about an axis, which here would need a third dimension.
ALTERNATIVES = (
    *({"steady", each} for each in IN_TIME),
    *({"axis", each} for each in IN_SPACE),
    {"flux", "dirichlet"},
    {"dirichlet", "initial"},
    {"bounds", "moving bound"},
    {"tensor", "log-normal"},
)
ONE_FOR_ALL = {"shared", "CVaR", "chance"}
NOT_LINEAR = {"bounds", "moving bound", "sparsity", "cubic", "Burgers", "radiation"}
NOT_LINEAR |= {"limit", "soft limit", "chance", "budget", "Darcy"}
#: This is the manual's "What does not combine". A job with a name from each set of a row is refused
#: under that row's key. All else must work.
CONFLICTS = (
    ({"given"}, {"bounds"}, "control.lower"),
    ({"given"}, {"moving bound"}, "control.upper"),
    ({"given"}, {"budget"}, "control.budget"),
    ({"given"}, {"actuators", *ONE_FOR_ALL}, "control.given"),
    ({"given"}, {"sparsity"}, "objective.sparsity"),  # This control is a sum of two products.
    ({"given"}, {"rate"}, "objective.rate"),
    (ONE_FOR_ALL, {"moving bound"}, "control.upper"),
    ({"actuators"}, {"smoothness"}, "objective.smoothness"),
    ({"initial"}, {"flux"}, "control.on"),
    ({"initial"}, {"actuators"}, "control.actuators"),
    ({"initial"}, {"given"}, "control.given"),
    ({"initial"}, ONE_FOR_ALL, "control.shared"),
    ({"initial"}, {"rate"}, "objective.rate"),
    (ONE_FOR_ALL, {"budget"}, {"moved"}, "control.budget"),
    ({"Darcy"}, {"moved"}, "flow"),
    ({"stabilised"}, NOT_LINEAR, "stabilization.online"),
)
#: A job with a name from each set of a row takes minutes, so those pairs meet in other jobs.
SLOW = (({"tolerance", "absolute"}, IN_TIME, {*IN_SPACE, "chance"}),)
STUDY = {
    "training": {"samples": 24},
    "reduction": {"modes": 16},
    "test": {"samples": 4},
    "accuracy": {"check": False},
}


def predicted_keys(labels):
    """Give the key of each conflict in a job. Its refusal may name any of them."""
    return {key for *row, key in CONFLICTS if _has_one_of_each(labels, row)}


def is_slow(labels):
    return any(_has_one_of_each(labels, row) for row in SLOW)


def _has_one_of_each(labels, row):
    return all(each.intersection(labels) for each in row)


def can_be_stated(labels):
    return not any(row <= set(labels) for row in ALTERNATIVES)


def crossed(labels, folder):
    """Give the tables of the job with these features, and write its inputs to the folder."""
    d, unsteady = 3 if IN_SPACE & set(labels) else 2, bool(IN_TIME & set(labels))
    tables = copy.deepcopy(problem([k for k in NAMES if k in labels], d, unsteady) | STUDY)
    tables["mesh"]["cells"] = [4, 4] if d == 2 else [4, 2, 2 + ("periodic" in labels)]
    changes = [each for name in FEATURES if name in labels for each in FEATURES[name].items()]
    for key, change in sorted(copy.deepcopy(changes), key=lambda each: each[0] == "add"):
        if key == "add":
            _add_terms(tables["equation"], change, d)
        elif isinstance(change, list):
            tables[key] = tables.get(key, []) + change
        else:
            tables[key] = {k: v for k, v in (tables.get(key, {}) | change).items() if v is not None}
    shift = 1 if "axis" in labels else 0
    if shift:  # The box moves off the axis, so that all its sides can take conditions.
        tables = _moved_up(tables)
        tables["mesh"]["box"] = [[0, 1], [1, 2]]
        for each in tables.get("geometry", ()):
            each["map"][1] = "y"
    readings = [[0.7, 0.2 + shift, 0.5, 0.35, 0.4], [0.3, 0.6 + shift, 0.2, 0.7, 0.9]]
    kept = [True, True, d == 3, unsteady, True]
    names = ",".join(np.array(["x", "y", "z", "t", "value"])[kept])
    write_rows(folder / "readings.csv", np.array(readings)[:, kept], names=names)
    write_rows(folder / "rows.csv", np.random.default_rng(0).uniform(0.8, 1.3, 60), names="m")
    return tables


def _add_terms(equation, terms, d):
    for key, term in terms.items():
        if key == "velocity":
            both = zip(equation.get(key, [0] * d), [*term, 0][:d], strict=True)
            equation[key] = [f"{old} + {new}" for old, new in both]
        else:
            equation[key] = f"{equation.get(key, 0)} + {term}"


def _moved_up(value, key=""):
    if key == "at":
        return [value[0], value[1] + 1]
    if isinstance(value, dict):
        return {k: _moved_up(each, k) for k, each in value.items()}
    if isinstance(value, list):
        return [_moved_up(each) for each in value]
    is_formula = isinstance(value, str) and key != "file"
    return re.sub(r"\by\b", "(y - 1)", value) if is_formula else value


def pairs():
    """Give the pairs of features that must work, and those that must be refused."""
    stated = [each for each in combinations(ALL, 2) if can_be_stated(each)]
    return [k for k in stated if not predicted_keys(k)], [k for k in stated if predicted_keys(k)]


def covering(most=12):
    """Choose jobs of up to `most` features greedily, until every pair that must work is in one."""
    left, jobs = dict.fromkeys(pairs()[0]), []

    def fits(labels):
        if len(set(labels)) > most:
            return False
        return can_be_stated(labels) and not (predicted_keys(labels) or is_slow(labels))

    while left:
        labels = set()
        while True:
            gains = {
                name: sum((name, k) in left or (k, name) in left for k in labels)
                for name in ALL
                if name not in labels
            }
            names = [[k] for k in sorted(gains, key=gains.get, reverse=True) if gains[k]]
            fresh = (k for k in [*names, *left] if not labels.issuperset(k))
            if not (more := next((k for k in fresh if fits([*labels, *k])), None)):
                break
            labels.update(more)
        jobs.append([name for name in ALL if name in labels])
        for pair in combinations(jobs[-1], 2):
            left.pop(pair, None)
    return jobs
