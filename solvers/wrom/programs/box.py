"""A large sparse program has bounds and one budget. The projected Newton method solves it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from wrom.base.arrays import Floats, Mask
from wrom.errors import SolveError

_MOST_STEPS, _MOST_PRICES, _HALVINGS = 5000, 200, 40
_ROUNDING, _ARMIJO = 1e-14, 1e-4

type Solve = Callable[[Floats], Floats]


def factored(matrix: Any) -> Solve:
    """Return the inverse of a sparse positive definite matrix, for a vector or for columns."""
    from scipy.sparse.linalg import splu

    if not matrix.shape[0]:
        return np.asarray
    symmetric: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    solve: Solve = splu(matrix.tocsc(), "MMD_AT_PLUS_A", **symmetric).solve
    return solve


@dataclass(frozen=True)
class Budget:
    """A budget keeps `row` · x at or below `most`."""

    row: Floats
    most: float


class BoxProgram:
    """This program minimises ½ xᵀ H x - load · x between bounds and within a budget.

    It remembers its last solution: which unknowns are `free` there, and the budget's `price`.
    `inverse` applies H⁻¹, perhaps faster than general factors would.
    """

    def __init__(
        self, hessian: Any, inverse: Solve, lower: Floats, upper: Floats, budget: Budget | None
    ) -> None:
        self.hessian, self.lower, self.upper, self.budget = hessian, lower, upper, budget
        self.inverse, self._sizes = inverse, abs(hessian)
        self.free: Mask = np.ones(len(lower), dtype=bool)
        self.price = 0.0
        self._x: Floats | None = None
        self._factors = (b"", inverse)

    def solve(self, load: Floats) -> Floats:
        """Return the minimum. What is spent falls as the price rises, piecewise linearly."""
        if not (budget := self.budget):
            return self._within_bounds(load)
        low, high = -np.inf, np.inf
        for _ in range(_MOST_PRICES):
            x = self._within_bounds(load - self.price * budget.row)
            excess, size = budget.row @ x - budget.most, np.abs(budget.row) @ np.abs(x)
            if abs(excess) <= _ROUNDING * size or (excess < 0 and not self.price):
                return x
            low, high = (self.price, high) if excess > 0 else (low, self.price)
            if high - low <= _ROUNDING * high < np.inf:
                return x
            rate = budget.row @ self._on_free(budget.row)
            stride = max(self.price, abs(excess) / (budget.row @ self.inverse(budget.row)))
            change = float(excess / rate if rate else np.sign(excess) * stride)
            price = max(0.0, self.price + change)
            self.price = price if low < price < high else (max(low, 0) + high) / 2
            if not np.isfinite(self.price):  # only rounding is left
                self.price = low
                return x
        raise SolveError("no control within its bounds keeps to control.budget")

    def slope(self, change: Floats) -> Floats:
        """Return how the last solution moves with a change in its load."""
        moved = self._on_free(change)
        if not (self.budget and self.price and self.budget.row[self.free].any()):
            return moved
        row, along = self.budget.row, self._on_free(self.budget.row)
        return np.asarray(moved - along * (row @ moved) / (row @ along))

    def _on_free(self, load: Floats) -> Floats:
        if self.free.all():
            return self.inverse(load)
        if self._factors[0] != (key := self.free.tobytes()):
            self._factors = key, factored(self.hessian[self.free][:, self.free])
        found = np.zeros(len(load))
        found[self.free] = self._factors[1](load[self.free])
        return found

    def _within_bounds(self, load: Floats) -> Floats:
        """Minimise without the budget, as Bertsekas (1982) does, from the last solution."""
        lower, upper, hessian = self.lower, self.upper, self.hessian
        if not np.isfinite(load).all():
            return np.full(len(load), np.nan)
        x = self.inverse(load).clip(lower, upper) if self._x is None else self._x
        is_minimum = False  # over the unknowns that were free
        for _ in range(_MOST_STEPS):
            pull = load - hessian @ x
            noise = _ROUNDING * (np.abs(load) + self._sizes @ np.abs(x))
            held = ((x <= lower) & (pull <= noise)) | ((x >= upper) & (pull >= -noise))
            if is_minimum and not (~held & ~self.free).any():
                self._x = x
                return x
            self.free = ~held
            step = self._on_free(pull)
            for halving in range(_HALVINGS):
                moved = (x + step / 2**halving).clip(lower, upper)
                change = moved - x
                if change @ (hessian @ change) / 2 <= (1 - _ARMIJO) * (pull @ change):
                    break
            is_tiny = (np.abs(change) * hessian.diagonal() <= noise).all()
            is_minimum, x = is_tiny or np.array_equal(moved, x + step), moved
        raise SolveError("the search for the bounds that hold the control does not end")
