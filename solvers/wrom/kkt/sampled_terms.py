"""Readings and hard limits add to the adjoint's equation what some samples of the state give."""

from typing import Any

import numpy as np

from wrom.base.arrays import Floats
from wrom.operators.samples import Samples
from wrom.operators.system import OptimalitySystem


class SampledTerms:
    """The sampled terms take and give arrays (owned nodes, steps), unscaled. Calls are collective.

    A limit's multipliers are either `penalty` times its weighted excess, or stated `multipliers`.
    """

    def __init__(self, system: OptimalitySystem) -> None:
        self._system, self._readings, self._limits = system, system.readings, system.limits
        self._scale = system.free[system.index_map.slice, None] / system.time.mean_step
        self.penalty = 0.0
        #: By row of the limits. The stiffness is the derivative of the multiplier by the gap.
        self.multipliers, self.stiffness = np.zeros((2, len(self._limits or ())))

    def move_to(self, point: Floats) -> Floats | float:
        """Return what the readings add to the adjoint's load at a parameter point."""
        if self._limits:
            self.offsets, self.shares = self._limits.at(point)
        if not self._readings:
            return 0.0
        offsets, self.weights = self._readings.at(point)
        return -self._load(self._readings, self.weights * offsets)

    def gaps(self, state: Floats) -> Floats:
        assert self._limits
        return np.asarray(self._limits(state[None])[0] + self.offsets)

    def of_limits(self, state: Floats) -> Floats | float:
        """Return what the limits add to the adjoint's equation."""
        if not self._limits:
            return 0.0
        pressed = self.penalty * self.shares * self.gaps(state).clip(min=0) if self.penalty else 0
        return self.pushed(self.multipliers + pressed)

    def pushed(self, multipliers: Floats) -> Floats:
        assert self._limits
        return self._load(self._limits, multipliers)

    def linearize(self, state: Floats) -> Floats | None:
        """Set the stiffness of a penalty, and return the part that the steps' matrices hold."""
        if not self._limits:
            return None
        if self.penalty:
            self.stiffness = self.penalty * self.shares * (self.gaps(state) > 0)
        if self._system.control_space:
            return None
        return self._limits.by_step(self.stiffness) / self._system.time.mean_step

    def product(self, state: Floats, *, affine: bool = False) -> Floats | float:
        """Apply the tangent, less what the steps hold. If `affine`, that is the readings' alone."""
        pairs = self._pairs(affine=affine)
        return sum(self._load(each, weights * each(state[None])[0]) for each, weights in pairs)

    def rounding(self, state: Floats) -> Floats | float:
        """Return the size of the terms that cancel in the limits' part of a residual."""
        if not self._limits:
            return 0.0
        sizes = np.abs(self._limits(state[None])[0]) + np.abs(self.offsets)
        return np.abs(self.pushed(self.stiffness * sizes * bool(self.penalty) + self.multipliers))

    def matrices(self) -> list[Any]:
        """Return `product` as `Samples.on_sums` does, without the rows of any fixed nodes."""
        rows = np.repeat(self._scale[:, 0], self._system.time.steps)[:, None]
        return [each.on_sums(weights).multiply(rows) for each, weights in self._pairs(affine=False)]

    def _pairs(self, *, affine: bool) -> list[tuple[Samples, Floats]]:
        pairs = [(self._readings, self.weights)] if self._readings else []
        if (limits := self._limits) and not affine:
            if self._system.control_space:
                pairs.append((limits, self.stiffness))
            elif not limits.is_local:
                pairs.append((limits, self.stiffness * (limits.stages < 0)))
        return pairs

    def _load(self, samples: Samples, values: Floats) -> Floats:
        return np.asarray(samples.transposed(values) * self._scale)
