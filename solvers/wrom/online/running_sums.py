"""This module keeps running sums of samples, which have a fixed size and add up over ranks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wrom.base.arrays import Floats

#: Such a function gives every rank the list of all ranks' values.
type AllGather = Callable[[Any], list[Any]]

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_HISTOGRAM_BINS = 40
_PARTS_PER_GAP = 8
_TIE = 1e-10  # a level between two rows takes the lower one, however their weights were summed


class RunningStatistics:
    """`RunningStatistics` sums up one quantity's samples, centred and binned by a pilot sample.

    The samples' weights have the mean 1. If they are the `whole` law, and no draw from it, their
    variance needs no correction, and their quantiles are values that occur.
    """

    def __init__(self, pilot: Floats, thresholds: Sequence[float], *, whole: bool = False) -> None:
        self._is_whole = whole
        self._centre, self._thresholds = float(pilot.mean()), np.array(thresholds, dtype=float)
        # The bins have equal probability, and grow ever wider beyond the pilot's ends.
        ranks = np.arange(_PARTS_PER_GAP * len(pilot)) / _PARTS_PER_GAP
        inner = np.interp(ranks, np.arange(len(pilot)), np.sort(pilot))
        beyond = np.ptp(pilot) * np.geomspace(1e-5, 1e5, 2000)
        self._edges = np.unique(np.concatenate([inner, inner[0] - beyond, inner[-1] + beyond]))
        if whole:
            self._edges = np.union1d(self._edges, np.nextafter(pilot, -np.inf))
        self._bins = np.zeros((3, len(self._edges) + 1))  # sums of the powers 0 to 2 in each
        self._powers, self._above = np.zeros(6), np.zeros(len(thresholds))
        self._low, self._high = np.inf, -np.inf

    def add(self, values: Floats, weights: Floats) -> None:
        order = np.argsort(values)
        values, weights = values[order], weights[order]
        bins = np.searchsorted(self._edges, values)
        powers = np.vander(values - self._centre, 5, increasing=True) * weights[:, None]
        for sums, terms in zip(self._bins, powers.T, strict=False):
            np.add.at(sums, bins, terms)
        self._powers += np.append(powers.sum(axis=0), weights @ weights)
        self._above += weights @ (values[:, None] > self._thresholds)
        self._low, self._high = min(self._low, values.min()), max(self._high, values.max())

    def summary(
        self, add_up: Callable[[Floats], Floats], allgather: AllGather, tails: Sequence[float]
    ) -> dict[str, Any]:
        """Return the statistics, with CVaRs at `tails`. Each `*_error` is one standard error."""
        by_bin, powers, above = (add_up(each) for each in (self._bins, self._powers, self._above))
        count, (_, m1, m2, m3, m4, squared_weight) = powers[0], powers / powers[0]
        n = count / squared_weight  # so many equal samples would be as accurate
        counts, cvars = by_bin[0], {f"{level:g}": self._cvar(by_bin, level, n) for level in tails}
        low, high = float(min(allgather(self._low))), float(max(allgather(self._high)))
        spread = max(m2 - m1**2, 0)
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        std = np.sqrt(spread if self._is_whole else spread * n / (n - 1))
        edges = np.concatenate([[low], self._edges.clip(low, high), [high]])
        below = np.concatenate([[0], np.cumsum(counts)]) / count
        levels = np.array(QUANTILES) - _TIE * self._is_whole
        margin = np.sqrt(levels * (1 - levels) / n)
        lower, middle, upper = (
            np.interp((levels + k * margin).clip(0, 1), below, edges) for k in (-1, 0, 1)
        )
        bins = np.linspace(low, high, _HISTOGRAM_BINS + 1)
        cumulative = np.round(np.interp(bins, edges, below) * count)
        cumulative[[0, -1]] = 0, round(count)
        in_bins = np.diff(cumulative).astype(int)
        chances = (above / count).clip(max=1)
        # One sample's worth of doubt remains where no sample, or every one, exceeds.
        chance_errors = np.maximum(np.sqrt(chances * (1 - chances) / n), 1 / n)
        names = [str(level) for level in QUANTILES]
        return {
            "samples": round(count),
            "mean": float(self._centre + m1),
            "mean_error": float(std / np.sqrt(n)),
            "std": float(std),
            "std_error": float(np.sqrt(max(fourth - spread**2, 0) / n) / (2 * std)) if std else 0.0,
            "min": low,
            "max": high,
            "quantiles": dict(zip(names, middle.tolist(), strict=True)),
            "quantile_errors": dict(zip(names, ((upper - lower) / 2).tolist(), strict=True)),
            **{
                key: {level: pair[k] for level, pair in cvars.items()}
                for k, key in enumerate(("cvar", "cvar_errors") if cvars else ())
            },
            "exceedance": [
                {"threshold": float(t), "probability": float(p), "error": float(error)}
                for t, p, error in zip(self._thresholds, chances, chance_errors, strict=True)
            ],
            "histogram": {"edges": bins.tolist(), "counts": in_bins.tolist()},
        }

    def _cvar(self, by_bin: Floats, level: float, effective: float) -> tuple[float, float]:
        """Return t + E[max(J - t, 0)] / (1 - level) and its error; t is the quantile bin's mean."""
        n = by_bin[0].sum()
        k = int(np.searchsorted(np.cumsum(by_bin[0]), level * n))
        t, (count, first, second) = by_bin[1, k] / by_bin[0, k], by_bin[:, k + 1 :].sum(axis=1)
        excess, squares = (first - t * count) / n, (second - 2 * t * first + t**2 * count) / n
        error = np.sqrt(max(squares - excess**2, 0) / effective) / (1 - level)
        return float(self._centre + t + excess / (1 - level)), float(error)


