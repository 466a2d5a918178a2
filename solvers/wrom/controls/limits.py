"""A control with limits is a nonlinear function of the adjoint, so its terms are non-affine.

The whole control is summed point by point, not just what the limits cut off. At a small α that
would be the difference of two large numbers, which no empirical quadrature could follow.
"""

from collections.abc import Callable, Sequence

import numpy as np

from wrom.algebra.derivative import partial
from wrom.algebra.expression import TIME, ZERO, Expr, apply, is_spatial, number, symbol
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.online.names import SQUARES
from wrom.online.proximal_map import EASIEST, ProximalMap
from wrom.operators.integrands import EASE
from wrom.problem.control import ControlPart, Limits
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient

_UNLIMITED = "#unlimited"


def limited(
    problem: Problem, limits: Limits, response: Expr, nominal: Coefficient | None = None
) -> Expr:
    """Return the control, within its limits, for a value of R(p). Continuation enlarges α."""
    alpha = problem.alpha * number(EASIEST) ** symbol(EASE)
    return limits.proximal(response / alpha + (nominal.expression if nominal else ZERO), alpha)


def proximal_map(
    problem: Problem,
    limits: Limits,
    fields: Callable[[Sequence[str]], Floats],
    nominal: Coefficient | None = None,
) -> ProximalMap:
    """Return the limits' proximal map. `fields` gives the values of their spatial symbols."""
    u = limited(problem, limits, symbol(_UNLIMITED) * problem.alpha, nominal)
    spatial = sorted(filter(is_spatial, u.symbols))
    return _recorded(problem, u, spatial, fields(spatial))


def amplitude_map(problem: Problem, parts: Sequence[ControlPart]) -> ProximalMap:
    """Return the map that adds each actuator's own nominal value, and applies its own bounds."""
    marks, u = [f"#is actuator {k}" for k in range(len(parts))], ZERO
    for mark, part in zip(marks, parts, strict=True):
        bounds = Limits(part.limits.lower, part.limits.upper)
        u += symbol(mark) * limited(
            problem, bounds, symbol(_UNLIMITED) * problem.alpha, part.nominal
        )
    return _recorded(problem, u, marks, np.eye(len(parts)))


def _recorded(problem: Problem, u: Expr, names: Sequence[str], data: Floats) -> ProximalMap:
    inputs = [_UNLIMITED, TIME, EASE, *problem.space.names, *names]
    return ProximalMap(Tape.record([u, partial(u, _UNLIMITED)], inputs), data)


def control_cost(
    problem: Problem, u: Expr, measure: Expr, nominal: Coefficient | None = None
) -> dict[int, Expr]:
    """Return the densities of twice its `own_cost` and of (α u)², by their places in `SQUARES`."""
    weight = measure * problem.time.scale * problem.time.mean_step
    own = apply("abs", u) * problem.control.limits.sparsity * 2
    own += problem.alpha * (u - nominal.expression) ** 2 if nominal else ZERO
    return {
        SQUARES.index("misfit"): own * weight,
        SQUARES.index("control_l2"): (problem.alpha * u) ** 2 * weight,
    }


def keys_of(limits: Limits) -> list[str]:
    return [each.key for each in limits.bounds] or ["objective.sparsity"]
