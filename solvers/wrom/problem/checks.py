"""These checks find, before any solve, the mistakes that show only in a problem's numbers."""

import numpy as np

from wrom.algebra.expression import STATE, TIME, Expr, apply, substitute
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.errors import InputError
from wrom.mesh.cell_points import CellPoints, probing
from wrom.mesh.mesh import format_point
from wrom.mesh.soundness import pieces_of
from wrom.problem.control import Limits
from wrom.problem.fields import FieldEvaluator, FieldTable, jumps_in_time
from wrom.problem.geometry import check_folds
from wrom.problem.instants import TellingInstants, box_rows
from wrom.problem.problem import Problem
from wrom.problem.statement import StateLimit
from wrom.problem.time import TimeGrid
from wrom.problem.values import Support, probes_of
from wrom.sampling.space import ParameterSpace

_TIMES = 64  # instants at which bounds are compared
_ROUND_OFF = 1e-14


def check_finite(
    expr: Expr, evaluator: FieldEvaluator, space: ParameterSpace, time: TimeGrid
) -> None:
    count = 64 if expr.in_space else 1024
    times = time.times[np.linspace(0, time.steps - 1, count).astype(int)]
    rows = box_rows(space, times)
    if not expr.in_space:
        values = Tape.record([expr], [*space.names, TIME]).table(rows)
        suspects = np.flatnonzero(~np.isfinite(values))[:1].tolist()
    else:
        suspects = list(range(count if expr.parameters or expr.in_time else 1))
    for k in suspects:
        point = rows[k, :-1]
        values = evaluator(expr, space.named(point) | {TIME: times[k]})
        if not np.isfinite(values).all():
            where = _where(expr, evaluator.points[np.isfinite(values).argmin()], space, point)
            when = f", t = {times[k]:g}" if expr.in_time else ""
            raise InputError(f"the value is not finite{where}{when}")


def check_problem(problem: Problem) -> None:
    """Refuse a problem that is ill-posed anywhere in the parameter box."""
    _check_signs(problem)
    _check_bounds(problem, problem.space.box_sample(16), search=True)
    problem.control.check(problem)

    if problem.control.optimizes and jumps_in_time(problem.equation.capacity.expression):
        raise InputError(
            "equation.capacity: it jumps in time, and so would the adjoint; let it change over a "
            "short time instead, or give the control"
        )
    if problem.time.is_steady:
        _check_anchored(problem)


def check_point(problem: Problem, point: Floats) -> None:
    """Refuse a problem that is ill-posed at a parameter point, which may lie outside the box."""
    check_folds(problem.geometry, problem.space, point[None])
    _check_signs(problem, point[None])
    _check_bounds(problem, point[None], search=False)


def _where(expr: Expr, position: Floats, space: ParameterSpace, point: Floats) -> str:
    used = [(n, value) for n, value in zip(space.names, point, strict=True) if n in expr.symbols]
    parts = [format_point(position)] * expr.in_space + [f"{n} = {value:.6g}" for n, value in used]
    return " at " + ", ".join(parts) if parts else ""


def _check_signs(problem: Problem, points: Floats | None = None) -> None:
    mesh, space, control = problem.mesh, problem.space, problem.control
    cell_points = probes_of(problem.everywhere, mesh)
    checked = [(key, each, cell_points, words) for key, each, words in problem.equation.positive()]
    for each in problem.flow.permeability[:1] if problem.flow and points is not None else ():
        checked.append((each.key, each.expression, cell_points, "positive"))
    # These two come first, as the α that scales the system holds a share of them.
    checked.append(("objective.rate", control.pricing.rate, cell_points, "at least 0"))
    checked.append(("objective.smoothness", control.pricing.smoothness, cell_points, "at least 0"))
    checked.append(("objective.alpha", problem.alpha, cell_points, "positive"))
    checked.append(("objective.alpha", control.alpha, cell_points, "at least 0"))
    checked.append(("objective.sparsity", control.limits.sparsity, cell_points, "at least 0"))
    checked += [
        ("observation.weight", k.factor, cell_points, "at least 0") for k in problem.readings
    ]
    is_needed = control.optimizes and (control.amplitude_count or not control.is_explicit)
    sign = "positive" if is_needed else "at least 0"
    checked += [(f"{k.key}.alpha", k.alpha, cell_points, sign) for k in control.pricing.parts]
    weights = [(k.weight, k.where) for k in problem.limits if k.weight]
    weights += [(k.weight, k.where) for k in problem.observations]
    transfers = [(k.transfer, k.facets) for k in problem.fluxes if k.transfer and k.facets]
    for value, where in (*weights, *transfers):
        if value.expression.in_time and not value.key.endswith(("weight", "coefficient")):
            continue  # a flux may gain with the state for a while
        checked.append((value.key, value.expression, probes_of(where, mesh), "at least 0"))
    for key, expr, probes, wanted in checked:
        check_sign(key, expr, probes, wanted, problem.fields, space, problem.time, points)


