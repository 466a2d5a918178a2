"""The report shows where and when each limit is broken, on fresh samples."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from wrom.base.arrays import Floats
from wrom_hpc.report.style import ACCENT, INK, WARNING, panels, styled

_MOST = 6  # limits that are drawn, the most often broken first


@styled
def breach_chart(limits: Sequence[Mapping[str, Any]]) -> Figure:
    """Draw for each limit the chance of a breach at each place, and at each instant."""
    shown = sorted(limits, key=lambda each: -each["chance_of_breach"])[:_MOST]
    columns = 2 if any(len(each["by_time"]) > 1 for each in shown) else 1
    figure, axes = panels(columns * len(shown), columns, 2.6)
    for k, limit in enumerate(shown):
        _by_place(figure, axes[columns * k], np.array(limit["by_place"]))
        axes[columns * k].set_title(f"{limit['limit']}: where it is broken")
        for ax in axes[2 * k + 1 : 2 * k + 2] if columns > 1 else ():
            _curve(ax, np.array(limit["by_time"]), "t")
            ax.set_title(f"{limit['limit']}: when it is broken")
    return figure


def _by_place(figure: Figure, ax: Axes, table: Floats) -> None:
    """Draw along the one axis that the places differ in, or else in the plane of the widest two."""
    extents, chances = np.ptp(table[:, :-1], axis=0), table[:, -1]
    count = np.clip(np.count_nonzero(extents > 1e-9 * extents.max()), 1, 2)
    axes = np.sort(np.argsort(-extents)[:count])
    if len(axes) == 1:
        _curve(ax, table[np.argsort(table[:, axes[0]])][:, [axes[0], -1]], "xyz"[axes[0]])
        return
    order, (x, y) = np.argsort(chances), table[:, axes].T
    ax.scatter(x, y, s=26, color="#cfd8dc", linewidths=0)
    order = order[chances[order] > 0]
    dots = ax.scatter(
        x[order], y[order], s=26, c=chances[order], cmap="YlOrRd", vmin=0, linewidths=0
    )
    figure.colorbar(dots, ax=ax, format=PercentFormatter(1), pad=0.02)
    ax.set(xlabel="xyz"[axes[0]], ylabel="xyz"[axes[1]])


def _curve(ax: Axes, table: Floats, label: str) -> None:
    along, chances = table.T
    colour = WARNING if chances.any() else ACCENT
    ax.plot(along, chances, color=colour, marker="o" if len(along) < 3 else None)
    ax.axhline(0, color=INK, linewidth=0.4)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel=label, ylabel="chance of a breach")
