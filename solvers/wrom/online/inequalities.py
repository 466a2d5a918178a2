"""A reduced model keeps its hard limits, and an explicit control's bounds, at a few places."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats, Indices
from wrom.programs.dense import Inequalities

_SLACK, _EASED = 1e-7, 0.8  # of a row's allowance


@dataclass(frozen=True)
class ReducedInequalities:
    """Each of these reads rows_i · (one block of the unknowns) ≤ Σ_q θ_q bounds_qi."""

    thetas: Tape
    rows: Floats  # (count, the most modes of a block)
    bounds: Floats  # (terms, count)
    of_state: Indices  # 1 for a row of the state, and 0 for one of the control's coefficients
    compliance: Floats
    allowance: Floats  # by how much the tolerance lets each be passed


class HeldRows:
    """These are the inequalities of a truncated system, whose blocks lie at the `places`."""

    def __init__(self, reduced: ReducedInequalities, places: tuple[slice, slice, slice]) -> None:
        self.reduced, (state, adjoint, control) = reduced, places
        spans = [
            [control.start, control.start, control.stop - control.start],
            [state.start, adjoint.start, state.stop - state.start],
        ]
        width, allowance = max(each[2] for each in spans), reduced.allowance
        self._size = control.stop
        self.inequalities = Inequalities(
            reduced.rows[:, :width],
            np.array(spans)[reduced.of_state],
            reduced.compliance,
            _SLACK * allowance,
            (1 - _EASED) * allowance,
        )

    def bounds(self, points: Floats, *, eased: bool = False) -> Floats:
        """Return the bounds (points, count). They may be `eased` by most of their allowance."""
        reduced = self.reduced
        return reduced.thetas.table(points) @ reduced.bounds + eased * _EASED * reduced.allowance

    def bordered(self, matrix: Floats, point: Floats, unknowns: Floats) -> tuple[Floats, Indices]:
        """Extend a system's matrix by the rows that hold at a solution, and list those."""
        (reads, pushes), every = self._written_out, self.inequalities
        gaps = reads @ unknowns - self.bounds(point[None])[0]
        gaps -= _EASED * self.reduced.allowance * (gaps > every.most + every.slack).any()
        held = np.flatnonzero(gaps > -every.slack)
        yields = -np.diag(every.compliance[held])
        return np.block([[matrix, pushes[held].T], [reads[held], yields]]), held

    @cached_property
    def _written_out(self) -> tuple[Floats, Floats]:
        return self.inequalities.written_out(self._size)
