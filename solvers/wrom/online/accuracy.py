"""This module holds what is known of how far a model's answers are from the PDE's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wrom.base.arrays import Floats
from wrom.online.names import FAR, norm_of
from wrom.online.yardstick import Yardstick

ADVICE = "`[accuracy]` with `tolerance = 0.01` in the job brings it within 1%"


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
    #: Files of formats 1 and 2 have none of the rest.
    goals: Sequence[str] = ()  # the names in `accuracy.of`
    measures: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # the yardsticks
    #: These are the probes, and the share of each quantity's allowed error that mesh and steps use
    #: at them. The first `promised` lie in the law's `region`, as `Region.as_rows` gives it.
    probes: Sequence[Sequence[float]] = ()
    at_probes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    promised: int = 0
    lasting: Mapping[str, float] = field(default_factory=dict)  # the share that a mean keeps
    region: Sequence[Sequence[float]] = ()
    far: Sequence[Sequence[float]] = ()  # points beyond it, at which the modes were tested
    #: By quantity, these are the modes' mean relative error over the mean indicator, and the share
    #: of it that does not cancel in a mean.
    typical: Mapping[str, Sequence[float]] = field(default_factory=dict)

    @property
    def estimated(self) -> tuple[str, ...]:
        """Return the names whose errors the model gives for each point."""
        return tuple(dict.fromkeys(["cost", *self.goals])) if self.gives_cost_error else ()

    def yardstick(self, name: str) -> Yardstick:
        return Yardstick(**self.measures.get(name, {}))

    def limits(self, answers: Mapping[str, Floats], outputs: Sequence[str]) -> dict[str, Floats]:
        """Return for each goal the relative errors that the tolerance allows to these answers."""
        limits = {"cost": np.array(self.tolerance)} if self.tolerance else {}
        for name in self.goals:
            values, own = np.asarray(answers[norm_of(name, outputs)]), self.yardstick(name)
            limits[name] = own.allowed(values) / own.size(values)
        return limits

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
