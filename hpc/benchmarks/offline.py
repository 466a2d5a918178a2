"""Time full-order solves and whole runs against the monolithic baseline."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from harness import EXAMPLES, Bench, Figures, cold_solve, show

UNSTEADY = ("square-unsteady", "graetz-unsteady")
STAGES = ("setup", "accuracy", "snapshots", "test_solves", "pod", "projection", "test", "report")


def solves_and_runs(bench: Bench) -> None:
    found = [
        bench.medians(
            baseline=partial(cold_solve, bench.job(case), "solver.method=direct"),
            cold=partial(cold_solve, bench.job(case)),
            run=partial(bench.run, bench.job(case), check=True),
        )
        for case in UNSTEADY
    ]
    columns = []
    for each in found:
        baseline, cold, run = each["baseline"], each["cold"], each["run"]
        per_solve = run["wall"] / run["solves"]
        columns.append({
            "Baseline solve, s": baseline["seconds"],
            "Baseline peak, MB": baseline["memory"] / 1e6,
            "Cold solve, s": cold["seconds"],
            "Cold solve, sweeps": cold["iterations"],
            "Cold solve peak, MB": cold["memory"] / 1e6,
            "**Baseline / cold solve**": baseline["seconds"] / cold["seconds"],
            "Mean solve in a run, s": run["mean_solve"],
            "Mean solve in a run, sweeps": run["iterations"],
            **{f"Stage {stage}, s": run[stage] for stage in STAGES},
            "Whole run, launch to exit, s": run["wall"],
            "Whole run peak, MB": run["memory"] / 1e6,
            "**Baseline / (whole run / solves)**": baseline["seconds"] / per_solve,
        })  # fmt: skip
    show("One core", ("", *UNSTEADY), ([key, *(c[key] for c in columns)] for key in columns[0]))


def against_release(bench: Bench) -> None:
    rows = []
    for case in ("square-steady", "graetz-steady", *UNSTEADY):
        runs = {
            k: partial(bench.run, bench.job(case), program=v) for k, v in bench.programs.items()
        }
        rows.append((case, *(each["wall"] for each in bench.medians(**runs).values())))
    show("Whole runs on one core, in seconds", ("", *bench.programs), rows)


def two_ranks(bench: Bench) -> None:
    _efficiency(bench, {case: partial(bench.run, bench.job(case)) for case in UNSTEADY})


def two_ranks_to_a_tolerance(bench: Bench) -> None:
    job, tolerance = EXAMPLES / "square-unsteady.toml", "accuracy.tolerance=0.005"
    _efficiency(bench, {"square-unsteady, to 0.5%": partial(bench.run, job, tolerance, check=True)})


def _efficiency(bench: Bench, runs: dict[str, Callable[..., Figures]]) -> None:
    """Time a two-rank run against the ideal: two one-rank runs that share the machine."""

    def side_by_side(run: Callable[..., Figures]) -> Figures:
        with ThreadPoolExecutor(2) as pool:
            both = [pool.submit(run) for _ in range(2)]
        return {"wall": max(each.result()["wall"] for each in both)}

    rows = []
    for case, run in runs.items():
        found = bench.medians(pair=partial(side_by_side, run), spread=partial(run, ranks=2))
        pair, spread = found["pair"]["wall"], found["spread"]["wall"]
        rows.append((case, pair, spread, found["spread"]["setup"], f"{pair / 2 / spread:.0%}"))
    header = ("", "Two runs side by side, s", "One run on two ranks, s", "Its set-up, s")
    show("Two cores", (*header, "Efficiency"), rows)
