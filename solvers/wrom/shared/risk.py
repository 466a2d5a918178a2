"""The risk of some costs is their mean, or their CVaR: the mean of their worst share 1 - level."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from wrom.base.arrays import Floats


@dataclass(frozen=True)
class Risk:
    """A risk measure is the CVaR at `level` under the probabilities `weights`; at 0, the mean."""

    weights: Floats
    level: float

    def exact(self, costs: Floats) -> tuple[float, float]:
        """Return the risk, and the standard error that it has if the costs are a random sample."""
        order = np.argsort(costs)
        place = np.searchsorted(np.cumsum(self.weights[order]), self.level)
        threshold = costs[order[min(int(place), len(costs) - 1)]]
        excess = np.maximum(costs - threshold, 0) / (1 - self.level)
        mean = self.weights @ excess
        return float(threshold + mean), float(np.linalg.norm(self.weights * (excess - mean)))

    def smoothed(self, costs: Floats, width: float) -> tuple[float, Floats]:
        """Return the smoothed risk, and its derivatives by the costs.

        The CVaR is the least of t + E[max(J - t, 0)] / (1 - level) over t (Rockafellar and Uryasev,
        2000). A soft-plus of this `width` stands for the maximum.
        """
        from scipy.optimize import brentq

        if not self.level or not np.isfinite(costs).all():
            return float(self.weights @ costs), self.weights
        tail = self.weights / (1 - self.level)
        ends = (costs.min() - 50 * width, costs.max() + 50 * width)
        t = brentq(lambda t: tail @ expit((costs - t) / width) - 1, *ends, xtol=1e-12 * width)
        excess = (costs - t) / width
        return t + width * tail @ np.logaddexp(0, excess), tail * expit(excess)

    def weight_changes(self, slopes: Floats, changes: Floats, width: float) -> Floats:
        """Return the smoothed CVaR's Hessian times `changes`, where its gradient is `slopes`."""
        tail = self.weights / (1 - self.level)
        rates = slopes * (1 - slopes / np.where(tail > 0, tail, 1)) / width
        return np.asarray(rates * (changes - rates @ changes / (rates.sum() or 1)))
