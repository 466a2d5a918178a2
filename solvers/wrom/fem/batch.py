"""A batch of cells gives the forms of `problem/calculus.py` their values, as affine sums."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from operator import mul

import numpy as np

from wrom.algebra.derivative import AXIS_MARK, derivative
from wrom.algebra.expression import ONE, ZERO, Expr, multiply
from wrom.base.arrays import Floats, Mask
from wrom.errors import InputError
from wrom.fem.differential_operator import DifferentialOperator
from wrom.fem.element_assembler import PointEvaluation
from wrom.fem.integrator import BatchIntegrator
from wrom.fem.variation import axes_of, linear_form
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.mesh import Facets, format_point
from wrom.operators.affine import AffineSum
from wrom.problem.calculus import AFFINE, COEFFICIENT, FACET_SCALE, INVERSE_JACOBIAN, OPERAND, P
from wrom.problem.fields import FieldEvaluator
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient, Support

#: A scheme gives the values of its own operands, such as SUPG's τ, by a function for each.
type Operands = Mapping[Expr, Callable[["CellBatch"], AffineSum]]


class MappedPoints:
    """Mapped points evaluate forms at points in cells that all move with one geometric map."""

    def __init__(self, problem: Problem, cell_points: CellPoints, map_index: int) -> None:
        self.problem, self.cell_points, self.map_index = problem, cell_points, map_index
        self.map, self.evaluator = problem.geometry.maps[map_index], problem.fields.at(cell_points)
        d = problem.mesh.dimension
        #: These operands are functions of the parameters alone.
        self.thetas = {
            entry: self.map.inverse[a][i] if max(a, i) < d else ZERO
            for a, row in enumerate(INVERSE_JACOBIAN)
            for i, entry in enumerate(row)
        }
        self._known: dict[Expr, AffineSum] = {}

    def evaluate(self, form: Expr) -> AffineSum:
        """Multiply out a polynomial in operands and coefficients, as Σ θ(μ, t) · values."""
        if form not in self._known:
            self._known[form] = self._evaluate(form)
        return self._known[form]

    def sample(self, coefficient: Coefficient) -> AffineSum:
        """Return a coefficient's affine part."""
        return self._sample(coefficient.key, coefficient.terms, True)

    def guide(self, coefficient: Coefficient, within: Mask | bool = True) -> AffineSum:
        """Return a coefficient's guide, which is zero at the points not `within`."""
        return self._sample(coefficient.key, coefficient.guiding, within)

    def inside(self, where: Support | CellPoints) -> Mask | bool:
        """Mark the points that lie in a region of cells. Any other `where` holds them all."""
        is_region = isinstance(where, np.ndarray) and not where.all()
        return where[self.cell_points.cells] if is_region else True  # type: ignore[return-value]

    @cached_property
    def heights(self) -> Floats:
        """Return, for points on facets, the heights of their cells on the reference domain."""
        return np.asarray(1 / np.linalg.norm(self._inward_slopes, axis=1))

    def _evaluate(self, form: Expr) -> AffineSum:
        if form.op == "+":
            return AffineSum.sum(map(self.evaluate, form.args))
        thetas, factors = [], []
        for factor in form.factors:
            base, power = factor.args if factor.op == "^" else (factor, ONE)
            if base.is_number or base in self.thetas:
                thetas.append(self.thetas.get(base, base) ** power)
            elif power.is_integer and power.value > 0:
                factors += [base] * int(power.value)
            else:
                raise NotImplementedError(f"a form must be a polynomial, and {factor} is none")
        if (theta := multiply(thetas)) == ZERO or not factors:
            return AffineSum([(theta, 1.0)])
        if factors == [form]:
            return self._operand(form)
        return reduce(mul, map(self.evaluate, factors)) * theta

    def _operand(self, operand: Expr) -> AffineSum:
        name = operand.name.replace(AFFINE, COEFFICIENT).partition(AXIS_MARK)[0]
        if name in self.problem.coefficients:
            coefficient, where = self.problem.coefficients[name]
            axes = axes_of(operand.name)
            own = coefficient.guiding if operand.name.startswith(AFFINE) else coefficient.terms
            terms = {a: reduce(derivative, axes, s) for a, s in own.items()}
            return self._sample(coefficient.key, terms, self.inside(where))
        # The operands "hat", "normal" and "spacing" have tables of their names.
        kind, *indices = name.removeprefix(OPERAND).split()
        table, index = getattr(self, f"_{kind}"), tuple(map(int, indices))
        is_held = all(k < size for k, size in zip(index, table.shape, strict=False))
        return AffineSum.fixed(table[index]) if is_held else AffineSum()

    def _sample(self, key: str, terms: Mapping[Expr, Expr], within: Mask | bool) -> AffineSum:
        kept = ((theta, shape) for theta, shape in terms.items() if shape != ZERO)
        return AffineSum((a, finite_values(key, self.evaluator, s, within)) for a, s in kept)

    @cached_property
    def _hat(self) -> Floats:
        slopes = self.problem.mesh.hat_gradients(self.cell_points.holders).transpose(1, 2, 0)
        return np.repeat(slopes, self.cell_points.barycentric.shape[1], axis=2)

    @cached_property
    def _normal(self) -> Floats:
        return -self._inward_slopes.T * self.heights

    @cached_property
    def _inward_slopes(self) -> Floats:
        facets = Facets(self.cell_points.vertices, self.cell_points.cells)
        return self.problem.mesh.inward_slopes(facets)


