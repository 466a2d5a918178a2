"""A coarse space carries the feedback from the observation to the control, which sweeps miss.

That feedback has many modes in space and time, but few shapes in space. So the space is a set of
shapes, each free at every step and in both fields. They are taken from the steps of the vectors on
which GMRES is slow, and so suit wherever the control and the observation lie. With one basis for
both fields, the Galerkin system is an optimality system again, and as stable as the fine one.
"""

import warnings
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.linalg import LinAlgWarning

from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.kkt.block_tridiagonal import BlockRow, BlockTridiagonal
from wrom.kkt.operator import KKTOperator
from wrom.kkt.space_time import ADJOINT, STATE, SpaceTimeVector, banded_form, to_stages
from wrom.kkt.step_matrix import STEP_BLOCKS

_NEW = 1e-3  # of a field's largest new shape: smaller ones wait for a later vector
_KNOWN = 1e-10  # of a field: what it has beyond the basis is rounding
_AT_ONCE = 12  # shapes from one field, or more once there are many
_BLOCKS = (*STEP_BLOCKS, "previous", "next")
_CHUNK = 64  # shapes that are multiplied at a time


class CoarseSpace:
    """A coarse space learns up to `most` shapes, and solves on them. Calls are collective."""

    def __init__(self, operator: KKTOperator, most: int) -> None:
        self._operator, self._index_map = operator, operator.system.index_map
        self._shapes = np.empty((most, len(self._index_map.owned)))  # untouched rows take no memory
        self._learnt = self.size = 0  # the first `size` are in use
        self._factors: BlockTridiagonal | None = None  # on the first rank
        self._factored = (b"", 0)

    @property
    def is_full(self) -> bool:
        return self._learnt == len(self._shapes)

    def learn(self, vector: SpaceTimeVector) -> None:
        """Add the main shapes that the basis lacks of a vector's steps. They wait for `refresh`."""
        free = self._operator.system.free[self._index_map.slice]
        for field in () if self.is_full else vector.fields():
            steps = field * free
            whole = self._index_map.dot(steps, steps)
            if 0 < whole < np.inf:
                fresh = self._principal(steps, _KNOWN**2 * whole)
                fresh = self._principal(fresh, 0.5)  # once more, against rounding
                self._shapes[self._learnt : self._learnt + len(fresh)] = fresh
                self._learnt += len(fresh)

    def refresh(self) -> None:
        """Take in what has been learnt, and factor the operator as it now is."""
        self.size, wanted = self._learnt, (self._operator.version, self._learnt)
        if not self.size or self._factored == wanted:
            return
        self._factors, self._factored, rows = None, wanted, self._block_rows()
        if self._index_map.comm.rank == 0:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", LinAlgWarning)  # GMRES reports what is singular
                self._factors = BlockTridiagonal(rows, self._operator.system.time.steps)
        for _ in rows:  # the other ranks only add their parts
            pass

    def add_correction(self, residual: SpaceTimeVector, result: SpaceTimeVector) -> None:
        """Add to `result` the Galerkin solution for a residual."""
        shapes, comm = self._shapes[: self.size], self._index_map.comm
        steps, owned, _ = residual.array.shape
        by_field = residual.array.transpose(0, 2, 1).reshape(2 * steps, owned)
        found = total(comm, by_field @ shapes.T).reshape(steps, 2 * self.size)
        if self._factors:
            with np.errstate(all="ignore"):
                found = self._factors.solve(found)
        comm.Bcast(found)
        to_stages(self._operator.system.time.rule, found.reshape(steps, 2, -1).transpose(0, 2, 1))
        np.matmul(found.reshape(2 * steps, self.size), shapes, out=by_field)
        result.array += by_field.reshape(steps, 2, owned).transpose(0, 2, 1)

    def _principal(self, vectors: Floats, least: float) -> Floats:
        """Return the leading orthonormal directions of some vectors, beyond the basis."""
        dots, known = self._index_map.dots, self._shapes[: self._learnt]
        vectors = vectors - dots(vectors, known) @ known
        # All ranks must keep the same number, whatever their LAPACK's rounding.
        squares, weights = self._index_map.comm.bcast(np.linalg.eigh(dots(vectors, vectors)))
        room = min(max(_AT_ONCE, self.size // 8), len(self._shapes) - self._learnt)
        kept = np.flatnonzero(squares > max(least, _NEW**2 * squares.max(initial=0)))[::-1][:room]
        return np.asarray((weights[:, kept] / np.sqrt(squares[kept])).T @ vectors)

    def _block_rows(self) -> Iterator[BlockRow]:
        """Give the Galerkin system of the running sums, as `banded_form` lays it out."""
        operator, system, size = self._operator, self._operator.system, self.size
        time, nonlocal_terms, shapes = system.time, operator.nonlocal_terms, self._shapes[:size]
        actuators, sensors = (
            total(self._index_map.comm, shapes @ each.swapaxes(1, 2))
            for each in (nonlocal_terms.actuators, nonlocal_terms.sensors)
        )
        terminal = self._projected(nonlocal_terms.terminal) if len(system.terminal) else None

        @lru_cache(maxsize=2 * len(_BLOCKS))
        def projected(name: str, step: int) -> Floats:
            return self._projected(operator.block(name, step))

        @lru_cache(maxsize=4)
        def column(
            field: int, offset: int, alike: tuple[int, ...], gains: tuple[float, ...], step: int
        ) -> Floats:
            found = np.zeros((2, size, size))
            for each in (k for k in places if (k.column, k.offset) == (field, offset)):
                found[each.row] += each.factor * projected(
                    each.block, alike[_BLOCKS.index(each.block)]
                )
                if each.block == "control":
                    loads = actuators[step % len(actuators)] * gains
                    found[each.row] += each.factor * loads @ sensors[step % len(sensors)].T
            return found.reshape(2 * size, size)

        places = banded_form(time.rule)
        for step, gains in enumerate(nonlocal_terms.gains):
            key = (
                tuple(operator.first_alike(name, step) for name in _BLOCKS),
                tuple(gains),
                step % max(len(actuators), len(sensors)),
            )
            own, last = np.hstack([column(STATE, 0, *key), column(ADJOINT, 0, *key)]), None
            if terminal is not None:
                # The last state is the last running sum, over the stage's share.
                weight = time.final_weights[step] / time.rule.stage
                last = np.vstack([0 * terminal, weight * terminal])
            yield BlockRow(column(STATE, -1, *key), own, column(ADJOINT, 1, *key), last)

    def _projected(self, entries: Floats) -> Floats:
        index_map, shapes = self._index_map, self._shapes[: self.size]
        products = [
            shapes @ index_map.multiply(entries, shapes[first : first + _CHUNK].T[None])[0]
            for first in range(0, self.size, _CHUNK)
        ]
        return total(index_map.comm, np.hstack(products))
