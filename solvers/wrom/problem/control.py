"""Every kind of control in `wrom.controls` follows this protocol, and is asked only through it.

A control enters the state's equation as ∫ u R(q), where R(q) is q itself for a source or a flux,
or the scheme's test function for Dirichlet data or at an inlet. It adds α/2 ‖u‖² + β ‖u‖₁ to the
cost, and whatever its `Pricing` adds. Each kind eliminates u: at the optimum it is a function of
the adjoint. That function is pointwise or, for an explicit control, the solution of a program.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from wrom.algebra.expression import ZERO, Expr, apply
from wrom.base.arrays import Floats
from wrom.errors import InputError
from wrom.online.amplitudes import Schedule, amplitude_names
from wrom.problem.time import TimeGrid
from wrom.problem.values import Coefficient, Support

if TYPE_CHECKING:
    from wrom.fem.control import ControlBasis, ControlOutput, DiscreteControl
    from wrom.online.proximal_map import ProximalMap
    from wrom.operators.affine import AffineSum
    from wrom.operators.control_space import ControlSpace
    from wrom.operators.nonaffine import NonAffineTerm
    from wrom.operators.products import Actuation, NodalControl
    from wrom.operators.system import SquaredNorm
    from wrom.problem.problem import Problem


@dataclass(frozen=True)
class Limits:
    """The limits of a control, or of each actuator's amplitude, are its bounds and its sparsity."""

    lower: Coefficient | None = None
    upper: Coefficient | None = None
    sparsity: Expr = ZERO  # β

    def __bool__(self) -> bool:
        return bool(self.bounds) or self.sparsity != ZERO

    @property
    def bounds(self) -> list[Coefficient]:
        return [each for each in (self.lower, self.upper) if each]

    def proximal(self, unlimited: Expr, alpha: Expr) -> Expr:
        """Return the optimal control from the one without limits: shrunk by β/α, and clipped."""
        u, threshold = unlimited, self.sparsity / alpha
        if threshold != ZERO:
            u = apply("max", u - threshold, apply("min", u + threshold, ZERO))
        for op, bound in (("max", self.lower), ("min", self.upper)):
            u = apply(op, u, bound.expression) if bound else u
        return u


@dataclass(frozen=True)
class ControlPart:
    """A part of a control is one actuator, or a whole field. It costs α/2 ‖u - nominal‖²."""

    key: str
    alpha: Expr
    limits: Limits = Limits()
    nominal: Coefficient | None = None
    name: str | None = None


@dataclass(frozen=True)
class Pricing:
    """The pricing gives each part's cost and bounds, and what ties the control's values."""

    parts: Sequence[ControlPart] = ()
    rate: Expr = ZERO  # the weight of ½ ‖∂t u‖²
    smoothness: Expr = ZERO  # that of ½ ‖∇u‖²
    budget: Expr | None = None  # the most that the integral of u may be

    def coefficients(self) -> list[Coefficient]:
        found = (k for part in self.parts for k in (*part.limits.bounds, part.nominal) if k)
        return [*{id(each): each for each in found}.values()]

    def weights(self) -> list[Expr]:
        return [self.rate, self.smoothness, *(part.alpha for part in self.parts)]


