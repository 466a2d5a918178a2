"""A given control leaves nothing to optimise: the problem is the state's equation alone."""

from dataclasses import dataclass, replace

import numpy as np

from wrom.algebra.expression import ONE, TIME, ZERO, Expr, apply, time_factor
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.controls.actuators import weighted_integral
from wrom.controls.bases import slopes_of
from wrom.controls.limits import proximal_map
from wrom.errors import InputError
from wrom.fem.batch import CellBatch
from wrom.fem.control import ControlOutput, DiscreteControl
from wrom.fem.functionals import constant_terms, squared_distance
from wrom.fem.tabulated import over_time, tabulated
from wrom.online.amplitudes import Schedule
from wrom.online.proximal_map import ProximalMap
from wrom.operators.affine import AffineSum
from wrom.operators.products import NodalControl
from wrom.operators.system import SquaredNorm
from wrom.problem.control import Control
from wrom.problem.fields import FieldEvaluator
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient, probes_of

_SLACK = 0.05  # relative to the control, which follows a curved bound only at its nodes


@dataclass(frozen=True, kw_only=True)
class GivenControl(Control):
    """A given control is a function of space, time and the parameters that the job states."""

    value: Coefficient
    edges: Floats | None = None  # of the steps on which it is constant, if it comes from a file
    optimizes = False

    @property
    def response_rate(self) -> Expr:
        return ZERO

    def coefficients(self) -> list[Coefficient]:
        return [self.value, *super().coefficients()]

    def check(self, problem: Problem) -> None:
        """Refuse a control that passes its bounds, or whose L¹ norm is not affine."""
        thetas = list(self.value.terms)
        is_mixed = len(thetas) > 1 and any(theta.parameters for theta in thetas)
        if self.limits.sparsity != ZERO and is_mixed and not self.fixed_schedule:
            raise InputError(
                "objective.sparsity: this needs a given control that is free of parameters, or "
                "their function times a function of space"
            )
        if self.pricing.rate != ZERO and any(time_factor(theta).parameters for theta in thetas):
            raise InputError(
                "objective.rate: this needs a given control whose functions of t hold no parameters"
            )
        evaluator = problem.fields.at(probes_of(self.where, problem.mesh).thinned(1000))
        given = problem.space.named(problem.space.box_sample(1)[0])
        given[TIME] = problem.time.times[:, None]
        for k, part in enumerate(self.pricing.parts):
            for bound in part.limits.bounds:
                values = self._bounded(problem, evaluator, given)
                limits = evaluator(bound.expression, given)
                own = values[:, [k]] if self.amplitude_count else values
                limits = limits if bound.expression.in_space else limits[:, :1]
                excess = (own - limits if bound is part.limits.upper else limits - own).max()
                if excess > _SLACK * np.abs(values).max():
                    cause = f"the given control passes this bound by {excess:.3g}"
                    raise InputError(f"{bound.key}: {cause}")

    def lagrangian(self, test: Expr) -> Expr:
        return -self.value.symbol * test

    def proximal_map(self, discrete: DiscreteControl) -> ProximalMap | None:
        bounds = replace(self.limits, sparsity=ZERO)
        return proximal_map(discrete.problem, bounds, discrete.fields_at_nodes) if bounds else None

    def nodal(self, discrete: DiscreteControl) -> NodalControl:
        return NodalControl(discrete.problem, [], discrete.at_nodes(self.value))

    def squared_norm(self, discrete: DiscreteControl) -> list[SquaredNorm]:
        return self._squares(discrete, self.value.symbol)

    def own_cost(self, discrete: DiscreteControl) -> list[SquaredNorm]:
        squares, owned = self._quadratic_cost(discrete), len(discrete.free)
        if self.pricing.rate != ZERO:
            rates = self._squared_rate(discrete) * (
                self.pricing.rate / discrete.problem.time.duration
            )
            squares += constant_terms(rates, owned)
        if self.limits.sparsity == ZERO or not self.value.terms:
            return squares
        root, sizes = self._l1_norm(discrete)
        return squares + constant_terms(sizes * self.limits.sparsity * 2, owned, root)

    def integral(
        self, discrete: DiscreteControl, output: ControlOutput
    ) -> tuple[dict[str, AffineSum], AffineSum]:
        return {"adjoint": AffineSum()}, weighted_integral(discrete, output, self.value)

    def _squares(
        self, discrete: DiscreteControl, form: Expr, weight: Expr = ONE
    ) -> list[SquaredNorm]:
        """Return a weight times ∫ form², for a form that holds no unknown."""
        squares = squared_distance(discrete.assembler, self.where, ONE, form, AffineSum())
        return [
            replace(k, theta=k.theta * weight, matrix=np.zeros_like, cross=0 * k.cross)
            for k in squares
        ]

    def _quadratic_cost(self, discrete: DiscreteControl) -> list[SquaredNorm]:
        """Return twice what its distance from the nominal control costs, and its roughness."""
        u, squares = self.value.symbol, []
        for part in self.pricing.parts:
            squares += self._squares(
                discrete, u - (part.nominal.symbol if part.nominal else 0), part.alpha
            )
        for slope in slopes_of(u, discrete) if self.pricing.smoothness != ZERO else ():
            squares += self._squares(discrete, slope, self.pricing.smoothness)
        return squares

    def _squared_rate(self, discrete: DiscreteControl) -> AffineSum:
        """Return ‖∂t u‖², from the changes between the middles of its steps."""
        edges = discrete.problem.time.edges if self.edges is None else self.edges
        times = (edges[:-1] + edges[1:]) / 2

        def squared(batch: CellBatch) -> AffineSum:
            changes = AffineSum(
                (a, np.outer(np.diff(profile) / np.sqrt(np.diff(times)), values))
                for theta, values in batch.sample(self.value)
                for a, profile in over_time(theta, times)
            )
            return changes.pair(changes, lambda left, right: (left * right).sum(axis=0))

        return discrete.assembler.integral(self.where, squared)

    def _bounded(self, problem: Problem, at: FieldEvaluator, given: dict[str, Floats]) -> Floats:
        """Return the values (steps, points in cells or actuators) that the bounds apply to."""
        return at(self.value.expression, given)

    def _l1_norm(self, discrete: DiscreteControl) -> tuple[Expr, AffineSum]:
        """Return the mean over time of ∫ |u|, as an expression's square times an affine sum."""
        thetas, time = list(self.value.terms), discrete.problem.time
        if thetas[0].parameters:  # it is then the only one
            root, table = apply("sqrt", apply("abs", thetas[0])), np.ones((1, 1))
        else:
            root = ONE
            table = Tape.record(thetas, [TIME]).table(time.times[:, None]) * time.scales[:, None]

        def size(batch: CellBatch) -> AffineSum:
            values = table @ batch.sample(self.value).stacked(len(batch.cell_points))
            return AffineSum.fixed(np.abs(values).mean(axis=0))

        return root, discrete.assembler.integral(self.where, size)


