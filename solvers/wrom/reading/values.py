"""This module resolves the names in a job's values, and parses and decomposes the values."""

import re
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any, cast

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
    substitute,
    symbol,
)
from wrom.algebra.parser import MISPLACED, NAME, RESERVED, names_in, parse
from wrom.algebra.tape import Tape
from wrom.base.arrays import Indices
from wrom.errors import InputError, located, unknown
from wrom.job import schema
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.mesh import Mesh, format_point
from wrom.mesh.polynomials import field_names, polynomials
from wrom.problem.checks import check_finite
from wrom.problem.darcy import DarcyFlow, departing_part, without_departure
from wrom.problem.fields import FieldTable
from wrom.problem.instants import box_rows
from wrom.problem.interpolation import Approximation, Interpolator, NotAffineError
from wrom.problem.state_name import OF_THE_MESH, STATE_NAME, state_name
from wrom.problem.time import TimeGrid
from wrom.problem.values import Coefficient, Diffusion
from wrom.reading.constants import read_constants
from wrom.reading.names import Names
from wrom.reading.places import PlaceResolver
from wrom.sampling.space import ParameterSpace

_NO_DEPARTURE = (
    "a flow whose permeability changes its shape with the parameters may appear only in the "
    "diffusion, the velocity, the reaction, the source, Neumann and Robin data, and the weights "
    "of outputs other than the control's"
)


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
        self.variance_kept: dict[str, float] = {}
        self.flow: DarcyFlow | None = None
        self.digests: dict[str, str] = {}
        known, vectors = self._mesh_fields()
        known |= {name: symbol(name) for name in (*COORDINATES[: mesh.dimension], *space.names)}
        self.constants = read_constants(tables, {*known, *tables.random_fields})
        self.names = Names(known | self.constants, vectors, mesh.dimension)
        self._defined = {*tables.definitions}
        state = state_name(tables, mesh)
        self._unknown = dict.fromkeys(state.names, symbol(STATE))
        self.remarks = [state.remark] if state.remark else []
        self.places = PlaceResolver(self.fields, self.names)

    def of_parameters(self, value: schema.Scalar, *coordinates: str) -> Expr:
        """Parse a value that may use constants, parameters and the `coordinates`, but no field."""
        symbols = {name: symbol(name) for name in (*coordinates, *self.space.names)}
        used = names_in(value) & self._defined if isinstance(value, str) else set()
        for name in used:
            if not self.names[name].symbols <= set(symbols):
                raise InputError(f"{name} varies in space or time, which this value may not")
        return parse(value, self.constants | symbols | {name: self.names[name] for name in used})

    def parsed(
        self,
        key: str,
        value: schema.Value,
        cell_points: CellPoints,
        *,
        instant: float | None = None,
        states: Sequence[float] = (),
    ) -> Expr:
        """Parse a value, which must be finite at `cell_points`.

        An `instant` fixes `t`. With `states` it may use `state`, and must be finite at those.
        """
        with located(key):
            expression = self.expression(value, cell_points, unknown=bool(states))
            expression = self.checked(
                expression, timed=not self.time.is_steady, unknown=bool(states)
            )
            if instant is not None:
                expression = substitute(expression, {TIME: instant})
            evaluator = self.fields.at(cell_points.thinned(20_000))
            central = without_departure(expression)
            if STATE not in expression.symbols:
                check_finite(central, evaluator, self.space, self.time)
            for state in states if STATE in expression.symbols else ():
                with located(f"for state = {state:g}"):
                    fixed = substitute(central, {STATE: state})
                    check_finite(fixed, evaluator, self.space, self.time)
            return expression

    def expression(
        self, value: schema.Value, cell_points: CellPoints | None = None, *, unknown: bool = True
    ) -> Expr:
        """Parse a value. Its regions must cover the `cell_points`, or else all cells."""
        own = {TIME: symbol(TIME)} | (self._unknown if unknown else {})
        names = ChainMap(own, cast(Any, self.names))
        if not isinstance(value, list):
            return parse(value, names)
        cells = np.arange(len(self.mesh.cells)) if cell_points is None else cell_points.holders
        return self._by_region(value, names, cells)

    @staticmethod
    def checked(expression: Expr, *, timed: bool, unknown: bool = False) -> Expr:
        """Refuse an expression that holds the time or the state where it may not."""
        if expression.in_time and not timed:
            raise InputError(f"{MISPLACED[TIME]}; neither may a series")
        if STATE in expression.symbols and not unknown:
            raise InputError(MISPLACED[STATE_NAME])
        return expression

    def by_axis(self, vector: schema.Vector | None) -> Sequence[schema.Value]:
        """Give each component, of a vector that may be a name or go by region."""
        d = self.mesh.dimension
        if vector is None:
            return [0.0] * d
        if isinstance(vector, str):
            if vector in self.names.vectors:
                return self.names.components(vector)
            if d == 1:
                return [vector]
            raise InputError(
                f"expected a list of {d} values, or a vector field of the mesh: "
                f"{unknown('field', vector, sorted(self.names.vectors))}"
                + '; to scale one, write ["2*NAME_x", "2*NAME_y"]'
                * (not re.fullmatch(NAME, vector))
            )
        if pieces := [k for k in vector if isinstance(k, schema.VectorPiece | schema.Piece)]:
            rows = [(each.region, self.by_axis(cast(Any, each.value))) for each in pieces]
            return [
                [schema.Piece(region=region, value=cast(Any, row[axis])) for region, row in rows]
                for axis in range(d)
            ]
        if len(vector) != d:
            raise InputError(f"a {d}D mesh needs {d} components, not {len(vector)}")
        return cast(Sequence[schema.Value], vector)

    def read(self, key: str, value: schema.Value, cell_points: CellPoints) -> Coefficient:
        """Parse a value as `parsed` does, and return it with its affine decomposition."""
        return self.decompose(key, self.parsed(key, value, cell_points), cell_points)

    def decompose(
        self,
        key: str,
        expression: Expr,
        cell_points: CellPoints,
        *,
        may_leave: bool = False,
        may_flow: bool = False,
    ) -> Coefficient:
        """Decompose a value. If `may_leave`, a part that defies interpolation is taken at the
        centre of the parameter box, and the difference becomes the non-affine remainder.
        So does a flow's departure, which a value may hold then or if it `may_flow`.
        """
        left: list[Expr] = []
        whole, expression = expression, without_departure(expression)
        if departs := whole != expression:
            if not (may_leave or may_flow):
                raise InputError(f"{key}: {_NO_DEPARTURE}")
            may_leave = True

        def approximate(part: Expr) -> AffineDecomposition:
            try:
                if departs:  # it has a remainder in any case
                    raise NotAffineError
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
        remainder = whole - joined(terms) if left else departing_part(whole)
        return Coefficient(key, expression, terms, remainder)

    def tensor(
        self, key: str, stated: Any, read: Callable[[str, schema.Value], Coefficient]
    ) -> Diffusion:
        """Read a value that may be a symmetric matrix, with `read` for each entry and its key."""
        d = self.mesh.dimension
        if not (isinstance(stated, list) and any(isinstance(row, list) for row in stated)):
            return Diffusion.isotropic(read(key, stated), d)
        if [len(row) for row in stated] != [d] * d:
            raise InputError(f"{key}: a {d}D mesh needs a matrix of {d} rows of {d}")
        upper = {}
        for i, j in combinations_with_replacement(range(d), 2):
            upper[i, j] = entry = read(f"{key}[{i}][{j}]", stated[i][j])
            if (
                stated[j][i] != stated[i][j]
                and read(f"{key}[{j}][{i}]", stated[j][i]).expression != entry.expression
            ):
                advice = f"write [{j}][{i}] as [{i}][{j}]"
                raise InputError(f"{key}: the matrix must be symmetric; {advice}")
        return Diffusion([[upper[min(i, j), max(i, j)] for j in range(d)] for i in range(d)])

    def _keeps_its_digits(self, terms: AffineDecomposition, cell_points: CellPoints) -> bool:
        """Tell whether an exact affine decomposition is free of overflow and cancellation."""
        if set(terms) <= {ONE} or all(shape.is_number for shape in terms.values()):
            return True
        evaluator = self.fields.at(cell_points.thinned(2000))
        samples = box_rows(self.space, np.linspace(self.time.times[0], self.time.end, 32))
        thetas = Tape.record(list(terms), [*self.space.names, TIME]).table(samples)
        shapes = np.array([evaluator(shape) for shape in terms.values()])
        if not all(np.abs(each).max(initial=0) < 1e60 for each in (thetas, shapes)):
            return False  # exp((x - a)/w) can overflow, for instance
        gross, net = np.abs(thetas) @ np.abs(shapes), np.abs(thetas @ shapes)
        return bool(gross.max(initial=0) <= 1e5 * net.max(initial=0))  # (x - a)² cancels far from 0

    def _mesh_fields(self) -> tuple[dict[str, Expr], set[str]]:
        """Return the mesh's fields and its vectors' names. Of two alike, that on vertices wins."""
        mesh, names, vectors = self.mesh, {}, set()
        kinds = ((mesh.cell_fields, self.fields.add_cellwise), (mesh.fields, self.fields.add_nodal))
        for fields, add_field in kinds:
            for name, values in fields.items():
                if not re.fullmatch(NAME, name):
                    continue
                if values.shape[1] == 1 and name not in RESERVED:
                    names[name] = add_field(name, values[:, 0])
                if mesh.dimension <= values.shape[1] <= 3:
                    parts = [f"{name}_{axis}" for axis in COORDINATES[: mesh.dimension]]
                    for part, column in zip(parts, values.T, strict=False):
                        names[part] = add_field(part, column)
                    vectors.add(name)
        vectors = {field_names(mesh.cell_fields).get(each, each) for each in vectors}
        names |= {k: each for k, each in polynomials(mesh, names).items() if k not in RESERVED}
        return ({OF_THE_MESH: names[STATE_NAME]} if STATE_NAME in names else {}) | names, vectors

    def _by_region(
        self, pieces: list[schema.Piece], names: Mapping[str, Expr], cells: Indices
    ) -> Expr:
        """Join values that go by region into one. Where regions overlap, the later one wins."""
        piece_of_cell = np.full(len(self.mesh.cells), -1)
        for index, piece in enumerate(pieces):
            piece_of_cell[self.places.cells(piece.region)] = index
        if len(bare := cells[piece_of_cell[cells] < 0]):
            centre = format_point(self.mesh.points[self.mesh.cells[bare[0]]].mean(axis=0))
            raise InputError(f'no region holds the cell at {centre}; begin with region = "all"')
        inside = [self.fields.add_indicator(piece_of_cell == k) for k in range(len(pieces))]
        return add(
            apply("where", indicator, parse(piece.value, names), ZERO)
            for indicator, piece in zip(inside, pieces, strict=True)
        )
