"""Damping keeps Newton's matrix regular where limits hold a control that the state depends on.

With only fluxes on its walls, a steady equation fixes no level of the state, and the control must
balance the sources. Where limits hold all of it, the matrix is singular. So, as in the method of
Levenberg and Marquardt, a held control keeps a small share of a free one's slope. Only the matrix
changes, so the solution is that of the true problem.
"""

import numpy as np

from wrom.base.parallel import total
from wrom.errors import SolveError
from wrom.kkt.operator import KKTOperator
from wrom.kkt.space_time import ADJOINT, STATE, SpaceTimeVector
from wrom.operators.nonaffine import StateAdjoint

_WEAK_HOLD, _ROUNDING = 1e-3, 1e-14  # see `hold_on_level`
_FIRST, _LEAST_OF_A_STAGE, _NEGLIGIBLE = 1e-3, 1e-6, 1e-12  # shares
_FACTOR, _SHORT = 30.0, 0.1  # the most by which a share changes, and a step that raises it
_STALLED = 0.1  # a whole step that changes the residual by less has achieved nothing
_FAST = 1e-4  # where a step leaves this share of the residual, less damping only risks rounding
_LEAST_LOAD = 1e-3  # of the whole one
_FAR = 1e12  # steps
_RUNAWAY = 1e-7  # the share of the residual that rounding makes once the adjoint has run away
_FIRST_FORCING, _FORCING, _STALLED_FORCING = 1e-8, 1e-3, 1e-2


class InfeasibleError(SolveError):
    """This error reports bounds within which no control gives the equation a solution."""

    def __str__(self) -> str:
        return (
            "there is no solution, as no control within its bounds balances the sources and "
            "fluxes; widen control.lower and control.upper, or let a Dirichlet or Robin wall or "
            "a reaction take up the rest"
        )


def hold_on_level(operator: KKTOperator) -> float:
    """Return what the linearised state's equation makes of a constant, over its mean row's size.

    That is about a tenth of the walls' Biot number, whatever the mesh. The call is collective.
    """
    system = operator.system
    if not system.time.is_steady:
        return np.inf
    entries, index_map = operator.block("state", 0), system.index_map
    sizes = [np.abs(np.bincount(index_map.rows, entries)).sum(), np.abs(entries).sum()]
    sums, whole = total(index_map.comm, np.array(sizes))
    return float(sums * index_map.size / whole) if sums > _ROUNDING * whole else 0.0


def check_feasible(
    operator: KKTOperator, solution: SpaceTimeVector, step: SpaceTimeVector, size: float
) -> None:
    """Raise `InfeasibleError` if the dual cost falls for ever along a step that has stalled.

    The adjoint has then grown far beyond the residual's `size`, and would not move the control
    if it grew further still. The call is collective.
    """
    if step.norm() < solution.norm() / 2 or operator.round_off(solution) < _RUNAWAY * size:
        return
    system, (state, adjoint) = operator.system, operator.unpack(solution)
    here, far = (
        system.nonaffine.residual(operator.point, (state, each))[STATE]
        for each in (adjoint, adjoint + _FAR * operator.unpack(step)[ADJOINT])
    )
    squares = system.index_map.dot(far - here, far - here)
    if squares < (_STALLED * size) ** 2 and hold_on_level(operator) == 0:
        raise InfeasibleError


class Damping:
    """The damping is the `share` of a free control's slope that a held one keeps.

    It is 0 until a step's matrix might be singular, unless it is `always` on. Calls are collective.
    """

    def __init__(self, operator: KKTOperator, *, always: bool = False) -> None:
        self._operator, self._always = operator, always
        self.share, self.steps, self.stalled = 0.0, 0, False

    def start_stage(self) -> None:
        """Raise a share that has faded out, as a new stage may hold all of the control again."""
        self.share = self.share and max(self.share, _LEAST_OF_A_STAGE)

    def linearize(self, fields: StateAdjoint, ease: float, *, settled: bool) -> None:
        """Give the operator its tangents, damped from the first time that they need it."""
        operator = self._operator
        if not self.share:
            operator.linearize(fields, ease, settled=settled)
            self.share = self._first_share()
        if self.share:
            operator.linearize(fields, ease, settled=settled, damp=self.share)
            gains = operator.nonlocal_terms.gains  # the slopes of actuators
            gains += self.share * (operator.system.time.scales[:, None] - gains)

    def load(self, whole: float) -> float:
        """Return the norm that the tolerance refers to, given that of the `whole` load.

        A large target would hide that the control does not yet balance the sources. So the
        state's own load serves, until steps stall for another reason than the damping.
        """
        if not self.share or (self.stalled and not self.holds_back):
            return whole
        own = self._operator.load.array[..., STATE]
        squares = self._operator.system.index_map.dot(own, own)
        return float(np.clip(np.sqrt(squares), _LEAST_LOAD * whole, whole))

    def forcing(self, undamped: float) -> float:
        """Return a linear solve's tolerance. The first must settle the adjoint's equation."""
        if not self.share:
            return undamped
        return _STALLED_FORCING if self.stalled else _FORCING if self.steps else _FIRST_FORCING

    def adapt(self, length: float, before: float, after: float) -> None:
        """Damp less after a whole step and more after a short one, from its residuals."""
        self.steps += 1
        self.stalled = length == 1 and abs(after - before) < _STALLED * before
        if length == 1 and after > _FAST * before:
            self.share /= _FACTOR
        elif length < _SHORT:
            self.share = min(1.0, self.share * _SHORT / max(length, _SHORT / _FACTOR))

    @property
    def holds_back(self) -> bool:
        """Tell whether the last step may have been small only through the damping."""
        return self.stalled and self.share > _NEGLIGIBLE

    def _first_share(self) -> float:
        nonaffine = self._operator.system.nonaffine
        if not nonaffine.drives:
            return 0.0
        hold = 0.0 if self._always else hold_on_level(self._operator)
        if nonaffine.is_linear_in_state:
            return _FIRST * (hold < _WEAK_HOLD)
        return float(hold == 0)  # a nonlinear equation has no search that mends a far too long step
