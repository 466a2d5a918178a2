"""This module reads a table of parameter points that stand for a law, with their weights."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wrom.base import limits
from wrom.base.arrays import Floats
from wrom.errors import InputError, located
from wrom.sampling.tables import columns_among, read_points

_WEIGHT = "weight"
#: Samplers write these. To ignore one would give another law, with no sign of it.
_NEARLY_WEIGHTS = ("weights", "wt", "log_weight", "log_weights", "logweight", "logwt", "log_w")


def read_weighted_rows(path: Path, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return the columns `names`, and the column `weight` or else ones."""
    others = [each for each in (_WEIGHT, *_NEARLY_WEIGHTS) if each not in names]
    found = [each for each in columns_among(path, [*names, *others]) if each in others]
    if found and _WEIGHT not in found:
        raise InputError(
            f"{path}: the column {found[0]} is not read; give the rows' probabilities in a "
            f"column named {_WEIGHT}, or else remove it"
        )
    table = read_points(path, [*names, *found[:1]], limits.LAW_ROWS)
    with located(path):
        weights = table[:, -1] if found else None
        return table[:, : len(names)], checked_weights(weights, len(table))


def checked_weights(weights: Floats | None, rows: int) -> Floats:
    if weights is None:
        return np.ones(rows)
    if weights.shape != (rows,):
        raise InputError(f"there are {rows:,} rows, but {weights.size:,} weights")
    for k in np.flatnonzero(~np.isfinite(weights) | (weights < 0))[:1]:
        raise InputError(f"a weight must be at least 0, but that of row {k + 1} is {weights[k]:g}")
    if not weights.any():
        raise InputError("all weights are 0")
    return weights
