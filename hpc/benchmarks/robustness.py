"""Count the sweeps wherever the control lies, and on larger groups of ranks."""

from functools import partial

from harness import JOBS, Bench, Figures, cold_solve, show

_DUCT, _SQUARE = JOBS / "duct.toml", JOBS / "square-unsteady.toml"


def actuators(_bench: Bench) -> None:
    tolerance = "accuracy={tolerance=0.02, of=['cost', 'beach']}"
    cases = {
        "outfall": (JOBS / "outfall.toml",),
        "pipe": (JOBS / "pipe.toml",),
        "outfall, to 2%": (JOBS / "outfall.toml", tolerance),
    }
    rows = []
    for name, case in cases.items():
        own, direct = cold_solve(*case), cold_solve(*case, "solver.method=direct")
        gap = abs(own["cost"] / direct["cost"] - 1)
        rows.append((name, _sweeps(own), own["wall"], direct["wall"], gap))
    header = ("", "Sweeps in all", "Launch to exit, s", "With `direct`, s", "Costs differ by")
    show("Bounded actuators, on one rank; * marks a fallback", header, rows)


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
        rows.append((name, *map(_sweeps, found), gap))
    show("Sweeps by the group's ranks", ("", *map(str, sizes), "Costs differ by"), rows)


def robustness(_bench: Bench) -> None:
    accurate = (_DUCT, "mesh.cells=[15, 5, 5]", "discretization.scheme=accurate")
    iterative, upstream = "solver.blocks=iterative", "control.on=0.2 < x < 0.8"
    cases = {
        "square": (_SQUARE, "mesh.cells=[90, 90]"),
        "duct heated within, accurate": (
            *accurate,
            "control={}",
            "objective.region=all",
            iterative,
        ),
        "duct": (_DUCT, "mesh.cells=[12, 4, 4]", iterative, "stabilization.delta=0"),
        "duct cooled far upstream, accurate": (*accurate, upstream, "objective.region=x > 2.4"),
    }
    rows, alphas = [], (1, 1e-3, 1e-6)
    for name, case in cases.items():
        for diffusion in (1, 1e-2, 1e-6):
            solve = partial(cold_solve, *case, f"equation.diffusion={diffusion}", ranks=2)
            rows.append(
                (name, diffusion, *(_sweeps(solve(f"objective.alpha={k}")) for k in alphas))
            )
    header = ("", "γ", *(f"α = {alpha:g}" for alpha in alphas))
    show("Sweeps on two ranks; * marks a fallback's", header, rows)


def _sweeps(found: Figures) -> str:
    return f"{found['iterations']}{'*' * bool(found['fell_back'])}"
