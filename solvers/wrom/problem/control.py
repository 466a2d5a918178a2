"""What the optimiser may choose, and what the cost looks at."""

from collections.abc import Sequence
from dataclasses import dataclass

from wrom.algebra.expression import ONE, ZERO, Expr, apply
from wrom.mesh.cell_points import CellPoints
from wrom.online.amplitudes import Schedule
from wrom.problem.values import Coefficient, Support


@dataclass(frozen=True)
class Control:
    """A source in cells; on facets a flux or, if it `sets_value`, the Dirichlet data.

    It is free at every point, or made of `actuators`, or `given`.
    """

    where: Support
    sets_value: bool = False
    at_inlet: bool = False  # whether it is a flux that the scheme tests with more than q itself
    actuators: Sequence[Coefficient] = ()
    given: Coefficient | None = None
    price: Expr = ONE  # the job's α, if it is given; the problem's own then plays no part
    lower: Coefficient | None = None  # of the control, or of each actuator's amplitude
    upper: Coefficient | None = None
    sparsity: Expr = ZERO  # the cost gains it times ∫ |u|
    #: Of a given control that is made of actuators: (actuators, steps). They make its price.
    amplitudes: Schedule | None = None
    #: Whether it is an optimum's schedule. SUPG's τ then holds α, as it did for the optimum.
    replays: bool = False
    #: If one control must serve all parameters, the level of the CVaR that it minimises. At 0
    #: that is the mean. All but `wrom.shared` take the problem as if each point had its own.
    shared_level: float | None = None

    @property
    def is_free(self) -> bool:
        return not self.actuators and self.given is None

    @property
    def is_adjoint(self) -> bool:
        """Whether α u is simply the adjoint, where the control acts."""
        return self.is_free and not self.sets_value and not self.at_inlet

    @property
    def is_limited(self) -> bool:
        """Whether it is a nonlinear function of the adjoint."""
        return self.given is None and bool(self.lower or self.upper or self.sparsity != ZERO)

    def limited(self, unlimited: Expr, alpha: Expr) -> Expr:
        """The optimal control, from what it would be without bounds and sparsity."""
        control, threshold = unlimited, self.sparsity / alpha
        if threshold != ZERO and self.given is None:
            control = apply("max", control - threshold, apply("min", control + threshold, ZERO))
        for op, bound in (("max", self.lower), ("min", self.upper)):
            control = apply(op, control, bound.expression) if bound else control
        return control


@dataclass(frozen=True)
class Observation:
    """It adds ½ weight (state - target)² to the cost: over all time or, if `final`, at the end."""

    where: Support | CellPoints
    target: Coefficient
    weight: Coefficient
    final: bool = False
