"""Compares the online stabilisations in the runs of `run-all`: stabilizations.py FOLDER

It prints a Markdown table, and draws FOLDER/stabilizations.png.
"""

import sys
import timeit
from functools import partial
from pathlib import Path

import numpy as np
from compare import FIELDS, rows
from matplotlib.figure import Figure

import wrom
from wrom.online.names import METHODS
from wrom_hpc.console import markdown

STYLES = ("#1f5fa8", "-"), ("#777777", "-"), ("#c9761a", "--"), ("#2b8a57", ":")


def errors(run: Path, method: str, statistic: str) -> np.ndarray:
    """Return the worst field's error for every N."""
    found = rows(run / "errors.csv", method=method, test_set="job")
    by_field = [[float(row[statistic]) for row in found if row["field"] == k] for k in FIELDS]
    return np.max(by_field, axis=0)


def microseconds(run: Path) -> np.ndarray:
    """Time one answer for (methods, N): the mean over ten points, at its best of five turns."""
    model = wrom.load_model(run)
    trained = rows(run / "samples.csv")[:10]
    points = [{name: float(row[name]) for name in model.parameters} for row in trained]

    def answer(modes: int, method: str) -> None:
        for point in points:
            model.evaluate(point, modes, method=method)

    turns = [
        [[timeit.timeit(partial(answer, n, k), number=3) for k in METHODS] for _ in range(5)]
        for n in range(1, model.modes + 1)
    ]
    return np.min(turns, axis=1).T * 1e6 / (3 * len(points))


def main(folder: Path) -> None:
    runs = sorted(path.parent for path in folder.glob("*/errors.csv"))
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    lines = []
    for run, (above, below) in zip(
        runs, figure.subplots(2, len(runs), sharex="col", sharey="row").T, strict=True
    ):
        name, cells = run.name.replace("-", ", ").capitalize(), []
        for method, times, (colour, dashes) in zip(METHODS, microseconds(run), STYLES, strict=True):
            typical, levels = errors(run, method, "geometric_mean"), np.arange(len(times)) + 1
            above.semilogy(levels, typical, dashes, color=colour, linewidth=2, label=method)
            below.semilogy(levels, times, dashes, color=colour, linewidth=2)
            rms = errors(run, method, "rms")[-1]
            cells.append(f"{typical[-1]:.1e} / {rms:.1e} / {times[-1]:,.0f} µs")
        above.set_title(name)
        below.set_xlabel("N")
        below.locator_params("x", integer=True)
        lines.append([name, str(len(times)), *cells])
    figure.axes[0].set_ylabel("worst field's error")
    figure.axes[len(runs)].set_ylabel("µs for one answer")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(folder / "stabilizations.png", dpi=100)
    markdown([["", "N", *METHODS], *lines], "Geometric mean / root mean square / time")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
