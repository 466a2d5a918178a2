"""An error map gives a model's errors against the PDE at any parameter point, as formulas.

The error of mesh and steps is interpolated between the probes (Shepard, 1968). That of the modes
follows the residual's indicator. Both the kernel and NumPy run the same tape.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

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
_RAMP = 20.0  # a point counts as wholly beyond the law's region once its squared radius is 1.05
_FAR = 4.0  # the margin on the modes' error there, which few solves have measured
_INDICATOR, _REACH = "#indicator", "#reach"


@dataclass(frozen=True)
class ErrorMap:
    """An error map knows a model's accuracy, its parameters and its outputs."""

    accuracy: Accuracy
    space: ParameterSpace
    outputs: Sequence[str]

    @cached_property
    def tape(self) -> Tape:
        """Return the `estimated` errors from a point, its values, indicator and `constants`."""
        names, indicator, errors = self.accuracy.estimated, symbol(_INDICATOR), []
        weights = self._weights(np.reshape(self.accuracy.far, (-1, len(self.space))))
        factors = [[f"#factor {k} of {name}" for name in names] for k in range(1 + len(weights))]
        # Beyond the indicators that were tested, errors are taken to grow like their square.
        grown = indicator * apply("max", indicator / symbol(_REACH), ONE)
        for name, near, *far in zip(names, *factors, strict=True):
            beyond = add(symbol(each) * w**2 for each, w in zip(far, weights, strict=True))
            modes = apply("max", grown * symbol(near), indicator * beyond * self._outside * _FAR)
            errors.append((self._used(name, typical=False) + modes) * self._to_relative(name))
        return Tape.record(errors, [*self._inputs, _INDICATOR, _REACH, *chain(*factors)])

    def constants(self, calibration: Floats) -> Floats:
        """Return the tape's last inputs, from a row of a system's calibration.

        They are its reach, and the errors' factors: in the law's region, and at each far point.
        """
        found = np.zeros(1 + (1 + len(self.accuracy.far)) * len(self.accuracy.estimated))
        own = [*(calibration[3:4] if len(calibration) > 3 else [np.inf]), calibration[2]]
        own = [*own, *calibration[4:]][: len(found)]
        found[: len(own)] = own
        return found

    def __call__(
        self, points: Floats, answers: ReducedSolutions, calibration: Floats
    ) -> list[Floats]:
        inputs = [*points.T, *answers.values.T, answers.indicator]
        inputs = [each[0] for each in inputs] if len(points) == 1 else inputs  # scalars are quicker
        inputs += [*self.constants(calibration)]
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
        return found + self._outside * (found + self._interpolated(probes[beyond], used[beyond]))

    @cached_property
    def _outside(self) -> Expr:
        """Return 0 within the law's region, and 1 from a little beyond it."""
        if not (rows := self.accuracy.region) or not np.any(rows[1]):
            return ZERO
        region = Region.from_rows(self.space, rows)
        return apply("min", apply("max", (region.squared_radius() - 1) * _RAMP, ZERO), ONE)

    def _interpolated(self, probes: Floats, used: Floats) -> Expr:
        if len(self.space) > _MOST_PARAMETERS or len(probes) < 2:
            return number(used.max(initial=0))
        pairs = zip(self._weights(probes), used, strict=True)
        return apply("sqrt", add(weight * each**2 for weight, each in pairs))

    def _weights(self, probes: Floats) -> list[Expr]:
        """Return weights that sum to 1, and fall with the fourth power of the distance."""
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
        return [each / add(weights) for each in weights]
