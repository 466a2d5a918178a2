"""Steps are short where something starts, ends or is switched, and are halved where errors arise.

The midpoint rule steps over a transient that is far faster than the step, and so does the rule with
twice the steps. So those places get short steps before the first solve, from the problem's rates.
Halving keeps the distinct lengths few, each of which costs a factorisation.
"""

import numpy as np

from wrom.accuracy.data import data_of, log_if_positive
from wrom.accuracy.series_steps import following_series
from wrom.accuracy.stretching import largest
from wrom.algebra.derivative import derivative
from wrom.algebra.expression import TIME, apply, symbol
from wrom.algebra.series import series_in
from wrom.base import limits
from wrom.base.arrays import Floats, Mask
from wrom.fem.sampled import SampledCoefficients
from wrom.mesh.cell_points import probing
from wrom.mesh.mesh import simplex_measures
from wrom.mesh.subdivision import Subdivision
from wrom.operators.nonaffine import StateAdjoint
from wrom.problem.features import Cutter, features_of
from wrom.problem.problem import Problem
from wrom.problem.time import TimeGrid
from wrom.problem.values import probes_of

_LONGEST = 3.0  # a transient's first step, times its rate
_SHORTEST = 1e-9  # of the whole time
_DENSE, _PLACES, _MISSED = 4096, 64, 0.15
_MARKED = 0.5


def seeded_steps(problem: Problem, points: Floats, fineness: float) -> Floats:
    """Return the edges of steps that follow the data and the transients at these `points`."""
    edges, jumps = problem.time.edges, np.empty(0)
    for series in series_in(*(each.expression for each in data_of(problem, points))):
        edges, own = following_series(series, edges, fineness)
        jumps = np.append(jumps, own)
    cutter = Cutter(Subdivision.of_line(edges))
    for datum in data_of(problem, points):
        cutter.follow(datum.expression, 1)
    cuts, stated = cutter.switches, (each.instant for each in problem.outputs.values())
    for instant in dict.fromkeys(k for k in (*stated, *problem.switches) if k is not None):
        # Between two instants, an output's error would not fall steadily as the steps are halved.
        cutter.follow(apply("abs", symbol(TIME) - instant), 1)
    [instants] = cutter.whole.points.T
    edges = _following_moving_data(problem, points, np.sort(instants))
    windows = [instants[np.abs(instants - each).argmin()] for each in problem.switches]
    switches = np.concatenate([instants[[*cuts]], jumps, windows])
    longest = max(_LONGEST / (_fastest_rate(problem, points) or 1e-300), _shortest(edges))
    starts, ends = np.append(edges[0], switches), np.append(switches, edges[-1])
    while len(edges) < limits.TIME_STEPS:
        beside = np.isin(edges[:-1], starts) | (
            np.isin(edges[1:], ends) & problem.control.optimizes
        )
        if not (marked := beside & (np.diff(edges) > 1.000001 * longest)).any():
            break
        edges = halved(edges, marked)
    return edges


def halved(edges: Floats, marked: Mask) -> Floats:
    return np.sort(np.append(edges, (edges[:-1] + edges[1:])[marked] / 2))


def graded(edges: Floats, errors: Floats, share: float) -> Floats:
    """Halve the steps that hold the most of the `errors`, until that `share` of them is left."""
    wanted = share * errors.sum()
    while errors.sum() > wanted and len(edges) < limits.TIME_STEPS:
        open_errors = errors * (np.diff(edges) > 2 * _shortest(edges))
        if not open_errors.any():
            break
        marked = largest(
            open_errors, min(_MARKED, (errors.sum() - wanted) / 0.75 / open_errors.sum())
        )
        edges = halved(edges, marked)
        errors = np.where(marked, errors / 8, errors).repeat(1 + marked)  # the rule has order 2
    return edges


def step_indicators(
    time: TimeGrid, masses: Floats, primal: StateAdjoint, dual: StateAdjoint, loads: StateAdjoint
) -> Floats:
    """Return by step the curvature of each field in time, times what a quantity feels of it.

    That is the change of its dual over the step, and its own load. The nodes' parts add up.
    """
    if time.steps < 3:
        return np.zeros(time.steps)
    found = np.zeros(time.steps)
    for field, other, load in zip(primal, dual[::-1], loads[::-1], strict=True):
        changes = np.abs(np.gradient(other, time.times, axis=1)) * time.scales
        load = np.pad(load, ((0, 0), (1, 1)))  # that of the last state alternates, and so cancels
        felt = (
            changes * masses[:, None] + np.abs(load[:, :-2] + 2 * load[:, 1:-1] + load[:, 2:]) / 4
        )
        found += (_curvature(field, time) * felt).sum(axis=0)
    return np.asarray(found * time.lengths**2 / 12)


