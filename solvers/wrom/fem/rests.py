"""What the affine terms leave out: terms in the state, and coefficients with no split."""

from collections.abc import Iterator, Sequence

from wrom.algebra.expression import ADJOINT, ONE, STATE, ZERO, Expr, add, symbol
from wrom.fem.batch import batches_on
from wrom.fem.forms import upwind
from wrom.fem.scheme import DirichletTerms, Tau
from wrom.fem.streamline import streamline_damping
from wrom.fem.symbols import Symbols, applied, weak_forms
from wrom.operators.index_map import IndexMap
from wrom.operators.integrands import EASE, UNKNOWNS, Integrand
from wrom.operators.nonaffine import NonAffineTerm
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient, Diffusion


def equation_rests(
    problem: Problem,
    index_map: IndexMap,
    boundary: DirichletTerms,
    tau: Tau,
    delta: float,
    *,
    adjoint: bool,
) -> Iterator[NonAffineTerm]:
    """Within cells, and on the boundaries that have a flux. Collective."""
    y, p, lifting = symbol(STATE), symbol(ADJOINT), boundary.lifting
    values = [*problem.diffusion.entries, *problem.velocity, problem.reaction, problem.source]
    if keys := keys_with_a_rest(values):
        cells = Symbols(problem, index_map, batches_on(problem, index_map))
        slope = cells.gradient(STATE)
        lower = add(eased(each) * s for each, s in zip(problem.velocity, slope, strict=True))
        lower += eased(problem.reaction) * y - eased(problem.source)
        density = diffusive_rest(problem.diffusion, slope, cells.gradient(ADJOINT)) + lower * p
        supg = cells.linear(lambda batch: upwind(problem, batch, tau(batch)))
        tests = weak_forms(density * cells.measure, supg, adjoint=adjoint)
        if delta and problem.has_nonlinear_flow:
            rest, degree = [*map(eased, problem.velocity)], index_map.dofmap.degree
            fields = UNKNOWNS[: 1 + adjoint]
            for name, factor in streamline_damping(problem, degree, cells, rest, fields):
                tests[name] = tests.get(name, ZERO) + factor * delta
        yield cells.part(Integrand(keys, tests, {}), lifting)
    for flux in problem.fluxes:
        if len(flux.facets) and (keys := keys_with_a_rest([flux.value])):
            facets = Symbols(problem, index_map, batches_on(problem, index_map, flux.facets))
            tested = applied(facets.linear(boundary.flux_test), ADJOINT)
            tests = weak_forms(-flux.value.remainder * tested * facets.measure, {}, adjoint=adjoint)
            yield facets.part(Integrand(keys, tests, {}), lifting)


def keys_with_a_rest(values: Sequence[Coefficient]) -> list[str]:
    return [each.key for each in values if each.remainder != ZERO]


def diffusive_rest(diffusion: Diffusion, left: Sequence[Expr], right: Sequence[Expr]) -> Expr:
    """leftᵀ rest right"""
    return add(
        entry.remainder * a * b
        for row, a in zip(diffusion.rows, left, strict=True)
        for entry, b in zip(row, right, strict=True)
    )


def eased(value: Coefficient) -> Expr:
    """Give a value's rest, of which continuation turns off what holds the state."""
    return (
        value.remainder * (ONE - symbol(EASE))
        if STATE in value.remainder.symbols
        else value.remainder
    )
