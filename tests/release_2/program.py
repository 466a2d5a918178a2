"""A user's program against release 0.2.0: each function returns what it finds, as plain data.

It uses every public function, argument, command and flag. expected.json was made by commit
b9e647d, with `python program.py`, so neither may be edited or made again. What a later release
may rightly change, such as a time or an estimate of an error, is kept as `ANY`.
"""

import csv
import io
import json
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from urllib.request import Request, urlopen

import numpy as np

import wrom
import wrom_hpc

HERE = Path(__file__).parent
ANY = "any value"
POINTS = {
    "heated": {"m": 1.1, "loss": 0.7},
    "bounded": {"m": 0.95},
    "wall": {"m": 1.2, "k_1": 0.6},
    "vortex": {"m": 0.9},
}
CHOICES = [{}, {"modes": 3, "spaces": "compact"}, {"method": "offline-only"}]
FIELD_PARTS = ("state", "control", "adjoint", "points", "cells", "times")
VARYING = ("seconds", "iterations", "residual", "peak_memory_bytes", "newton_steps")
WROM = Path(sys.executable).with_name("wrom")


def job(name):
    return HERE / "jobs" / f"{name}.toml"


def at(name):
    return [f"--at={key}={value}" for key, value in POINTS[name].items()]


def sketch(array):
    """The shape, and sums that any change of the values or of their order shows in."""
    values = np.asarray(array, dtype=float)
    weights = 2 + np.cos(np.arange(values.size))
    return [list(values.shape), float(np.abs(values).sum()), float(values.ravel() @ weights)]


def lasting(values):
    varies = {key for key in values if key in VARYING or "error" in key}
    return {key: ANY if key in varies else value for key, value in values.items()}


def keys_of(values):
    return dict.fromkeys(values, ANY)


def sketches(fields):
    return {part: sketch(getattr(fields, part)) for part in FIELD_PARTS}


def command(*words, ranks=1, status=0, cwd=None):
    launcher = [WROM.with_name("mpiexec"), "-n", ranks] * (ranks > 1)
    env = {key: value for key, value in os.environ.items() if not key.startswith("PMI")}
    words = list(map(str, [*launcher, WROM, *words]))
    done = subprocess.run(words, capture_output=True, text=True, env=env, timeout=600, cwd=cwd)
    assert done.returncode == status, done.stderr
    return done.stdout


def answer(*words, **options):
    return json.loads(command(*words, "--json", **options))


def full_order(name):
    from mpi4py import MPI

    model = wrom.FullOrderModel(job=job(name), overrides=["solver.blocks=lu"], comm=MPI.COMM_SELF)
    solution = model.solve(parameters=POINTS[name], estimate=name == "heated")
    return {
        "parameters": list(model.parameters),
        "values": lasting(solution.values),
        "fields": {field: sketch(values) for field, values in solution.fields.items()},
        **{part: sketch(getattr(solution, part)) for part in ("vertices", "points", "times")},
        "whole": sketches(model.fields(parameters=list(POINTS[name].values()))),
    }


def run(name, folder):
    return wrom_hpc.run_job(
        job=job(name), output=folder, overrides=(), ranks_per_solve=1, max_time=600, memory=2e9,
        report=False, quiet=True, comm=None,
    )  # fmt: skip


