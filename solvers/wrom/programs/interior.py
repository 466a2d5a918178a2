"""A large program with dense inequalities is solved by Mehrotra's (1992) interior-point method."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse import diags_array

from wrom.base.arrays import Floats
from wrom.programs.box import Solve, factored

_MOST_STEPS, _TO_BOUNDARY, _DENSE = 100, 0.995, 400
_GAP = 1e-10


@dataclass(frozen=True)
class QuadraticProgram:
    """This program minimises ½ xᵀ (H + Lᵀ L) x + slope · x, with bounds and with rows x ≤ most.

    H is sparse and L has few rows. Its objective, its unknowns and its rows should be of size 1.
    Each row yields by `compliance` times its multiplier, so that there always is a solution.
    """

    hessian: Any
    low_rank: Floats
    slope: Floats
    lower: Floats
    upper: Floats
    rows: Floats
    most: Floats
    compliance: float

    def curvature(self, x: Floats) -> Floats:
        return np.asarray(self.hessian @ x + self.low_rank @ x @ self.low_rank)

    def solve(self) -> tuple[Floats, Floats]:
        """Return the minimum, and the rows' multipliers."""
        size, count = len(self.slope), len(self.most)
        below, above = (np.flatnonzero(np.isfinite(each)) for each in (self.lower, self.upper))
        of, signs = np.append(below, above), np.repeat([-1.0, 1.0], [len(below), len(above)])
        most = np.concatenate([self.most, -self.lower[below], self.upper[above]])
        yields = np.append(np.full(count, self.compliance), np.full(len(of), 1e-14))

        def read(x: Floats) -> Floats:
            return np.append(self.rows @ x, signs * x[of])

        def push(duals: Floats) -> Floats:
            return np.asarray(
                duals[:count] @ self.rows + np.bincount(of, signs * duals[count:], size)
            )

        x = np.zeros(size).clip(self.lower, self.upper)
        slacks = np.maximum(most - read(x), 1.0)
        duals = 1 / slacks
        for _ in range(_MOST_STEPS):
            left = -(self.curvature(x) + self.slope + push(duals))
            unmet = most + yields * duals - read(x) - slacks
            scale = 1 + abs(x @ self.curvature(x))
            errors = [slacks @ duals, np.abs(unmet) @ (1 + duals), np.abs(left) @ (1 + np.abs(x))]
            if max(errors) <= _GAP * scale or errors[0] < _GAP**2 * scale * bool(len(most)):
                break
            stiffness = 1 / (yields + slacks / duals)
            solve = self._inverse(np.bincount(of, stiffness[count:], size), stiffness[:count])
            goal = -slacks * duals
            for is_predictor in (True, False):
                pressed = stiffness * (goal / duals - unmet)
                step = solve(left - push(pressed))
                of_duals = pressed + stiffness * read(step)
                of_slacks = (goal - slacks * of_duals) / duals
                worst = np.max(np.append(-of_duals / duals, -of_slacks / slacks), initial=0)
                length = _TO_BOUNDARY / max(worst, _TO_BOUNDARY)
                if is_predictor and len(most):
                    reached = (slacks + length * of_slacks) @ (duals + length * of_duals)
                    centre = (reached / errors[0]) ** 3 * errors[0] / len(most)
                    goal = goal + centre - length * of_slacks * of_duals
            if not np.isfinite(step).all():
                break
            x, slacks = x + length * step, slacks + length * of_slacks
            duals = duals + length * of_duals
        return x.clip(self.lower, self.upper), duals[:count]

    def _inverse(self, diagonal: Floats, stiffness: Floats) -> Solve:
        """Factor Newton's matrix: whole if it is small, and else by Woodbury's formula."""
        sparse = self.hessian + diags_array(diagonal, dtype=float)
        columns = np.vstack([self.low_rank, self.rows * np.sqrt(stiffness)[:, None]]).T
        if len(diagonal) <= max(_DENSE, columns.shape[1]):
            factors = lu_factor(sparse.toarray() + columns @ columns.T, check_finite=False)
            return lambda load: lu_solve(factors, load, check_finite=False)
        inverse = factored(sparse)
        if not columns.size:
            return inverse
        solved = inverse(columns)
        small = lu_factor(np.eye(columns.shape[1]) + columns.T @ solved, check_finite=False)

        def roughly(load: Floats) -> Floats:
            return np.asarray(
                inverse(load) - solved @ lu_solve(small, load @ solved, check_finite=False)
            )

        def refined(load: Floats) -> Floats:
            x = roughly(load)
            for _ in range(2):  # stiff rows cost the formula many digits
                x = x + roughly(load - sparse @ x - columns @ (x @ columns))
            return x

        return refined
