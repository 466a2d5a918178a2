"""Small jobs and shortcuts that the tests share."""

import csv
import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from wrom_hpc.launch import WROM, environment_for_children, mpiexec

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
REFERENCE = ROOT.parent / "shared" / "reference"
needs_reference = pytest.mark.skipif(
    not REFERENCE.is_dir(), reason="the paper's meshes are not in ../shared/reference"
)
#: The paper's four problems, each with a point and the PDE's own values there. Those come from
#: independent solves of degrees 2 and 3, on adapted or stretched meshes. The steady costs are good
#: to 2e-5, and the unsteady ones to 0.3%.
CONVERGED = {
    "square-steady": ([2e4, 1.2], {"cost": 1.075252e-3, "state_l2": 0.730, "control_l2": 0.4446}),
    "graetz-steady": ([6e4, 1], {"cost": 3.22308e-4, "state_l2": 0.7268, "control_l2": 0.2502}),
    "square-unsteady": ([2e4, 1.2], {"cost": 6.10e-3, "state_l2": 1.228, "control_l2": 0.922}),
    "graetz-unsteady": ([6e4, 1], {"cost": 2.207e-2, "state_l2": 1.148, "control_l2": 1.529}),
}

CHANNEL = {
    "parameters": {
        "peclet": {"distribution": "beta", "shape": [5, 3], "range": [20, 200]},
        "length": {"distribution": "uniform", "range": [0.8, 1.4]},
    },
    "mesh": {"box": [[0, 0], [2, 1]], "cells": [12, 6]},
    "geometry": [{"region": "x > 1", "map": ["1 + length*(x - 1)", "y"]}],
    "equation": {"diffusion": "1/peclet", "velocity": ["4*y*(1 - y)", 0]},
    "dirichlet": [{"on": "x < 1", "value": 0}, {"on": "x > 1 and y == 0", "value": 1}],
    "objective": {"region": "x > 1 and y < 0.5", "target": 0.7, "alpha": 0.01},
    "training": {"samples": 14},
    "reduction": {"modes": 6},
    "test": {"samples": 5},
    "outputs": {"outlet": {"field": "state", "on": "x == 2"}},
}
UNSTEADY = CHANNEL | {"time": {"end": 1.5, "steps": 5}}
ACCURATE = {"discretization": {"scheme": "accurate"}}
#: With δ = 1 its time stepping is unstable once the Péclet number is high.
UNSTABLE = CHANNEL | {
    "parameters": CHANNEL["parameters"]
    | {"peclet": {"distribution": "log-uniform", "range": [1, 1e4]}},
    "mesh": {"box": [[0, 0], [2, 1]], "cells": [8, 8]},
    "equation": {"diffusion": "1/peclet", "velocity": [1, 0.5]},
    "time": {"end": 0.5, "steps": 50},
}


def write_job(folder, tables, name="job", **changes):
    """`changes` are merged into the tables of those names; None removes a table."""
    merged = dict(tables)
    for key, change in changes.items():
        both = isinstance(change, dict) and isinstance(merged.get(key), dict)
        merged[key] = merged[key] | change if both and key != "mesh" else change
    path = Path(folder) / f"{name}.toml"
    path.write_text(tomli_w.dumps({k: v for k, v in merged.items() if v is not None}))
    return path


def faulty(name):
    """A job that an earlier release answered wrongly."""
    return FIXTURES / "answers" / name / "job.toml"


def has_open_mpi():
    return "Open MPI" in subprocess.check_output([mpiexec(), "--version"], text=True)


def need_peer(package):
    if subprocess.run([sys.executable, "-c", f"import {package}"], capture_output=True).returncode:
        assert not os.environ.get("WROM_REQUIRE_PEERS"), f"{package} cannot be imported"
        pytest.skip(f"{package} cannot be imported; it is in the extra `peers`")


def run_with_peer(package, script, *arguments):
    """In a process of its own: Gmsh and VTK bring libraries that may clash with the stack's."""
    need_peer(package)
    words = [sys.executable, ROOT / "tests" / "peers" / script, *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout


def advice(path, *overrides):
    from wrom.job.file import load_job
    from wrom.reading.build import build_problem
    from wrom.schemes.choice import scheme_of
    from wrom.solving.advice import warnings_for

    job = load_job(path, overrides)
    return warnings_for(build_problem(job), scheme_of(job.tables))


def command(*words, ranks=None):
    launcher = [] if ranks is None else [mpiexec(), "-n", str(ranks)]
    return [*launcher, *WROM, *map(str, words)]


def wrom_command(*words, ranks=None, status=0, cwd=None, env=None, **options):
    done = subprocess.run(
        command(*words, ranks=ranks),
        capture_output=True,
        text=True,
        cwd=cwd,
        env=environment_for_children() | (env or {}),
        timeout=600,
        **options,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


@contextmanager
def serving(model, *flags):
    """The address of `wrom serve` on a free port. It must end cleanly."""
    words = command("serve", model, "--port", 0, *flags)
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as server:
        try:
            yield next(line for line in server.stderr if " serves " in line).split()[0]
        finally:
            server.terminate()
        assert "Traceback" not in server.stderr.read()
        assert server.wait(20) == 0


def gradient_by_differences(model, point, step=1e-5, **choice):
    steps = step * np.diag(point)
    above, below = (model.evaluate(point + sign * steps, **choice) for sign in (1, -1))
    return {name: (above[name] - below[name]) / (2 * steps.diagonal()) for name in above}


def effectivity(values, name, true):
    """Give the estimated relative error of a quantity over its true one."""
    return values[f"{name}_error"] / abs(values[name] / true - 1)


def wrom_json(*words, **options):
    return json.loads(wrom_command(*words, "--json", **options).stdout)


def read_csv(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def errors_of(folder, statistic="geometric_mean"):
    keys = ("rule", "method", "spaces", "test_set", "modes", "field")
    rows = read_csv(Path(folder) / "errors.csv")
    return {tuple(row[key] for key in keys): float(row[statistic]) for row in rows}


def assert_same_errors(folder, other):
    assert errors_of(folder) == pytest.approx(errors_of(other), rel=1e-5, abs=1e-10)
