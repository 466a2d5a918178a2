"""A value at some places and instants is an affine sum whose θ hold the parameters alone."""

from collections.abc import Iterator

import numpy as np

from wrom.algebra.expression import TIME, Expr, substitute, time_factor
from wrom.algebra.tape import evaluate
from wrom.base.arrays import Floats
from wrom.fem.batch import MappedPoints
from wrom.mesh.cell_points import CellPoints
from wrom.operators.affine import AffineSum
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient


def tabulated(problem: Problem, value: Coefficient, at: CellPoints, times: Floats) -> AffineSum:
    """Return a value as arrays (points, times). Without parameters it needs no decomposition."""
    if not value.expression.parameters:
        return AffineSum.fixed(problem.fields.at(at)(value.expression, {TIME: times[:, None]}).T)
    return AffineSum(
        (a, np.outer(shape, profile))
        for theta, shape in MappedPoints(problem, at, 0).sample(value)
        for a, profile in over_time(theta, times)
    )


def over_time(theta: Expr, times: Floats) -> Iterator[tuple[Expr, Floats]]:
    """Write a θ(μ, t) at some times as a sum of θ(μ), each with its profile."""
    if not (timed := time_factor(theta)).parameters:
        yield theta / timed, evaluate(timed, lambda _: times) * np.ones(len(times))
        return
    for instant in np.unique(times):
        yield substitute(theta, {TIME: instant}), 1.0 * (times == instant)