@dataclass(frozen=True, kw_only=True)
class GivenAmplitudes(GivenControl):
    """This given control is made of actuators, whose amplitudes bear its cost and its bounds."""

    schedule: Schedule
    replays: bool  # whether it is an optimum's schedule: SUPG's τ then holds α, as it did there

    @property
    def response_rate(self) -> Expr:
        return self.alpha**-0.5 if self.replays and self.alpha != ZERO else ZERO

    @property
    def amplitude_count(self) -> int:
        return len(self.schedule.values)

    @property
    def fixed_schedule(self) -> Schedule:
        return self.schedule

    def proximal_map(self, discrete: DiscreteControl) -> None:
        return None

    def squared_norm(self, discrete: DiscreteControl) -> list[SquaredNorm]:
        mean = AffineSum.fixed(self._mean_of_power(discrete.problem, 2))
        return constant_terms(mean, len(discrete.free))

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if (budget := self.pricing.budget) is None:
            return
        amounts = self.schedule.on(problem.time.edges).values * problem.time.lengths
        most = problem.space.table([budget], problem.space.box_sample(1)).item()
        if amounts.sum() - most > _SLACK * np.abs(amounts).sum():
            raise InputError(f"control.budget: the given control spends {amounts.sum():.6g}")

    def _quadratic_cost(self, discrete: DiscreteControl) -> list[SquaredNorm]:
        problem, time, means = discrete.problem, discrete.problem.time, AffineSum()
        anywhere = probes_of(self.where, problem.mesh).thinned(1)
        for part, row in zip(self.pricing.parts, self.schedule.on(time.edges).values, strict=True):
            apart = AffineSum.fixed(row[None])
            apart -= (
                tabulated(problem, part.nominal, anywhere, time.times)
                if part.nominal
                else AffineSum()
            )
            means += (
                apart.pair(apart, lambda a, b: np.array(np.mean(a * b * time.scales))) * part.alpha
            )
        return constant_terms(means, len(discrete.free))

    def _squared_rate(self, discrete: DiscreteControl) -> AffineSum:
        times, values = self.schedule.times, self.schedule.values
        return AffineSum.fixed(np.sum(np.diff(values) ** 2 / ((times[2:] - times[:-2]) / 2)))

    def _bounded(self, problem: Problem, at: FieldEvaluator, given: dict[str, Floats]) -> Floats:
        return self.schedule.on(problem.time.edges).values.T

    def _l1_norm(self, discrete: DiscreteControl) -> tuple[Expr, AffineSum]:
        return ONE, AffineSum.fixed(self._mean_of_power(discrete.problem, 1))

    def _mean_of_power(self, problem: Problem, power: int) -> float:
        sizes = np.abs(self.schedule.on(problem.time.edges).values) ** power
        return float(np.mean(sizes.sum(axis=0) * problem.time.scales))
