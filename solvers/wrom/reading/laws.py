"""This module reads the law of each parameter, and the joint laws of `[law]`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from statistics import NormalDist

import numpy as np

from wrom.base.arrays import Floats
from wrom.errors import InputError, located, unknown
from wrom.job import schema
from wrom.sampling.distributions import Beta, Distribution, LogNormal, Normal, PowerLaw
from wrom.sampling.joint import GaussianCopula

LOST = 9e-7  # of the joint law, by all the cuts of parameters that have no range
UNBOUNDED = ("normal", "log-normal")
_LAW_KEYS = {"beta": {"shape"}, **{kind: {"mean", "std"} for kind in UNBOUNDED}}
_LEAST_VARIANCE = 1e-10  # of a combination of correlated scores
_WIDEST = 3.0  # the deviation of a logarithm, at which a cut law spans 13 decades


def own_law(parameter: schema.Parameter, cuts: int) -> Distribution:
    """Return a parameter's own law. So many `cuts` share what may be lost."""
    kind, ends = parameter.distribution, stated_range(parameter)
    for key in ("shape", "mean", "std"):
        needed = key in _LAW_KEYS.get(kind, ())
        if needed == (getattr(parameter, key) is None):
            raise InputError(f"a {kind} distribution {'needs' if needed else 'takes no'} {key}")
    if parameter.mean is not None and parameter.std is not None:
        reach = -NormalDist().inv_cdf(LOST / (2 * cuts))
        build = _normal if kind == "normal" else _log_normal
        return build(parameter.mean, parameter.std, ends, reach)
    if ends is None:
        raise InputError(
            "range: this key is missing; only a normal or log-normal law, or a column of "
            "law.samples, needs none"
        )
    if parameter.shape is not None:
        return Beta(*ends, parameter.shape[0], parameter.shape[1])
    if kind == "log-uniform":
        if ends[0] <= 0:
            raise InputError("a log-uniform distribution needs a positive range")
        return PowerLaw(*ends)
    return Beta(*ends)


def stated_range(parameter: schema.Parameter) -> tuple[float, float] | None:
    if parameter.range is None:
        return None
    low, high = parameter.range
    if not low < high:
        raise InputError(f"range must go from a lower to a higher value, not [{low:g}, {high:g}]")
    return low, high


def _normal(mean: float, std: float, ends: tuple[float, float] | None, reach: float) -> Normal:
    low, high = ends or (mean - reach * std, mean + reach * std)
    if max(low - mean, mean - high) > 8 * std:
        raise InputError("the range lies over 8 standard deviations from the mean")
    if not (ends or (std > 1e-12 * abs(mean) and math.isfinite(high - low))):
        raise InputError("std is lost in rounding beside the mean, or is too large for a number")
    return Normal(low, high, mean, std)


def _log_normal(
    mean: float, std: float, ends: tuple[float, float] | None, reach: float
) -> LogNormal:
    if mean <= 0:
        raise InputError(
            "a log-normal distribution needs a positive mean; mean and std are those of the "
            "parameter itself, and not of its logarithm"
        )
    if std / mean > math.sqrt(math.expm1(_WIDEST**2)) or std / mean < 1e-12:
        raise InputError(
            "a log-normal distribution's std must lie between 1e-12 and 90 times its mean"
        )
    scale = math.sqrt(math.log1p((std / mean) ** 2))
    location = math.log(mean) - scale**2 / 2
    low, high = ends or (0, math.exp(location + reach * scale))
    low = low if low > 0 else math.exp(location - reach * scale)
    if low >= high:
        raise InputError("the range lies below nearly all of the law")
    _normal(location, scale, (math.log(low), math.log(high)), reach)
    return LogNormal(low, high, location, scale)


def law_of_column(column: Floats, ends: tuple[float, float] | None) -> Distribution:
    """Return a flat law on a tabled parameter's range, which says how its distances are taken."""
    least, most = float(column.min()), float(column.max())
    low, high = ends or (least, most)
    if least < low or most > high:
        raise InputError(
            f"law.samples has the value {least if least < low else most:g}, outside the range "
            f"[{low:g}, {high:g}]; widen the range, or leave it out"
        )
    if low == high:
        raise InputError(
            f"every row of law.samples has the value {low:g}; state a range, or make it a constant"
        )
    return (PowerLaw if low > 0 and most > 10 * least else Beta)(low, high)


def copulas(
    entries: Sequence[Sequence[str | float]],
    laws: Mapping[str, Distribution],
    tabled: Sequence[str],
) -> Iterator[GaussianCopula]:
    """Give one copula for each set of parameters that correlations link."""
    from scipy.sparse.csgraph import connected_components

    names = list(laws)
    matrix, stated = np.eye(len(names)), dict[frozenset[str], float]()
    for k, entry in enumerate(entries):
        with located(f"law.correlations[{k}]"):
            pair, value = _correlation(entry, names, tabled)
            if (before := stated.setdefault(frozenset(pair), value)) != value:
                raise InputError(f"{' and '.join(pair)} already have the correlation {before:g}")
        i, j = map(names.index, pair)
        matrix[i, j] = matrix[j, i] = value
    _, group_of = connected_components(matrix != 0)
    for group in np.flatnonzero(np.bincount(group_of) > 1):
        members = np.flatnonzero(group_of == group)
        own, block = tuple(names[k] for k in members), matrix[np.ix_(members, members)]
        if (least := np.linalg.eigvalsh(block)[0]) < _LEAST_VARIANCE:
            raise InputError(
                f"law.correlations: the matrix of {', '.join(own)} is not positive definite (its "
                f"least eigenvalue is {least:.2g}), so no law has these correlations; a pair that "
                "is not listed counts as 0"
            )
        yield GaussianCopula(own, [laws[name] for name in own], block)


def _correlation(
    entry: Sequence[str | float], names: Sequence[str], tabled: Sequence[str]
) -> tuple[tuple[str, str], float]:
    match entry:
        case [str(first), str(second), float(value)]:
            pass
        case _:
            raise InputError('expected two names and a number, such as ["a", "b", 0.7]')
    for name in (first, second):
        if name not in names:
            raise unknown("parameter", name, names)
        if name in tabled:
            raise InputError(f"{name} is a column of law.samples, whose rows are its whole law")
    if first == second:
        raise InputError(f"a correlation needs two parameters, not {first} twice")
    if not -1 < value < 1:
        raise InputError(
            f"a correlation must lie strictly between -1 and 1, not {value:g}, or the matrix is "
            "not positive definite; a parameter that another determines belongs in [definitions]"
        )
    return (first, second), value
