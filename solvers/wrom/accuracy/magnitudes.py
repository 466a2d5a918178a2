"""Each quantity is judged by magnitudes in its own units, so no decision depends on the user's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wrom.accuracy.duals import dual_loads, weighed
from wrom.accuracy.goal import AccuracyGoal
from wrom.algebra.expression import TIME
from wrom.base.arrays import Floats
from wrom.base.parallel import extremes, on_root, total
from wrom.fem.discretization import Discretization
from wrom.online.yardstick import Yardstick
from wrom.operators.nonaffine import StateAdjoint
from wrom.problem.problem import Problem
from wrom.problem.values import probes_of

_LEAST_RISE = 0.1  # of an output, as a share of the state's range
#: Rounding leaves these shares of the terms that cancel: in the cost's sum, and in a solve.
_ROUNDING_OF_COST, _ROUNDING = 1e-15, 1e-12
_UNIFORM = 1e-10
LEAST_OF_FAMILY = 0.1  # an instant of a list counts as this share of its largest, at least


@dataclass(frozen=True)
class Magnitude:
    """A magnitude holds what a quantity would be for some simple fields, at one parameter point."""

    gross: float  # its value if nothing cancelled
    noise: float  # its error from rounding
    level: float = 0.0  # its value if the state were the lowest datum
    rise: float | None = None  # how far from that it counts as being, at least
    vanishes: bool = False  # whether it is zero, but for rounding
    floor: float = 0.0  # the least size that its error is relative to
    sets_in: bool = False  # whether it may rise from zero within the ranges, as a limit is reached


def magnitudes(
    low: Discretization, point: Floats, solution: StateAdjoint, values: Mapping[str, float]
) -> dict[str, Magnitude]:
    """Return each quantity's magnitude, collectively. The `solution` holds the owned unknowns."""
    problem, comm = low.problem, low.index_map.comm
    state = solution[0] + low.lifting_at(point)
    ends = extremes(comm, state)
    largest = np.abs(ends).max()
    level = on_root(comm, lambda: _lowest_datum(problem, point, ends[0]))
    level *= np.ptp(ends) > _UNIFORM * largest  # a uniform state has no rise to judge by

    def square(name: str, field: Floats) -> float:
        return float(total(comm, float(np.vdot(field, weighed(low, name, point, field)))))

    gross = square("misfit", state)
    exact = values["cost"] <= 4 * _ROUNDING_OF_COST * gross
    found = {"cost": Magnitude(gross, 4 * _ROUNDING_OF_COST * gross, vanishes=exact)}
    root, rise = (square("state_l2", each) ** 0.5 for each in (np.ones(state.shape), state - level))
    size = values["state_l2"]
    found["state_l2"] = Magnitude(size, _ROUNDING * size, abs(level) * root, rise)
    exact = exact and problem.control.optimizes  # the control and the adjoint are then zero too
    size = values["control_l2"]
    found["control_l2"] = Magnitude(size, 1e3 * size * exact, vanishes=exact)
    for name, output in problem.outputs.items():
        if output.is_excess:
            extent = max(float(np.ptp(ends)), _UNIFORM * largest)
            found[name] = Magnitude(extent, _ROUNDING * largest, floor=extent)
            continue
        of_state = output.field == "state"
        weights = dual_loads(low, name, point, solution, values)[of_state]
        absolute, unit = total(comm, np.array([np.abs(weights).sum(), weights.sum()]))
        if output.kind == "flux":  # it has no level, as what a constant state carries may cancel
            found[name] = Magnitude(absolute * largest, _ROUNDING * absolute * largest)
        elif of_state:
            gross, rise = absolute * largest, _LEAST_RISE * np.ptp(ends) * abs(unit)
            found[name] = Magnitude(gross, _ROUNDING * gross, level * unit, rise)
        else:
            gross = absolute * np.abs(extremes(comm, solution[1])).max()
            found[name] = Magnitude(gross, (1e3 if exact else _ROUNDING) * gross, vanishes=exact)
    for name in ("cost", "control_l2") if problem.limits else ():
        found[name] = replace(found[name], sets_in=True)
    return found


def yardstick(
    name: str, values: Floats, found: Sequence[Magnitude], goal: AccuracyGoal | None
) -> Yardstick:
    """Return the yardstick of a quantity that has these values and magnitudes at the probes."""
    own = Yardstick.of(values, sets_in=found[0].sets_in)
    own = replace(own, floor=max(own.floor, min(each.floor for each in found)))
    # The cost's rounding is an error like any other, unless there is nothing else to it.
    noise = max(each.noise * (each.vanishes or name != "cost") for each in found)
    own = replace(own, noise=float(noise))
    if not goal or name not in goal.of:
        return own
    own = replace(own, tolerance=goal.unit, absolute=goal.absolute.get(name))
    level = float(min((each.level for each in found), key=abs))
    if not level:
        return own
    return replace(own, level=level, least_rise=float(min(each.rise or 0 for each in found)))


def _lowest_datum(problem: Problem, point: Floats, otherwise: float) -> float:
    """Return the least value that the walls, the surroundings or the start give to the state."""
    walls = [each for each in problem.dirichlet if not each.is_controlled]
    parts = [
        each for each in (*walls, *(k for k in problem.fluxes if k.transfer)) if len(each.facets)
    ]
    data = [(each.value, probes_of(each.facets, problem.mesh)) for each in parts]
    if not problem.time.is_steady:
        data.append((problem.initial, probes_of(problem.everywhere, problem.mesh)))
    times = problem.time.times
    given = problem.space.named(point) | {TIME: times[:: 1 + len(times) // 16, None]}
    found = (problem.fields.at(at.thinned(2000))(each.expression, given) for each, at in data)
    return float(min((np.nanmin(each) for each in found), default=otherwise))
