"""This module tells when a computed state lies far outside the bounds that the PDE's state keeps.

With a reaction σ ≥ 0 and no flux that adds to it, the state stays below the largest of its initial,
Dirichlet and Robin values, plus the integral in time of what the source and the control can add.
The same holds from below, and for any velocity.
"""

from collections.abc import Iterator

import numpy as np

from wrom.algebra.expression import STATE, TIME
from wrom.base.arrays import Floats
from wrom.base.parallel import on_root
from wrom.base.stack import MPI
from wrom.fem.discretization import Discretization
from wrom.mesh.cell_points import in_simplices
from wrom.mesh.mesh import Facets
from wrom.problem.darcy import departures_in
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient, Support, simplices_of

_GROSS = 0.5  # of the width of the bounds: a coarse mesh overshoots by less at a sharp layer
_ROUND_OFF = 1e-6  # of the state's size
_MOST_VALUES = 2_000_000  # of one datum, over all sample points and steps


def breach_of_maximum_principle(
    discretization: Discretization, point: Floats, state: Floats, adjoint: Floats
) -> str | None:
    """Describe a gross breach by these unknowns, if there is one. The call is collective."""
    problem, comm = discretization.problem, discretization.index_map.comm
    nonlinear = [problem.equation.reaction, problem.equation.source]
    nonlinear += [each.value for each in problem.fluxes]
    if any(STATE in k.remainder.symbols or departures_in(k.remainder) for k in nonlinear):
        return None
    lifted = state + discretization.lifting_at(point)
    fields = (lifted, discretization.applied_control(point, adjoint))
    # For the state and the control, at each stage: the largest value, and the least one negated.
    tops = np.array([[(s * k).max(axis=0, initial=-np.inf) for s in (1, -1)] for k in fields])
    comm.Allreduce(MPI.IN_PLACE, tops, op=MPI.MAX)
    reached = tops[0].max(axis=1)
    bounds = on_root(comm, lambda: np.array([*map(_Data(problem, point).bound, (1, -1), tops[1])]))
    width = np.where(np.isfinite(bounds), bounds, reached).sum()
    excess = reached - bounds
    if not excess.max() > _GROSS * abs(width) + _ROUND_OFF * np.abs(reached).max():
        return None
    sign, word = ((1, "below"), (-1, "above"))[side := int(excess.argmax())]
    where = problem.space.describe(point)
    return (
        f"the state reaches {sign * reached[side]:.4g}{f' at {where}' * bool(where)}, though the "
        f"maximum principle keeps the PDE's {word} {sign * bounds[side] + 0:.4g}: this solution "
        "is wrong there. Refine the mesh and the steps, or state accuracy.tolerance"
    )


class _Data:
    """This tabulates the data at one μ as (stages, sample points); either axis may have size 1."""

    def __init__(self, problem: Problem, point: Floats) -> None:
        self._problem = problem
        self._given = problem.space.named(point)
        everywhere, factor = problem.everywhere, problem.equation.rate_factor
        self._capacity = self._table(Coefficient("", factor, {}), everywhere)
        self._reaction = self._table(problem.equation.reaction, everywhere)
        self._source = self._table(problem.equation.source, everywhere)
        self._values, self._fluxes = [*self._held_values(everywhere)], list[Floats]()
        for part in (each for each in problem.fluxes if len(each.facets)):
            table = self._table(part.value, part.facets)
            (self._values if part.transfer else self._fluxes).append(table)

    def bound(self, sign: int, control: Floats) -> float:
        """Bound `sign` times the state, given the most of that times the control at each stage."""
        problem, fluxes = self._problem, [sign * each for each in self._fluxes]
        values, added = [sign * each for each in self._values], sign * self._source
        if problem.control.sets_value or problem.control.sets_initial:
            values.append(control)
        elif isinstance(problem.control.where, Facets):
            fluxes.append(control)
        else:
            added = added + control[:, None]
        if self._reaction.min() < 0 or any(each.max() > 0 for each in fluxes):
            return np.inf
        top = max((each.max() for each in values), default=-np.inf)
        added = added + 0 * self._reaction
        balanced = np.where(added > 0, np.inf, -np.inf)  # the state at which the reaction takes all
        np.divide(added, self._reaction, out=balanced, where=self._reaction > 0)
        if problem.time.is_steady:
            return float(max(top, balanced.max()) if values or self._reaction.any() else np.inf)
        gains = (added - self._reaction * top).max(axis=1)
        rates = gains / self._capacity.min() * np.ones(problem.time.steps)
        return float(min(top + rates.clip(min=0) @ problem.time.lengths, max(top, balanced.max())))

    def _held_values(self, everywhere: Support) -> Iterator[Floats]:
        problem = self._problem
        if not problem.time.is_steady:
            yield self._table(problem.initial, everywhere)
        for part in problem.dirichlet:
            if len(part.facets) and not part.is_controlled:
                yield self._table(part.value, part.facets)

    def _table(self, value: Coefficient, where: Support) -> Floats:
        problem, expression = self._problem, value.expression
        times = problem.time.times[: None if expression.in_time else 1, None]
        cells, simplices = simplices_of(where, problem.mesh)
        corners = simplices.shape[1]
        near_corners = 0.999 * np.eye(corners) + 0.001 / corners
        places = np.vstack([np.full(corners, 1 / corners), near_corners])
        most = _MOST_VALUES // problem.time.steps if expression.in_space else 1
        evaluator = problem.fields.at(in_simplices(cells, simplices, places).thinned(most))
        return np.nan_to_num(evaluator(expression, self._given | {TIME: times}))
