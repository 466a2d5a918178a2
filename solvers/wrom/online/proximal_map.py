"""This module applies a control's bounds and sparsity, at nodes or to amplitudes."""

from dataclasses import dataclass

import numpy as np

from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats


@dataclass(frozen=True)
class ProximalMap:
    """A `ProximalMap` shrinks and clips an unconstrained control, for its sparsity and bounds.

    The tape takes that control, t, the continuation parameter (0 for the true problem), the
    parameters and `data`. It gives the control, and its derivative by the unconstrained one.
    """

    tape: Tape
    data: Floats  # (count, places): the spatial data that the bounds need

    def __call__(self, unlimited: Floats, times: Floats | float, points: Floats) -> Floats:
        """Map the control `unlimited` (..., places, times) at `points` (..., parameters)."""
        return self._run(unlimited, times, points, 0.0)[0]

    def slopes(
        self, unlimited: Floats, times: Floats | float, points: Floats, ease: float = 0.0
    ) -> Floats:
        """Return 1 where the control is free, and 0 where it is held at a bound or at zero."""
        return self._run(unlimited, times, points, ease)[1]

    def _run(
        self, unlimited: Floats, times: Floats | float, points: Floats, ease: float
    ) -> list[Floats]:
        parameters = np.moveaxis(points, -1, 0)[..., None, None]
        found = self.tape.run(
            [unlimited, np.asarray(times), np.float64(ease), *parameters, *self.data[:, :, None]]
        )
        return [np.broadcast_to(each, unlimited.shape) for each in found]
