"""Newton's method starts from the solutions at the nearest parameter points."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from wrom.base.arrays import Floats
from wrom.sampling.space import ParameterSpace

_NEAREST = 24


class NewtonGuess:
    """A Newton guess proposes starts from nearby solutions. Ranks agree without messages."""

    def __init__(self, space: ParameterSpace, capacity: int) -> None:
        self._space = space
        self._known: deque[tuple[Floats, Floats]] = deque(maxlen=capacity)

    def learn(self, point: Floats, solution: Floats) -> None:
        self._known.append((self._space.scaled(point), solution.copy()))

    def guesses(self, point: Floats) -> Iterator[Floats]:
        """Give the nearest solution, and then an interpolant by cubic radial basis functions."""
        if not self._known:
            return
        offsets = np.array([each for each, _ in self._known]) - self._space.scaled(point)
        near = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[:_NEAREST]
        yield self._known[near[0]][1]
        if len(near) > 2:
            offsets, tail = offsets[near], np.column_stack([np.ones(len(near)), offsets[near]])
            radial = np.linalg.norm(offsets[:, None] - offsets, axis=2) ** 3
            matrix = np.block([[radial, tail], [tail.T, np.zeros((tail.shape[1],) * 2)]])
            load = np.append(np.linalg.norm(offsets, axis=1) ** 3, np.eye(tail.shape[1])[0])
            weights = np.linalg.lstsq(matrix, load, rcond=1e-10)[0]
            terms = (w * self._known[k][1] for w, k in zip(weights, near, strict=False))
            yield np.asarray(sum(terms))
