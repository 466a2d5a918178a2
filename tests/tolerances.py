"""Models made to a tolerance, against much finer solves: tests/tolerances.py [JOB...]

By default it takes the four examples of the paper and tests/layers. It prints a Markdown table.
"""

import sys
import tempfile
import warnings
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

import wrom
from mesh_checks import refined_uniformly
from support import ROOT
from wrom.base.stack import MPI
from wrom.job.file import load_job
from wrom.kkt.solver import KKTSolver
from wrom.solving.assembled import AssembledJob
from wrom.solving.single import quantities_of
from wrom_hpc import run_job
from wrom_hpc.console import markdown

POINTS = 20
HEADER = ("Problem", "Tolerance", "Nodes", "Steps", "Solves", "Modes", "Points within it")
HEADER += ("Largest true error", "Over `cost_error`", "`cost_error` within it")
WORLD = MPI.COMM_WORLD


def truth(folder, points):
    """With each cell split once or twice, twice the steps and, where that is cheap, degree 3."""
    job = load_job(folder / "adapted.toml", ["solver.tolerance=1e-7"])
    adapted = AssembledJob(job, MPI.COMM_SELF)
    mesh, time = adapted.problem.mesh_with_fields(), adapted.problem.time
    splits = 2 if mesh.dimension == 2 and len(mesh.cells) * time.steps < 2000 else 1
    for _ in range(splits):
        mesh = refined_uniformly(mesh)
    cheap = splits == 2 or (mesh.dimension == 2 and time.is_steady)
    scheme = replace(adapted.scheme, degree=3 if cheap else 2)
    fine = AssembledJob(job.with_steps(2 * time.steps), MPI.COMM_SELF, scheme, mesh).discretization
    settings = job.tables.solver.model_copy(update={"blocks": "mumps" if time.is_steady else "lu"})
    with KKTSolver(fine.system, settings, fallbacks=False, remembered=POINTS) as solver:
        mine = [quantities_of(fine, p, solver.solve(p)) for p in points[WORLD.rank :: WORLD.size]]
    parts = WORLD.allgather(mine)
    return [parts[k % WORLD.size][k // WORLD.size] for k in range(len(points))]


def row(job, folder):
    summary = run_job(job, folder, report=False, quiet=True)
    model, accuracy = wrom.load_model(folder), summary["accuracy"]
    points = model._trained.space.draw(POINTS, 2026, 99)
    found, exact = model.evaluate(points), truth(folder, points)
    errors = {name: np.abs(found[name] / [e[name] for e in exact] - 1) for name in accuracy["of"]}
    worst = np.max(list(errors.values()), axis=0)
    many = model.evaluate(model._trained.space.draw(1000, 2026, 98))["cost_error"]
    return (
        Path(job).stem,
        f"{accuracy['tolerance']:.1%}",
        f"{summary['sizes']['nodes']:,}",
        summary["sizes"]["steps"],
        summary["sizes"]["solves"],
        model.modes,
        f"{np.count_nonzero(worst < accuracy['tolerance'])} of {POINTS}",
        f"{worst.max():.2%}",
        f"{(errors['cost'] / found['cost_error']).max():.2f}",
        f"{np.mean(many < accuracy['tolerance']):.1%}",
    )


if __name__ == "__main__":
    examples = sorted((ROOT / "jobs").glob("*steady.toml"))
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        shared = Path(WORLD.bcast(scratch))
        jobs = sys.argv[1:] or [*examples, *sorted((ROOT / "tests/layers").glob("*.toml"))]
        rows = chain([HEADER], (row(job, shared / Path(job).stem) for job in jobs))
        (list if WORLD.rank else markdown)(rows)
        WORLD.Barrier()
