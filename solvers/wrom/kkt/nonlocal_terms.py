"""Actuators and final observations reach beyond a node's neighbours, or beyond the next step."""

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.operators.affine import AffineSum, LoadEvaluator
from wrom.operators.nonaffine import StateAdjoint
from wrom.operators.system import OptimalitySystem


class NonlocalTerms:
    """The nonlocal terms apply the actuators and the final observations, to y and p/√α."""

    def __init__(self, system: OptimalitySystem) -> None:
        self._system, index_map, coupling = system, system.index_map, system.alpha**-0.5

        def evaluator(terms: AffineSum, size: int = len(index_map.owned)) -> LoadEvaluator:
            return LoadEvaluator(terms, size, system.space.names)

        scale = coupling / system.time.mean_step
        self._terminal = evaluator(system.terminal * scale, len(index_map.rows))
        self._actuators = [evaluator(each * -coupling) for each in system.actuation.loads]
        self._sensors = [evaluator(each) for each in system.actuation.sensors]
        #: (steps, actuators): how each amplitude follows the adjoint, times the step's scale.
        self.gains = np.outer(system.time.scales, np.ones(len(system.actuation)))

    def move_to(self, point: Floats) -> tuple[Floats, Floats]:
        """Sum the terms at a parameter point, and return those that the caller should check."""
        nothing = np.empty((0, len(self._system.index_map.owned)))
        [self.terminal] = self._terminal(point)
        self.actuators, self.sensors = (  # both are (actuators, owned nodes)
            np.vstack([nothing, *(each(point) for each in held)])
            for held in (self._actuators, self._sensors)
        )
        return self.terminal, self.actuators

    def linearize(self, point: Floats, adjoint: Floats, alpha: float, ease: float) -> None:
        """Set the `gains`, which are zero where limits hold an actuator. The call is collective."""
        if proximal_map := self._system.actuation.proximal_map:
            sensed = total(self._system.index_map.comm, self.sensors @ adjoint)
            time = self._system.time
            slopes = proximal_map.slopes(sensed / alpha, time.times, point, ease)
            self.gains = (slopes * time.scales).T

    def add_product(
        self, state: Floats, adjoint: Floats, rows: StateAdjoint, *, affine: bool = False
    ) -> None:
        """Add the terms to both equations' `rows`, collectively. All are (steps, owned nodes)."""
        system, (of_state, of_adjoint) = self._system, rows
        if system.actuation and not (affine and system.actuation.proximal_map):
            of_state += self.actuated(adjoint)
        if len(system.terminal):
            weights = system.time.final_weights
            observed = system.index_map.multiply(self.terminal, (weights @ state)[None, :, None])
            of_adjoint += np.outer(weights, observed)

    def actuated(self, adjoint: Floats) -> Floats:
        """Return the actuators' term in the state's rows. The call is collective."""
        sensed = total(self._system.index_map.comm, adjoint @ self.sensors.T)
        return np.asarray(sensed * self.gains @ self.actuators)
