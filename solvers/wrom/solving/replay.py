"""A replay puts a control, as a user would get it, into a discretization's state equation."""

from typing import Self

import numpy as np

from wrom.base.arrays import Floats
from wrom.fem.discretization import Discretization
from wrom.job import schema
from wrom.kkt.solver import KKTSolver
from wrom.operators.affine import tabulator

_TOLERANCE = 1e-9


class Replay:
    """A replay solves under fixed values of the control, collectively, in a `with` block."""

    def __init__(self, on: Discretization, settings: schema.Solver) -> None:
        problem, control = on.problem, on.problem.control
        loads = control.basis(on.control, on.control_test(on.scheme.delta)).loads
        self._loads = loads * control.load_factor(problem.time)
        self._thetas = tabulator(self._loads.thetas, problem.space.names, problem.time.symbols)
        own = settings.model_copy(update={"tolerance": _TOLERANCE})
        self.on, self.solver = on, KKTSolver(on.system.uncoupled(), own)

    def __enter__(self) -> Self:
        self.solver.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self.solver.__exit__(*error)

    def load(self, point: Floats, values: Floats) -> Floats:
        """Return the load of values (actuators or the control's nodes, steps) on the state."""
        zeros = np.zeros((len(self.on.index_map.owned), values.shape[1]))
        if not ((control := self.on.problem.control).is_explicit or control.limits):
            # The equation's own load holds any nominal value of such a control.
            values = values - self.on.control.values(point, zeros)
        terms = zip(self._loads, self._thetas(point).T, strict=True)
        return sum((matrix @ (values * theta) for (_, matrix), theta in terms), zeros)

    def state(self, point: Floats, values: Floats, start: Floats) -> Floats:
        """Return the state's unknowns under the control, from a `start` near them."""
        load = self.load(point, values)
        return self.solver.solve(point, start=(start, 0 * start), forcing=load).state

    def margin(self, point: Floats, state: Floats) -> float:
        return margin_of(self.on, point, state)


def margin_of(on: Discretization, point: Floats, state: Floats) -> float:
    """Return the most by which a state passes a hard limit, which is negative within them all."""
    samples, problem = on.functionals.excess, on.problem
    assert samples
    is_hard = np.array([each.weight is None for each in problem.limits])
    return samples.largest(samples.gaps(point, state)[is_hard[samples.owners]])
