"""Data oscillation is the part of the data that even the finer solves' quadrature misses.

A narrow source or a short pulse can slip through two solves alike. So the integrals of the squared
data are compared with those of a much denser rule. The gaps are relative to the data's own size.
"""

from collections.abc import Iterator

import numpy as np

from wrom.algebra.expression import TIME, Expr
from wrom.base.arrays import Floats, Indices
from wrom.mesh.cell_points import CellPoints, in_simplices, net_shares, probing
from wrom.mesh.element import quadrature, quadrature_for
from wrom.mesh.mesh import simplex_measures
from wrom.problem.problem import Problem
from wrom.problem.values import simplices_of

_DENSE_DEGREES = {1: (60, 30), 2: (30, 20, 14), 3: (15, 11)}  # by the simplices' dimension
_MOST_POINTS, _MOST_TIMES = 200_000, 4  # in space
_DENSE_TIMES, _FEW_POINTS = 2000, 100  # in time


def missed_in_space(problem: Problem, point: Floats, degree: int) -> Floats:
    """Return by cell the share that this degree's quadrature misses of the worst datum."""
    mesh, times = problem.mesh, problem.time.times
    given = problem.space.named(point)
    worst = np.zeros(len(mesh.cells))
    for expression, cells, simplices in _data(problem):
        d = simplices.shape[1] - 1
        rules = (quadrature(d, each) for each in _DENSE_DEGREES[d])
        dense = next((each for each in rules if len(each[1]) * len(cells) <= _MOST_POINTS), None)
        if dense is None or not expression.in_space:  # so many cells are a dense rule themselves
            continue
        if expression.in_time:
            given[TIME] = times[:: -(-len(times) // _MOST_TIMES), None]
        sizes = simplex_measures(mesh.points[simplices])
        integrals = []
        for barycentric, weights in (quadrature_for(d, degree), dense):
            cell_points = in_simplices(cells, simplices, barycentric)
            values = problem.fields.at(cell_points)(expression, given)
            squares = np.nan_to_num(values).reshape(-1, len(cells), len(weights)) ** 2
            integrals.append(squares.sum(axis=0) @ weights * sizes)
        given.pop(TIME, None)
        gaps = (integrals[1] - integrals[0]) / (max(each.sum() for each in integrals) or 1)
        worst = max(worst, net_shares(gaps, cells, len(worst)), key=np.sum)
    return worst


def missed_in_time(problem: Problem, point: Floats) -> float:
    """Return the share that the steps' middles miss, of the datum of which they miss the most."""
    time = problem.time
    offsets, weights = np.polynomial.legendre.leggauss(max(4, _DENSE_TIMES // time.steps // 2 * 2))
    times = time.edges[:-1, None] + np.outer(time.lengths, 0.5 + np.append(0, offsets) / 2)
    given = problem.space.named(point) | {TIME: times[:, :, None]}
    worst = 0.0
    for expression, cells, simplices in _data(problem):
        if expression.in_time:
            evaluator = problem.fields.at(probing(cells, simplices).thinned(_FEW_POINTS))
            squares = np.nan_to_num(evaluator(expression, given)) ** 2 * time.scales[:, None, None]
            middles, means = squares[:, 0], weights @ squares[:, 1:] / 2
            gaps = np.abs((means - middles).sum(axis=0)).sum()
            worst = max(worst, gaps / (max(means.sum(), middles.sum()) or 1))
    return worst


def _data(problem: Problem) -> Iterator[tuple[Expr, Indices, Indices]]:
    """Give each datum, with the cells and the simplices in them on which it is used."""
    for value, where in problem.data():
        if not isinstance(where, CellPoints) and len(where) and value.terms:
            yield value.expression, *simplices_of(where, problem.mesh)
