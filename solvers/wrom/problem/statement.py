"""This module states the equation, its boundary terms and the misfit, once for all uses.

Together they make a Lagrangian: the cost, plus the weak form tested with the adjoint. Its
variation by the adjoint is the state's equation, and that by the state is the adjoint's. From it
`fem/variation.py` derives both, with the strong residuals for SUPG. So the affine blocks, the
non-affine remainder and the error estimator's residuals all follow a change that is made here.

A form must be a polynomial in the coefficients, and quadratic in the unknowns. What is nonlinear
stands in a coefficient's remainder.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from wrom.algebra.decomposition import summed
from wrom.algebra.derivative import partial
from wrom.algebra.expression import ADJOINT, RATE, TIME, ZERO, Expr, add, apply, substitute
from wrom.base.arrays import Floats, Indices
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.mesh import Facets
from wrom.problem.calculus import NORMAL, PHI, PHI_T, P, div, dot, grad, product
from wrom.problem.time import Window
from wrom.problem.values import Coefficient, Diffusion, Support

if TYPE_CHECKING:
    from wrom.problem.problem import Problem


@dataclass(frozen=True)
class Equation:
    """The state's equation is C ∂t φ - div(γ ∇φ) + η·∇φ + σ φ = f."""

    capacity: Coefficient
    diffusion: Diffusion
    velocity: Sequence[Coefficient]
    reaction: Coefficient
    source: Coefficient

    def weak_form(self) -> Expr:
        """Return the integrand of the equation, tested with p and integrated by parts."""
        capacity, sigma, f = self.capacity.symbol, self.reaction.symbol, self.source.symbol
        balance = capacity * PHI_T + self.advection(PHI) + sigma * PHI - f
        return balance * P + dot(self.diffusive_flux(PHI), grad(P))

    def advection(self, v: Expr) -> Expr:
        """Return η·∇v."""
        return dot(self.eta, grad(v))

    def skew_advection(self, v: Expr) -> Expr:
        """Return η·∇v + ½ (div η) v, the skew-symmetric part of the operator."""
        return self.advection(v) + div(self.eta) * v / 2

    def diffusive_flux(self, v: Expr) -> list[Expr]:
        """Return γ ∇v."""
        return product(self.diffusion.symbols, grad(v))

    def normal_flux(self, v: Expr) -> Expr:
        """Return γ ∂v/∂n, on a facet."""
        return dot(self.diffusive_flux(v), NORMAL)

    @property
    def eta(self) -> list[Expr]:
        return [each.symbol for each in self.velocity]

    @property
    def transport(self) -> list[Coefficient]:
        """Return the coefficients by which stabilising terms are sized."""
        return [self.capacity, *self.diffusion.entries, *self.velocity]

    @cached_property
    def capacity_rate(self) -> Coefficient:
        """Return ∂t C."""
        capacity = self.capacity
        terms = summed((partial(theta, TIME), shape) for theta, shape in capacity.terms.items())
        return Coefficient(capacity.key, partial(capacity.expression, TIME), terms)

    def coefficients(self) -> list[Coefficient]:
        rate = [self.capacity_rate] if self.capacity_rate.terms else []
        return [*self.transport, self.reaction, self.source, *rate]

    def positive(self) -> Iterator[tuple[str, Expr, str]]:
        """Give the values that must be positive, each with its key and with words for a message."""
        yield self.capacity.key, self.capacity.expression, "positive"
        yield from (("equation.diffusion", *each) for each in self.diffusion.positive())

    @cached_property
    def rate_factor(self) -> Expr:
        """Return the value that multiplies ∂t φ, by which every time scale grows."""
        values = {each.symbol.name: each.expression for each in self.coefficients()}
        return substitute(partial(partial(self.weak_form(), RATE), ADJOINT), values)


@dataclass(frozen=True)
class Boundary:
    """A boundary part holds data g on some facets: Dirichlet data, or those of a flux."""

    facets: Facets  # without those that another part takes over
    value: Coefficient
    transfer: Coefficient | None = None  # Robin's coefficient c
    is_controlled: bool = False  # whether the control gives its Dirichlet data

    def flux(self) -> Expr:
        """Return what γ ∂φ/∂n is to be: g for Neumann data, and c (g - φ) for Robin data."""
        g = self.value.symbol
        return self.transfer.symbol * (g - PHI) if self.transfer else g


