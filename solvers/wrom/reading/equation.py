"""This module reads the values that may hold the state: the equation's, and the fluxes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wrom.algebra.decomposition import exact_decomposition
from wrom.algebra.expression import ONE, STATE, TIME, ZERO, Expr, add, substitute, symbol
from wrom.algebra.linear import linear_part
from wrom.errors import located
from wrom.job import schema
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.mesh import Facets
from wrom.problem.instants import box_rows, named_rows
from wrom.problem.statement import Boundary, Equation
from wrom.problem.values import Coefficient, Diffusion, Support, probes_of
from wrom.reading.guide import with_guide
from wrom.reading.values import ValueReader

_SLIGHT = 0.2  # the data's other sign counts from this fraction of their largest value on


def range_of(
    data: Iterable[tuple[Coefficient, Support | CellPoints]], values: ValueReader
) -> tuple[float, float]:
    """Return the least and the greatest value of the `data` on a sample, or zeros without data."""
    space, times = values.space, values.time.times
    given = named_rows(space, box_rows(space, np.linspace(times[0], times[-1], 16)))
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
        def entry(key: str, value: schema.Value) -> Coefficient:
            return self._decomposed(key, self.values.parsed(key, value, self.inside))

        return self.values.tensor("equation.diffusion", equation.diffusion, entry)

    def velocity(self, equation: schema.Equation) -> list[Coefficient]:
        with located("equation.velocity"):
            components = self.values.by_axis(equation.velocity)
        keyed = {f"equation.velocity[{axis}]": each for axis, each in enumerate(components)}
        found = [self._frozen(k, self._parsed(k, each, self.inside)) for k, each in keyed.items()]
        return with_guide(found, self.values, self.inside)

    def reaction_and_source(self, equation: schema.Equation) -> tuple[Coefficient, Coefficient]:
        """Read the reaction and the source, whose part linear in the state joins the reaction."""
        reaction = self._parsed("equation.reaction", equation.reaction, self.inside)
        source = self._parsed("equation.source", equation.source, self.inside)
        if reaction.in_time:  # what has no affine decomposition is then left with the source
            reaction, source = ZERO, source - reaction * symbol(STATE)
        offset, slope, remainder = linear_part(source, STATE)
        sigma = self._frozen("equation.reaction", reaction - slope)
        if sigma.expression.in_time:  # SUPG's τ is constant in time, and does without that part
            steady = add(k for k in (slope.args if slope.op == "+" else [slope]) if not k.in_time)
            sigma = replace(sigma, guide=self._frozen(sigma.key, reaction - steady).terms)
        return sigma, self._decomposed("equation.source", offset, remainder)

    def with_steady_guide(self, part: Boundary) -> Boundary:
        """Let the inlet terms of a steady flow take Robin's coefficient at the first stage."""
        if not (part.transfer and part.transfer.expression.in_time):
            return part
        space, times = self.values.space, self.values.time.times
        fixed = space.named(space.box_sample(1)[0]) | {TIME: times[0]}
        guide = {ONE: substitute(part.transfer.expression, fixed)}
        return replace(part, transfer=replace(part.transfer, guide=guide))

    def fluxes(
        self, key: str, table: schema.Boundary, cell_points: CellPoints, facets: Facets
    ) -> list[Boundary]:
        """Read a Neumann or Robin part. What is linear in the state becomes a Robin condition."""
        parsed = partial(self._parsed, cell_points=cell_points)
        decomposed = partial(self.values.decompose, cell_points=cell_points, may_flow=True)
        flux = value = parsed(f"{key}.value", table.value)
        if isinstance(table, schema.Robin):
            transfer = parsed(f"{key}.coefficient", table.coefficient)
            is_affine = not transfer.in_time or exact_decomposition(transfer) is not None
            if STATE not in value.symbols | transfer.symbols and is_affine:
                own = decomposed(f"{key}.value", value)
                return [Boundary(facets, own, decomposed(f"{key}.coefficient", transfer))]
            flux = transfer * (value - symbol(STATE))
        offset, slope, left = linear_part(flux, STATE)
        own = decomposed(f"{key}.value", offset)
        parts = [Boundary(facets, replace(own, remainder=own.remainder + left))]
        if slope != ZERO:
            loss = decomposed(f"{key}: what the flux loses for a unit of state", -slope)
            parts.append(Boundary(facets, Coefficient(f"{key}.value", ZERO, {}), loss))
        return parts

    def _parsed(self, key: str, value: schema.Value, cell_points: CellPoints) -> Expr:
        # Some data lie on the edge of a term's domain, as 0 does for a logarithm.
        states = [self.typical_state, (self.typical_state + max(self.low, self.high, key=abs)) / 2]
        return self.values.parsed(key, value, cell_points, states=states)

    def _frozen(self, key: str, expression: Expr) -> Coefficient:
        frozen = substitute(expression, {STATE: self.typical_state})
        return self._decomposed(key, frozen, expression - frozen if frozen != expression else ZERO)

    def _decomposed(self, key: str, expression: Expr, remainder: Expr = ZERO) -> Coefficient:
        found = self.values.decompose(key, expression, self.inside, may_leave=True)
        return replace(found, remainder=found.remainder + remainder)
