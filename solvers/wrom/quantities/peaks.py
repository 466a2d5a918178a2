"""A peak is the largest or least value of a field in space, of an output in time, or of both."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.online.names import COEFFICIENTS, SQUARES
from wrom.online.peaks import InTime
from wrom.operators.affine import AffineSum, LoadEvaluator
from wrom.operators.nonaffine import StateAdjoint
from wrom.operators.system import Functionals, OptimalitySystem
from wrom.problem.outputs import Output
from wrom.quantities.peak_search import PeakSearch, Sites


@dataclass(frozen=True)
class FoundPeak:
    """A found peak has its value, and the weights by which nearby solutions' follow."""

    value: float
    step_weights: Floats
    node_weights: Floats | None  # (owned nodes, stages), for a peak in space


class Peak:
    """A peak is taken at some times: the start if it counts, and then the stages or one instant.

    Calls are collective.
    """

    def __init__(self, system: OptimalitySystem, functionals: Functionals, name: str) -> None:
        self.system, self.functionals, time = system, functionals, system.time
        outputs = functionals.control.problem.outputs
        self.output: Output = outputs[name]
        self.linear, self.number = functionals.outputs[name], [*outputs].index(name)
        output, span = self.output, (time.start, time.end)
        #: For one instant, these are the weights that take the stages there.
        self.blend = None if output.extreme or output.is_mean_in_time else output.step_weights
        self.has_start = output.sees_start and self.blend is None
        times = np.append([time.start] * self.has_start, time.times)
        weights = output.step_weights if self.blend is None else np.ones(1)
        self.in_time = InTime(
            times[: None if self.blend is None else 1], weights, output.extreme, span
        )

    def at(self, point: Floats, solution: StateAdjoint) -> FoundPeak:
        """Find the peak of a solution, which holds the owned unknowns."""
        sites = None
        if self.output.sign:
            sites = self.sites(point[None], solution[0][None], solution[1][None])
            [values] = sites.values
        else:
            values = self._by_time(point, solution)
        [weights] = self.in_time(values[None])
        stages = weights[self.has_start :] if self.blend is None else self.blend
        nodal = None
        if sites:
            nodal = sites.matrix(self.system.index_map)[self.has_start :].T.toarray() * stages
        return FoundPeak(float(weights @ values), stages, nodal)

    def sites(self, points: Floats, states: Floats, adjoints: Floats) -> Sites:
        """Return where each of several solutions has its peak in space, at each of the times."""
        output, time = self.output, self.system.time
        fields, at_nodes = adjoints, False
        if output.field == "state":
            fields = states + self._at_points(self.functionals.lifting, points, time.symbols)
        elif output.field == "control":
            # A polynomial passes its nodal values, and so would pass any bounds.
            at_nodes = self.functionals.control.problem.control.is_held
            fields = np.array([*map(self.functionals.applied_control, points, adjoints)])
        initial = self._at_points(self.functionals.initial, points, None)
        if self.blend is not None:
            at_nodes |= output.start_weight == 1
            fields = fields @ self.blend[:, None] + output.start_weight * initial
        found = self._search(
            output.sign * fields,
            at_nodes=at_nodes,
        )
        if self.has_start:  # the initial state may jump
            first = self._search(output.sign * initial, at_nodes=True)
            found = Sites(
                *(
                    np.concatenate(k, axis=1)
                    for k in zip(vars(first).values(), vars(found).values(), strict=True)
                )
            )
        return Sites(output.sign * found.values, found.nodes, found.shapes)

    @cached_property
    def _search(self) -> PeakSearch:
        return PeakSearch(self.system.index_map, self.output.where)  # type: ignore[arg-type]

    def _at_points(
        self, terms: AffineSum, points: Floats, steps: dict[str, Floats] | None
    ) -> Floats:
        owned = len(self.system.index_map.owned)
        evaluator = LoadEvaluator(terms, owned, self.system.space.names, steps)
        return np.array([evaluator(point).T for point in points])

    def _by_time(self, point: Floats, solution: StateAdjoint) -> Floats:
        """Return the linear output at each of the times."""
        system, linear, steps = self.system, self.linear, self.system.time.symbols
        state = solution[0] + self._at_points(self.functionals.lifting, point[None], steps)[0]
        own = np.zeros(system.time.steps)
        for field, weights in linear.weights.items():
            if field == COEFFICIENTS and (space := system.control_space):
                control = space.at(point)(solution[1]) @ space.spread
                slopes = LoadEvaluator(weights, len(control), system.space.names, steps)(point)
                own += np.vecdot(slopes, control.T) / system.index_map.comm.size
                continue
            values = state if field == "state" else solution[1]
            own += (self._at_points(weights, point[None], steps)[0] * values).sum(axis=0)

        def numbers(terms: AffineSum) -> Floats:
            return LoadEvaluator(terms, 1, system.space.names, steps)(point)[:, 0]

        values = total(system.index_map.comm, own) + numbers(linear.given)
        if system.nonaffine:
            values += system.nonaffine.sums_by_step(point, solution)[len(SQUARES) + self.number]
        return np.append(numbers(linear.at_start)[: self.has_start], values)
