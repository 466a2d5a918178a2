"""Draw the charts of scaling studies."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from wrom_hpc.report.style import INK, decades, panels, styled

type Rows = Sequence[dict[str, Any]]


@styled
def scaling_chart(measured: Rows, projected: Rows) -> Figure:
    figure, (times, efficiency, memory, future) = panels(4, 2, legend_rows=2)
    for k, stage in enumerate(dict.fromkeys(row["stage"] for row in measured)):
        colour = INK if stage == "total" else f"C{k}"
        style: Any = {"color": colour, "label": stage.replace("_", " ")}
        for ax, rows, key, look in (
            (times, measured, "seconds", "o-"),
            (efficiency, measured, "efficiency", "o-"),
            (future, projected, "seconds", "--"),
        ):
            own = [row for row in rows if row["stage"] == stage]
            ax.plot([row["ranks"] for row in own], [row[key] for row in own], look, **style)
    totals = [row for row in measured if row["stage"] == "total"]
    counts = [row["ranks"] for row in totals]
    memory.plot(counts, [row["peak_memory_bytes"] / 1e6 for row in totals], "o-", color=INK)
    mode, per_solve = measured[0]["mode"], measured[0]["ranks_per_solve"]
    times.set(title=f"Measured: {mode} scaling, {per_solve} rank(s) a solve")
    efficiency.set(title="Efficiency", ylim=(0, None))
    memory.set(title="Peak memory of a rank", ylabel="MB", ylim=(0, 1.1 * memory.get_ylim()[1]))
    limit = f"{projected[-1]['limiting_stage']} limits it" if projected else "too few sound points"
    future.set(title=f"Projection, not a measurement: {limit}")
    for ax in (times, future):
        ax.set(ylabel="seconds", yscale="log")
        decades(ax.yaxis)
    for ax in (times, efficiency, memory):
        _rank_axis(ax, counts, measured)
    _rank_axis(future, sorted({row["ranks"] for row in projected})[::-2], [])
    handles = dict(zip(*reversed(times.get_legend_handles_labels()), strict=True))
    figure.legend(handles.values(), handles, loc="lower center", ncols=5)
    return figure


@styled
def mesh_scaling_chart(rows: Rows) -> Figure:
    """Draw the weak scaling of one solve, whose mesh grows with the ranks."""
    figure, (times, efficiency, iterations, memory) = panels(4, 2, legend_rows=1)
    counts = [row["ranks"] for row in rows]
    for label, colour, seconds, share in (
        ("solve", INK, "solve_seconds", "efficiency"),
        ("an iteration", "C0", "seconds_per_iteration", "iteration_efficiency"),
        ("set-up", "C1", "setup_seconds", "setup_efficiency"),
    ):
        times.plot(counts, [row[seconds] for row in rows], "o-", color=colour, label=label)
        efficiency.plot(counts, [row[share] for row in rows], "o-", color=colour)
    iterations.plot(counts, [row["iterations"] for row in rows], "o-", color=INK)
    memory.plot(counts, [row["peak_memory_bytes"] / 1e6 for row in rows], "o-", color=INK)
    title = f"One solve, {rows[0]['cells_per_rank']:,.0f} cells a rank"
    times.set(title=title, ylabel="seconds", yscale="log")
    decades(times.yaxis)
    efficiency.set(title="Efficiency")
    iterations.set(title="Iterations")
    memory.set(title="Peak memory of a rank", ylabel="MB")
    for ax in (efficiency, iterations, memory):
        ax.set(ylim=(0, 1.1 * ax.get_ylim()[1]))
    for ax in (times, efficiency, iterations, memory):
        _rank_axis(ax, counts, rows)
    handles = dict(zip(*reversed(times.get_legend_handles_labels()), strict=True))
    figure.legend(handles.values(), handles, loc="lower center", ncols=4)
    return figure


def _rank_axis(ax: Axes, ticks: Sequence[int], measured: Rows) -> None:
    """Put the ranks on the horizontal axis, and shade the counts that were oversubscribed."""
    ax.set(xscale="log", xlabel="ranks")
    ax.set_xticks(ticks, map(str, ticks))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.grid(visible=True)
    for count in {row["ranks"] for row in measured if row["oversubscribed"]}:
        ax.axvspan(count / 1.06, count * 1.06, color="#ffe0b2", label="oversubscribed")
