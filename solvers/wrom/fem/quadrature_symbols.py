"""Non-affine terms are expressions whose symbols stand for arrays over all quadrature points."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from wrom.algebra.expression import ZERO, Expr, add, apply, is_spatial, number, substitute, symbol
from wrom.base.arrays import Floats, Indices
from wrom.base.parallel import extremes
from wrom.fem.assembler import Assembler, Place
from wrom.fem.batch import CellBatch, joined_points
from wrom.fem.flow import DepartureAtPoints
from wrom.fem.variation import axes_of
from wrom.mesh.element import shape_derivatives
from wrom.operators.affine import AffineSum
from wrom.operators.integrands import UNKNOWNS, Integrand, channels_in, field_of
from wrom.operators.nonaffine import NonAffineTerm
from wrom.operators.quadrature_points import QuadraturePoints
from wrom.problem.calculus import AFFINE, OPERAND
from wrom.problem.darcy import DEPARTURE, departures_in, is_flow_alone


class QuadratureSymbols:
    """Quadrature symbols name operands' values at all quadrature points. Calls are collective."""

    def __init__(self, assembler: Assembler, over: Place, *, nanson: bool = False) -> None:
        self._index_map, self._assembler = assembler.index_map, assembler
        self._batches = list(assembler.batches(over, nanson=nanson))
        self._data: dict[str, Floats] = {}
        self._bound: dict[Expr, Expr] = {}

    def bind(self, form: Expr) -> Expr:
        """Replace a form's operands by sums of θ times a symbol, which has no derivative."""
        if form not in self._bound:
            if not any(name.startswith((OPERAND, AFFINE)) for name in form.symbols):
                self._bound[form] = form
            elif _is_polynomial(form):
                self._bound[form] = self._of(lambda batch: batch.evaluate(form))
            else:
                args = list(form.args)
                if form.op == "*" and (operands := [each for each in args if _is_polynomial(each)]):
                    args = [apply("*", *operands), *(each for each in args if each not in operands)]
                self._bound[form] = apply(form.op, *map(self.bind, args))
        return self._bound[form]

    @cached_property
    def measure(self) -> Expr:
        return self._of(lambda batch: batch.measure)

    @cached_property
    def stretch(self) -> Expr:
        return self._of(lambda batch: AffineSum([(batch.stretch, 1.0)]))

    def term(
        self,
        integrand: Integrand,
        lifting: AffineSum | None = None,
        by_step: Mapping[str, Floats] | None = None,
    ) -> NonAffineTerm:
        """Return the non-affine term of a bound integrand, whose state gains the `lifting`."""
        has_derivative, known = self._batches[0].has_derivative, dict[str, Expr]()
        for name in sorted(integrand.symbols):
            if name.startswith(UNKNOWNS) and not has_derivative(axes_of(name)):
                known[name] = ZERO
            elif is_spatial(name) and not name.startswith((*UNKNOWNS, DEPARTURE)):
                known[name] = self._held([batch.evaluator.field(name) for batch in self._batches])
        if lifting:
            owned = lifting.stacked(len(self._index_map.owned))
            [local] = self._index_map.with_ghosts(owned.T[None])
            of_the_state = [k for k in channels_in(integrand.expressions) if not field_of(k)]
            for name in (k for k in of_the_state if k not in known):
                values = np.moveaxis(self._points.read(name, local), 2, 0)
                pairs = zip(lifting.thetas, map(self._symbol, values), strict=True)
                known[name] = symbol(name) + add(theta * each for theta, each in pairs)
        tests = {
            k: substitute(a, known)
            for k, a in integrand.tests.items()
            if has_derivative(axes_of(k))
        }
        sums = {k: substitute(a, known) for k, a in integrand.sums.items()}
        integrand = Integrand(integrand.keys, {k: a for k, a in tests.items() if a != ZERO}, sums)
        data = {name: values for name, values in self._data.items() if name in integrand.symbols}
        solved, names = None, departures_in(add(integrand.expressions))
        if names and (departure := self._assembler.departure):
            points = joined_points([batch.cell_points for batch in self._batches])
            solved = DepartureAtPoints(departure, points, names)
        known_values = (each for each, _ in self._assembler.problem.coefficients.values())
        held = [
            each.remainder
            for each in known_values
            if each.key in integrand.keys and each.remainder != ZERO
        ]
        lasts = not held or not all(map(is_flow_alone, held))
        return NonAffineTerm(integrand, self._points, data, by_step or {}, solved, lasts)

    def _of(self, sample: Callable[[CellBatch], AffineSum]) -> Expr:
        tables = [dict(sample(batch)) for batch in self._batches]
        thetas = dict.fromkeys(theta for each in tables for theta in each)
        return add(a * self._held([each.get(a, 0.0) for each in tables]) for a in thetas)

    def _held(self, by_batch: Sequence[Floats | float]) -> Expr:
        pairs = zip(self._batches, by_batch, strict=True)
        return self._symbol(np.concatenate([b.integrator.by_cell(values) for b, values in pairs]))

    def _symbol(self, values: Floats) -> Expr:
        """Return a new symbol for an array, or a number if it is the same at all points."""
        least, largest = extremes(self._index_map.comm, values)
        if least == largest:
            return number(largest)
        self._data[name := f"#{len(self._data)}"] = values
        return symbol(name)

    @cached_property
    def _points(self) -> QuadraturePoints:
        index_map, element = self._index_map, self._batches[0].integrator.element
        cells, nodes, corners, weights, scales, entries, counted = (
            np.concatenate([getattr(each.integrator, name) for each in self._batches])
            for name in ("cells", "nodes", "corners", "weights", "scales", "entries", "counted")
        )
        lacking = corners.shape[1] - element.barycentric.shape[1]
        within = np.pad(element.barycentric, ((0, 0), (0, lacking)))
        tables = [shape_derivatives(within, index_map.dofmap.degree, order) for order in range(3)]
        slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])  # [cell, x, reference coordinate]

        def shapes(channel: str, chunk: slice | Indices) -> Floats:
            axes, mix = axes_of(channel), np.ones((len(slopes[chunk]), 1))
            for row in (slopes[chunk, axis] for axis in axes):
                mix = np.repeat(mix, row.shape[1], 1) * np.tile(row, mix.shape[1])
            return np.tensordot(mix, tables[len(axes)], 1)

        def integrate(factors: Mapping[tuple[str, ...], Floats], chunk: slice) -> Floats:
            """Assemble element vectors (cells, nodes, steps), taking each cell once a step."""
            count, points, steps = next(iter(factors.values())).shape
            scale = scales[chunk, None, None]
            by_cell = {
                tuple(map(axes_of, key)): (each.swapaxes(1, 2) * scale).reshape(-1, points)
                for key, each in factors.items()
            }
            repeated, size = np.repeat(corners[chunk], steps, axis=0), element.capacity
            runs = [slice(k, k + size) for k in range(0, len(repeated), size)]
            found = [element(repeated[k], {key: a[k] for key, a in by_cell.items()}) for k in runs]
            return np.concatenate(found).reshape(count, steps, -1).swapaxes(1, 2)

        labels = cells * index_map.size + nodes[:, -1]
        local = index_map.local(nodes)
        return QuadraturePoints(local, shapes, integrate, weights, counted, labels, entries)


def _is_polynomial(form: Expr) -> bool:
    """Tell whether a form is made of operands and numbers alone, by sums and products."""
    if form.op == "^":
        return form.args[1].is_integer and form.args[1].value > 0 and _is_polynomial(form.args[0])
    is_leaf = form.is_number or form.name.startswith((OPERAND, AFFINE))
    return is_leaf or (form.op in ("+", "*") and all(map(_is_polynomial, form.args)))
