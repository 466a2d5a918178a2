"""This module holds fields that are given by their values, and evaluates expressions in cells."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wrom.algebra.derivative import AXIS_MARK, derivative
from wrom.algebra.expression import COORDINATES, FIELD_MARK, Expr, symbol
from wrom.algebra.operations import JUMPING
from wrom.algebra.series import Series
from wrom.algebra.tape import evaluate
from wrom.base.arrays import Floats, Mask
from wrom.errors import InputError
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.cell_polynomials import CellPolynomials
from wrom.mesh.mesh import Mesh
from wrom.problem.control_file import ControlTable

_CELLWISE_MARK = f"{FIELD_MARK}cells "  # starts the symbol of a field that is constant in each cell


def is_cellwise(name: str) -> bool:
    return name.startswith(_CELLWISE_MARK)


def jumps_in_space(expr: Expr) -> bool:
    """Tell whether a value may differ on the two sides of a facet."""
    own = is_cellwise(expr.name) or expr.op in JUMPING
    return expr.in_space and (own or any(map(jumps_in_space, expr.args)))


def jumps_in_time(expr: Expr) -> bool:
    """Tell whether a value may be switched at some instant."""
    own = expr.op in JUMPING or (isinstance(expr.op, Series) and expr.op.holds)
    return expr.in_time and (own or any(map(jumps_in_time, expr.args)))


@dataclass(frozen=True)
class InterpolationBasis:
    """An empirical interpolation basis holds the s_i of f(x; μ) ≈ Σ f(x_i; μ) s_i(x)."""

    function: Expr
    chosen: Mapping[str, Floats]  # the μ_k, by name
    matrix: Floats  # matrix[k, i] = f(x_i; μ_k), and the s_i solve matrix s(x) = f(x; μ_k)


@dataclass
class FieldTable:
    """A field table defines the `FIELD_MARK` symbols. It grows only while a problem is built."""

    mesh: Mesh
    nodal: dict[str, Floats] = field(default_factory=dict)
    incomplete: set[str] = field(default_factory=set)  # nodal ones that are not all finite
    cellwise: dict[str, Floats] = field(default_factory=dict)
    derived: dict[str, Expr] = field(default_factory=dict)
    piecewise: dict[str, Floats] = field(default_factory=dict)  # (cells, nodes): polynomials
    bases: dict[str, tuple[InterpolationBasis, int]] = field(default_factory=dict)
    tabled: dict[str, tuple[ControlTable, Mask, int]] = field(default_factory=dict)

    def add_nodal(self, name: str, values: Floats) -> Expr:
        self.nodal[FIELD_MARK + name] = values
        if not np.isfinite(values).all():
            self.incomplete.add(FIELD_MARK + name)
        return symbol(FIELD_MARK + name)

    def add_cellwise(self, name: str, values: Floats) -> Expr:
        self.cellwise[_CELLWISE_MARK + name] = values
        return symbol(_CELLWISE_MARK + name)

    def add_derived(self, name: str, expression: Expr) -> Expr:
        """Let one symbol stand for a long expression of other fields."""
        self.derived[FIELD_MARK + name] = expression
        return symbol(FIELD_MARK + name)

    def add_indicator(self, cells: Mask) -> Expr:
        return self.add_cellwise(str(len(self.cellwise)), cells.astype(float))

    def add_basis(self, basis: InterpolationBasis) -> list[Expr]:
        names = [f"{FIELD_MARK}cardinal {len(self.bases) + k}" for k in range(len(basis.matrix))]
        self.bases |= {name: (basis, k) for k, name in enumerate(names)}
        return [symbol(name) for name in names]

    def add_table(self, table: ControlTable, cells: Mask) -> list[Expr]:
        """Add a control table, and return a symbol per step that is zero outside the `cells`."""
        names = [f"{FIELD_MARK}step {len(self.tabled) + k}" for k in range(table.values.shape[1])]
        self.tabled |= {name: (table, cells, k) for k, name in enumerate(names)}
        return [symbol(name) for name in names]

    def at(self, cell_points: CellPoints) -> "FieldEvaluator":
        return FieldEvaluator(self, cell_points)


class FieldEvaluator:
    """A field evaluator evaluates expressions at fixed points in cells, and caches each field."""

    def __init__(self, fields: FieldTable, cell_points: CellPoints) -> None:
        self.fields, self.cell_points = fields, cell_points
        self._known: dict[Any, Floats] = {}
        self._polynomials = CellPolynomials(fields.mesh, cell_points)

    @property
    def points(self) -> Floats:
        return np.column_stack([*map(self.field, COORDINATES[: self.fields.mesh.dimension])])

    def __call__(self, expr: Expr, others: Mapping[str, Any] | None = None) -> Floats:
        """Return values (..., cell points). `others` gives μ and the time, and broadcasts."""
        given = others or {}
        values = evaluate(expr, lambda name: given[name] if name in given else self.field(name))
        shapes = [np.shape(each) for each in given.values()]
        return np.broadcast_to(values, np.broadcast_shapes((len(self.cell_points),), *shapes))

    def field(self, name: str) -> Floats:
        if name not in self._known:
            base, _, axis = name.partition(AXIS_MARK)
            self._known[name] = self._compute(base, int(axis) if axis else None)
        return self._known[name]

    def _compute(self, name: str, axis: int | None) -> Floats:
        fields, mesh, points = self.fields, self.fields.mesh, self.cell_points
        if name in COORDINATES:
            return points.interpolate(mesh.points[:, COORDINATES.index(name)])
        if name in fields.cellwise:
            return fields.cellwise[name][points.cells] if axis is None else np.zeros(len(points))
        if name in fields.piecewise:
            return self._polynomials(fields.piecewise[name], axis)
        if name in fields.derived:
            expr = fields.derived[name]
            return self(expr if axis is None else derivative(expr, axis))
        if name in fields.bases:
            basis, index = fields.bases[name]
            return self._basis_values(basis, axis)[index]  # type: ignore[no-any-return]
        if name in fields.tabled:
            table, cells, step = fields.tabled[name]
            if axis is not None and table.extends:  # no form takes the slope of a saved state
                return np.zeros(len(points))
            if (key := (id(table), axis)) not in self._known:
                inside = cells[points.cells]
                self._known[key] = np.zeros((table.values.shape[1], len(inside)))
                self._known[key][:, inside] = table.at(self.points[inside], axis)
            return np.asarray(self._known[key][step])
        nodal = fields.nodal[name]
        if name in fields.incomplete:
            raise InputError(f"the mesh's field {name[1:]!r} lacks a finite value at some vertex")
        if axis is None:
            return points.interpolate(nodal)
        distinct, position = np.unique(points.cells, return_inverse=True)
        slopes = (mesh.hat_gradients(distinct)[..., axis] * nodal[mesh.cells[distinct]]).sum(axis=1)
        return np.asarray(slopes[position])

    def _basis_values(self, basis: InterpolationBasis, axis: int | None) -> Floats:
        key = (id(basis), axis)
        if key not in self._known:
            expr = basis.function if axis is None else derivative(basis.function, axis)
            chosen = {name: values[:, None] for name, values in basis.chosen.items()}
            self._known[key] = np.linalg.solve(basis.matrix, self(expr, chosen))
        return self._known[key]
