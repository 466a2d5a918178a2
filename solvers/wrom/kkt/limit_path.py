"""Hard limits are met by a penalty on their excess, which rises until it changes nothing more.

This is the Moreau-Yosida path of Hintermüller and Kunisch (2006). Each of its problems is smooth
enough that Newton's steps do not grow with the mesh.
"""

import numpy as np

from wrom.errors import SolveError
from wrom.kkt.newton import Newton
from wrom.kkt.newton_damping import InfeasibleError
from wrom.kkt.operator import KKTOperator
from wrom.kkt.stability import UnstableError

_RISE, _STAGES = 10.0, 14  # from one penalty to the next
_SHORTEST = 0.02  # of such a rise, in its exponent
_STAGE_TOLERANCE = 1e-6
#: These are shares of the job's tolerance: for the excess, and for the cost's last change.
_OF_EXCESS, _OF_COST = 0.25, 0.1
_STALLED = 1e-3  # a stage that lowers the excess by less has found no way to lower it
STIFFEST = 1e4  # a later linear solve holds the limits by this multiple of the first penalty


class UnmetLimitError(InfeasibleError):
    """This error says which limit no control keeps, and how near the best one comes."""

    def __init__(self, key: str, place: str, excess: float) -> None:
        super().__init__(key, place, excess)

    def __str__(self) -> str:
        key, place, excess = self.args
        return (
            f"{key} cannot be met: under the control that comes nearest, the state still passes it "
            f"by {excess:.3g}, at {place}; ease that limit, or the control's bounds or budget"
        )


class LimitPath:
    """A limit path leads Newton's method from no penalty to a large one. Calls are collective."""

    def __init__(self, operator: KKTOperator, newton: Newton) -> None:
        assert operator.system.limits and operator.system.sizes
        self._operator, self._newton, self._terms = operator, newton, operator.sampled_terms
        self._limits, self._sizes = operator.system.limits, operator.system.sizes

    def run(self, tolerance: float) -> float:
        """Improve Newton's solution in place, and return its relative residual.

        The path always starts without a penalty, so that no earlier solve changes where it ends.
        """
        terms = self._terms
        terms.multipliers[:] = terms.stiffness[:] = 0
        try:
            residual = self._newton.run(tolerance)
            if self._limits.largest(terms.gaps(self._newton.fields()[0])) <= 0:
                return residual
            first = self._first_penalty()
            self._follow(first)
            residual = self._newton.stage(tolerance)
            terms.linearize(self._newton.fields()[0])
            terms.stiffness *= min(1, STIFFEST * first / terms.penalty)
            return residual
        finally:
            terms.penalty = 0.0

    def _first_penalty(self) -> float:
        """Return the penalty under which a free control would about halve the present excess."""
        terms, fields = self._terms, self._newton.fields()
        excess = terms.gaps(fields[0]).clip(min=0)
        pressed = terms.shares * excess
        moved = self._newton.response(-terms.pushed(pressed))
        gain = -self._limits.summed(pressed * self._limits(moved[None])[0])
        return self._limits.summed(pressed * excess) / gain if gain > 0 else 1.0

    def _follow(self, first: float) -> None:
        terms, newton, point = self._terms, self._newton, self._operator.point
        terms.penalty, share = first, self._limits.problem.limit_tolerance
        newton.widen_load()
        cost, excess, stalls = np.inf, np.inf, 0
        for stage in range(_STAGES):
            self._rise(first, stage)
            fields, before = newton.fields(), (cost, excess)
            gaps, (cost, extent) = terms.gaps(fields[0]), self._sizes(point, fields)
            excess = self._limits.largest(gaps)
            allowed, is_settled = share * extent, abs(cost - before[0]) <= _OF_COST * share * cost
            stalls = stalls + 1 if excess > (1 - _STALLED) * before[1] else 0
            if is_settled and (excess <= _OF_EXCESS * allowed or stalls > 2):
                break
        if excess > allowed:
            raise UnmetLimitError(*self._limits.describe(gaps), excess)

    def _rise(self, first: float, stage: int) -> None:
        """Solve under a stage's penalty, by way of smaller ones if Newton's method needs them."""
        solution, reached, stride = self._newton.solution.array, stage - 1.0, 1.0
        is_solved = stage > 0
        while reached < stage:
            kept, wanted = solution.copy(), min(reached + stride, stage)
            self._terms.penalty = first * _RISE**wanted
            try:
                self._newton.stage(_STAGE_TOLERANCE)
            except UnstableError:
                raise
            except SolveError as error:
                solution[:], stride = kept, stride / 3
                if stride < _SHORTEST:
                    raise SolveError(f"Newton's method does not meet the limits: {error}") from None
                if not is_solved and reached > -_STAGES:  # start from a smaller penalty still
                    reached, stride = reached - 1, 1.0
            else:
                reached, stride, is_solved = wanted, 2 * stride, True
