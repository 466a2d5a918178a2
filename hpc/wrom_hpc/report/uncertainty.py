"""Draw histograms of the quantities that `wrom uq` samples."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from wrom_hpc.report.style import ACCENT, INK, panels, shortened, styled


@styled
def histograms(quantities: Mapping[str, Mapping[str, Any]]) -> Figure:
    figure, axes = panels(len(quantities), 3, 1.8)
    for ax, (name, each) in zip(axes, quantities.items(), strict=True):
        edges, counts = each["histogram"]["edges"], each["histogram"]["counts"]
        ax.stairs([count / each["samples"] for count in counts], edges, fill=True, color=ACCENT)
        ax.axvline(each["mean"], color=INK)
        for level in ("0.05", "0.95"):
            ax.axvline(each["quantiles"][level], color=INK, linestyle=":")
        ax.set_title(shortened(name))
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.xaxis.set_major_formatter(lambda value, _: f"{value:.5g}")
        ax.yaxis.set_major_locator(MaxNLocator(3))
    axes[0].set_ylabel("share of samples")
    return figure
