"""This module warns of problems that can be solved, but are probably not what was meant."""

from collections.abc import Iterator
from math import degrees

import numpy as np

from wrom.algebra.expression import ZERO, Expr
from wrom.algebra.series import Series, series_in
from wrom.base.arrays import Floats
from wrom.fem.scheme import Scheme
from wrom.mesh.curves import coarsest_bend
from wrom.mesh.mesh import format_point
from wrom.problem.darcy import CENTRAL
from wrom.problem.flow import peclet_numbers
from wrom.problem.problem import Problem

_MISSED = 0.2


def warnings_for(problem: Problem, scheme: Scheme, point: Floats | None = None) -> list[str]:
    """Return the warnings for one parameter `point`, or for the whole parameter box."""
    points = problem.space.box_sample(64) if point is None else point[None]
    remarks = [*problem.mesh.remarks, *problem.remarks, *_on_curves(problem), *_on_series(problem)]
    if unused := _unused(problem):
        named = f"parameters {', '.join(unused)} are" if unused[1:] else f"parameter {unused[0]} is"
        remarks.append(f"the {named} used nowhere")
    if problem.flow and not any(k.startswith(CENTRAL) for e in _values(problem) for k in e.symbols):
        remarks.append('the flow is used nowhere, or is zero; equation.velocity = "flow" uses it')
    covered = (part.value.key.partition(".")[0] for part in problem.fluxes if not len(part.facets))
    remarks += [
        f"{key} has no effect: Dirichlet or later parts cover all its facets"
        for key in dict.fromkeys(covered)
    ]
    if scheme.delta == 0:
        highest = peclet_numbers(problem, points).max()
        if highest > 1:
            remarks.append(
                f"the cell Péclet number reaches {highest:.3g} and stabilization.delta is 0: "
                "expect oscillations without SUPG"
            )
    return remarks + scheme.advice(problem, scheme, points)


def _on_curves(problem: Problem) -> Iterator[str]:
    if problem.fineness is None:
        if problem.curves:
            yield (
                "the mesh's edges stay straight: only accuracy.tolerance refines them onto a "
                "[[curve]], or onto the curves of a mesh of a higher order"
            )
    # A chord that turns by the angle θ is θ²/8 of the radius from its arc.
    elif bend := coarsest_bend(problem.mesh, problem.curves, problem.fineness**0.5):
        yield (
            f"the wall near {format_point(bend[0])} looks like a coarse polygon for a curve, as it "
            f"turns by {degrees(bend[1]):.2g}° from one facet to the next. The tolerance holds "
            "for the polygon; for the curve, give [[curve]] or a mesh of the second order"
        )


def _on_series(problem: Problem) -> Iterator[str]:
    for value, _ in problem.data() if problem.fineness is None else ():
        shares = (_missed_share(each, problem.time.edges) for each in series_in(value.expression))
        if (missed := max(shares, default=0)) > _MISSED:
            yield (
                f"{value.key}: the steps miss {missed:.0%} of the variation of its series; "
                "take more steps, or give accuracy.tolerance"
            )


def _missed_share(series: Series, edges: Floats) -> float:
    """Return how much of a series' variation is missed by lines through the steps' middles."""
    pieces = np.union1d(series.rows_within(edges[0], edges[-1]), edges)
    middles, lengths = (pieces[:-1] + pieces[1:]) / 2, np.diff(pieces)
    stages, values = (edges[:-1] + edges[1:]) / 2, series(middles)
    held = series(stages)[np.searchsorted(edges, middles) - 1]
    joined = np.interp(middles, stages, series(stages))
    missed = np.minimum(np.abs(values - held), np.abs(values - joined)) @ lengths
    return float(missed / (np.abs(values - np.median(values)) @ lengths or np.inf))


def _unused(problem: Problem) -> list[str]:
    used = _values(problem)
    return [name for name in problem.space.names if not any(name in n.symbols for n in used)]


def _values(problem: Problem) -> list[Expr]:
    used = [problem.control.alpha, problem.control.limits.sparsity]
    used += [each for value, _ in problem.data() for each in (value.expression, value.remainder)]
    pricing = problem.control.pricing
    used += [pricing.budget or ZERO, *pricing.weights()]
    used += [each.factor for each in problem.readings]
    used += [output.weight.expression for output in problem.outputs.values()]
    used += [component for each in problem.geometry.maps for component in each.components]
    return used
