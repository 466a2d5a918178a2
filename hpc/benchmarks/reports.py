"""Measure the report's share of runs whose reduced solves are costly."""

import shlex
from collections.abc import Iterator, Sequence

from harness import EXAMPLES, Bench, show

from wrom_hpc.launch import WROM

_LIMIT = 600  # seconds for a release's run
_FIELD = """
[parameters]
peclet = { range = [10, 30] }
heat = { range = [0.8, 1.6] }
[random_fields]
k = { mean = 1, variance = 0.003, correlation_length = 0.15, terms = 12 }
[mesh]
box = [[0, 0], [1, 1]]
cells = [14, 14]
[equation]
diffusion = "k/peclet"
velocity = [1, 0.2]
source = "0.1*heat"
[[dirichlet]]
on = "x == 0"
value = "y"
[control]
region = "y < 0.5"
[objective]
target = "0.5 + 0.2*y"
alpha = 0.02
[discretization]
scheme = "accurate"
[training]
rule = "halton"
samples = 200
[reduction]
modes = 30
[test]
samples = 20
"""


def share_of_a_run(bench: Bench) -> None:
    header = ["", "Run, s", "Report, s", "Share"]
    header += ["The release's run, s", "Report, s", "Share"] * bool(bench.release)
    show("The report's share of a run, on one rank", header, _rows(bench))


def _rows(bench: Bench) -> Iterator[list[object]]:
    (field := bench.scratch / "field.toml").write_text(_FIELD)
    fewer = "training.samples=60"
    cases = {
        "100 modes": (field, "reduction.modes=100"),
        "200 modes": (field, "reduction.modes=200"),
        "62 parameters": (field, "random_fields.k.terms=60", "mesh.cells=[8, 8]"),
        "Bounds and a cubic term": (field, fewer, "control.upper=0.3", "equation.reaction=state^2"),
        "200 steps": (field, fewer, "time={end=1, steps=200}"),
        "Three rules": (field, "training.rule=['halton', 'monte-carlo', 'tempered']"),
        "A shared control": (EXAMPLES / "shared.toml", "accuracy={}", "mesh.cells=[48, 24]"),
    }
    programs: list[Sequence[str]] = [WROM]
    if bench.release:
        programs.append(["timeout", "-s", "KILL", str(_LIMIT), *shlex.split(bench.release)])
    for name, (job, *settings) in cases.items():
        row: list[object] = [name]
        for program in programs:
            try:
                run = bench.run(job, *settings, program=program)
            except SystemExit as failure:
                if program is WROM:
                    raise
                row += ["failed" if "error" in str(failure) else f"over {_LIMIT}", "", ""]
            else:
                row += [run["total"], run["report"], f"{run['report'] / run['total']:.0%}"]
        yield row
