"""This module resolves the names in a job's values, and parses and decomposes the values."""

import re
from collections.abc import Sequence

import numpy as np

from wrom.algebra.decomposition import AffineDecomposition, decompose, exact_decomposition, joined
from wrom.algebra.expression import (
    COORDINATES,
    ONE,
    STATE,
    TIME,
    ZERO,
    Expr,
    add,
    apply,
    number,
    substitute,
    symbol,
)
from wrom.algebra.parser import NAME, RESERVED, parse
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.errors import InputError, located
from wrom.job import schema
from wrom.mesh.cell_points import CellPoints, at_vertices
from wrom.mesh.mesh import Mesh, format_point
from wrom.mesh.polynomials import field_names, polynomials
from wrom.problem.checks import check_finite
from wrom.problem.fields import FieldTable
from wrom.problem.interpolation import Approximation, Interpolator, NotAffineError
from wrom.problem.random_fields import karhunen_loeve, mode_names, variance_kept
from wrom.problem.resolved_fields import is_resolved, resolved_expansion
from wrom.problem.state_name import OF_THE_MESH, STATE_NAME, state_name
from wrom.problem.time import TimeGrid
from wrom.problem.values import Coefficient
from wrom.reading.constants import read_constants
from wrom.reading.parameters import coefficient_names
from wrom.reading.places import PlaceResolver
from wrom.sampling.space import ParameterSpace


