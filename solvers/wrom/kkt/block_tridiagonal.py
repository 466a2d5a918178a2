"""Block elimination solves a small space-time system, whose steps' blocks are dense."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from wrom.base.arrays import Floats


class BlockRow(NamedTuple):
    """A block row holds one step's equations, by the unknowns that they multiply.

    A step's unknowns are the state's, and then as many of the adjoint's.
    """

    earlier: Floats  # the state of the step before
    own: Floats
    later: Floats  # the adjoint of the step after
    last: Floats | None = None  # the state of the last step


class BlockTridiagonal:
    """This factors a block tridiagonal matrix with a full last column, from the first step on."""

    def __init__(self, rows: Iterable[BlockRow], steps: int) -> None:
        """Factor the rows, whose `own` blocks are overwritten."""
        self._rows: list[tuple[Floats, tuple[Floats, Floats], Floats, Floats | None]] = []
        for step, (earlier, own, later, last) in enumerate(rows):
            self._size = size = len(own) // 2
            for _, factors, above, border in self._rows[-1:]:
                own[:, size:] -= earlier @ _solved(factors, above)[:size]
                if last is not None and border is not None:
                    last = last - earlier @ _solved(factors, border)[:size]
            if last is not None and step == steps - 1:
                own[:, :size] += last
            self._rows.append((earlier, lu_factor(own, check_finite=False), later, last))

    def solve(self, loads: Floats) -> Floats:
        """Return the unknowns for some loads. Both are (steps, unknowns of a step)."""
        found, size = np.zeros_like(loads), self._size
        for step, (earlier, factors, _, _) in enumerate(self._rows):
            found[step] = _solved(factors, loads[step] - earlier @ found[step - 1, :size])
        for step in reversed(range(len(loads) - 1)):
            _, factors, later, last = self._rows[step]
            known = later @ found[step + 1, size:]
            found[step] -= _solved(
                factors, known if last is None else known + last @ found[-1, :size]
            )
        return found


def _solved(factors: tuple[Floats, Floats], loads: Floats) -> Floats:
    return np.asarray(lu_solve(factors, loads, check_finite=False))
