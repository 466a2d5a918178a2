"""An error map gives a model's errors against the PDE at any parameter point, as formulas.

The error of mesh and steps is interpolated between the probes (Shepard, 1968). That of the modes
follows the residual's indicator. Both the kernel and NumPy run the same tape.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wrom.algebra.expression import ONE, ZERO, Expr, add, apply, number, symbol
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.online.accuracy import Accuracy
from wrom.online.names import QUANTITIES, norm_of
from wrom.online.system import ReducedSolutions
from wrom.sampling.region import Region
from wrom.sampling.space import ParameterSpace

_LEAST = 0.7  # of the largest error at the probes: they are too few to vouch for less anywhere
_MOST_PARAMETERS = 6  # with more, all probes are about as far from any point
_RAMP = 3.0  # the probes beyond the law's region count in full once the squared radius is 4/3
_INDICATOR, _REACH = "#indicator", "#reach"


@dataclass(frozen=True)
class ErrorMap:
    """An error map knows a model's accuracy, its parameters and its outputs."""

    accuracy: Accuracy
    space: ParameterSpace
    outputs: Sequence[str]

    @cached_property
    def tape(self) -> Tape:
        """Return the `estimated` errors, of a point, its quantities, its indicator and `constants`."""
        accuracy, indicator = self.accuracy, symbol(_INDICATOR)
        factors = [f"#factor {k}" for k in range(len(accuracy.estimated))]
        # Beyond the indicators that were tested, errors are taken to grow like their square.
        grown = indicator * apply("max", indicator / symbol(_REACH), ONE)
        errors = [
            (self._used(name, typical=False) + grown * symbol(factor)) * self._to_relative(name)
            for name, factor in zip(accuracy.estimated, factors, strict=True)
        ]
        return Tape.record(errors, [*self._inputs, _INDICATOR, _REACH, *factors])

    def constants(self, calibration: Floats) -> Floats:
        """Return the tape's last inputs, from a row of a system's calibration."""
        reach = calibration[3] if len(calibration) > 3 else np.inf
        return np.array([reach, calibration[2], *calibration[4:]])[
            : 1 + len(self.accuracy.estimated)
        ]

    def __call__(
        self, points: Floats, answers: ReducedSolutions, calibration: Floats
    ) -> list[Floats]:
        inputs = [*points.T, *answers.values.T, answers.indicator, *self.constants(calibration)]
        return [np.broadcast_to(each, len(points)) for each in self.tape.run(inputs)]

    def of_discretization(self, points: Floats, values: Floats) -> Floats:
        """Return the relative errors (points, quantities) that mesh and steps typically cause."""
        names = (*QUANTITIES, *self.outputs)
        errors = [self._used(name, typical=True) * self._to_relative(name) for name in names]
        return Tape.record(errors, self._inputs).table(np.hstack([points, values]))

    @property
    def _inputs(self) -> list[str]:
        return [*self.space.names, *(f"#value {name}" for name in (*QUANTITIES, *self.outputs))]

    def _to_relative(self, name: str) -> Expr:
        value = symbol(f"#value {norm_of(name, self.outputs)}")
        return self.accuracy.yardstick(name).allowed_over_size(value)

    def _used(self, name: str, *, typical: bool) -> Expr:
        """Return the share of the allowed error that mesh and steps use: at most, or typically."""
        accuracy = self.accuracy
        if name not in accuracy.at_probes:
            error = accuracy.discretization.get(name, np.nan)
            return number(error / accuracy.yardstick(name).tolerance)
        probes, used = np.array(accuracy.probes), np.array(accuracy.at_probes[name])
        inside, beyond = slice(accuracy.promised), slice(accuracy.promised, None)
        if not accuracy.region or len(self.space) > _MOST_PARAMETERS:
            found = number(used[inside].mean() if typical else used[inside].max())
        else:
            found = self._interpolated(probes[inside], used[inside])
            found = found if typical else apply("max", found, number(_LEAST * used[inside].max()))
        if not accuracy.region or not np.any(accuracy.region[1]):
            return found
        region = Region(self.space, np.array(accuracy.region[0]), np.array(accuracy.region[1:]))
        outside = apply("min", apply("max", (region.squared_radius() - 1) * _RAMP, ZERO), ONE)
        return found + outside * (found + self._interpolated(probes[beyond], used[beyond]))

    def _interpolated(self, probes: Floats, used: Floats) -> Expr:
        if len(self.space) > _MOST_PARAMETERS or len(probes) < 2:
            return number(used.max(initial=0))
        space, places = self.space, []
        for name, low, high, wide in zip(
            space.names, space.low, space.high, space.wide, strict=True
        ):
            own = apply("max", symbol(name), number(low))
            places.append(
                apply("log", own / low) / np.log(high / low) if wide else (own - low) / (high - low)
            )
        squares = [
            add((a - b) ** 2 for a, b in zip(places, each, strict=True))
            for each in space.scaled(probes)
        ]
        weights = [(each**2 + 1e-12) ** -1 for each in squares]
        return apply(
            "sqrt", add(w * each**2 for w, each in zip(weights, used, strict=True)) / add(weights)
        )
