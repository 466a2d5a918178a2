"""Measure large solves against another release, on two ranks, by size, and on larger groups."""

import math
import shlex
from functools import partial

from harness import JOBS, Bench, Figures, cold_solve, show

from wrom.problem.time import TimeGrid

_DUCT, _SQUARE = JOBS / "duct.toml", JOBS / "square-unsteady.toml"
_MODEST = "mesh.cells=[72, 24, 24]"


def against_release(bench: Bench) -> None:
    """Compare one solve with another release's, run once on each of its two best settings."""
    if not bench.release:
        print("release: skipped, as it needs --release\n")
        return
    other = partial(cold_solve, _DUCT, _MODEST, program=shlex.split(bench.release))
    found = {
        "Release, two ranks": other(ranks=2),
        "Release, `iterative`, one rank": other("solver.blocks=iterative"),
        "One rank": cold_solve(_DUCT, _MODEST),
        "Two ranks": cold_solve(_DUCT, _MODEST, ranks=2),
    }
    rows = ((k, v["wall"], v["memory"] / 1e6, f"{v['cost']:.12g}") for k, v in found.items())
    show("The duct, 249,000 cells", ("", "Launch to exit, s", "Peak a rank, MB", "Cost"), rows)


def one_solve_on_two_ranks(bench: Bench) -> None:
    rows = []
    for job, cells in ((_DUCT, _MODEST), (_SQUARE, "mesh.cells=[200, 200]")):
        solve = partial(cold_solve, job, cells)
        one, two = bench.medians(one=solve, two=partial(solve, ranks=2)).values()
        rows += [
            (job.stem, label, one[key] / unit, two[key] / unit, one[key] / two[key])
            for label, key, unit in (
                ("Solve, s", "seconds", 1),
                ("Launch to exit, s", "wall", 1),
                ("Peak a rank, MB", "memory", 1e6),
            )
        ]
    show("One solve", ("", "", "One rank", "Two ranks", "Ratio"), rows)


def to_a_million_cells(_bench: Bench) -> None:
    from wrom.job.schema import Solver
    from wrom.kkt.choice import rank_bytes
    from wrom.kkt.footprint import SolveSize
    from wrom.mesh.box import box_mesh

    rows: list[tuple[object, ...]] = []
    first: Figures = {}
    for n in (18, 27, 39):
        setting, cells = f"mesh.cells=[{3 * n}, {n}, {n}]", 18 * n**3
        found = cold_solve(_DUCT, setting, ranks=2) | {"cells": cells}
        first = first or found
        powers = [
            math.log(found[key] / first[key], cells / first["cells"]) if rows else ""
            for key in ("wall", "memory")
        ]
        mesh = box_mesh([[0, 0, 0], [3, 1, 1]], [3 * n, n, n])
        forecast = rank_bytes(
            mesh, SolveSize.on(mesh, 1, TimeGrid((0, 1), 15), 2), Solver(), terms=13
        )
        memory = (2 * found["memory"] / 1e6, 2 * forecast / 1e6)
        rows.append((cells, found["iterations"], found["wall"], *memory, *powers))
    header = ("Cells", "Sweeps", "Launch to exit, s", "Peak in all, MB", "Forecast")
    show("The duct on two ranks", (*header, "Power, time", "Power, memory"), rows)


def accurate_run(bench: Bench) -> None:
    settings = ("mesh.cells=[48, 16, 16]", "discretization.scheme=accurate", "reduction.modes=6")
    settings += ("training.samples=8", "test.samples=2", "solver.tolerance=1e-8")
    run = bench.run(_DUCT, *settings, ranks=2)
    row = (run["nodes"], run["solves"], run["iterations"], run["wall"], run["memory"] / 1e6)
    header = ("Nodes", "Solves", "Sweeps a solve", "Whole run, s", "Peak a rank, MB")
    show("The duct under the accurate scheme, on two ranks", header, [row])


def groups(_bench: Bench) -> None:
    """Count the sweeps by group size. Nothing is timed, so ranks may outnumber the cores."""
    cases = {
        "duct, `iterative`": (_DUCT, "mesh.cells=[36, 12, 12]", "solver.blocks=iterative"),
        "square, `iterative`": (_SQUARE, "mesh.cells=[80, 80]", "solver.blocks=iterative"),
        "square, `schwarz`": (_SQUARE, "mesh.cells=[80, 80]", "solver.blocks=schwarz"),
    }
    sizes, rows = (1, 2, 4, 8, 16), []
    for name, case in cases.items():
        found = [cold_solve(*case, ranks=ranks) for ranks in sizes]
        gap = max(abs(each["cost"] / found[0]["cost"] - 1) for each in found)
        rows.append((name, *(each["iterations"] for each in found), gap))
    show("Sweeps by the group's ranks", ("", *map(str, sizes), "Costs differ by"), rows)


def robustness(_bench: Bench) -> None:
    inside = ("control={}", "objective.region=all", "solver.blocks=iterative")
    accurate = "discretization.scheme=accurate"
    cases = {
        "square": (_SQUARE, "mesh.cells=[90, 90]"),
        "duct heated within, accurate": (_DUCT, "mesh.cells=[15, 5, 5]", accurate, *inside),
        "duct": (
            _DUCT,
            "mesh.cells=[12, 4, 4]",
            "solver.blocks=iterative",
            "stabilization.delta=0",
        ),
    }
    rows, alphas = [], (1, 1e-3, 1e-6)
    for name, case in cases.items():
        for diffusion in (1, 1e-2, 1e-6):
            solve = partial(cold_solve, *case, f"equation.diffusion={diffusion}", ranks=2)
            found = [solve(f"objective.alpha={alpha}") for alpha in alphas]
            sweeps = (f"{each['iterations']}{'*' * bool(each['fell_back'])}" for each in found)
            rows.append((name, diffusion, *sweeps))
    header = ("", "γ", *(f"α = {alpha:g}" for alpha in alphas))
    show("Sweeps on two ranks; * marks a fallback's", header, rows)
