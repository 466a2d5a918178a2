"""Tolerances against closed forms: tests/promise.py SEED COUNT [FIRST [STRIDE]]

It prints each case that is of note, and then a Markdown table. MPI ranks share the cases.
"""

import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from promised_problems import case
from support import write_job
from wrom.accuracy.answer import answer_at
from wrom.base.stack import MPI
from wrom.errors import WromError
from wrom.job.file import load_job
from wrom.mesh.element import quadrature, shape_values
from wrom.online.file import find_model, read_model
from wrom.solving.assembled import AssembledJob
from wrom_hpc import run_job
from wrom_hpc.console import markdown
from wrom_hpc.fields import open_bases

DRAWS = 12


@dataclass
class Verdict:
    """The lists hold an entry for each goal and point. Errors are shares of those allowed."""

    family: str
    shortfall: str | None
    true: list
    stated: list
    size: str

    @property
    def silent_misses(self):
        pairs = zip(self.true, self.stated, strict=True)
        return 0 if self.shortfall else sum(true > 1 >= stated for true, stated in pairs)

    @property
    def understatement(self):
        """Give the largest ratio of an error that matters to the stated one."""
        pairs = zip(self.true, self.stated, strict=True)
        return max((true / (stated or 1e-300) for true, stated in pairs if true > 0.1), default=0)


def field_error(discretization, name, nodal, exact):
    """Give the relative L² error of a steady field, where it exists."""
    problem, nodes = discretization.problem, discretization.index_map.dofmap
    mesh, cells = problem.mesh, problem.control.where if name == "control" else problem.everywhere
    barycentric, weights = quadrature(mesh.dimension, 12)
    found = nodal[nodes.of_cells[cells]] @ shape_values(barycentric, nodes.degree).T
    true = exact((barycentric @ mesh.points[mesh.cells[cells]]).reshape(-1, mesh.dimension))
    true = true.reshape(found.shape)
    apart, size = (each**2 @ weights @ mesh.volumes[cells] for each in (found - true, true))
    return float(np.sqrt(apart / size))


def shares(accuracy, values, true, field_errors, size=lambda _, value: abs(value)):
    for name in accuracy.get("of", accuracy.get("absolute")):
        if callable(true[name]):
            error = field_errors(name)
        else:
            error = abs(values[name] - true[name]) / size(name, true[name])
        stated, allowed = values.get(f"{name}_error", np.inf), accuracy.get("tolerance")
        if not allowed:
            error, stated = abs(values[name] - true[name]), stated * abs(values[name])
            allowed = accuracy["absolute"][name]
        yield error / allowed, stated / allowed


def solved(problem, job):
    checked = answer_at(AssembledJob(load_job(job), MPI.COMM_SELF), [])
    answer, true = checked.answer, problem.truth({})
    on = answer.discretization

    def field_errors(name):
        return field_error(on, name, answer.fields[name][:, 0], true[name])

    pairs = shares(problem.tables["accuracy"], answer.values, true, field_errors)
    size = f"{on.index_map.size} nodes, {on.problem.time.steps} steps"
    return Verdict(problem.family, checked.shortfall, *zip(*pairs, strict=True), size)


def reduced(problem, job, seed):
    """Try the model at the corners of its ranges, at draws of its law, and in every decade."""
    folder = job.with_name("run")
    summary = run_job(job, folder, report=False, quiet=True, comm=MPI.COMM_SELF)
    model, pairs = read_model(folder), []
    space, on = model.space, AssembledJob(load_job(folder / "adapted.toml"), MPI.COMM_SELF)

    def size(name, value):  # an output that fades to nothing is measured against a floor
        return model.accuracy.yardstick(name).size(value)

    corners = list(product(*zip(space.low, space.high, strict=True)))
    spread = space.unscaled(np.random.default_rng(seed).random((DRAWS // 2, len(space))))
    for point in np.vstack([corners, space.draw(DRAWS, *seed), spread]):
        true = problem.truth(space.named(point))

        def field_errors(name, point=point, true=true):
            return field_error(on.discretization, name, at_nodes(folder, point, name), true[name])

        pairs += shares(problem.tables["accuracy"], model.evaluate(point), true, field_errors, size)
    sizes, [shortfall, *_] = summary["sizes"], [*summary["accuracy"]["shortfalls"], None]
    work = f"{sizes['nodes']} nodes, {sizes['steps']} steps, {sizes['solves']} solves"
    return Verdict(problem.family, shortfall, *zip(*pairs, strict=True), work)


def at_nodes(folder, point, name):
    model = read_model(folder)
    source = open_bases(find_model(folder), model, model.system(), None)
    [(_, fields)] = source.series(model.truncated(), point)
    return fields[name]


def judge(seed, number):
    problem = case(seed, number)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name, text in problem.files.items():
            (Path(folder) / name).write_text(text)
        job = write_job(folder, problem.tables)
        has_law = problem.tables.get("parameters")
        try:
            return reduced(problem, job, (seed, number)) if has_law else solved(problem, job)
        except WromError as error:
            return Verdict(problem.family, str(error), [], [], "no answer")


def row(name, verdicts):
    true = np.concatenate([each.true for each in verdicts])
    stated = np.concatenate([each.stated for each in verdicts])
    return (
        name,
        len(verdicts),
        sum(bool(each.shortfall) for each in verdicts),
        sum(each.silent_misses for each in verdicts),
        f"{true[stated <= 1].max(initial=0):.2f}",
        f"{max(each.understatement for each in verdicts):.2f}",
    )


if __name__ == "__main__":
    seed, count, first, stride = [*map(int, sys.argv[1:]), *[0, 0, 0, 1][len(sys.argv) - 1 :]]
    world, mine = MPI.COMM_WORLD, []
    for k, number in enumerate(range(first, first + count * stride, stride)):
        if (k + k // 20) % world.size == world.rank:
            began = time.perf_counter()
            mine.append(found := judge(seed, number))
            seconds = time.perf_counter() - began
            if found.shortfall or found.silent_misses or found.understatement > 1 or seconds > 30:
                what = (
                    f"{found.understatement:.2f} times the stated error; {found.shortfall or 'met'}"
                )
                print(
                    f"{number}, {found.family}, {found.size}, {seconds:.0f} s: {what}", flush=True
                )
    every = [each for part in world.allgather(mine) for each in part]
    families = sorted({each.family for each in every})
    header = ("Family", "Problems", "Short, and say so", "Silent misses")
    header += ("Largest error over the tolerance", "Largest error over the stated one")
    rows = [row(name, [each for each in every if each.family == name]) for name in families]
    if not world.rank:
        markdown([header, *rows, row("All", every)])