class ValueReader:
    """A value reader turns a job's values into coefficients with affine decompositions."""

    def __init__(
        self, mesh: Mesh, space: ParameterSpace, time: TimeGrid, tables: schema.Tables
    ) -> None:
        self.mesh, self.space, self.time = mesh, space, time
        self.fields = FieldTable(mesh)
        self.mesh_fields = dict(mesh.fields)
        self.approximations: list[Approximation] = []
        self._interpolate = Interpolator(self.fields, space, time.times, tables.interpolation)
        self.vectors: set[str] = set()  # the names of the mesh's vector fields
        self.names = self._mesh_fields()
        self.names |= {name: symbol(name) for name in COORDINATES[: mesh.dimension]}
        self.names |= {name: symbol(name) for name in space.names}
        self.constants = read_constants(tables, {*self.names, *tables.random_fields})
        self.names |= self.constants
        state = state_name(tables, mesh)
        self._unknown = dict.fromkeys(state.names, symbol(STATE))
        self.remarks = [state.remark] if state.remark else []
        self.places = PlaceResolver(self.fields, self.names)

    def of_parameters(self, value: schema.Scalar, *coordinates: str) -> Expr:
        """Parse a value that may use constants, parameters and the `coordinates`, but no field."""
        symbols = {name: symbol(name) for name in (*coordinates, *self.space.names)}
        return parse(value, self.constants | symbols)

    def add_random_field(self, name: str, field: schema.RandomField, *, refined: bool) -> float:
        """Make `name` stand for the field's expansion. Return the fraction of variance kept.

        If the mesh is to be `refined`, that is the fraction of the modes that it will then get.
        """
        mean, mesh = parse(field.mean, self.names), self.mesh
        coefficients = coefficient_names(name, field.terms)
        kept, symbols = mode_names(coefficients, field), [f"mode {each}" for each in coefficients]
        if all(each in self.names and each not in mesh.fields for each in kept):
            modes = [*map(self.fields.add_derived, symbols, (self.names[each] for each in kept))]
            at_vertex = self.fields.at(at_vertices(mesh, np.arange(len(mesh.points))))
            share = variance_kept(mesh, field, np.array([*map(at_vertex, modes)]))
        else:
            if not all(each in mesh.fields for each in kept):
                found = self._first_modes(name, field, refined=refined)
                self.mesh_fields |= dict(zip(kept, found[:, :, None], strict=True))
            found = np.array([self.mesh_fields[each][:, 0] for each in kept])
            modes = [*map(self.fields.add_nodal, symbols, found)]
            share = variance_kept(mesh, field, found)
            if refined:
                share = resolved_expansion(mesh, field).values.sum() / mesh.volumes.sum()
                share /= field.variance
        self.names[name] = mean + add(
            symbol(k) * v for k, v in zip(coefficients, modes, strict=True)
        )
        return float(share)

    def _first_modes(self, name: str, field: schema.RandomField, *, refined: bool) -> Floats:
        mesh, key = self.mesh, f"random_fields.{name}"
        if not refined:
            if np.average(mesh.diameters, weights=mesh.volumes) > 2 * field.correlation_length:
                self.remarks.append(
                    f"{key}: the cells are far longer than the correlation length, so the modes "
                    "and their variance are wrong; refine the mesh, or state accuracy.tolerance"
                )
            return karhunen_loeve(mesh, field)
        if not is_resolved(mesh, field):
            self.remarks.append(
                f"{key}: the correlation length is too short beside the domain for wrom to resolve "
                "it, so the modes' variance is too high"
            )
        try:
            return karhunen_loeve(mesh, field)
        except InputError:  # the mesh has too few vertices as yet
            return resolved_expansion(mesh, field)(mesh.points).T

    def parsed(
        self,
        key: str,
        value: schema.Value,
        cell_points: CellPoints,
        *,
        timed: bool = False,
        instant: float | None = None,
        states: Sequence[float] = (),
    ) -> Expr:
        """Parse a value, which must be finite at `cell_points`. If `timed`, it may use `t`.

        An `instant` fixes `t`. With `states` it may use `state`, and must be finite at those.
        """
        with located(key):
            names = self.names | (self._unknown if states else {})
            if timed and not self.time.is_steady:
                names[TIME] = symbol(TIME) if instant is None else number(instant)
            if isinstance(value, list):
                expression = self._by_region(value, names, cell_points)
            else:
                expression = parse(value, names)
            evaluator = self.fields.at(cell_points.thinned(20_000))
            if STATE not in expression.symbols:
                check_finite(expression, evaluator, self.space, self.time)
            for state in states if STATE in expression.symbols else ():
                with located(f"for state = {state:g}"):
                    fixed = substitute(expression, {STATE: state})
                    check_finite(fixed, evaluator, self.space, self.time)
            return expression

    def read(
        self, key: str, value: schema.Value, cell_points: CellPoints, *, timed: bool = False
    ) -> Coefficient:
        """Parse a value as `parsed` does, and return it with its affine decomposition."""
        return self.decompose(key, self.parsed(key, value, cell_points, timed=timed), cell_points)

    def decompose(
        self, key: str, expression: Expr, cell_points: CellPoints, *, may_leave: bool = False
    ) -> Coefficient:
        """Decompose a value. If `may_leave`, a part that defies interpolation is taken at the
        centre of the parameter box, and the difference becomes the non-affine remainder.
        """
        left: list[Expr] = []

        def approximate(part: Expr) -> AffineDecomposition:
            try:
                terms, error = self._interpolate(part, cell_points)
            except NotAffineError:
                if not may_leave:
                    raise
                left.append(part)
                middle = self.space.named(self.space.box_sample(1)[0])
                return {ONE: substitute(part, middle | {TIME: self.time.times[0]})}
            self.approximations.append(Approximation(key, len(terms), error))
            return terms

        with located(key):
            terms = exact_decomposition(expression) if len(cell_points) else {}
            if terms is None:
                terms = decompose(expression, approximate)
            elif not self._keeps_its_digits(terms, cell_points):
                terms = approximate(expression)
        return Coefficient(key, expression, terms, expression - joined(terms) if left else ZERO)

    def _keeps_its_digits(self, terms: AffineDecomposition, cell_points: CellPoints) -> bool:
        """Tell whether an exact affine decomposition is free of overflow and cancellation."""
        if set(terms) <= {ONE} or all(shape.is_number for shape in terms.values()):
            return True
        points, evaluator = self.space.box_sample(32), self.fields.at(cell_points.thinned(2000))
        times = np.linspace(self.time.times[0], self.time.end, 32)
        samples = np.column_stack([np.resize(points, (32, len(self.space))), times])
        thetas = Tape.record(list(terms), [*self.space.names, TIME]).table(samples)
        shapes = np.array([evaluator(shape) for shape in terms.values()])
        if not all(np.abs(each).max(initial=0) < 1e60 for each in (thetas, shapes)):
            return False  # exp((x - a)/w) can overflow, for instance
        gross, net = np.abs(thetas) @ np.abs(shapes), np.abs(thetas @ shapes)
        return bool(gross.max(initial=0) <= 1e5 * net.max(initial=0))  # (x - a)² cancels far from 0

    def _mesh_fields(self) -> dict[str, Expr]:
        """Return the mesh's fields by name. Of two with one name, that on the vertices wins."""
        mesh, names = self.mesh, {}
        kinds = ((mesh.cell_fields, self.fields.add_cellwise), (mesh.fields, self.fields.add_nodal))
        for fields, add_field in kinds:
            for name, values in fields.items():
                if not re.fullmatch(NAME, name):
                    continue
                if values.shape[1] == 1 and name not in RESERVED:
                    names[name] = add_field(name, values[:, 0])
                elif mesh.dimension <= values.shape[1] <= 3:
                    parts = [f"{name}_{axis}" for axis in COORDINATES[: mesh.dimension]]
                    for part, column in zip(parts, values.T, strict=False):
                        names[part] = add_field(part, column)
                    self.vectors.add(name)
        self.vectors = {field_names(mesh.cell_fields).get(each, each) for each in self.vectors}
        names |= {k: each for k, each in polynomials(mesh, names).items() if k not in RESERVED}
        return ({OF_THE_MESH: names[STATE_NAME]} if STATE_NAME in names else {}) | names

    def _by_region(
        self, pieces: list[schema.Piece], names: dict[str, Expr], cell_points: CellPoints
    ) -> Expr:
        """Join values that go by region into one. Where regions overlap, the later one wins."""
        piece_of_cell = np.full(len(self.mesh.cells), -1)
        for index, piece in enumerate(pieces):
            piece_of_cell[self.places.cells(piece.region)] = index
        if len(bare := cell_points.holders[piece_of_cell[cell_points.holders] < 0]):
            centre = format_point(self.mesh.points[self.mesh.cells[bare[0]]].mean(axis=0))
            raise InputError(f'no region holds the cell at {centre}; begin with region = "all"')
        inside = [self.fields.add_indicator(piece_of_cell == k) for k in range(len(pieces))]
        return add(
            apply("where", indicator, parse(piece.value, names), ZERO)
            for indicator, piece in zip(inside, pieces, strict=True)
        )
