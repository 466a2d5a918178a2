"""This module applies a control's bounds and sparsity, at nodes or to amplitudes."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from wrom.algebra.expression import Expr, add, apply
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats

#: Continuation starts a limited control at this multiple of α. `kernel/newton.hpp` has it too.
EASIEST = 1e8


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


def without_limits(formula: Expr, adjoint: Collection[str]) -> Expr:
    """Return a formula as it reads where no limit holds the control.

    `adjoint` has the symbols of the adjoint's channels. Only limits put those in a `min` or `max`.
    """
    if not formula.args or formula.symbols.isdisjoint(adjoint):
        return formula
    if formula.op in ("min", "max"):
        # Sparsity has two such branches, which are shifted by opposite amounts.
        free = [each for each in formula.args if not each.symbols.isdisjoint(adjoint)]
        return add(without_limits(each, adjoint) for each in free) / len(free)
    return apply(formula.op, *(without_limits(each, adjoint) for each in formula.args))
