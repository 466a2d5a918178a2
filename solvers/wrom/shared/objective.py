"""The smoothed risk of a shared control is a convex function on a box, with a known lower bound.

With sparsity, a control is the difference of two parts that are not negative. The variables are
scaled by the control's own inner product, so no mesh changes the Hessian's spectrum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from wrom.base.arrays import Floats
from wrom.base.parallel import broadcast
from wrom.base.stack import Comm
from wrom.shared.admissible import AdmissibleControls
from wrom.shared.risk import Risk

#: This takes a control's values to each parameter point's misfit, and to a function that gives the
#: gradient of any weighted sum of those. Both calls are collective.
type Misfits = Callable[[Floats], tuple[Floats, Callable[[Floats], Floats]]]

_REACH = 1e-3  # of a central difference, which is exact at any length as the costs are quadratic


@dataclass(frozen=True)
class Iterate:
    """An iterate holds the variables `x`, with the smoothed risk and its derivatives there."""

    x: Floats
    width: float  # of the CVaR's smoothing, or 0 for the mean
    value: float
    gradient: Floats
    costs: Floats  # by parameter point
    weights: Floats  # the derivatives by the costs
    excess: float  # `value` lies at most this far above its minimum
    risk: float  # without smoothing
    floor: float  # no admissible control has a risk below this

    @property
    def gap(self) -> float:
        """Return the share of the risk that may be left to gain."""
        return float(max(1 - max(self.floor, 0) / self.risk, 0)) if self.risk else 0.0


class Objective:
    """An objective is the smoothed risk in units of `size`, as are the widths of its smoothing.

    Rank 0 evaluates it within `minimized`, while the other ranks serve it.
    """

    def __init__(
        self, controls: AdmissibleControls, risk: Risk, misfits: Misfits, comm: Comm, size: float
    ) -> None:
        self._controls, self._risk, self._misfits, self._comm = controls, risk, misfits, comm
        self._size = size
        self._signs = np.array([1, -1] if controls.is_sparse else [1])[:, None, None]
        self._scale = np.sqrt(controls.metric(risk.weights) / size)
        ends = [self._variables(controls.lower), self._variables(controls.upper)]
        self.lower, self.upper = np.sort(ends, axis=0)
        self.evaluations = 0

    def minimized(self, method: Callable[[Floats], Iterate], start: Floats) -> tuple[Floats, float]:
        """Run `method` on rank 0, and give all ranks its coefficients and their gap."""
        result = start, np.inf
        if self._comm.rank:
            while request := broadcast(self._comm, ()):
                self._differentiated(*request)
        else:
            found, controls = method(self._variables(start)), self._controls
            coefficients = (self._signs * self._parts(found.x)).sum(axis=0)
            result = np.clip(coefficients, controls.lower, controls.upper), found.gap
            broadcast(self._comm, ())
        return broadcast(self._comm, result)

    def __call__(self, x: Floats, width: float) -> Iterate:
        costs, value, weights, slopes = self._served(x, width)
        parts = self._parts(x)
        excess = self._controls.most_gain(
            (self._signs * parts).sum(axis=0), parts.sum(axis=0), slopes, weights
        )
        excess, risk = excess / self._size, self._risk.exact(costs)[0]
        # The exact risk is the largest of the weighted means that smoothing chooses among.
        floor = float(weights @ costs) - excess
        return Iterate(x, width, value, self._gradient(slopes), costs, weights, excess, risk, floor)

    def curvature(self, at: Iterate, direction: Floats) -> Floats:
        """Return the Hessian's product with a `direction`."""
        length = _REACH / float(np.linalg.norm(direction))
        ahead, behind = at.x + length * direction, at.x - length * direction
        if not at.width:
            return (self._gradient(self._served(ahead, 0)[3]) - at.gradient) / length
        rise = self._served(ahead, 0, at.weights)[0] - self._served(behind, 0, at.weights)[0]
        change = self._risk.weight_changes(at.weights, rise / 2, at.width)
        above = self._gradient(self._served(ahead, 0, at.weights + change)[3])
        below = self._gradient(self._served(behind, 0, at.weights - change)[3])
        return (above - below) / length / 2

    @cached_property
    def to_coefficients(self) -> Any:
        """Return the sparse matrix that takes the variables to the control's coefficients."""
        scales = sparse.diags_array(1 / self._scale.ravel())
        return sparse.hstack([sign * scales for sign in self._signs.ravel()], "csr")

    def of_control(self, weights: Floats) -> Any:
        """Return the control cost's part of the Hessian, as a sparse matrix."""
        own = self.to_coefficients
        return own.T @ self._controls.hessian(weights) @ own / self._size

    def budget(self) -> tuple[Floats, Floats]:
        """Return the row of any budget, at the length 1, and the most that it may give."""
        if not (budget := self._controls.budget):
            return np.empty((0, len(self.lower))), np.empty(0)
        row = budget.row @ self.to_coefficients
        return row[None] / np.linalg.norm(row), np.array([budget.most / np.linalg.norm(row)])

    def _variables(self, coefficients: Floats) -> Floats:
        parts = self._signs * coefficients * self._scale
        return np.ravel(np.maximum(parts, 0) if self._controls.is_sparse else parts)

    def _parts(self, x: Floats) -> Floats:
        return np.asarray(x.reshape(len(self._signs), *self._controls.shape) / self._scale)

    def _gradient(self, slopes: tuple[Floats, Floats]) -> Floats:
        return np.ravel((self._signs * slopes[0] + slopes[1]) / self._scale / self._size)

    def _served(
        self, x: Floats, width: float, weights: Floats | None = None
    ) -> tuple[Floats, float, Floats, tuple[Floats, Floats]]:
        return self._differentiated(*broadcast(self._comm, (x, width, weights)))

    def _differentiated(
        self, x: Floats, width: float, weights: Floats | None
    ) -> tuple[Floats, float, Floats, tuple[Floats, Floats]]:
        """Return the costs, their risk, their weights, and their weighted sum's slopes.

        The weights are the smoothed risk's, unless they are given. The call is collective.
        """
        controls, parts, value = self._controls, self._parts(x), np.nan
        self.evaluations += 1
        coefficients = (self._signs * parts).sum(axis=0)
        found, gradient = self._misfits(controls.to_values @ coefficients)
        costs = (found + controls.control_costs(coefficients, parts.sum(axis=0))) / self._size
        if weights is None:
            value, weights = self._risk.smoothed(costs, width)
        slope, of_sizes = controls.control_cost_slopes(coefficients, weights)
        return costs, value, weights, (slope + controls.to_values.T @ gradient(weights), of_sizes)