@dataclass(frozen=True)
class Observation:
    """An observation adds its misfit to the cost: over the time or a window of it, or else once.

    Once means at the end if it is `final`, or at an `instant`, where `fem/samples.py` takes it.
    """

    where: Support | CellPoints
    target: Coefficient
    weight: Coefficient
    final: bool = False
    during: Window | None = None
    instant: float | None = None

    @property
    def is_once(self) -> bool:
        return self.final or self.instant is not None

    def misfit(self) -> Expr:
        return self.weight.symbol * (PHI - self.target.symbol) ** 2 / 2


@dataclass(frozen=True)
class Readings:
    """Readings are a table's rows, each of which adds ½ weight (φ - value)² to the cost."""

    places: CellPoints
    at: Indices  # by row, one of the places
    times: Floats | None  # None if each row holds over the time, or a window of it
    values: Floats
    weights: Floats
    factor: Expr  # of all weights: a function of the parameters
    during: Window | None = None


@dataclass(frozen=True)
class StateLimit:
    """A limit keeps the state between bounds. With a `weight` it is soft: a breach has a cost."""

    key: str
    where: Support | CellPoints
    lower: Coefficient | None
    upper: Coefficient | None
    during: Window | None = None
    weight: Coefficient | None = None
    probability: float = 1.0  # with which it must hold under a shared control

    @property
    def sides(self) -> list[tuple[int, Coefficient]]:
        """List the bounds, each with the sign of φ - bound where it is passed."""
        return [(sign, each) for sign, each in ((-1, self.lower), (1, self.upper)) if each]

    def penalty(self) -> Expr:
        """Return the density of a soft limit's cost."""
        excesses = (apply("max", (PHI - k.symbol) * sign, ZERO) for sign, k in self.sides)
        return self.weight.symbol * add(each**2 for each in excesses) / 2 if self.weight else ZERO


@dataclass(frozen=True)
class Integral:
    """An integral is one term of the Lagrangian: a density over cells, facets or one point."""

    density: Expr
    over: Support | CellPoints
    stabilized: bool = False  # whether SUPG tests it too, if it is over cells
    final: bool = False  # whether it is taken at the end, and not over time
    #: Whether its facets have the measure |det J| dŜ, and NORMAL is J⁻ᵀ n̂. For a density of degree
    #: one in the normal that is the same integral, and it is affine on a curved boundary too.
    nanson: bool = False
    of_the_adjoint: bool = False  # whether only the adjoint's equation has it
    during: Window | None = None

    def revolved(self, circumference: Coefficient | None) -> "Integral":
        """Put any 2πr into the density, whose strong residual is then that of the whole body."""
        if circumference is None or isinstance(self.over, CellPoints):
            return self
        return replace(self, density=self.density * circumference.symbol)


def lagrangian(problem: "Problem", flux_test: Expr, control_test: Expr) -> Iterator[Integral]:
    """Give the terms of the equation and the control.

    A scheme adds those of Dirichlet data, and its damping. It also names the test functions of a
    flux and of the control, which are mostly p.
    """
    weak_form, control = problem.equation.weak_form(), problem.control
    if problem.time.is_steady:
        weak_form = substitute(weak_form, {RATE: ZERO})
    yield Integral(weak_form, problem.everywhere, stabilized=True)
    # The adjoint's equation has -∂t(C p), of which its mass matrix gives only -C ∂t p.
    if (storage := -problem.equation.capacity_rate.symbol * PHI * P) != ZERO:
        yield Integral(storage, problem.everywhere, stabilized=True, of_the_adjoint=True)
    yield from flux_integrals(problem, flux_test)
    # Under the discrete adjoint, the control's test function holds SUPG's part already.
    is_stabilized = not control.has_discrete_adjoint
    yield Integral(control.lagrangian(control_test), control.where, stabilized=is_stabilized)


def misfit_integrals(problem: "Problem") -> Iterator[Integral]:
    """Give the terms of the observations, unless there is no control for them to drive."""
    for each in problem.observations if problem.control.optimizes else ():
        if each.instant is None:
            yield Integral(
                each.misfit(), each.where, stabilized=True, final=each.final, during=each.during
            )


def flux_integrals(problem: "Problem", test: Expr) -> Iterator[Integral]:
    """Give the terms of the Neumann and Robin data."""
    return (Integral(-part.flux() * test, part.facets) for part in problem.fluxes)
