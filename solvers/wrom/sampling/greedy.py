"""This module holds the greedy rule: solve next where the weighted residual is largest."""

from collections.abc import Callable

import numpy as np

from wrom.base.arrays import Floats
from wrom.sampling.rules import GREEDY, TrainingSet, training_set
from wrom.sampling.space import ParameterSpace

_LEAST_CANDIDATES, _CANDIDATES_PER_SAMPLE = 1024, 4
_LEFT_OF_A_NEIGHBOUR = 0.1  # the share of a residual that no other snapshot is trusted to remove


def extended(
    training: TrainingSet,
    count: int,
    space: ParameterSpace,
    seed: int,
    residuals: Callable[[Floats], Floats],
) -> TrainingSet:
    """Add `count` training points. `residuals` sketches the model's as (points, rows)."""
    wanted = max(_LEAST_CANDIDATES, _CANDIDATES_PER_SAMPLE * (len(training.points) + count))
    candidates = training_set(GREEDY, space, wanted, seed)
    # Errors count as ∫ error² ρ. A weight is ρ^(2/3), up to a constant.
    scales = (candidates.weights / candidates.weights.max()) ** 0.75
    chosen = worst(candidates.points, training.points, count, residuals(candidates.points), scales)
    points = np.vstack([training.points, candidates.points[chosen]])
    return TrainingSet(GREEDY, points, np.append(training.weights, candidates.weights[chosen]))


def worst(
    candidates: Floats, taken: Floats, count: int, residuals: Floats, scales: Floats | None = None
) -> list[int]:
    """Choose the candidates with the largest residuals, but none that is `taken`.

    A round's points are solved together, so they must not all mend the same fault: each choice
    takes its residual's direction out of the others', as in a pivoted QR factorisation.
    """
    left = np.nan_to_num(residuals, nan=1.0).clip(-1e3, 1e3)
    left = left if scales is None else left * scales[:, None]
    floor = _LEFT_OF_A_NEIGHBOUR * np.linalg.norm(left, axis=1)
    known = {row.tobytes() for row in taken}
    free = np.array([row.tobytes() not in known for row in candidates])
    chosen: list[int] = []
    count = min(count, free.sum())
    while len(chosen) < count:
        lengths = np.linalg.norm(left, axis=1)
        if (np.hypot(lengths, floor) == floor)[free].all():
            # Every direction is taken out, so no further choice changes the order of the rest.
            order = np.argsort(-floor, kind="stable")
            return [*chosen, *order[free[order]][: count - len(chosen)].tolist()]
        best = int(np.argmax(np.where(free, np.hypot(lengths, floor), -1)))
        direction = left[best] / (lengths[best] or 1)
        left -= np.outer(left @ direction, direction)
        free[best] = False
        chosen.append(best)
    return chosen
