"""The optimiser minimises the risk of the costs over the admissible controls, to a proven gap."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from wrom.base.arrays import Floats, Mask
from wrom.base.parallel import broadcast, on_root
from wrom.base.stack import Comm
from wrom.shared.admissible import AdmissibleControls
from wrom.shared.chance import ChanceConstraints, Kept
from wrom.shared.interior import interior_point
from wrom.shared.objective import Iterate, Misfits, Objective
from wrom.shared.risk import Risk
from wrom.shared.scenarios import ReducedLimits
from wrom.shared.sequential import SequentialProgram

_WIDEST, _TYPICAL_WIDTH = 3e-2, 3e-4  # of the CVaR's smoothing, relative to the risk
_MOST_ITERATIONS = 200  # of L-BFGS-B


@dataclass(frozen=True)
class Minimum:
    """A minimum holds the best coefficients found, and how far from optimal they can be."""

    coefficients: Floats
    gap: float  # no admissible control lowers the exact risk by more than this share
    evaluations: int
    #: Under hard limits, each of these has a row for each limit, and a column for each scenario.
    given_up: Mask | None = None
    kept: Kept | None = None


@dataclass(frozen=True)
class Optimizer:
    """The optimiser seeks the admissible control of least risk. Calls are collective."""

    controls: AdmissibleControls
    risk: Risk
    comm: Comm

    def costs(self, misfits: Floats, coefficients: Floats) -> Floats:
        return misfits + self.controls.control_costs(coefficients, np.abs(coefficients))

    def smoothed(self, costs: Floats) -> tuple[float, Floats]:
        """Return the risk and its derivatives by the costs, under a slight smoothing."""
        return self.risk.smoothed(costs, _TYPICAL_WIDTH * self.risk.exact(costs)[0] or 1)

    def minimize(
        self,
        misfits: Misfits,
        start: Floats,
        accuracy: float,
        limits: ReducedLimits | None = None,
        given_up: Mask | None = None,
    ) -> Minimum:
        """Minimise until the gap is within the relative `accuracy`, or no method gets further.

        The scenarios in which `limits` need not hold are chosen, unless `given_up` names them.
        """
        controls, width = self.controls, _WIDEST * bool(self.risk.level)
        size = self.risk.exact(self.costs(misfits(controls.to_values @ start)[0], start))[0]
        size = on_root(self.comm, lambda: size or self._first_cost(start, limits))
        if not size:
            return Minimum(start, 0.0, 0)
        objective = Objective(controls, self.risk, misfits, self.comm, size)
        if not (limits or controls.is_tied):
            method = partial(_minimize, objective, width, accuracy)
            return Minimum(*objective.minimized(method, start), objective.evaluations)
        to_values = self._to_values @ objective.to_coefficients
        chances = ChanceConstraints(limits, to_values, given_up) if limits else None
        program = SequentialProgram(objective, chances, width, accuracy)
        found = objective.minimized(program, start)
        given_up, kept = broadcast(self.comm, (chances.given_up if chances else None, program.kept))
        return Minimum(*found, objective.evaluations, given_up, kept)

    @property
    def _to_values(self) -> Any:
        return sparse.kron(self.controls.to_values, sparse.eye_array(self.controls.shape[1]), "csr")

    def _first_cost(self, start: Floats, limits: ReducedLimits | None) -> float:
        """Return about what it costs to mend the worst gap, or to keep to the budget."""
        metric = self.controls.metric(self.risk.weights).ravel()
        pairs: list[tuple[Floats, float]] = []
        if budget := self.controls.budget:
            pairs.append((budget.row, float(budget.row @ start.ravel() - budget.most)))
        if limits:
            gaps, rows = limits.worst(self.controls.to_values @ start, everywhere=True)
            worst = np.unravel_index([gaps.argmax()], gaps.shape)
            pairs.append((limits.linear(worst[1], rows[worst])[0][0] @ self._to_values, gaps.max()))
        costs = (gap**2 / float(row**2 @ (1 / metric) or 1) / 2 for row, gap in pairs if gap > 0)
        return max(costs, default=0.0)


def _minimize(objective: Objective, width: float, accuracy: float, start: Floats) -> Iterate:
    """Try L-BFGS-B under ever sharper smoothing, and go on by Newton's method where it fails."""
    first = at = objective(start, width)
    while at.gap > accuracy:
        enough = max(accuracy / 2, width / 30)
        at = _quasi_newton(objective, objective(at.x, width * at.risk), enough)
        # SciPy's status calls a stall a success, so only the proven excess counts.
        if at.gap > accuracy and (not at.excess <= enough * at.value or width < accuracy / 100):
            at = interior_point(objective, at, accuracy)
            break
        width /= 10
    return replace(first, floor=at.floor) if first.risk < at.risk else at


def _quasi_newton(objective: Objective, start: Iterate, enough: float) -> Iterate:
    """Run SciPy's L-BFGS-B until the relative excess is small `enough`, or it stops by itself."""
    from scipy.optimize import Bounds, OptimizeResult, minimize

    last = start

    def evaluate(x: Floats) -> tuple[float, Floats]:
        nonlocal last
        if not np.array_equal(x, last.x):
            last = objective(x.copy(), start.width)
        return last.value, last.gradient

    def stop_when_proven(intermediate_result: OptimizeResult) -> None:
        if last.excess <= enough * last.value:
            raise StopIteration

    ends = (objective.lower, objective.upper)
    result = minimize(
        evaluate,
        start.x,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(*ends) if np.isfinite(ends).any() else None,
        callback=stop_when_proven,
        options={"ftol": 0, "gtol": 0, "maxiter": _MOST_ITERATIONS, "maxcor": 20},
    )
    evaluate(result.x)
    return last
