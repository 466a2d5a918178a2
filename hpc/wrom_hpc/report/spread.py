"""Share a reduced model's solves among the ranks, however few the points."""

import time
from collections.abc import Callable

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import from_each_rank
from wrom.base.stack import Comm
from wrom.online.system import ReducedSolutions, TruncatedSystem
from wrom_hpc.report.budget import seconds_a_point

_FAR_SLOWER = 4
_PREPARING = 0.01  # seconds that a rank's first solve may take beyond any other


class SpreadSystem(TruncatedSystem):
    """A spread system solves collectively, and gives every rank the same answers at all points."""

    def __init__(self, solver: TruncatedSystem, comm: Comm) -> None:
        vars(self).update(vars(solver))
        self._comm, self._busy = comm, 0.0
        self._first: tuple[Floats, ReducedSolutions] | None = None
        self.seconds_each, self.is_slow = seconds_a_point(solver), False
        self.done = 0
        self.on_progress: Callable[[int], None] = lambda _: None

    def solve(self, points: Floats, solved: Floats | None = None) -> ReducedSolutions:
        # Biases and the moments of a limited control ask again for the first batch.
        if self._first and np.array_equal(points, self._first[0]):
            return self._first[1]
        answers = self._spread(points)
        self._first = self._first or (points, answers)
        self.done += len(points)
        self.on_progress(self.done)
        return answers

    def probe(self, points: Floats) -> ReducedSolutions:
        """Solve a few points, and raise `seconds_each` if Newton's method is far slower than that.

        No size tells how many steps it takes. The factor is a power of 4, so noise rarely moves it.
        """
        answers = self._spread(points)
        busy = self._busy - _PREPARING * min(self._comm.size, len(points))
        ratio = busy / (len(points) * self.seconds_each)
        if self.newton and ratio > _FAR_SLOWER:
            self.seconds_each *= _FAR_SLOWER ** round(np.log(ratio) / np.log(_FAR_SLOWER))
            self.is_slow = True
        return answers

    def _spread(self, points: Floats) -> ReducedSolutions:
        mine, start = np.array_split(points, self._comm.size)[self._comm.rank], time.thread_time()
        found = [vars(super().solve(mine))] if len(mine) else []
        gathered = from_each_rank(self._comm, (found, time.thread_time() - start))
        self._busy = sum(seconds for _, seconds in gathered)
        parts = [part for some, _ in gathered for part in some]
        return ReducedSolutions(
            **{k: np.concatenate([part[k] for part in parts]) for k in parts[0]}
        )
