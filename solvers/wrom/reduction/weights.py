"""This module finds few positive weights by greedy non-negative least squares, in blocks.

SciPy's NNLS cannot stop at a tolerance, and takes one column at a time.
"""

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from wrom.base.arrays import Floats, Indices

_POOL = 8  # columns looked at closely, for each that a block takes
_RIDGE = 1e-14
_NEW = 1e-11  # the least squared share of a column that the chosen ones must leave
_TIED = 1e-3  # gains within this share of the best one count as tied
_PATIENCE = 4  # the fit stops after this many blocks that gain nothing
_COARSE = 0.6  # the share of the chosen columns that the coarser rule keeps


def sparse_weights(
    columns: Floats, target: Floats, allowed: float, most: int
) -> tuple[Floats, float]:
    """Return the weights (2, columns) of a rule and a coarser one, and the first's residual norm.

    `columns` has one column in each row, and is scaled in place.
    """
    sizes = np.sqrt(np.vecdot(columns, columns))
    sizes[sizes == 0] = np.inf
    columns /= sizes[:, None]
    fit = best = _Fit(columns, target, np.empty(0, dtype=np.int64), np.empty((0, 0)))
    idle = 0
    while best.error > allowed and len(fit.chosen) < most and idle < _PATIENCE:
        fit = fit.extended(max(4, len(fit.chosen) // 7))
        idle = 0 if fit.error < 0.99 * best.error else idle + 1
        best = min(best, fit, key=lambda each: each.error)
    count = int(_COARSE * len(best.chosen))
    coarse = _Fit(columns, target, best.chosen[:count], best.gram[:count, :count])
    weights = np.zeros((2, len(columns)))
    for row, each in zip(weights, (best, coarse), strict=True):
        row[each.chosen] = each.weights
    return weights / sizes, best.error


class _Fit:
    """A `_Fit` solves least squares on the `chosen` columns, less any with negative weights."""

    def __init__(self, columns: Floats, target: Floats, chosen: Indices, gram: Floats) -> None:
        self._columns, self._target = columns, target
        along = columns[chosen] @ target
        while True:
            self._root = cholesky(gram + _RIDGE * len(gram) * np.eye(len(gram)), lower=True)
            self.weights = cho_solve((self._root, True), along) if len(gram) else along
            if not (count := np.count_nonzero(self.weights <= 0)):
                break
            # Once the most negative weights are dropped, others may turn positive.
            kept = np.sort(np.argsort(self.weights)[-(-count // 2) :])
            chosen, along, gram = chosen[kept], along[kept], gram[np.ix_(kept, kept)]
        self.chosen, self.gram = chosen, gram
        self._left = target - self.weights @ columns[chosen]
        self.error = float(np.linalg.norm(self._left))

    def extended(self, count: int) -> "_Fit":
        """Add up to `count` columns, each the one that gains most beside those already taken.

        Of tied columns (parallel, or with the same last direction) the first wins, not rounding.
        """
        gains = self._columns @ self._left
        gains[self.chosen] = -np.inf
        pool = np.argsort(-gains.astype(np.float32), kind="stable")[: max(200, _POOL * count)]
        pool = np.sort(pool[gains[pool] > 0])
        offered, gains = self._columns[pool], gains[pool]
        cross, own = self._columns[self.chosen] @ offered.T, offered @ offered.T
        known = solve_triangular(self._root, cross, lower=True) if cross.size else cross
        schur, steps = own - known.T @ known, np.zeros((count, len(pool)))
        new, picked = schur.diagonal().copy(), list[int]()
        while len(picked) < count and (usable := (gains > 0) & (new > _NEW)).any():
            merits = usable * gains**2 / np.maximum(new, _NEW)
            k = int(np.argmax(usable & (merits >= (1 - _TIED) * merits.max())))
            step = steps[len(picked)] = (schur[k] - steps[:, k] @ steps) / np.sqrt(new[k])
            gains, new = gains - step * gains[k] / np.sqrt(new[k]), new - step**2
            picked.append(k)
        cross, own = cross[:, picked], own[np.ix_(picked, picked)]
        gram = np.block([[self.gram, cross], [cross.T, own]])
        return _Fit(self._columns, self._target, np.append(self.chosen, pool[picked]), gram)
