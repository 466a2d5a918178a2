"""An interior-point method minimises an objective that is too ill-conditioned for L-BFGS-B.

It is the primal-dual method with a line search of Nocedal and Wright (2006, chapter 19). Without
bounds it is Newton's method. Conjugate gradients find each step. The CVaR's smoothing
sharpens together with the barrier.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from wrom.base.arrays import Floats
from wrom.shared.objective import Iterate, Objective

_MOST_STEPS, _MOST_PRODUCTS, _MOST_HALVINGS = 150, 1000, 40
_KEPT_NUMBERS = 2**24  # of the residuals that conjugate gradients keep orthogonal
_FORCING = 1e-3  # the relative residual of a step's equation
_TO_BOUNDARY, _ARMIJO = 0.995, 1e-4


class _Bounds:
    """These are the finite bounds of the variables that are free to move, as one list."""

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self.free = lower < upper
        below, above = (np.flatnonzero(np.isfinite(each) & self.free) for each in (lower, upper))
        self.of = np.concatenate([below, above])
        self.values = np.concatenate([lower[below], upper[above]])
        self.signs = np.repeat([1.0, -1.0], [len(below), len(above)])

    def slacks(self, x: Floats) -> Floats:
        return np.asarray(self.signs * (x[self.of] - self.values))

    def summed(self, by_bound: Floats) -> Floats:
        """Add up each variable's entries."""
        return np.bincount(self.of, by_bound, len(self.free)).astype(float)

    def barrier(self, at: Iterate, mu: float) -> tuple[float, Floats]:
        """Return the value and the gradient of the objective less μ Σ log(slack)."""
        slacks = self.slacks(at.x)
        gradient = at.gradient * self.free - self.summed(self.signs * mu / slacks)
        return at.value - mu * float(np.log(slacks).sum()), gradient


def interior_point(objective: Objective, start: Iterate, accuracy: float) -> Iterate:
    """Return an iterate whose `gap` is within `accuracy`, or else the lowest one found."""
    lower, upper = objective.lower, objective.upper
    bounds, best, floor = _Bounds(lower, upper), start, start.floor
    count = max(len(bounds.of), 1)
    margin = np.minimum(1e-2 * (np.sqrt(np.mean(start.x**2)) or 1 / count), (upper - lower) / 4)
    blur = 0.1 * min(start.value - start.floor, start.value)  # what barrier and smoothing may cost
    mu, smooths = blur / count, bool(start.width)
    at = objective(start.x.clip(lower + margin, upper - margin), blur * smooths)
    duals = mu / bounds.slacks(at.x)
    for _ in range(_MOST_STEPS):
        slacks = bounds.slacks(at.x)
        step = _conjugate_gradients(
            partial(objective.curvature, at),
            bounds.summed(duals / slacks),
            -bounds.barrier(at, mu)[1],
            bounds.free.astype(float),
        )
        moves = bounds.signs * step[bounds.of]
        changes = (mu - duals * moves) / slacks - duals
        length, found = _line_search(objective, bounds, at, step, mu)
        if found is None:
            break
        if found.gap <= accuracy:
            return _on_bounds(objective, bounds, found, accuracy)
        # A sharper smoothing pays only near the minimum under this one.
        is_near = not smooths or -(bounds.barrier(at, mu)[1] @ step) <= blur
        at, dual_length = found, _longest(duals, changes)
        duals = duals + dual_length * changes
        best, floor = min(best, at, key=lambda each: each.risk), max(floor, at.floor)
        if is_near:
            shrinking = max(0.3 if smooths else 0.1, (1 - min(length, dual_length)) ** 2)
            blur = max(shrinking * blur, 0.01 * accuracy * at.value)
            mu, at = blur / count, objective(at.x, blur) if smooths else at
    return replace(best, floor=floor)


def _longest(values: Floats, changes: Floats) -> float:
    """Return the longest step, up to 1, that keeps the values safely positive."""
    return _TO_BOUNDARY / float(np.max(-changes / values, initial=_TO_BOUNDARY))


def _line_search(
    objective: Objective, bounds: _Bounds, at: Iterate, step: Floats, mu: float
) -> tuple[float, Iterate | None]:
    """Halve the step until the barrier function falls. Its slope shows that below rounding too."""
    value, gradient = bounds.barrier(at, mu)
    length = _longest(bounds.slacks(at.x), bounds.signs * step[bounds.of])
    for _ in range(_MOST_HALVINGS):
        if (bounds.slacks(x := at.x + length * step) > 0).all():
            new, slope = bounds.barrier(tried := objective(x, at.width), mu)
            if new <= value + _ARMIJO * length * (gradient @ step) or slope @ step <= 0:
                return length, tried
        length /= 2
    return 0.0, None


def _on_bounds(objective: Objective, bounds: _Bounds, at: Iterate, accuracy: float) -> Iterate:
    """Put the variables on the bounds that hold them, unless that loses the accuracy."""
    slacks, pushes = bounds.slacks(at.x), bounds.signs * at.gradient[bounds.of]
    for caution in (1, 1e2, 1e4, 1e6):
        held, x = caution * slacks < pushes, at.x.copy()
        x[bounds.of[held]] = bounds.values[held]
        moved = replace(objective(x, at.width), floor=at.floor)
        if moved.gap <= accuracy:
            return moved
    return at


def _conjugate_gradients(
    hessian: Callable[[Floats], Floats], diagonal: Floats, load: Floats, free: Floats
) -> Floats:
    """Solve (H + diag) x = load where `free` is 1, for an H that is near I but for a few modes.

    Rounding would bring those stiff modes back again and again, so residuals are kept orthogonal.
    """
    scale = free / np.sqrt(1 + diagonal)
    residual, x = scale * load, np.zeros(len(load))
    kept = np.empty((min(_MOST_PRODUCTS, _KEPT_NUMBERS // len(load)), len(load)))
    direction, square = residual, float(residual @ residual)
    enough = _FORCING**2 * square
    for k in range(_MOST_PRODUCTS):
        if not square > enough:
            break
        if k < len(kept):
            kept[k] = residual / np.sqrt(square)
        image = scale * (hessian(scale * direction) + diagonal * scale * direction)
        if not (curvature := float(direction @ image)) > 0:
            break
        x += square / curvature * direction
        residual = residual - square / curvature * image
        residual -= kept[: k + 1] @ residual @ kept[: k + 1]
        before, square = square, float(residual @ residual)
        direction = residual + square / before * direction
    return np.asarray(scale * x)
