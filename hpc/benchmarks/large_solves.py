"""Measure large solves against another release, on two ranks, and by their size."""

from functools import partial

from harness import JOBS, Bench, cold_solve, show
from summed_memory import with_summed_memory

from wrom.problem.time import TimeGrid

_DUCT, _SQUARE = JOBS / "duct.toml", JOBS / "square-unsteady.toml"
_MODEST = "mesh.cells=[72, 24, 24]"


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


def to_a_million_cells(bench: Bench) -> None:
    from wrom.job.schema import Solver
    from wrom.kkt.choice import rank_bytes
    from wrom.kkt.footprint import SolveSize
    from wrom.mesh.box import box_mesh

    rows = []
    for n in (18, 39):
        mesh = box_mesh([[0, 0, 0], [3, 1, 1]], [3 * n, n, n])
        size, cells = SolveSize.on(mesh, 1, TimeGrid((0, 1), 15), 2), len(mesh.cells)
        forecast = rank_bytes(mesh, size, Solver(), terms=13)
        del mesh
        for name, program in bench.programs.items():
            found = cold_solve(_DUCT, _duct(n), ranks=2, program=program)
            figures = (found["iterations"], found["seconds"], found["wall"], found["memory"] / 1e6)
            rows.append((cells, name, *figures, forecast / 1e6 if name == "wrom" else ""))
    header = ("Cells", "", "Sweeps", "Solve, s", "Launch to exit, s", "Peak a rank, MB", "Forecast")
    show("The duct on two ranks", header, rows)


def divided_memory(bench: Bench) -> None:
    """Sum the ranks' memory for a million cells. Nothing is timed, so ranks may outnumber cores."""
    rows = []
    for name, program in bench.programs.items():
        sizes = []
        for ranks in (2, 8):
            solve = partial(cold_solve, _DUCT, ranks=ranks, program=program)
            libraries, whole = (with_summed_memory(partial(solve, _duct(n))) for n in (3, 39))
            sizes.append((whole["summed"] - libraries["summed"]) / 1e6)
        rows.append((name, *sizes, sizes[1] / sizes[0], whole["iterations"]))
    header = ("", "2 ranks, MB", "8 ranks, MB", "Ratio", "Sweeps on 8")
    show("A million cells: the ranks' memory in sum, less a tiny solve's", header, rows)


def accurate_run(bench: Bench) -> None:
    settings = (_duct(16), "discretization.scheme=accurate", "reduction.modes=6")
    settings += ("training.samples=8", "test.samples=2", "solver.tolerance=1e-8")
    rows = []
    for name, program in bench.programs.items():
        run = bench.run(_DUCT, *settings, ranks=2, program=program)
        rows.append((name, run["nodes"], run["iterations"], run["wall"], run["memory"] / 1e6))
    header = ("", "Nodes", "Sweeps a solve", "Whole run, s", "Peak a rank, MB")
    show("Ten solves of the duct under the accurate scheme, on two ranks", header, rows)


def _duct(across: int) -> str:
    return f"mesh.cells=[{3 * across}, {across}, {across}]"
