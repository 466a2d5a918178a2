"""This module measures and reports how far a model's answers are from the PDE's."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from wrom.base.arrays import Floats
from wrom.online.names import FAR, QUANTITIES

ADVICE = "`[accuracy]` with `tolerance = 0.01` in the job brings it within 1%"
_LEAST_SIZE = 0.1  # the floor of an output's size, over its root mean square
_ROUND_OFF = 1e-10
_COVERED = 0.75  # the share of test points whose error the estimate reaches


@dataclass(frozen=True)
class Accuracy:
    """`Accuracy` is what a model knows of its errors. The defaults suit a file of format 1."""

    scheme: str = "paper"
    gives_cost_error: bool = False
    #: This is each quantity's relative error from the mesh and the steps, if it was measured.
    discretization: Mapping[str, float] = field(default_factory=dict)
    tolerance: float | None = None  # the tolerance that was asked of the cost
    #: This is each quantity's largest relative error at the test points, with all the modes.
    from_modes: Mapping[str, float] = field(default_factory=dict)
    shortfall: str | None = None  # how it misses its job's tolerance

    @property
    def of_cost(self) -> float:
        return self.discretization.get("cost", np.nan)

    def remark(self) -> str | None:
        """Return what a user should be told of the accuracy, if the answers do not say it."""
        if self.shortfall:
            return self.shortfall
        if self.of_cost > FAR and self.tolerance is None:
            return far_from_the_pde(self.of_cost)
        if np.isnan(self.of_cost):
            return (
                f"the cost's distance from the PDE's was not measured, and may be large: {ADVICE}"
            )
        if self.gives_cost_error:
            return None
        return f"the discretisation puts the cost about {self.of_cost:.1%} from the PDE's"


def far_from_the_pde(error: float) -> str:
    return f"the discretisation puts the cost about {error:.1%} from the PDE's: {ADVICE}"


def error_factor(indicators: Floats, errors: Floats) -> float:
    """Fit the factor from the error indicator to a quantity's relative reduction error."""
    usable = np.isfinite(errors) & (indicators > 0)
    ratios = errors[usable] / indicators[usable]
    return float(np.quantile(ratios, _COVERED)) if usable.any() else 1.0


def sizes_of(values: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return the sizes that errors are relative to: |value|, kept off zero and round-off."""
    state = np.sqrt(np.mean(values["state_l2"] ** 2))
    sizes = {}
    for name, each in values.items():
        noise = _ROUND_OFF * state ** (2 if name == "cost" else 1)
        crossing = _LEAST_SIZE * np.sqrt(np.mean(each**2)) * (name not in QUANTITIES)
        sizes[name] = np.maximum(np.abs(each), max(noise, crossing, np.finfo(float).tiny))
    return sizes


def quantity_errors(found: Floats, values: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return relative errors by quantity and point. `found` has a column for each of `values`."""
    sizes = sizes_of(values)
    return {name: np.abs(found[:, k] - values[name]) / sizes[name] for k, name in enumerate(values)}
