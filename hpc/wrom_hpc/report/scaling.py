"""Draw the chart of one series of a scaling study."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from wrom_hpc.report.style import INK, decades, panels, styled

type Rows = Sequence[dict[str, Any]]


@styled
def scaling_chart(measured: Rows, projected: Rows) -> Figure:
    figure, (times, efficiency, memory, future) = panels(4, 2, legend_rows=2)
    crowded = [row for row in measured if row["oversubscribed"]]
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
    for ax in (times, efficiency, memory, future):
        ticks = sorted({row["ranks"] for row in projected})[::-2] if ax is future else counts
        ax.set(xscale="log", xlabel="ranks")
        ax.set_xticks(ticks, map(str, ticks))
        ax.xaxis.set_minor_locator(NullLocator())
        ax.grid(visible=True)
        for count in {row["ranks"] for row in crowded} if ax is not future else ():
            ax.axvspan(count / 1.06, count * 1.06, color="#ffe0b2", label="oversubscribed")
    handles = dict(zip(*reversed(times.get_legend_handles_labels()), strict=True))
    figure.legend(handles.values(), handles, loc="lower center", ncols=5)
    return figure
