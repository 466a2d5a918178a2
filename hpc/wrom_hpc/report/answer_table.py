"""The report and the closing lines show a run's answer in the same rows and digits."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wrom.online.names import QUANTITIES
from wrom_hpc.console import digits_for, percent_text
from wrom_hpc.report.families import grouped

_MOST_NAMED = 6  # parameters of the typical point

type Rows = Mapping[str, Mapping[str, Any]]


def shown_rows(quantities: Rows) -> Rows:
    """Shorten an answer's table for a reader.

    A list of instants keeps its lowest and its highest, and a quantity that is always 0 is dropped.
    """
    rows = {}
    for keys in grouped(quantities).values():
        sizes = [quantities[key].get("mean", quantities[key]["typical"]) for key in keys]
        ends = {int(np.argmin(sizes)): "lowest", int(np.argmax(sizes)): "highest"}
        for k, which in sorted(ends.items()):
            rows[keys[k] + f" ({which} of {len(keys)})" * (len(keys) > 1)] = quantities[keys[k]]
    return {
        name: row
        for name, row in rows.items()
        if name not in QUANTITIES or row["typical"] or row.get("std")
    }


def figures_of(row: Mapping[str, Any]) -> list[str]:
    """Format a row's typical value, and its mean, deviation and quantiles if it has those."""
    if "mean" not in row:
        return [f"{row['typical']:.6g}"]
    digits = max(4, digits_for(abs(row["mean"]), row["std"]))
    typical, mean, *ends = (
        f"{each:.{digits}g}" for each in (row["typical"], row["mean"], *row["quantiles"].values())
    )
    return [typical, mean, f"{row['std']:.3g}", *ends]


def error_text(row: Mapping[str, Any]) -> str:
    """Format a row's error against the PDE: relatively, and in the quantity's own units."""
    own = row["absolute_error"]
    return percent_text(row["error"]) + (f" = {own:.2g}" if own else "")


def point_text(point: Mapping[str, float]) -> str:
    named = [f"{name} = {value:.4g}" for name, value in point.items()]
    more = len(named) - _MOST_NAMED
    return ", ".join(named[:_MOST_NAMED]) + f" and {more} more" * (more > 0)