class CellBatch(MappedPoints):
    """A cell batch holds the quadrature points of some cells or facets, and integrates over them.

    `stretch` is a physical volume or area over that on the reference domain. A density of the
    Lagrangian needs only that. Other integrals take the `measure`, which holds any 2πr too.
    """

    def __init__(
        self,
        problem: Problem,
        integrator: BatchIntegrator,
        map_index: int,
        stretch: Expr,
        operands: Operands,
    ) -> None:
        super().__init__(problem, integrator.cell_points, map_index)
        self.integrator, self.stretch = integrator, stretch
        self.degree = integrator.index_map.dofmap.degree
        self.thetas[FACET_SCALE] = self.map.volume_ratio / stretch
        self._operands, self._operators = operands, dict[Expr, AffineSum]()

    def operator(self, form: Expr = P) -> AffineSum:
        """Turn a form that is linear in one field into an affine sum of differential operators."""
        if form not in self._operators:
            self._operators[form] = AffineSum(
                (theta, DifferentialOperator({axes: values}))
                for axes, factor in linear_form(form).items()
                if self.has_derivative(axes)
                for theta, values in self.evaluate(factor)
            )
        return self._operators[form]

    def has_derivative(self, axes: tuple[int, ...]) -> bool:
        """Tell whether the shape functions have a nonzero derivative along these axes."""
        return len(axes) <= self.degree and max(axes, default=0) < self.problem.mesh.dimension

    @cached_property
    def measure(self) -> AffineSum:
        circumference = self.problem.circumference
        if circumference is None or isinstance(self.integrator.element, PointEvaluation):
            return AffineSum([(self.stretch, 1.0)])
        return self.sample(circumference) * self.stretch

    def matrix(self, trial: AffineSum, test: AffineSum) -> AffineSum:
        return self.integrator.matrix([(trial, self.measure * test)])

    def vector(self, test: AffineSum) -> AffineSum:
        return self.integrator.vector(self.measure * test)

    def integral(self, values: AffineSum) -> AffineSum:
        """Return numbers whose sums over all batches and ranks are the integral."""
        weights = self.integrator.counted_weights
        return (values * self.measure).map(lambda each: np.sum(each * weights))

    def _operand(self, operand: Expr) -> AffineSum:
        own = self._operands.get(operand)
        return own(self) if own else super()._operand(operand)

    @cached_property
    def _spacing(self) -> Floats:
        offsets = self.integrator.corners - self.integrator.corners.mean(axis=1, keepdims=True)
        squares = np.einsum("cki,ckj->ijc", offsets, offsets) * (2 / self.degree**2)
        return np.asarray(np.repeat(squares, self.integrator.weights.shape[1], axis=2))


def joined_points(by_batch: Sequence[CellPoints]) -> CellPoints:
    """Join the quadrature points of one place's batches, which all have the same rule."""
    holders = np.concatenate([each.holders for each in by_batch])
    simplices = np.concatenate([each.simplices for each in by_batch])
    return CellPoints(holders, simplices, by_batch[0].barycentric)


def finite_values(
    key: str, evaluator: FieldEvaluator, shape: Expr, within: Mask | bool = True
) -> Floats:
    values = evaluator(shape) if within is True else np.where(within, evaluator(shape), 0)
    if not np.isfinite(values).all():
        place = format_point(evaluator.points[np.isfinite(values).argmin()])
        raise InputError(f"{key}: the value or its gradient is not finite at {place}")
    return values
