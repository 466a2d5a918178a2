"""The program of some amplitudes is dense, with their bounds, a budget and limits on the state."""

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from wrom.base.arrays import Floats, Indices
from wrom.errors import SolveError
from wrom.programs.box import BoxProgram
from wrom.programs.dense import Inequalities, compliance_of, leeway_of

_SLACK = 1e-11  # of a bound's size
_OF_ALLOWANCE, _AT_MOST = 1e-7, 0.8  # for a limit: its slack, and how far it may be eased
_BISECTIONS = 14


class NoFeasibleControlError(SolveError):
    """This error holds the change that comes `nearest` to keeping the limits."""

    def __init__(self, nearest: Floats) -> None:
        super().__init__("no control keeps the limits")
        self.nearest = nearest


class AmplitudeProgram:
    """This program minimises ½ δᵀ H δ + slope · δ over changes δ, with gaps + rows δ ≤ 0.

    It is solved in the variables in which H is the identity. `owners` tell each row's limit.
    """

    def __init__(self, hessian: Floats, box: BoxProgram, rows: Floats, owners: Indices) -> None:
        try:
            root = cholesky((hessian + hessian.T) / 2, lower=True)
        except (LinAlgError, ValueError):
            raise SolveError("the cost is not convex in the amplitudes") from None
        self._inverse = solve_triangular(root, np.eye(len(root)), lower=True)
        below, above = np.isfinite(box.lower), np.isfinite(box.upper)
        self._of_control = np.vstack([-np.eye(len(root))[below], np.eye(len(root))[above]])
        self._most = np.append(-box.lower[below], box.upper[above])
        if budget := box.budget:
            self._of_control = np.vstack([self._of_control, budget.row])
            self._most = np.append(self._most, budget.most)
        self._rows = np.vstack([rows, self._of_control]) @ self._inverse.T
        self._gains, self._owners = np.vecdot(self._rows, self._rows)[: len(rows)], owners
        #: Under this penalty, the most sensitive row would yield by half.
        self.first_penalty = 1 / (self._gains.max(initial=0) or np.inf)

    def solve(
        self, control: Floats, slope: Floats, gaps: Floats, allowance: float
    ) -> tuple[Floats, Floats]:
        """Return the change of a `control`, and the multipliers of the limits.

        The limits may be passed by up to the `allowance`, where they cannot be kept otherwise.
        """
        start, others = -self._inverse @ slope, len(self._most)
        size = np.abs(self._of_control) @ np.full(len(control), np.abs(control).max(initial=0))
        size += np.abs(self._most) + np.abs(self._rows[len(gaps) :]) @ np.abs(start)
        allowance = allowance or 1e-300
        inequalities = Inequalities(
            self._rows,
            np.tile([0, 0, len(start)], (len(self._rows), 1)),
            np.append(compliance_of(self._gains), np.zeros(others)),
            np.append(np.full(len(gaps), _OF_ALLOWANCE * allowance), _SLACK * size + 1e-300),
            np.full(len(self._rows), (1 - _AT_MOST) * allowance),
        )

        def eased(by: Floats | float) -> tuple[Floats, Floats] | None:
            bounds = np.append(by - gaps, self._most - self._of_control @ control)
            found = inequalities.nearest(start, bounds)
            return found and (found[0] @ self._inverse, found[1][: len(gaps)])

        leeway = leeway_of(self._gains, self._owners) * allowance
        if found := eased(leeway) or eased(_AT_MOST * allowance):
            return found
        low, high, nearest = 0.0, float(gaps.max(initial=0)), 0 * control
        for _ in range(_BISECTIONS):
            if found := eased(middle := (low + high) / 2):
                high, nearest = middle, found[0]
            else:
                low = middle
        raise NoFeasibleControlError(nearest)
