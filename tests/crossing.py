"""Jobs that cross features at random: python tests/crossing.py FIRST LAST"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import wrom
from linear_problems import NAMES, problem
from support import command, write_job, wrom_json

FIELD = {"mean": 0, "variance": 0.01, "correlation_length": 0.7, "terms": 2}
#: By name, the chance of it and what it adds to the tables.
FEATURES = {
    "bounds": (0.35, {"control": {"lower": -0.1, "upper": 0.6}}),
    "moving bound": (0.1, {"control": {"upper": "0.5*m"}}),
    "sparsity": (0.2, {"objective": {"sparsity": 0.02}}),
    "cubic": (0.15, {"equation": {"reaction": "m*state^2"}}),
    "Burgers": (0.1, {"equation": {"velocity": ["0.5*m + 0.3*state", 0.4, 0.2]}}),
    "radiation": (0.1, {"neumann": [{"on": "y == 1", "value": "-0.2*state^4"}]}),
    "field": (0.2, {"random_fields": {"k": FIELD}, "equation": {"source": "x*y + k"}}),
    "log-normal": (0.15, {"random_fields": {"k": FIELD}, "equation": {"diffusion": "0.3*exp(k)"}}),
    "shared": (0.2, {"control": {"shared": True}}),
    "CVaR": (0.08, {"control": {"shared": True}, "objective": {"risk": {"cvar": 0.7}}}),
    "tolerance": (0.25, {"accuracy": {"tolerance": 0.05, "check": True}}),
    "compact": (0.2, {"reduction": {"spaces": "compact"}}),
    "degree 1": (0.15, {"discretization": {"degree": 1}}),
}
STUDY = {
    "training": {"samples": 16},
    "reduction": {"modes": 12},
    "test": {"samples": 4},
    "accuracy": {"check": False},
}
LAYOUTS = ((1, 1), (2, 1), (2, 2), (3, 3))  # ranks, and ranks a solve
SHARED = {"shared", "CVaR"}
#: The manual's "What does not combine", for the names above and those of `linear_problems`. A job
#: with a name from each set of a row is refused under that row's key. All else must work.
CONFLICTS = (
    ({"given"}, {"bounds"}, "control.lower"),
    ({"given"}, {"moving bound"}, "control.upper"),
    ({"given"}, {"actuators", *SHARED}, "control.given"),
    ({"given"}, {"sparsity"}, "objective.sparsity"),  # This control is a sum of two products.
    (SHARED, {"moving bound"}, "control.upper"),
)


def crossed(labels, d, unsteady):
    """Give the tables of the job with these additions and features."""
    names = [name for name in NAMES if name in labels]
    features = [name for name in FEATURES if name in labels]
    tables = problem(names, d, unsteady) | STUDY | {"mesh": {"box": [[0] * d, [1] * d]}}
    tables["mesh"]["cells"] = [6, 6] if d == 2 else [2, 2, 2]
    for key, change in (pair for name in features for pair in FEATURES[name][1].items()):
        tables[key] = change if isinstance(change, list) else tables.get(key, {}) | change
    if "velocity" in tables["equation"]:
        tables["equation"]["velocity"] = tables["equation"]["velocity"][:d]
    return tables


def drawn(seed):
    """What it has by name, its tables, and its layout of ranks."""
    random = np.random.default_rng([seed, 21])
    d, unsteady = 2 + (random.random() < 0.2), random.random() < 0.5
    names = [k for k in NAMES if random.random() < 0.2 and (unsteady or "final" not in k)]
    features = [name for name, (chance, _) in FEATURES.items() if random.random() < chance]
    labels = [f"{d}D", *["unsteady"] * unsteady, *names, *features]
    return labels, crossed(labels, d, unsteady), LAYOUTS[random.integers(len(LAYOUTS))]


def predicted_keys(labels):
    """Give the key of each conflict in a job. Its refusal may name any of them."""
    return {key for one, other, key in CONFLICTS if one & set(labels) and other & set(labels)}


def key_of(refusal):
    """Give the key that a refusal names first."""
    return refusal.rpartition("job.toml: ")[2].partition(":")[0]


def try_job(seed, folder):
    """Assert that a drawn job is refused or works, as predicted.

    Give the refusal, or the reduced model's largest relative error at a fresh point.
    """
    labels, tables, (ranks, group) = drawn(seed)
    job, run = write_job(folder, tables), Path(folder) / "run"
    checked = subprocess.run(command("check", job), capture_output=True, text=True, timeout=300)
    if keys := predicted_keys(labels):
        assert checked.returncode == 2, f"no refusal under {keys}: {checked.stderr}"
        assert key_of(checked.stderr) in keys, f"not under {keys}: {checked.stderr}"
        return checked.stderr.strip().rpartition("job.toml: ")[2]
    assert checked.returncode == 0, checked.stderr
    flags = ("--ranks-per-solve", group, *["--no-report"] * bool(seed % 4))
    wrom_json("run", job, "-o", run, *flags, ranks=ranks)
    stated = next(p for k in ("given", "adapted", "job") if (p := run / f"{k}.toml").exists())
    with warnings.catch_warnings(action="ignore"):
        model = wrom.load_model(run)
        point = [0.4 * low + 0.6 * high for low, high in model.ranges.values()]
        full = wrom.FullOrderModel(stated, ["accuracy={}"]).solve(point).values
    found = model.evaluate(point)
    names = ("cost",) if "tolerance" in tables["accuracy"] else ("cost", "state_l2", *model.outputs)
    error = np.max([abs(found[k] - full[k]) / max(abs(full[k]), 1e-3) for k in names])
    assert error < 0.01, f"the reduced model is off by {error}"
    assert np.isfinite(model.gradient(point)["cost"]).all()
    return error


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            try:
                outcome = try_job(seed, folder)
            except (AssertionError, wrom.WromError, subprocess.TimeoutExpired) as failure:
                outcome = f"FAILED: {str(failure)[-600:]}"
        labels, _, layout = drawn(seed)
        seconds = time.perf_counter() - start
        print(seed, ", ".join(labels), layout, f"{seconds:.0f} s:", outcome, flush=True)