def linear_model(folder):
    """`folder` holds the run of `heated`."""
    model, point = wrom.load_model(path=folder), POINTS["heated"]
    rows = np.array(list(point.values())) * np.array([[1], [1.01], [0.98]])
    reduced = wrom_hpc.ReducedFields(
        model=folder / "models" / "tempered.wrom", modes=4, spaces="compact",
        method="offline-online", bases=folder / "bases",
    )  # fmt: skip
    found = wrom.statistics(
        model=model, samples=300, seed=1, modes=4, spaces="compact", method="offline-online",
        exceed={"cost": [0.2, 0.3]}, sobol_samples=64, cvar=[0.8], comm=None,
    )  # fmt: skip
    copy = pickle.loads(pickle.dumps(model))  # noqa: S301 (as a pool of processes does)
    return {
        "about": [model.parameters, model.ranges, model.modes, model.outputs, model.rule],
        "keys": keys_of(model.keys),
        "one": [lasting(model.evaluate(parameters=point, **each)) for each in CHOICES],
        "many": lasting({key: sketch(values) for key, values in copy.evaluate(rows, 4).items()}),
        "gradients": [
            {key: sketch(values) for key, values in model.gradient(given, **each).items()}
            for given, each in zip((point, rows, point), CHOICES, strict=True)
        ],
        "amplitudes": [model.amplitudes(parameters=point, **each).tolist() for each in CHOICES],
        "many amplitudes": sketch(model.amplitudes(rows, 4)),
        "fields": [
            sketches(wrom_hpc.load_fields(model=folder, parameters=point, bases=None, **each))
            for each in CHOICES
        ],
        "many fields": sketches(reduced.evaluate(parameters=rows)),
        "statistics": found["cost"],
    }


def nonlinear_model(folder):
    summary, model = run("bounded", folder), wrom.load_model(folder)
    return {
        "summary": keys_of(summary),
        "one": lasting(model.evaluate(0.95)),
        "gradient": model.gradient(0.95)["cost"].tolist(),
        "fields": sketches(wrom_hpc.load_fields(folder, POINTS["bounded"])),
    }


def shared_control(folder):
    found = run("shared", folder)["shared_control"]
    given = wrom.FullOrderModel(folder / "given.toml").solve([1.1]).values
    with np.load(folder / "control.npz") as arrays:
        stored = keys_of(arrays)
    return {
        "summary": keys_of(found) | {key: found[key] for key in ("risk", "samples", "objective")},
        "cost": [given["cost"], wrom.load_model(folder).evaluate(1.1)["cost"]],
        "file": stored,
    }


def to_a_tolerance(folder):
    summary, point = run("tolerance", folder), {"m": 1.1}
    found = {
        "model": wrom.load_model(folder).evaluate(point),
        "adapted": wrom.FullOrderModel(folder / "adapted.toml").solve(point).values,
        "solve": wrom.FullOrderModel(job("tolerance")).solve(point).values,
    }
    return {
        "accuracy": keys_of(summary["accuracy"])
        | {"shortfalls": summary["accuracy"]["shortfalls"]},
        "mesh": (folder / "mesh.msh").is_file(),
        **{
            name: keys_of(values) | {key: values[key] for key in ("cost", "outlet")}
            for name, values in found.items()
        },
    }


def job_commands(scratch):
    heated, sizes = job("heated"), ["--ranks-per-solve", 2, "--memory", "2G"]
    checked = answer("check", heated, "--set", "time.steps=8", "--ranks", 4, *sizes)
    kept = ("scheme", "degree", "mesh_nodes", "vertices", "cells", "steps", "unknowns", "solves")
    solved = answer("solve", heated, *at("heated"), "--estimate", "--fields", scratch / "s.vtu")
    lines = command("solve", job("vortex"), *at("vortex"), "--fields", scratch / "s.bp", ranks=2)
    command("run", heated, "--output", scratch / "stopped", "--max-time", 0, status=75)
    status = answer("status", scratch / "stopped")
    return {
        "version": command("--version").split()[0],
        "examples": keys_of(answer("new")["examples"]),
        "new": answer("new", "heaters", cwd=scratch),
        "check": keys_of(checked) | {key: checked[key] for key in kept},
        "solve": lasting(solved),
        "solve's lines": lasting({k: float(v) for k, v in map(str.split, lines.splitlines())}),
        "files": [(scratch / name).exists() for name in ("s.vtu", "s.pvd", "s.bp")],
        "status": keys_of(status) | {"state": status["state"]},
        "doctor": keys_of(doctor := answer("doctor", "--max-time", "5m", cwd=scratch))
        | {"ok": doctor["ok"]},
    }


