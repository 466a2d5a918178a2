"""What the affine terms leave out: terms in the state, and coefficients with no split."""

from collections.abc import Iterator, Sequence

from wrom.algebra.tree import ADJOINT, ONE, STATE, ZERO, Node, add, symbol
from wrom.fem.forms import upwind
from wrom.fem.patch import patches_on
from wrom.fem.scheme import DirichletTerms, Tau
from wrom.fem.streamline import streamline_damping
from wrom.fem.symbols import Symbols, applied, weak_forms
from wrom.operators.integrands import EASE, UNKNOWNS, Integrand
from wrom.operators.layout import Layout
from wrom.operators.pointwise import Part
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient, Diffusion


def equation_rests(
    problem: Problem,
    layout: Layout,
    boundary: DirichletTerms,
    tau: Tau,
    delta: float,
    *,
    adjoint: bool,
) -> Iterator[Part]:
    """Within cells, and on the boundaries that have a flux. Collective."""
    y, p, lifting = symbol(STATE), symbol(ADJOINT), boundary.lifting
    values = [*problem.diffusion.entries, *problem.velocity, problem.reaction, problem.source]
    if keys := keys_with_a_rest(values):
        cells = Symbols(problem, layout, patches_on(problem, layout))
        slope = cells.gradient(STATE)
        lower = add(eased(each) * s for each, s in zip(problem.velocity, slope, strict=True))
        lower += eased(problem.reaction) * y - eased(problem.source)
        density = diffusive_rest(problem.diffusion, slope, cells.gradient(ADJOINT)) + lower * p
        supg = cells.linear(lambda patch: upwind(problem, patch, tau(patch)))
        tests = weak_forms(density * cells.measure, supg, adjoint=adjoint)
        if delta and problem.has_nonlinear_flow:
            rest, degree = [*map(eased, problem.velocity)], layout.nodes.degree
            fields = UNKNOWNS[: 1 + adjoint]
            for name, factor in streamline_damping(problem, degree, cells, rest, fields):
                tests[name] = tests.get(name, ZERO) + factor * delta
        yield cells.part(Integrand(keys, tests, {}), lifting)
    for flux in problem.fluxes:
        if len(flux.facets) and (keys := keys_with_a_rest([flux.value])):
            facets = Symbols(problem, layout, patches_on(problem, layout, flux.facets))
            tested = applied(facets.linear(boundary.flux_test), ADJOINT)
            tests = weak_forms(-flux.value.rest * tested * facets.measure, {}, adjoint=adjoint)
            yield facets.part(Integrand(keys, tests, {}), lifting)


def keys_with_a_rest(values: Sequence[Coefficient]) -> list[str]:
    return [each.key for each in values if each.rest != ZERO]


def diffusive_rest(diffusion: Diffusion, left: Sequence[Node], right: Sequence[Node]) -> Node:
    """leftᵀ rest right"""
    return add(
        entry.rest * a * b
        for row, a in zip(diffusion.rows, left, strict=True)
        for entry, b in zip(row, right, strict=True)
    )


def eased(value: Coefficient) -> Node:
    """Give a value's rest, of which continuation turns off what holds the state."""
    return value.rest * (ONE - symbol(EASE)) if STATE in value.rest.symbols else value.rest