class SobolSums:
    """`SobolSums` estimates Sobol indices: first-order by Saltelli (2010), total by Jansen (1999).

    Each is a ratio of two means, and its error follows by the delta method.
    """

    def __init__(self, pilot: Floats, groups: int) -> None:
        self._centre = pilot.mean(axis=0)
        self._sums = np.zeros((6, 2, groups, pilot.shape[1]))

    def add(self, group: int, a: Floats, b: Floats, mixed: Floats) -> None:
        """Add the values (samples, quantities) at A, at B, and at A with a `group` from B."""
        a, b, mixed = (each - self._centre for each in (a, b, mixed))
        variance = (a - b) ** 2 / 2
        for kind, share in enumerate((b * (mixed - a), (mixed - a) ** 2 / 2)):
            terms = (share**0, share, variance, share**2, share * variance, variance**2)
            self._sums[:, kind, group] += [each.sum(axis=0) for each in terms]

    def summary(self, add_up: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Return the indices and their errors, each (first or total, groups, quantities)."""
        _, share, variance, ss, sv, vv = add_up(self._sums)
        # A quantity that only rounding moves depends on nothing.
        variance = np.where(variance > 1e-26 * self._centre**2, variance, np.inf)
        index = share / variance
        return index, np.sqrt((ss - 2 * index * sv + index**2 * vv).clip(min=0)) / variance


class RunningCovariance:
    """`RunningCovariance` accumulates the mean and covariance of a random vector."""

    def __init__(self, pilot: Floats, *, whole: bool = False) -> None:
        self._centre, self._lost = pilot.mean(axis=0), int(not whole)
        self._sums = np.zeros((len(self._centre) + 1,) * 2)

    def add(self, vectors: Floats, weights: Floats) -> None:
        shifted = np.column_stack([np.ones(len(vectors)), vectors - self._centre])
        self._sums += shifted.T * weights @ shifted

    def summary(self, add_up: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        sums = add_up(self._sums)
        n, mean = sums[0, 0], sums[0, 1:] / sums[0, 0]
        return self._centre + mean, (sums[1:, 1:] - n * np.outer(mean, mean)) / (n - self._lost)
