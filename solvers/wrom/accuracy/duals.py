"""A quantity's derivative is the load of its dual problem.

But for SUPG, the optimality system is its own transpose once its two equations swap places.
So the derivative by the state loads the adjoint's equation, and that by the adjoint the state's.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from wrom.algebra.expression import Expr
from wrom.base.arrays import Floats
from wrom.fem.discretization import Discretization
from wrom.online.names import COEFFICIENTS, SQUARES
from wrom.operators.affine import AffineSum, LoadEvaluator
from wrom.operators.control_space import ControlProgram

DUAL_TOLERANCE = 1e-4  # of the solver, for a dual that only weighs residuals


def dual_loads(
    discretization: Discretization,
    name: str,
    point: Floats,
    solution: tuple[Floats, Floats],
    values: Mapping[str, float],
) -> tuple[Floats, Floats]:
    """Return the loads (owned nodes, steps) of the two equations. The call is collective.

    The cost's loads are those of its misfit, which is all that a given control leaves to vary.
    """
    problem, functionals = discretization.problem, discretization.functionals
    owned = len(solution[0])
    time, space = problem.time, discretization.control.space

    at_point = partial(_at_point, discretization, point)
    loads, nonaffine = np.zeros((2, owned, time.steps)), discretization.system.nonaffine
    if nonaffine and (name != "cost" or problem.limits):
        if name in functionals.outputs:
            column = len(SQUARES) + [*functionals.outputs].index(name)
        else:
            column = SQUARES.index("misfit" if name == "cost" else name)
        loads[::-1] = nonaffine.sum_slopes(point, solution, column)
        loads /= 1 if name in functionals.outputs else 2  # a square's slope is twice its root's
    if output := functionals.outputs.get(name):
        in_time, stated = output.step_weights, problem.outputs[name]
        if stated.is_peak:
            peak = discretization.peaks[name].at(point, solution)
            if peak.node_weights is not None and stated.field != "control":
                loads[int(stated.field == "state")] = peak.node_weights
                return loads[0], loads[1]
            # For a control's peak in space, its mean at that time will do.
            loads *= peak.step_weights if stated.extreme else 1
            in_time = peak.step_weights
        for field, weights in output.weights.items():
            if field == COEFFICIENTS and space:
                slopes = at_point(weights, space.shape[0]) * in_time @ space.spread.T
                loads[0] += _through_control(space.at(point), solution[1], slopes)
            else:
                loads[int(field == "state")] += at_point(weights, owned) * in_time
        return loads[0], loads[1]
    for part in functionals.squares["misfit" if name == "cost" else name]:
        is_state = part.field == "state"
        own = solution[0] if is_state else solution[1]
        if part.final:
            own = own @ time.final_weights[:, None]
        data = AffineSum(zip(part.data, part.cross, strict=True))
        slope = part.matrix(own[None])[0] + at_point(data, owned)
        theta = at_point(AffineSum([(part.theta, 1.0)]), 1)
        loads[int(is_state)] += slope * theta * (time.final_weights if part.final else time.lengths)
    if name == "cost" and (readings := functionals.readings):
        loads[1] += readings.transposed(readings.at(point)[1] * readings.gaps(point, solution[0]))
    if name == "control_l2" and space:
        program = space.at(point)
        control = program(solution[1])
        slopes = AffineSum((k.theta * problem.alpha**2, k.apply(control)) for k in space.norm)
        loads[0] += _through_control(program, solution[1], space.summed(slopes, point, space.shape))
    if name != "cost":
        scale = problem.alphas(point[None]) ** 2 if name == "control_l2" else 1
        loads /= (values[name] or 1) * scale
    return loads[0], loads[1]


def weighed(discretization: Discretization, name: str, point: Floats, field: Floats) -> Floats:
    """Apply to a nodal field the matrix of a squared norm, with the steps' weights, collectively.

    The `name` is "misfit" or "state_l2" for a state, and "control_l2" for a control's values.
    """
    functionals, time = discretization.functionals, discretization.problem.time
    parts: list[tuple[Expr, Callable[[Floats], Floats], bool]]
    if name == "control_l2":
        multiply = discretization.index_map.multiply
        parts = [
            (theta, partial(multiply, each), False) for theta, each in functionals.control_mass
        ]
    else:
        parts = [
            (k.theta, k.matrix, k.final) for k in functionals.squares[name] if k.field == "state"
        ]
    found = np.zeros(field.shape)
    for theta, matrix, final in parts:
        weights = np.arange(time.steps) == time.steps - 1 if final else time.lengths
        factors = _at_point(discretization, point, AffineSum([(theta, 1.0)]), 1)
        found += matrix(np.ascontiguousarray(field)[None])[0] * factors * weights
    if name == "misfit" and (readings := functionals.readings):
        found += readings.transposed(readings.at(point)[1] * readings(field[None])[0])
    return found


def _through_control(program: ControlProgram, adjoint: Floats, slopes: Floats) -> Floats:
    """Take a derivative by an explicit control's coefficients to that by the adjoint."""
    program(adjoint)
    return program.load(program.slope(slopes)) * program.space.problem.time.mean_step


def _at_point(discretization: Discretization, point: Floats, terms: AffineSum, size: int) -> Floats:
    """Return an affine sum's values (size, steps)."""
    problem = discretization.problem
    return LoadEvaluator(terms, size, problem.space.names, problem.time.symbols)(point).T
