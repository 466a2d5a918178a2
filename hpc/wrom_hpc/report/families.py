"""Outputs named `NAME@TIME` are one quantity at several instants, and are summed up as one."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from wrom.online.names import family_of
from wrom.sampling.space import ParameterSpace

#: These are a Monte Carlo run's summaries, by key.
type Quantities = Mapping[str, Mapping[str, Any]]


def families(keys: Iterable[str]) -> dict[str, dict[str, float]]:
    """Give each NAME that two or more keys have, with the times of those keys, rising."""
    found: dict[str, dict[str, float]] = defaultdict(dict)
    for key in keys:
        if (name := family_of(key)) != key:
            found[name][key] = float(key.removeprefix(f"{name}@"))
    return {
        name: dict(sorted(times.items(), key=lambda each: each[1]))
        for name, times in found.items()
        if len(times) > 1
    }


def grouped(keys: Iterable[str]) -> dict[str, list[str]]:
    """Give each family's keys under one label, and any other key under itself, in their order."""
    listed, groups = list(keys), defaultdict(list)
    labels = {
        key: f"{name} ({len(times)} instants)"
        for name, times in families(listed).items()
        for key in times
    }
    for key in listed:
        groups[labels.get(key, key)].append(key)
    return dict(groups)


def worst_of_each[T](rows: Mapping[str, T], size: Callable[[T], float]) -> dict[str, T]:
    """Keep of each family only the row of the largest `size`, under a label that says so."""
    kept = {}
    for keys in grouped(rows).values():
        worst = keys[int(np.argmax([size(rows[key]) for key in keys]))]  # NaN counts as the worst
        kept[worst + f" (worst of {len(keys)})" * (len(keys) > 1)] = rows[worst]
    return kept


def worst_errors[T: Mapping[str, Any]](errors: Mapping[str, T]) -> dict[str, T]:
    """Shorten a table of errors against the PDE. A total that is unknown counts as the worst."""
    return worst_of_each(errors, lambda each: np.inf if each["total"] is None else each["total"])


def sobol_indices(quantities: Quantities) -> dict[str, dict[str, dict[str, float]]]:
    """Give one set of indices for each family: the shares of its variance, summed over time.

    The instants' errors are averaged likewise, as they come from the same samples.
    """
    pooled = {}
    for label, keys in grouped(quantities).items():
        indices = [quantities[key]["sobol"] for key in keys]
        variances = np.square([quantities[key]["std"] for key in keys])
        weights = variances if variances.any() else None
        pooled[label] = {
            kind: {
                k: float(np.average([i[kind][k] for i in indices], None, weights)) for k in names
            }
            for kind, names in indices[0].items()
        }
    return pooled


def remark_on_dependence(space: ParameterSpace) -> str:
    """Say why some parameters have no Sobol indices of their own."""
    tied = "; ".join(", ".join(each.names) for each in space.joint if len(each.names) > 1)
    if not tied:
        return ""
    if len(space.groups) == 1:
        return f"The parameters depend on each other ({tied}), so they have no Sobol indices."
    return f"Parameters that depend on each other ({tied}) have Sobol indices only together."
