"""This module reads the values that may hold the state: the equation's, and the fluxes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, cast

import numpy as np

from wrom.algebra.expression import COORDINATES, STATE, TIME, ZERO, Expr, substitute, symbol
from wrom.algebra.linear import linear_part
from wrom.errors import InputError, located, unknown
from wrom.job import schema
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.mesh import Facets
from wrom.problem.statement import Boundary, Equation
from wrom.problem.values import Coefficient, Diffusion, Support, probes_of
from wrom.reading.values import ValueReader

_SLIGHT = 0.2  # the data's other sign counts from this fraction of their largest value on


def range_of(
    data: Iterable[tuple[Coefficient, Support | CellPoints]], values: ValueReader
) -> tuple[float, float]:
    """Return the least and the greatest value of the `data` on a sample, or zeros without data."""
    space, times = values.space, values.time.times
    given = space.named(np.resize(space.box_sample(16), (16, len(space))))
    given[TIME] = np.linspace(times[0], times[-1], 16)[:, None]
    probed = [(k, probes_of(where, values.mesh).thinned(500)) for k, where in data if len(where)]
    found = [values.fields.at(probes)(value.expression, given) for value, probes in probed]
    low = min((each.min() for each in found), default=0)
    high = max((each.max() for each in found), default=0)
    return float(low), float(high)


@dataclass(frozen=True)
class EquationReader:
    """An equation reader reads coefficients and fluxes, for a state expected in [low, high]."""

    values: ValueReader
    inside: CellPoints
    low: float
    high: float

    @property
    def typical_state(self) -> float:
        """Return mid-range, or 0 if both signs occur: Burgers' flow then has no one direction."""
        both = min(self.high, -self.low) > _SLIGHT * max(self.high, -self.low)
        return 0.0 if both else float(f"{(self.low + self.high) / 2:.2g}")

    def equation(self, table: schema.Equation) -> Equation:
        capacity = self.values.read("equation.capacity", table.capacity, self.inside)
        diffusion, velocity = self.diffusion(table), self.velocity(table)
        return Equation(capacity, diffusion, velocity, *self.reaction_and_source(table))

    def diffusion(self, equation: schema.Equation) -> Diffusion:
        key, d = "equation.diffusion", self.values.mesh.dimension
        rows = cast(Any, equation.diffusion)

        def parsed(place: str, value: schema.Value) -> Expr:
            return self.values.parsed(key + place, value, self.inside)

        if not equation.has_tensor:
            return Diffusion.isotropic(self._decomposed(key, parsed("", rows)), d)
        if [len(row) for row in rows] != [d] * d:
            raise InputError(f"{key}: a {d}D mesh needs a matrix of {d} rows of {d}")
        upper = {}
        for i, j in combinations_with_replacement(range(d), 2):
            entry = parsed(f"[{i}][{j}]", rows[i][j])
            if rows[j][i] != rows[i][j] and parsed(f"[{j}][{i}]", rows[j][i]) != entry:
                advice = f"write [{j}][{i}] as [{i}][{j}]"
                raise InputError(f"{key}: the matrix must be symmetric; {advice}")
            upper[i, j] = self._decomposed(f"{key}[{i}][{j}]", entry)
        return Diffusion([[upper[min(i, j), max(i, j)] for j in range(d)] for i in range(d)])

    def velocity(self, equation: schema.Equation) -> list[Coefficient]:
        with located("equation.velocity"):
            components = self._by_axis(equation.velocity, self.values.mesh.dimension)
        keyed = {f"equation.velocity[{axis}]": each for axis, each in enumerate(components)}
        return [self._frozen(k, self._parsed(k, each, self.inside)) for k, each in keyed.items()]

    def reaction_and_source(self, equation: schema.Equation) -> tuple[Coefficient, Coefficient]:
        """Read the reaction and the source, whose part linear in the state joins the reaction."""
        reaction = self._parsed("equation.reaction", equation.reaction, self.inside, timed=True)
        source = self._parsed("equation.source", equation.source, self.inside, timed=True)
        if reaction.in_time:  # it then joins the source, as a non-affine term
            reaction, source = ZERO, source - reaction * symbol(STATE)
        offset, slope, remainder = linear_part(source, STATE)
        sigma = self._frozen("equation.reaction", reaction - slope)
        return sigma, self._decomposed("equation.source", offset, remainder)

    def fluxes(
        self, key: str, table: schema.Boundary, cell_points: CellPoints, facets: Facets
    ) -> list[Boundary]:
        """Read a Neumann or Robin part. What is linear in the state becomes a Robin condition."""
        parsed = partial(self._parsed, cell_points=cell_points, timed=True)
        decomposed = partial(self.values.decompose, cell_points=cell_points)
        flux = value = parsed(f"{key}.value", table.value)
        if isinstance(table, schema.Robin):
            transfer = parsed(f"{key}.coefficient", table.coefficient)
            if STATE not in value.symbols | transfer.symbols and not transfer.in_time:
                own = decomposed(f"{key}.value", value)
                return [Boundary(facets, own, decomposed(f"{key}.coefficient", transfer))]
            flux = transfer * (value - symbol(STATE))
        offset, slope, left = linear_part(flux, STATE)
        parts = [Boundary(facets, replace(decomposed(f"{key}.value", offset), remainder=left))]
        if slope != ZERO:
            loss = decomposed(f"{key}: what the flux loses for a unit of state", -slope)
            parts.append(Boundary(facets, Coefficient(f"{key}.value", ZERO, {}), loss))
        return parts

    def _by_axis(self, vector: schema.Vector | None, d: int) -> Sequence[schema.Value]:
        """Give each component, of a vector that may be a field's name or go by region."""
        if vector is None:
            return [0.0] * d
        if isinstance(vector, str):
            if vector not in self.values.vectors:
                raise InputError(
                    f"expected a list of {d} values, or a vector field of the mesh: "
                    f"{unknown('field', vector, sorted(self.values.vectors))}"
                )
            return [f"{vector}_{axis}" for axis in COORDINATES[:d]]
        if pieces := [each for each in vector if isinstance(each, schema.VectorPiece)]:
            rows = [(each.region, self._by_axis(cast(Any, each.value), d)) for each in pieces]
            return [
                [schema.Piece(region=region, value=cast(Any, row[axis])) for region, row in rows]
                for axis in range(d)
            ]
        if len(vector) != d:
            raise InputError(f"a {d}D mesh needs {d} components, not {len(vector)}")
        return cast(Sequence[schema.Value], vector)

    def _parsed(
        self, key: str, value: schema.Value, cell_points: CellPoints, *, timed: bool = False
    ) -> Expr:
        # Some data lie on the edge of a term's domain, as 0 does for a logarithm.
        states = [self.typical_state, (self.typical_state + max(self.low, self.high, key=abs)) / 2]
        return self.values.parsed(key, value, cell_points, timed=timed, states=states)

    def _frozen(self, key: str, expression: Expr) -> Coefficient:
        frozen = substitute(expression, {STATE: self.typical_state})
        return self._decomposed(key, frozen, expression - frozen if frozen != expression else ZERO)

    def _decomposed(self, key: str, expression: Expr, remainder: Expr = ZERO) -> Coefficient:
        found = self.values.decompose(key, expression, self.inside, may_leave=True)
        return replace(found, remainder=found.remainder + remainder)
