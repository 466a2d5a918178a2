"""Actuators, explicit controls and final observations reach beyond a node's neighbours or step."""

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.operators.affine import LoadEvaluator, VectorsEvaluator
from wrom.operators.control_space import ControlProgram
from wrom.operators.nonaffine import StateAdjoint
from wrom.operators.products import sensed
from wrom.operators.system import OptimalitySystem


class NonlocalTerms:
    """The nonlocal terms apply such a control and the final observations, to y and p/√α."""

    def __init__(self, system: OptimalitySystem) -> None:
        self._system, index_map, coupling = system, system.index_map, system.alpha**-0.5

        names, actuation = system.space.names, system.actuation
        terminal = system.terminal * (coupling / system.time.mean_step)
        self._terminal = LoadEvaluator(terminal, len(index_map.rows), names)
        self._actuators, self._sensors = (
            VectorsEvaluator(each, len(index_map.owned), names, system.time.symbols)
            for each in ([load * -coupling for load in actuation.loads], actuation.sensors)
        )
        #: (steps, actuators): how each amplitude follows the adjoint, times the step's scale.
        self.gains = np.outer(system.time.scales, np.ones(len(system.actuation)))

    def move_to(self, point: Floats, alpha: float) -> tuple[Floats, Floats]:
        """Sum the terms at a parameter point, and return those that the caller should check."""
        self._point, self._root = point, alpha**0.5
        [self.terminal] = self._terminal(point)
        # Both are (steps, actuators, owned nodes), or have one step if they are constant in time.
        self.actuators, self.sensors = self._actuators(point), self._sensors(point)
        return self.terminal, self.actuators

    @property
    def program(self) -> ControlProgram:
        """Return an explicit control's program at the present point."""
        assert self._system.control_space
        return self._system.control_space.at(self._point)

    def linearize(self, adjoint: Floats, alpha: float, ease: float) -> None:
        """Set the `gains`, which are zero where limits hold an actuator. The call is collective."""
        if self._system.is_held:
            self.program(adjoint)
        if proximal_map := self._system.actuation.proximal_map:
            own = total(self._system.index_map.comm, sensed(self.sensors, adjoint.T)).T
            time = self._system.time
            slopes = proximal_map.slopes(own / alpha, time.times, self._point, ease)
            self.gains = (slopes * time.scales).T

    def release(self) -> None:
        """Let an explicit control answer as if no bound held it, until it is next worked out."""
        if self._system.control_space:
            self.program.box.free[:], self.program.box.price = True, 0.0

    def add_product(
        self, state: Floats, adjoint: Floats, rows: StateAdjoint, *, affine: bool = False
    ) -> None:
        """Add the terms to both equations' `rows`, collectively. All are (steps, owned nodes)."""
        system, (of_state, of_adjoint) = self._system, rows
        is_held = system.actuation.proximal_map or system.is_held
        if (system.actuation or system.control_space) and not (affine and is_held):
            of_state += self.actuated(adjoint)
        if len(system.terminal):
            weights = system.time.final_weights
            observed = system.index_map.multiply(self.terminal, (weights @ state)[None, :, None])
            of_adjoint += np.outer(weights, observed)

    def actuated(self, adjoint: Floats) -> Floats:
        """Return the control's term in the state's rows. The call is collective."""
        if self._system.control_space:
            program = self.program
            return -program.load(program.slope(program.sensed(adjoint.T) * self._root)).T
        amplitudes = total(self._system.index_map.comm, sensed(self.sensors, adjoint)) * self.gains
        if len(self.actuators) == 1:
            return np.asarray(amplitudes @ self.actuators[0])
        return np.asarray((amplitudes[:, None] @ self.actuators)[:, 0])
