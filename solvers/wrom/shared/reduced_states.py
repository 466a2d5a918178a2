"""On a Galerkin basis, each parameter point's state is an affine function of a shared control."""

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import own_range
from wrom.online.system import ReducedSystem
from wrom.reduction.projection import project
from wrom.reduction.spaces import Bases
from wrom.shared.forward import ForwardProblem


def projected(forward: ForwardProblem, basis: Floats) -> ReducedSystem:
    """Project the problem without a control. The call is collective."""
    idle, vectors = forward.idle, {"state": basis, "control": basis[:0], "adjoint": basis[:0]}
    bases = Bases(vectors, {name: np.array([len(each)]) for name, each in vectors.items()})
    return project(
        idle.system, {"": idle.system}, idle.functionals, bases, "compact", idle.separation
    )[0]


class ReducedStates:
    """These solve the reduced equation at this rank's share of some points. Creation is collective.

    A nonlinear problem is linearised `about` each point's state.
    """

    def __init__(
        self,
        forward: ForwardProblem,
        system: ReducedSystem,
        basis: Floats,
        points: Floats,
        about: Floats | None,
    ) -> None:
        self._forward, index_map = forward, forward.index_map
        self.mine = own_range(len(points), index_map.comm)
        own, size, terms = points[self.mine], len(basis), len(system.matrices)
        thetas = system.thetas.table(own)
        self.inverses = np.tensordot(thetas[:, :terms], system.matrices[:, :size], 1)
        self.loads = thetas[:, terms:] @ system.loads[:, :size]
        self.of_control = forward.thetas.table(own)
        #: By point, a soft limit's cost is about ½ zᵀ form z, for z = (coefficients, 1).
        self.penalties: list[Floats] = []
        for k, point in enumerate(points) if forward.idle.system.nonaffine else ():
            state = np.zeros(basis.shape[1:]) if about is None else about[k]
            near = forward.linearized(point, state)
            vectors = np.concatenate([basis, -state[None]])
            block = index_map.dots(basis, self._applied(near.matrix, vectors))
            block[:, -1] += index_map.dots(basis, near.residual[None])[:, 0]
            forms = [self._penalty(vectors, *near.penalty)] if near.penalty else []
            if k in self.mine:
                self.inverses[k - self.mine.start] += block[:, :-1]
                self.loads[k - self.mine.start] -= block[:, -1]
                self.penalties += forms
        for matrix in self.inverses:
            matrix[:] = np.linalg.inv(matrix)

    def _penalty(self, vectors: Floats, cost: float, gradient: Floats, matrix: Floats) -> Floats:
        dots, mean_step = self._forward.index_map.dots, self._forward.problem.time.mean_step
        form = dots(vectors, self._applied(matrix, vectors)) * mean_step
        slopes = dots(vectors, gradient[None])[:, 0] * mean_step
        form[-1] += slopes
        form[:, -1] += slopes
        form[-1, -1] += 2 * cost
        return form

    def _applied(self, entries: Floats, vectors: Floats) -> Floats:
        index_map, scales = self._forward.index_map, self._forward.problem.time.scales
        if entries.shape[1] == 1:
            return index_map.multiply(entries[:, 0], vectors) * scales
        steps = (index_map.multiply(k, vectors[:, :, [j]]) for j, k in enumerate(entries.T))
        return np.concatenate([*steps], axis=2) * scales
