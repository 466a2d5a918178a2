"""This module builds tensor and Smolyak grids, whose weights integrate against the density."""

from collections import Counter
from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from wrom.base import limits
from wrom.base.arrays import Floats
from wrom.errors import InputError
from wrom.sampling.distributions import Distribution
from wrom.sampling.space import ParameterSpace

type Grid = tuple[Floats, Floats]
type AxisRule = Callable[[Distribution, int], Grid]

_MOST_UNMERGED_ENTRIES = 30_000_000


@cache
def gauss(law: Distribution, count: int) -> Grid:
    return law.gauss(count)


@cache
def clenshaw_curtis(law: Distribution, count: int) -> Grid:
    """Return the Chebyshev extrema, with the Clenshaw-Curtis weights times the density."""
    if count == 1:
        unit, weights = np.array([0.5]), np.array([1.0])
    else:
        angles = np.pi * np.arange(count) / (count - 1)
        even = np.arange(0, count, 2)
        moments = 2 / (1 - even**2) * np.where((even == 0) | (even == count - 1), 0.5, 1)
        weights = np.cos(np.outer(angles, even)) @ moments / (count - 1)
        weights[[0, -1]] /= 2
        unit = (1 - np.cos(angles)) / 2
    nodes = law.stretch(unit)
    weights = weights * (law.high - law.low) * law.density(nodes)
    if not np.isfinite(weights).all():
        raise InputError(
            "Clenshaw-Curtis has nodes at the ends of the range, where a Beta law with a "
            "shape below 1 is infinite; use a Gauss rule"
        )
    return nodes, weights


def tensor(rule: AxisRule, space: ParameterSpace, samples: int) -> Grid:
    """Build the tensor grid with ⌈samples^(1/d)⌉ nodes on each axis."""
    count = max(1, int(samples ** (1 / len(space))))
    while count ** len(space) < samples:
        count += 1
    _check_size(count ** len(space), count, f"{count}^{len(space)} = ")
    return _product([rule(law, count) for law in space.laws.values()])


def smolyak(rule: AxisRule, space: ParameterSpace, samples: int) -> Grid:
    """Build the isotropic sparse grid with linear growth whose node count is nearest `samples`."""
    if len(space) == 1:
        return tensor(rule, space, samples)
    below = grid = smolyak_level(rule, space, 0)
    level = 0
    while len(grid[1]) < samples:
        level += 1
        # Merging rarely shrinks a grid tenfold, so a far larger level cannot be the nearest.
        if _unmerged_count(len(space), level) > max(50 * samples, limits.SAMPLES):
            break
        below, grid = grid, smolyak_level(rule, space, level)
    nearest = min(grid, below, key=lambda each: abs(len(each[1]) - samples))
    _check_size(len(nearest[1]), level + 1)
    return nearest


def smolyak_level(rule: AxisRule, space: ParameterSpace, level: int) -> Grid:
    """Build a sparse grid by Smolyak's combination formula. Level 0 is one node."""
    laws, d = list(space.laws.values()), len(space)
    if (unmerged := _unmerged_count(d, level)) * d > _MOST_UNMERGED_ENTRIES:
        raise InputError(f"a sparse grid of about {unmerged:,} nodes is too large to solve")
    points, weights = [], []
    for excess in range(max(0, level - d + 1), level + 1):
        coefficient = (-1) ** (level - excess) * comb(d - 1, level - excess)
        for raised in map(Counter, combinations_with_replacement(range(d), excess)):
            part = _product([rule(law, 1 + raised[axis]) for axis, law in enumerate(laws)])
            points.append(part[0])
            weights.append(coefficient * part[1])
    return _merged(np.vstack(points), np.concatenate(weights), space)


def _unmerged_count(d: int, level: int) -> int:
    return sum(comb(k + 2 * d - 1, k) for k in range(max(0, level - d + 1), level + 1))


def _product(axes: list[Grid]) -> Grid:
    weights = np.ones(1)
    for _, axis_weights in axes:
        weights = np.outer(weights, axis_weights).ravel()
    points, repeats = np.empty((len(weights), len(axes))), len(weights)
    for k, (nodes, _) in enumerate(axes):
        repeats //= len(nodes)
        points.reshape(-1, len(nodes), repeats, len(axes))[..., k] = nodes[:, None]
    return points, weights


def _merged(points: Floats, weights: Floats, space: ParameterSpace) -> Grid:
    cells = np.round((points - space.low) / (space.high - space.low) * 2.0**40)
    _, first, node = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    summed = np.bincount(node.ravel(), weights)
    summed[np.abs(summed) < 1e-13 * np.bincount(node.ravel(), np.abs(weights))] = 0
    return points[first], summed


def _check_size(nodes: int, per_axis: int, formula: str = "") -> None:
    if nodes > limits.SAMPLES:
        raise InputError(
            f"a grid of {formula}{nodes:,} nodes is too large to solve (the limit is "
            f"{limits.SAMPLES:,}); use a Smolyak, random or quasi-random rule"
        )
    if per_axis > limits.NODES_PER_AXIS:
        raise InputError(
            f"a grid of {per_axis:,} nodes an axis is past the limit of {limits.NODES_PER_AXIS:,}"
        )
