"""Time full-order solves and whole runs against the monolithic baseline."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

from harness import Bench, Figures, cold_solve, show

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


def two_ranks(bench: Bench) -> None:
    """Time a two-rank run against the ideal: two one-rank runs that share the machine."""

    def side_by_side(case: str) -> Figures:
        with ThreadPoolExecutor(2) as pool:
            runs = list(pool.map(bench.run, [bench.job(case)] * 2))
        return {"wall": max(run["wall"] for run in runs)}

    rows = []
    for case in UNSTEADY:
        found = bench.medians(
            pair=partial(side_by_side, case), spread=partial(bench.run, bench.job(case), ranks=2)
        )
        pair, spread = found["pair"]["wall"], found["spread"]["wall"]
        rows.append((case, pair, spread, found["spread"]["setup"], f"{pair / 2 / spread:.0%}"))
    header = (
        "",
        "Two runs side by side, s",
        "One run on two ranks, s",
        "Its set-up, s",
        "Efficiency",
    )
    show("Two cores", header, rows)