def model_commands(folder, scratch):
    """`folder` is made, as the run of `heated`."""
    flags = ["--ranks-per-solve", 1, "--memory", "2G", "--strict", "--no-report"]
    ran = answer("run", job("heated"), "-o", folder, *flags, "--max-time", "10m", ranks=2)
    choice = ["--modes", 4, "--spaces", "compact", "--method", "offline-online"]
    bases, table = ["--bases", folder / "bases"], scratch / "points.csv"
    table.write_text("loss,m\n1,1.2\n0.9,1\n")
    header, *rows = csv.reader(io.StringIO(command("eval", folder, "--points", table)))
    one = answer("eval", folder, *at("heated"), *choice, *bases, "--fields", scratch / "e.xdmf")
    uq = answer(
        "uq", folder, *choice, *bases, "--samples", 200, "--seed", 2, "--sobol-samples", 32,
        "--exceed", "moment=0.5", "--cvar", 0.7, "--histograms", scratch / "h.svg",
        "--fields", scratch / "u.xdmf",
    )  # fmt: skip
    return {
        "run": keys_of(ran) | {key: ran[key] for key in ("state", "ranks", "failed_solves")},
        "eval": lasting(one),
        "table": [lasting(dict(zip(header, map(float, row), strict=True))) for row in rows],
        "uq": keys_of(uq) | {"moment": uq["moment"]},
        "files": [(scratch / name).exists() for name in ("e.xdmf", "u.xdmf", "h.svg")],
        "serve": served(folder, choice),
    }


def served(folder, choice):
    flags = ["--host", "127.0.0.1", "--port", 0, "--name", "plate", "--output", "cost"]
    words = list(map(str, [WROM, "serve", folder, *choice, *flags, "--output", "probe"]))
    asked = {"name": "plate", "input": [[1.1, 0.7]], "config": {"modes": 3}}
    slopes = {"inWrt": 0, "outWrt": 0, "sens": [1, 2], "vec": [1, -1]}
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as server:
        try:
            address = next(line for line in server.stderr if " serves " in line).split()[0]
            replies = {"Info": json.load(urlopen(f"{address}/Info", timeout=60))}
            for path in ("InputSizes", "OutputSizes", "Evaluate", "Gradient", "ApplyJacobian"):
                request = Request(f"{address}/{path}", json.dumps(asked | slopes).encode())
                replies[path] = json.load(urlopen(request, timeout=60))
        finally:
            server.terminate()
    return replies


def cluster_commands(scratch):
    site = [
        "--time", "02:00:00", "--partition", "compute", "--account", "plate", "--dry-run",
        "--sbatch", "qos=long", "--setup", "module load gcc", "--launcher", "srun --mpi=pmix",
    ]  # fmt: skip
    script = answer(
        "submit", job("heated"), "--set", "time.steps=8", "-o", scratch / "queued", "--nodes", 2,
        "--tasks", 4, "--ranks-per-solve", 2, "--memory", "2G", "--no-report", "--strict",
        "--max-requeues", 3, "--warning", 120, *site,
    )["script"]  # fmt: skip
    other = answer("submit", job("heated"), "--ntasks", 3, "--dry-run", cwd=scratch)["script"]
    study = ["scale", job("heated"), "--set", "accuracy.check=false", "-o", scratch / "study"]
    study += ["--ranks-per-solve", 1, "--mode", "strong", "--ranks"]
    queued = answer(*study, "1,2", "--slurm", *site)["scripts"]
    answer(*study, 1)
    collected = answer(*study, 1, "--collect")
    return {
        "directives": [
            keys_of(k for k in each.splitlines() if k.startswith("#SBATCH") and "/" not in k)
            for each in (script, other)
        ],
        "script": [each in script for each in ("module load gcc", "srun --mpi=pmix", "--strict")],
        "queued": keys_of(queued),
        "collected": keys_of(collected) | {"measured": ANY},
        "row": keys_of(collected["measured"][0]),
        "table": (scratch / "study" / "scaling.csv").is_file(),
    }


def record():
    expected = {"full order": {name: full_order(name) for name in POINTS}}
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        expected["model commands"] = model_commands(scratch / "heated", scratch)
        expected["linear model"] = linear_model(scratch / "heated")
        for each in (nonlinear_model, shared_control, to_a_tolerance):
            expected[each.__name__] = each(scratch / each.__name__)
        for each in (job_commands, cluster_commands):
            expected[each.__name__] = each(scratch)
    (HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        record()
