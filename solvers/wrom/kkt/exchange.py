"""Ranks that each solve on their own pass vectors round their team, and none ever waits."""

from collections.abc import Iterator

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.stack import MPI, Comm


class VectorExchange:
    """An exchange shares vectors on a `team` with no other messages. Only `close` is collective."""

    def __init__(self, team: Comm, length: int) -> None:
        self._team, self._buffer = team, np.empty(length)
        self._sends: list[MPI.Request] = []
        self._receive: MPI.Request | None = None
        self._published = self._received = 0

    def publish(self, vector: Floats) -> None:
        """Send `vector` to the other ranks. It must stay as it is until `close`."""
        others = (rank for rank in range(self._team.size) if rank != self._team.rank)
        self._sends += [self._team.Isend(vector, rank) for rank in others]
        self._published += 1

    def arrivals(self) -> Iterator[Floats]:
        """Give the vectors that have come in so far. Each is valid until the next is asked for."""
        # MPI moves messages only inside its calls, and a large one takes several.
        while any(self._arrived() for _ in range(8)):
            yield self._buffer

    def close(self) -> None:
        expected = self._team.allreduce(self._published) - self._published
        while self._received < expected:
            self._arrived()
        MPI.Request.Waitall(self._sends)

    def _arrived(self) -> bool:
        if self._receive is None and self._team.Iprobe():
            self._receive = self._team.Irecv(self._buffer)
        if self._receive is None or not self._receive.Test():
            return False
        self._receive = None
        self._received += 1
        return True
