"""An explicit control has coefficients of its own, which a rate, a smoothness or a budget ties."""

from dataclasses import dataclass

import numpy as np

from wrom.algebra.expression import ZERO, Expr
from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.controls.actuators import ShapedControl, weighted_integral
from wrom.controls.bases import field_basis
from wrom.controls.limits import amplitude_map, proximal_map
from wrom.controls.space import control_space
from wrom.fem.control import ControlBasis, ControlOutput, DiscreteControl
from wrom.online.names import COEFFICIENTS
from wrom.online.proximal_map import ProximalMap
from wrom.operators.affine import AffineSum, by_theta
from wrom.operators.control_space import ControlSpace
from wrom.operators.products import NodalControl
from wrom.operators.system import SquaredNorm
from wrom.problem.calculus import P
from wrom.problem.control import Control, Limits
from wrom.problem.problem import Problem
from wrom.problem.time import TimeGrid
from wrom.problem.values import Coefficient


@dataclass(frozen=True, kw_only=True)
class ExplicitField(Control):
    """This control is a continuous field, in the state's own elements."""

    is_explicit = True
    has_few_modes = False

    def space(self, discrete: DiscreteControl) -> ControlSpace:
        basis = self.basis(discrete, discrete.response)
        return control_space(discrete.problem, discrete, basis, split=self.limits.sparsity != ZERO)

    def basis(self, discrete: DiscreteControl, test: Expr) -> ControlBasis:
        return field_basis(discrete, test)

    def proximal_map(self, discrete: DiscreteControl) -> ProximalMap | None:
        [part] = self.pricing.parts
        bounds = Limits(part.limits.lower, part.limits.upper)
        if not (bounds or part.nominal):
            return None
        return proximal_map(discrete.problem, bounds, discrete.fields_at_nodes, part.nominal)

    def nodal(self, discrete: DiscreteControl) -> NodalControl:
        return NodalControl(discrete.problem, [], AffineSum(), discrete.space)

    def squared_norm(self, discrete: DiscreteControl) -> list[SquaredNorm]:
        return []

    def integral(
        self, discrete: DiscreteControl, output: ControlOutput
    ) -> tuple[dict[str, AffineSum], AffineSum]:
        assert discrete.space
        [(_, at_nodes)], comm = discrete.space.at_nodes, discrete.index_map.comm
        vectors = discrete.assembler.vector(output.where, output.weight * P)
        return {COEFFICIENTS: vectors.map(lambda each: total(comm, each @ at_nodes))}, AffineSum()


@dataclass(frozen=True, kw_only=True)
class InitialState(ExplicitField):
    """This control is the initial state, which each step's time derivative holds a share of."""

    sets_initial = True

    def load_factor(self, time: TimeGrid) -> Expr:
        return time.initial_share * time.rate

    def gain(self, problem: Problem) -> float:
        return 0.0

    def basis(self, discrete: DiscreteControl, test: Expr) -> ControlBasis:
        return field_basis(discrete, test, discrete.problem.equation.capacity.symbol)


@dataclass(frozen=True, kw_only=True)
class ExplicitActuators(ShapedControl, ExplicitField):
    """These actuators may each have their own cost, nominal value and bounds."""

    def coefficients(self) -> list[Coefficient]:
        return [*self.shapes, *super().coefficients()]

    def proximal_map(self, discrete: DiscreteControl) -> None:
        return None

    def amplitude_map(self, discrete: DiscreteControl) -> ProximalMap:
        return amplitude_map(discrete.problem, self.pricing.parts)

    def amplitudes(
        self, discrete: DiscreteControl, point: Floats, adjoint: Floats, *, at_stages: bool
    ) -> Floats:
        assert discrete.space
        program, time = discrete.space.at(point), discrete.problem.time
        control = program(adjoint)
        if at_stages:
            return np.asarray(discrete.space.to_values @ control)
        changes = time.at_instants(discrete.space.to_values @ (control - program.nominal))
        return self.amplitude_map(discrete)(changes, time.instants, point)

    def integral(
        self, discrete: DiscreteControl, output: ControlOutput
    ) -> tuple[dict[str, AffineSum], AffineSum]:
        assert discrete.space
        to_values = discrete.space.to_values
        numbers = [weighted_integral(discrete, output, each) for each in self.shapes]
        vectors = AffineSum(by_theta(numbers)).map(lambda each: each @ to_values)
        return {COEFFICIENTS: vectors}, AffineSum()
