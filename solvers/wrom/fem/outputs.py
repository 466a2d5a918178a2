"""This module assembles the outputs, or for a peak the linear output that it is taken of.

A flux is the one that the scheme itself lets through: its boundary terms, tested with 1. So the
fluxes balance the sources and the storage, whether or not the mesh resolves a layer at the wall.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from wrom.algebra.expression import ADJOINT, STATE, TIME, ZERO, substitute, symbol
from wrom.base.parallel import total
from wrom.fem.accumulator import summed
from wrom.fem.control import DiscreteControl
from wrom.fem.quadrature_symbols import QuadratureSymbols
from wrom.fem.remainder import remainder_of
from wrom.fem.variation import by_trial_field, tested_with_one
from wrom.mesh.mesh import Facets
from wrom.online.names import SQUARES
from wrom.operators.affine import AffineSum
from wrom.operators.integrands import Integrand
from wrom.operators.nonaffine import NonAffineTerm
from wrom.operators.system import OutputFunctional
from wrom.problem.calculus import NORMAL, PHI, P, dot
from wrom.problem.outputs import Output
from wrom.problem.statement import Integral
from wrom.problem.values import common_facets

_FIELDS = {"state": STATE, "adjoint": ADJOINT}


class OutputAssembler:
    """This assembles outputs, given the terms of the state's equation. Calls are collective."""

    def __init__(self, control: DiscreteControl, equation: Sequence[Integral]) -> None:
        self._control, self._assembler, self._problem = control, control.assembler, control.problem
        self._walls = [each for each in equation if isinstance(each.over, Facets)]

    def functionals(self, initial: AffineSum) -> dict[str, OutputFunctional]:
        """Return the affine part of each output. `initial` has the initial state's nodal values."""
        found, known = {}, dict[tuple[object, ...], OutputFunctional]()
        index_map, start = self._assembler.index_map, {TIME: self._problem.time.start}
        for column, (name, output) in enumerate(self._problem.outputs.items(), len(SQUARES)):
            # The instants of a list share all but their weights in time.
            if (
                key := (id(output.where), id(output.weight), output.field, output.kind)
            ) not in known:
                known[key] = self._functional(column, output)
            at_start = AffineSum()
            if output.sees_start:
                weights = AffineSum(
                    (substitute(a, start), k) for a, k in known[key].weights["state"]
                )
                at_start = weights.pair(initial, np.vecdot).map(partial(total, index_map.comm))
            in_time = {"step_weights": output.step_weights, "start_weight": output.start_weight}
            found[name] = replace(known[key], at_start=at_start, **in_time)  # type: ignore[arg-type]
        return found

    def nonaffine_terms(self, lifting: AffineSum) -> Iterator[NonAffineTerm]:
        """Give what the coefficients' non-affine remainders add to the outputs."""
        for column, output in enumerate(self._problem.outputs.values(), len(SQUARES)):
            for integral in self._integrals(output):
                keys, density = remainder_of(integral.density, self._problem)
                if keys:
                    points = QuadratureSymbols(
                        self._assembler, integral.over, nanson=integral.nanson
                    )
                    in_time = f"#step weight {column}"
                    density = points.bind(density) * points.measure * symbol(in_time)
                    sums = {column: density * self._control.scale_of(output)}
                    by_step = {in_time: output.step_weights}
                    yield points.term(Integrand(keys, {}, sums), lifting, by_step)

    def _functional(self, column: int, output: Output) -> OutputFunctional:
        problem, weights, given = self._problem, dict[str, AffineSum](), AffineSum()
        for integral in self._integrals(output):
            over, parts = integral.over, dict(by_trial_field(integral.density))
            batches = self._assembler.batches(over, nanson=integral.nanson)
            vectors = summed(b.vector(b.operator(parts[_FIELDS[output.field]])) for b in batches)
            weights[output.field] = weights.get(output.field, AffineSum()) + vectors
            if parts[None] != ZERO:
                given += self._assembler.integral(over, parts[None], nanson=integral.nanson)
        if own := self._control.part_of(column, output):
            of_control, number = problem.control.integral(self._control, own)
            weights, given = weights | of_control, given + number
        scale = self._control.scale_of(output)
        weights = {field: each * scale for field, each in weights.items()}
        return OutputFunctional(weights, given * scale, output.step_weights)

    def _integrals(self, output: Output) -> Iterator[Integral]:
        """Give an output's terms in the state or the adjoint."""
        weight, where = output.weight.symbol, output.where
        if output.field == "control":
            return
        if output.kind != "flux" or not isinstance(where, Facets):
            yield Integral(weight * (PHI if output.field == "state" else P), where)
            return
        yield Integral(weight * dot(self._problem.equation.eta, NORMAL) * PHI, where, nanson=True)
        for wall in self._walls:
            assert isinstance(wall.over, Facets)
            if len(facets := common_facets(where, wall.over, self._problem.mesh)):
                density = weight * tested_with_one(wall.density)
                yield Integral(density, facets, nanson=wall.nanson)
