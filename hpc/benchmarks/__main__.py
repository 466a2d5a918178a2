"""Run wrom's benchmark: python hpc/benchmarks [SECTION...]. docs/performance.md explains it."""

import argparse
import os
import tempfile
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import growth
import large_solves
import limits
import offline
import online
import pointwise
import reports
import robustness
import tolerance
from harness import JOBS, Bench, machine

import engineering

SECTIONS = {
    "tolerance": tolerance.to_one_per_cent,
    "tighter": tolerance.to_a_tenth_of_a_per_cent,
    "solves": offline.solves_and_runs,
    "paper": offline.against_release,
    "peer": online.against_rbnics,
    "pointwise": pointwise.against_full_order,
    "tides": engineering.varying_velocity,
    "darcy": engineering.reduced_flow,
    "limits": limits.reduced_answers,
    "chance": limits.shared_chance,
    "reports": reports.share_of_a_run,
    "ranks": offline.two_ranks,
    "adapting": offline.two_ranks_to_a_tolerance,
    "growth": growth.growth,
    "training": growth.training,
    "samples": growth.samples,
    "group": large_solves.one_solve_on_two_ranks,
    "million": large_solves.to_a_million_cells,
    "accurate": large_solves.accurate_run,
    "memory": large_solves.divided_memory,
    "actuators": robustness.actuators,
    "groups": robustness.groups,
    "robustness": robustness.robustness,
    "bandwidth": growth.bandwidth,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python hpc/benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--jobs", type=Path, default=JOBS, help="a folder with the four cases")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--rbnics", help="a command that trains RBniCS and prints its times as JSON"
    )
    parser.add_argument("--release", help="the `wrom` command of a release to compare with")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}")
    print(f"{machine()}; medians of {arguments.repeats}; jobs from {arguments.jobs}\n", flush=True)
    for name in arguments.sections or SECTIONS:
        with tempfile.TemporaryDirectory() as scratch:
            SECTIONS[name](
                Bench(
                    arguments.jobs.resolve(),
                    Path(scratch),
                    arguments.repeats,
                    arguments.rbnics,
                    arguments.release,
                )
            )


main()
