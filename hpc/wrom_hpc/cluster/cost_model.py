"""Extrapolate the times of a series of runs to more ranks than were measured.

Each stage's time is a + b · work(P) + c · log₂ P with a, b, c ≥ 0: what every rank repeats,
what the ranks share, and reductions. The last needs three rank counts to show.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import nnls

from wrom.base.arrays import Floats

LARGEST = 1024
_SOLVING = ("snapshots", "test_solves")


def project(rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return a series' rows of projection.csv, given two rank counts not oversubscribed."""
    sound = [row for row in rows if not row["oversubscribed"] and row["stage"] != "total"]
    if len({row["ranks"] for row in sound}) < 2:
        return []
    first = sound[0]
    ranks = np.array([2**k for k in range(LARGEST.bit_length()) if 2**k >= first["ranks"]])
    seconds = {}
    for stage in dict.fromkeys(row["stage"] for row in sound):
        own = [row for row in sound if row["stage"] == stage]
        measured = np.array([row["seconds"] for row in own])
        design = _terms(stage, first, np.array([row["ranks"] for row in own]))[:, : len(own)]
        weights = nnls(design / measured[:, None], np.ones(len(own)))[0]
        seconds[stage] = _terms(stage, first, ranks)[:, : len(own)] @ weights
    limiting = np.argmax(list(seconds.values()), axis=0)
    names = list(seconds)
    seconds["total"] = np.sum(list(seconds.values()), axis=0)
    return [
        {
            "kind": "projection",
            "mode": first["mode"],
            "ranks": int(count),
            "ranks_per_solve": first["ranks_per_solve"],
            "stage": stage,
            "seconds": float(values[k]),
            "limiting_stage": names[limiting[k]],
        }
        for k, count in enumerate(ranks)
        for stage, values in seconds.items()
    ]


def _terms(stage: str, first: dict[str, Any], ranks: np.ndarray) -> Floats:
    constant, reductions = np.ones(len(ranks)), np.log2(ranks)
    if first["mode"] == "weak":
        # The correlation matrix grows as the snapshots squared; a rank's other work is fixed.
        terms = (constant, ranks, reductions) if stage == "pod" else (constant, reductions)
    elif stage in _SOLVING:
        # A group takes whole solves, so more groups than solves gain nothing.
        groups = np.maximum(ranks // first["ranks_per_solve"], 1)
        terms = (constant, np.ceil(first["solves"] / len(_SOLVING) / groups), reductions)
    else:
        terms = (constant, 1 / ranks, reductions)
    return np.column_stack(terms)