def check_sign(
    key: str,
    expr: Expr,
    probes: CellPoints,
    wanted: str,
    fields: FieldTable,
    space: ParameterSpace,
    time: TimeGrid,
    points: Floats | None = None,
) -> None:
    """Refuse a value that is not positive, or "at least 0": at the `points`, or in the box."""
    count = (10_000 if expr.in_time else 100_000) if expr.in_space else 1
    evaluator, telling = fields.at(probes.thinned(count)), TellingInstants.of([expr], space, time)
    tried, slack = space.box_sample(64) if points is None else points, _ROUND_OFF * bool(telling)
    for instant, now in zip(telling.instants, telling.frozen(expr), strict=True):
        least, worst = _minimum(now, evaluator, space, tried, search=points is None)
        lowest = int(least.argmin())
        found = float(least[lowest])
        if not (0 < found < np.inf or (wanted == "at least 0" and -slack <= found <= 0)):
            place = _where(expr, evaluator.points[lowest], space, worst[:, lowest])
            place += _when(expr, instant, place)
            raise InputError(f"{key}: the value must be {wanted}, but is {found:.6g}{place}")


def _when(expr: Expr, instant: float, place: str) -> str:
    return f"{',' if place else ' at'} t = {instant:g}" * expr.in_time


def _check_bounds(problem: Problem, points: Floats, *, search: bool) -> None:
    control = problem.control
    pairs: list[tuple[str, Limits | StateLimit, Support | CellPoints]]
    pairs = [(part.key, part.limits, control.where) for part in control.pricing.parts]
    for key, both, where in (*pairs, *((each.key, each, each.where) for each in problem.limits)):
        if both.lower and both.upper:
            lower, upper = both.lower.expression, both.upper.expression
            gap = upper - lower + (apply("abs", lower) + apply("abs", upper)) * _ROUND_OFF
            _check_gap(problem, key, gap, probes_of(where, problem.mesh), points, search=search)


def _check_gap(
    problem: Problem, key: str, gap: Expr, probes: CellPoints, points: Floats, *, search: bool
) -> None:
    space, time, probes = problem.space, problem.time, probes.thinned(5000 if gap.in_space else 1)
    evaluator, times = problem.fields.at(probes), np.union1d(time.times, time.instants)
    for instant in times[:: -(-len(times) // _TIMES)] if gap.in_time else times[:1]:
        now = substitute(gap, {TIME: instant})
        least, worst = _minimum(now, evaluator, space, points, search=search)
        if not least[lowest := int(least.argmin())] >= 0:
            place = _where(gap, evaluator.points[lowest], space, worst[:, lowest])
            when = _when(gap, instant, place)
            excess = f"lower exceeds upper by {-least[lowest]:.6g}"
            raise InputError(f"{key}: the bounds cross: {excess}{place}{when}")


def _minimum(
    expr: Expr, evaluator: FieldEvaluator, space: ParameterSpace, points: Floats, *, search: bool
) -> tuple[Floats, Floats]:
    """Return the least value found at each cell point, and its μ (parameters, cell points).

    The search moves one parameter at a time, for each cell point on its own. For a sum of terms
    in one parameter each, as a random field is, that finds the true worst corner.
    """
    least = np.full(len(evaluator.cell_points), np.inf)
    worst = np.repeat(points[0][:, None], len(least), axis=1)

    def consider(trial: list[Floats | float], moved: list[int]) -> None:
        values = evaluator(expr, dict(zip(space.names, trial, strict=True)))
        lower = ~(values >= least) & ~np.isnan(least)
        least[lower] = values[lower]
        for k in moved:
            worst[k] = np.where(lower, trial[k], worst[k])

    used = [space.names.index(name) for name in expr.parameters]
    for point in points if used else points[:1]:
        consider(list(point), used)
    grid = (3 if len(used) > 4 else 9) if expr.in_space else 257
    for k in used if search else []:
        for value in np.linspace(space.low[k], space.high[k], grid):
            consider([*worst[:k], value, *worst[k + 1 :]], [k])
    return least, worst


def _check_anchored(problem: Problem) -> None:
    """Refuse a steady problem if nothing fixes the state's constant in some connected piece.

    A boundary condition or a reaction fixes it. So does a control there, if it is observed too.
    """
    mesh, space, reaction = problem.mesh, problem.space, problem.equation.reaction
    count, piece = pieces_of(mesh)

    def touched(*places: Support | CellPoints) -> np.ndarray:
        cells = [probes_of(each, mesh).holders for each in places]
        return np.unique(piece[mesh.cells[np.concatenate([np.empty(0, int), *cells]), 0]])

    exchanges = [each.facets for each in problem.fluxes if each.transfer and each.transfer.terms]
    exchanges += [each.facets for each in problem.fluxes if STATE in each.value.remainder.symbols]
    if STATE in reaction.remainder.symbols | problem.equation.source.remainder.symbols:
        return
    anchored = touched(*(each.facets for each in problem.dirichlet), *exchanges)
    if problem.control.optimizes and problem.control.shared_level is None:
        observed = touched(
            *(each.where for each in problem.observations), *(k.places for k in problem.readings)
        )
        anchored = np.union1d(anchored, np.intersect1d(touched(problem.control.where), observed))
    for loose in np.setdiff1d(np.arange(count), anchored):
        cells = np.flatnonzero(piece[mesh.cells[:, 0]] == loose)
        evaluator = problem.fields.at(probing(cells, mesh.cells[cells]).thinned(20_000))
        for point in space.box_sample(64):
            if not evaluator(reaction.expression, space.named(point)).any():
                part = f"the piece of the mesh at {format_point(evaluator.points[0])}"
                where = _where(reaction.expression, evaluator.points[0], space, point)
                raise InputError(
                    f"dirichlet: the problem is singular: {part if count > 1 else 'the domain'} "
                    f"has no Dirichlet boundary and no reaction{where}, nor both a control and an "
                    "observation, so a constant can be added to the state"
                )
