"""A statistic's bias is the part of its error against the PDE that no number of samples removes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from wrom.base.arrays import Floats
from wrom.online.model import TrainedModel
from wrom.online.system import TruncatedSystem

_NEIGHBOURS = 0.025  # a quantile's error is that of the samples within this probability of it


def biases(
    model: TrainedModel,
    solver: TruncatedSystem,
    points: Floats,
    summaries: Sequence[Mapping[str, Any]],
) -> Iterator[dict[str, Any]]:
    """Give each quantity's biases in its own units, from its errors at some draws of the law.

    Nothing is given if the discretisation's error was not measured.
    """
    accuracy, answers = model.accuracy, solver.solve(points)
    from_mesh = model.error_map.of_discretization(points, answers.values)
    for k, name in enumerate(model.quantities if accuracy.discretization else ()):
        values = answers.values[:, k]
        from_modes, lasting = np.array(accuracy.from_modes.get(name, 0.0)), 1.0
        if name in accuracy.typical:
            from_modes = accuracy.typical[name][0] * answers.indicator
            lasting = accuracy.typical[name][1]
        sizes = accuracy.yardstick(name).size(values)
        errors = sizes * (from_mesh[:, k] + from_modes)
        mean = float(
            np.mean(
                sizes * (accuracy.lasting.get(name, 1) * from_mesh[:, k] + lasting * from_modes)
            )
        )
        yield {"mean": mean, **_of_spread(values, errors, summaries[k])}


def _of_spread(values: Floats, errors: Floats, summary: Mapping[str, Any]) -> dict[str, Any]:
    ranks = (values.argsort().argsort() + 0.5) / len(values)

    def between(low: float, high: float) -> float:
        apart = np.maximum(low - ranks, ranks - high).clip(min=0)
        return float(errors[apart <= apart.min()].mean())

    def crossing(threshold: float) -> float:
        near = np.abs(values - threshold) < errors
        return float(
            max(np.mean(near & (values > threshold)), np.mean(near & (values <= threshold)))
        )

    levels = {key: float(key) for key in summary["quantiles"]}
    return {
        "std": float(np.sqrt(np.mean(errors**2))),  # no errors of that size can move it further
        "quantiles": {key: between(p - _NEIGHBOURS, p + _NEIGHBOURS) for key, p in levels.items()},
        "cvar": {key: between(float(key), 1) for key in summary.get("cvar", ())},
        "exceedance": [crossing(each["threshold"]) for each in summary["exceedance"]],
    }
