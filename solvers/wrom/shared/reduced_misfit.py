"""A Galerkin basis holds states and adjoints, so a misfit's error is the product of theirs."""

from collections.abc import Callable

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.online.names import SQUARES
from wrom.operators.index_map import combine
from wrom.shared.forward import ForwardProblem
from wrom.shared.reduced_states import ReducedStates, projected


class ReducedMisfit:
    """This reduced model gives `Misfits` collectively, with the points spread over the ranks."""

    def __init__(
        self, forward: ForwardProblem, basis: Floats, points: Floats, about: Floats | None = None
    ) -> None:
        self._forward, self.basis, self._count = forward, basis, len(points)
        self.system = projected(forward, basis)
        self.states = ReducedStates(forward, self.system, basis, points, about)
        quantities, own, size = self.system.quantities, points[self.states.mine], len(basis)
        misfit = np.flatnonzero(quantities.square_owners[:, SQUARES.index("misfit")])
        self._data, factors, _, _ = quantities.factors(own, np.empty((len(own), size)))
        self._data, self._factors = self._data[:, size:], factors[:, misfit]
        self._squares, self._penalties = quantities.squares[misfit], np.array(self.states.penalties)
        # Only these rows feel the control.
        self._rows = np.flatnonzero(sum(np.diff(each.indptr) for each in forward.matrices))
        self._driven = np.ascontiguousarray(basis[:, self._rows])

    def __call__(self, control: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        forward, size, comm = self._forward, len(self.basis), self._forward.index_map.comm
        states = self.states
        pushes = np.array([each[self._rows] for each in forward.loads(control)])
        loads = states.loads + states.of_control @ forward.index_map.dots(pushes, self._driven)
        z = np.hstack([(states.inverses @ loads[:, :, None])[:, :, 0], self._data])
        slopes = np.einsum("pt,tpz->pz", self._factors, z @ self._squares)
        misfits = np.zeros(self._count)
        misfits[states.mine] = np.vecdot(slopes, z) / 2
        if len(self._penalties):
            with_one = np.pad(z[:, :size], ((0, 0), (0, 1)), constant_values=1)
            more = (self._penalties @ with_one[:, :, None])[:, :, 0]
            misfits[states.mine] += np.vecdot(more, with_one) / 2
            slopes[:, :size] += more[:, :size]

        def gradient(weights: Floats) -> Floats:
            duals = (slopes[:, None, :size] @ states.inverses)[:, 0]
            summed = total(comm, (states.of_control * weights[states.mine, None]).T @ duals)
            adjoints = np.zeros((len(summed), *self.basis.shape[1:]))
            coefficients = summed / -forward.problem.time.mean_step
            adjoints[:, self._rows] = combine(coefficients, self._driven)
            return forward.gradient(adjoints)

        return total(comm, misfits), gradient
