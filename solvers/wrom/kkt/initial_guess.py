"""Each solve starts from a reduced model of the solutions found so far."""

import numpy as np
from scipy.linalg import lstsq
from scipy.linalg.lapack import dgeqrt
from scipy.sparse import csr_array

from wrom.base.arrays import Floats, Indices
from wrom.base.stack import Comm
from wrom.kkt import space_time
from wrom.kkt.exchange import VectorExchange
from wrom.kkt.operator import KKTOperator
from wrom.kkt.space_time import ADJOINT, STATE, SpaceTimeVector
from wrom.operators.index_map import add_combination

_RANDOM_PAIRS = 300
_PAIRS_PER_VECTOR = 4


class InitialGuess:
    """The initial guess minimises the residual on sampled rows, over earlier corrections' span.

    A correction is a solution less its guess, so the corrections are nearly orthogonal for free.
    The sample has both rows of some pairs (step, node): random ones, and ones where corrections are
    large. Calls are collective. The ranks of a `team` solve alone, but share their corrections.
    """

    def __init__(self, operator: KKTOperator, capacity: int, team: Comm | None) -> None:
        self._operator, index_map = operator, operator.system.index_map
        steps, owned = operator.system.time.steps, len(index_map.owned)
        self._vectors = np.empty((capacity, steps * owned * 2))
        self._count, self._places = 0, space_time.banded_form(operator.system.time.rule)
        self._exchange = VectorExchange(team, self._vectors.shape[1]) if team else None
        # Rows that reach another rank's nodes are left out, which spares all communication.
        usable = operator.system.free[index_map.slice].copy()
        usable[index_map.rows[~index_map.owns(index_map.columns)] - index_map.owned.start] = False
        self._candidates = np.flatnonzero(np.tile(usable, steps))
        self._rows = np.empty(0, dtype=np.int64)  # in a space-time vector
        self._stencil = np.empty((5, 0), dtype=np.int64)  # sample row, entry, block, column, matrix
        self._gathered = np.empty((0, capacity))
        random = np.random.default_rng(index_map.comm.rank)
        wanted = -(-_RANDOM_PAIRS // index_map.comm.size)
        self._add_pairs(random.permutation(self._candidates)[:wanted])

    def guess(self, result: SpaceTimeVector) -> None:
        for vector in self._exchange.arrivals() if self._exchange else ():
            self._keep(vector)
        result.array[:] = 0
        if self._count:
            add_combination(result.array, self._weights(), self._vectors)
            space_time.to_stages(self._operator.system.time.rule, result.array)

    def learn(self, correction: SpaceTimeVector) -> None:
        if not 0 < (size := correction.norm()) < np.inf:
            return
        sums = correction.array / size
        space_time.to_running_sums(self._operator.system.time.rule, sums, sums)
        if self._keep(sums.ravel()) and self._exchange:
            self._exchange.publish(self._vectors[self._count - 1])

    def destroy(self) -> None:
        """Close the exchange. The call is collective over the team too."""
        if self._exchange:
            self._exchange.close()

    def _weights(self) -> Floats:
        """Return the least-squares weights, or none while vectors outnumber the sampled rows."""
        operator, count = self._operator, self._count
        row, entry, block, _, matrix = self._stencil
        values = np.empty(len(row))
        for k, each in enumerate(self._places):
            own = np.flatnonzero(block == k)
            values[own] = each.factor * operator.entries[each.block][matrix[own], entry[own]]
        offsets = np.searchsorted(row, np.arange(len(self._rows) + 1))
        shape = (len(self._rows), len(row))
        sampled = csr_array((values, np.arange(len(row)), offsets), shape)
        products = (sampled @ self._gathered[: len(row)])[:, :count]
        system = np.column_stack([products, operator.load.array.ravel()[self._rows]])
        system = np.vstack(operator.system.index_map.comm.allgather(_triangle_of(system)))
        if len(system) < count:
            return np.empty(0)
        return np.asarray(lstsq(system[:, :-1], system[:, -1], 1e-13, lapack_driver="gelsy")[0])

    def _keep(self, vector: Floats) -> bool:
        if self._count == len(self._vectors):
            return False
        self._vectors[self._count] = vector
        self._gathered[: self._stencil.shape[1], self._count] = vector[self._stencil[3]]
        self._count += 1
        weights = np.cumsum((vector[::2] ** 2 + vector[1::2] ** 2)[self._candidates])
        if len(weights) > _PAIRS_PER_VECTOR:
            positions = (np.arange(_PAIRS_PER_VECTOR) + 0.5) / _PAIRS_PER_VECTOR
            chosen = np.searchsorted(weights, positions * weights[-1])
            self._add_pairs(self._candidates[np.unique(chosen)])
        return True

    def _add_pairs(self, pairs: Indices) -> None:
        system = self._operator.system
        index_map, steps, owned = system.index_map, system.time.steps, len(system.index_map.owned)
        rows: list[int] = []
        stencil = []
        for step, node in (divmod(int(pair), owned) for pair in pairs):
            entries = np.arange(index_map.offsets[node], index_map.offsets[node + 1])
            neighbours = index_map.columns[entries] - index_map.owned.start
            matrix = system.distinct_steps[step]
            for field in (STATE, ADJOINT):
                for block, (_, row_field, column_field, offset, *_) in enumerate(self._places):
                    if row_field == field and 0 <= step + offset < steps:
                        columns = 2 * ((step + offset) * owned + neighbours) + column_field
                        row = len(self._rows) + len(rows)
                        lines = np.broadcast_arrays(row, entries, block, columns, matrix)
                        stencil.append(np.array(lines))
                rows.append(2 * (step * owned + node) + field)
        known = self._stencil.shape[1]
        self._rows = np.concatenate([self._rows, np.array(rows, dtype=np.int64)])
        self._stencil = np.hstack([self._stencil, *stencil])
        needed = self._stencil.shape[1]
        if needed > len(self._gathered):
            grown = np.zeros((2 * needed, len(self._vectors)))
            grown[:known] = self._gathered[:known]
            self._gathered = grown
        added = self._vectors[: self._count, self._stencil[3, known:]]
        self._gathered[known:needed, : self._count] = added.T


def _triangle_of(matrix: Floats) -> Floats:
    """Return the R of a QR factorisation. On tall matrices `dgeqrt` is twice as fast as NumPy."""
    size = min(matrix.shape)
    return np.triu(dgeqrt(min(8, size), matrix)[0][:size]) if size else matrix
