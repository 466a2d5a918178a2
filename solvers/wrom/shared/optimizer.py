"""SciPy's L-BFGS-B minimises the risk of the costs over the admissible controls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import broadcast, on_root
from wrom.base.stack import Comm
from wrom.shared.admissible import AdmissibleControls
from wrom.shared.risk import Risk

#: This takes a control's values to each parameter point's misfit, and to a function that gives the
#: gradient of any weighted sum of those. Both calls are collective.
type Misfits = Callable[[Floats], tuple[Floats, Callable[[Floats], Floats]]]

_WIDTHS = (3e-2, 3e-3, 3e-4)  # of the CVaR's smoothing in turn, relative to the objective
_MOST_ITERATIONS = 1000


@dataclass(frozen=True)
class Optimizer:
    """The optimiser seeks the admissible control of least risk. Calls are collective."""

    controls: AdmissibleControls
    risk: Risk
    comm: Comm

    def costs(self, misfits: Floats, coefficients: Floats) -> Floats:
        return misfits + self.controls.control_costs(coefficients, np.abs(coefficients))

    def smoothed(self, costs: Floats) -> tuple[float, Floats]:
        """Return the risk and its derivatives by the costs, as the last stage smooths them."""
        return self.risk.smoothed(costs, _WIDTHS[-1] * self.risk.exact(costs)[0] or 1)

    def minimize(self, misfits: Misfits, start: Floats, accuracy: float) -> tuple[Floats, int]:
        """Return the best coefficients, to a relative `accuracy` in risk, and the evaluations."""
        best, count = start, 0
        for width in _WIDTHS if self.risk.level else _WIDTHS[:1]:
            costs = self.costs(misfits(self.controls.to_values @ best)[0], best)
            if size := self.comm.bcast(self.risk.exact(costs)[0]):
                best, more = self._stage(misfits, best, size, width * size, accuracy)
                count += more
        return best, count

    def _stage(
        self, misfits: Misfits, start: Floats, size: float, width: float, accuracy: float
    ) -> tuple[Floats, int]:
        """Minimise at one `width` of the smoothing. Rank 0 runs L-BFGS-B, and the others serve it.

        With sparsity, a control is the difference of two parts that are not negative. The variables
        are scaled by the control's own inner product, so no mesh changes the Hessian's spectrum.
        """
        controls, comm = self.controls, self.comm
        signs = np.array([1, -1] if controls.is_sparse else [1])[:, None, None]
        scale = np.sqrt(controls.metric(self.risk.weights) / size)

        def variables(coefficients: Floats) -> Floats:
            parts = signs * coefficients * scale
            return np.asarray(np.maximum(parts, 0) if controls.is_sparse else parts)

        def objective(flat: Floats) -> tuple[float, Floats]:
            parts = flat.reshape(len(signs), *controls.shape) / scale
            coefficients = (signs * parts).sum(axis=0)
            found, gradient = misfits(controls.to_values @ coefficients)
            costs = found + controls.control_costs(coefficients, parts.sum(axis=0))
            value, weights = self.risk.smoothed(costs, width)
            slope, of_sizes = controls.control_cost_slopes(coefficients, weights)
            slope = slope + controls.to_values.T @ gradient(weights)
            return value / size, ((signs * slope + of_sizes) / scale / size).ravel()

        result: Any = None
        flat: Any
        if comm.rank:
            while (flat := broadcast(comm, None)) is not None:
                objective(flat)
        else:
            from scipy.optimize import Bounds, minimize

            ends = np.sort([variables(controls.lower), variables(controls.upper)], axis=0)
            stops = {"ftol": 1e-3 * accuracy, "gtol": 0, "maxiter": _MOST_ITERATIONS}
            result = minimize(
                lambda flat: objective(broadcast(comm, flat)),
                variables(start).ravel(),
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(*ends.reshape(2, -1)) if np.isfinite(ends).any() else None,
                options={**stops, "maxcor": 20},
            )
            broadcast(comm, None)
        flat, count = on_root(comm, lambda: (result.x, result.nfev))
        found = (signs * flat.reshape(len(signs), *controls.shape)).sum(axis=0) / scale
        return np.clip(found, controls.lower, controls.upper), count