@dataclass(frozen=True, kw_only=True)
class Control(ABC):
    """A control is a source in cells; on facets it is a flux or, if it `sets_value`, the state.

    The methods that take a `DiscreteControl` assemble on it, and are collective.
    """

    where: Support
    alpha: Expr
    limits: Limits = Limits()
    pricing: Pricing = Pricing()
    #: Whether the adjoint's equation is the exact transpose of the state's, and not a scheme of its
    #: own. Inequalities need that: they would make the slightest asymmetry large.
    has_discrete_adjoint: bool = False
    sets_value: bool = False
    at_inlet: bool = False  # whether it is a flux that the scheme tests with more than q itself
    #: If one control must serve all parameters, the level of the CVaR that it minimises. At 0
    #: that is the mean. All but `wrom.shared` take the problem as if each point had its own.
    shared_level: float | None = None

    optimizes: ClassVar[bool] = True  # if not, there is no adjoint
    has_few_modes: ClassVar[bool] = True  # whether its nature bounds the rank of its snapshots
    is_explicit: ClassVar[bool] = False  # whether it has a `space`
    sets_initial: ClassVar[bool] = False

    @property
    def costs_its_norm(self) -> bool:
        """Tell whether α/2 ‖u‖² is yet to be added to the misfit, which else holds its cost."""
        return self.optimizes and not self.is_explicit and not self.has_nominal

    @property
    def has_nominal(self) -> bool:
        return any(part.nominal for part in self.pricing.parts)

    @property
    def is_held(self) -> bool:
        """Tell whether bounds, sparsity or a budget make it a nonlinear function of the adjoint."""
        return self.pricing.budget is not None or any(k.limits for k in self.pricing.parts)

    @property
    def names(self) -> tuple[str, ...]:
        """Return the names of its actuators, or nothing if it has none."""
        stated = [part.name for part in self.pricing.parts][: self.amplitude_count]
        return tuple(a or b for a, b in zip(stated, amplitude_names(len(stated)), strict=True))

    @property
    def is_scaled_adjoint(self) -> bool:
        """Tell whether α u is simply the adjoint where the control acts, before any limits."""
        return False

    @property
    def response_rate(self) -> Expr:
        """Return 1/√α, the rate at which a source answers a misfit of weight 1."""
        return self.alpha**-0.5

    @property
    def acts_pointwise(self) -> bool:
        """Tell whether it answers a misfit within each cell, as only a free source does."""
        return False

    def load_factor(self, time: TimeGrid) -> Expr:
        """Return the factor of ∫ u R(q) in each step's equation."""
        return time.scale

    def gain(self, problem: Problem) -> float:
        """Return how strongly a source answers a misfit, as a multiple of a free one."""
        return 1.0

    @property
    def amplitude_count(self) -> int:
        """Return the number of rows in its schedule, which is 0 if it has none."""
        return 0

    @property
    def fixed_schedule(self) -> Schedule | None:
        """Return its amplitudes, if they are the same for all parameters."""
        return None

    def coefficients(self) -> list[Coefficient]:
        return self.pricing.coefficients()

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Raise `InputError` for a mistake that only this kind of control can hold."""

    def lagrangian(self, test: Expr) -> Expr:
        """Return its density in the Lagrangian for R(p). The solver divides any p² term by α."""
        return ZERO

    def actuation(self, discrete: DiscreteControl, test: Expr) -> Actuation | None:
        """Return any term of low rank that it adds to the state's equation, for SUPG's `test`."""
        return None

    def space(self, discrete: DiscreteControl) -> ControlSpace | None:
        """Return the space and the cost of an explicit control."""
        return None

    def shapes_at_nodes(self, discrete: DiscreteControl) -> list[AffineSum]:
        """Return the shapes of an optimum's actuators, at the owned nodes."""
        return []

    def amplitude_map(self, discrete: DiscreteControl) -> ProximalMap | None:
        """Return the map that does for an optimum's amplitudes what `proximal_map` does."""
        return None

    def amplitudes(
        self, discrete: DiscreteControl, point: Floats, adjoint: Floats, *, at_stages: bool
    ) -> Floats | None:
        """Return an optimum's amplitudes (actuators, steps), if it has actuators."""
        return None

    def nonaffine_terms(self, discrete: DiscreteControl, test: Expr) -> Iterator[NonAffineTerm]:
        """Give what its limits add to the state's equation, to the cost and to the outputs."""
        return iter(())

    def proximal_map(self, discrete: DiscreteControl) -> ProximalMap | None:
        """Return the map that adds the nominal value to `nodal`'s and applies any limits."""
        return None

    @abstractmethod
    def nodal(self, discrete: DiscreteControl) -> NodalControl:
        """Return the map from the adjoint to its nodal values less the nominal ones, unlimited."""

    @abstractmethod
    def squared_norm(self, discrete: DiscreteControl) -> list[SquaredNorm]:
        """Return the affine terms of ‖α u‖², for the α of the optimality system."""

    def own_cost(self, discrete: DiscreteControl) -> list[SquaredNorm]:
        """Return twice the affine part of its cost, unless it `costs_its_norm` or has a `space`."""
        return []

    @abstractmethod
    def integral(
        self, discrete: DiscreteControl, output: ControlOutput
    ) -> tuple[dict[str, AffineSum], AffineSum]:
        """Return an output's ∫ weight u, as an `OutputFunctional`'s weights and a number to add."""

    def field(
        self, discrete: DiscreteControl, point: Floats, adjoint: Floats, *, at_stages: bool
    ) -> Floats:
        """Return a solution's control (owned nodes, steps), at the stages or at the instants."""
        return discrete.limited_field(point, adjoint, at_stages=at_stages)

    def basis(self, discrete: DiscreteControl, test: Expr) -> ControlBasis:
        """Return the basis in which an explicit control is sought, or one for all parameters."""
        raise InputError("control.shared: this kind of control cannot be shared")