def state_errors(time: TimeGrid, masses: Floats, state: Floats) -> Floats:
    """Return by step the error that it leaves in the state, whatever a quantity feels of it.

    That steers the steps for a flux. Its error comes from the ringing that long steps excite, and
    shows most in short ones. So to halve the steps where its dual lies would only raise it.
    """
    if time.steps < 3:
        return np.zeros(time.steps)
    return np.asarray(masses @ _curvature(state, time) * time.lengths**3)


def _curvature(field: Floats, time: TimeGrid) -> Floats:
    slopes = np.diff(field) / np.diff(time.times)
    bends = np.abs(np.diff(slopes)) / ((time.times[2:] - time.times[:-2]) / 2)
    return np.pad(bends, ((0, 0), (1, 1)), mode="edge")


def _shortest(edges: Floats) -> float:
    return float(_SHORTEST * max(np.ptp(edges), np.abs(edges).max()))


def _following_moving_data(problem: Problem, points: Floats, edges: Floats) -> Floats:
    """Halve the steps within which a pulse or a wave lies whose instant is not fixed."""
    for datum in data_of(problem, points):
        if not any(each.moves and each.argument.in_time for each in features_of(datum.expression)):
            continue
        evaluator = problem.fields.at(probes_of(datum.where, problem.mesh).thinned(_PLACES))
        for point in points[:: 1 + len(points) // 12]:
            while len(edges) < _DENSE:
                offsets, weights = np.polynomial.legendre.leggauss(
                    max(5, min(_DENSE // len(edges), 99))
                )
                times = edges[:-1, None] + np.outer(np.diff(edges), (1 + offsets) / 2)
                given = problem.space.named(point) | {TIME: times[:, :, None]}
                values = log_if_positive(datum, evaluator(datum.expression, given))
                middles = values[:, [len(weights) // 2]]
                slopes = (1.5 * weights * offsets @ values)[:, None] * offsets[:, None]
                missed = (weights @ np.abs(values - middles - slopes)).sum(axis=1) * np.diff(edges)
                varied = weights @ np.abs(values - np.median(values, axis=(0, 1)))
                if missed.sum() <= _MISSED * (varied.sum(axis=1) @ np.diff(edges)):
                    break
                edges = halved(edges, largest(missed, 0.8))
    return edges


def _fastest_rate(problem: Problem, points: Floats) -> float:
    """Return the fastest rate at which much of the state can relax: by any term, or the control."""
    mesh, d = problem.mesh, problem.mesh.dimension
    at = probing(np.arange(len(mesh.cells)), mesh.cells).thinned(4000)
    on, shares = SampledCoefficients(problem, at, points), mesh.volumes[at.cells]
    shares = shares / shares.sum()
    stretch = (on.volume_ratio @ shares) ** (1 / d)
    length = np.ptp(mesh.points, axis=0).min()
    if walls := [each.facets.vertices for each in (*problem.dirichlet, *problem.fluxes)]:
        area = simplex_measures(mesh.points[np.vstack(walls)]).sum()
        length = min(length, 2 * mesh.volumes.sum() / area)
    squares = (np.pi / length) ** 2 + np.zeros(len(on.rows))
    initial = on(problem.initial.expression)
    spread = (initial - (initial @ shares)[:, None]) ** 2
    if (varies := spread @ shares > 1e-24 * (initial**2 @ shares)).any():
        slopes = sum(
            np.nan_to_num(on(derivative(problem.initial.expression, k))) ** 2 for k in range(d)
        )
        spread, slopes = spread[varies], np.asarray(slopes)[varies]
        held = mesh.volumes.sum() * (spread @ shares) ** 2 / (spread**2 @ shares)
        own = np.maximum(slopes @ shares / (spread @ shares), np.pi**2 / held ** (2 / d))
        squares[varies] = np.maximum(squares[varies], own)
    equation, capacity = problem.equation, on(problem.equation.capacity.expression)
    rates = on(equation.diffusion.mean) * (squares / stretch**2)[:, None]
    rates += (
        np.linalg.norm(on.velocity, axis=2) / (np.ptp(mesh.points, axis=0).max() * stretch)[:, None]
    )
    rates += np.abs(on(equation.reaction.expression))
    feedback = problem.feedback_rate(on.points, final=False)[:, None]
    return float((np.hypot(rates, feedback) / capacity @ shares).max())
