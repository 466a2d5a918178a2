"""This module gives access to the snapshots of one field, which may not all fit in memory."""

from collections.abc import Callable
from dataclasses import dataclass

from wrom.base.arrays import Floats


@dataclass(frozen=True)
class Snapshots:
    """`Snapshots` are the solutions of one field, of which `block` fit in memory at a time."""

    count: int
    block: int
    read: Callable[[range], Floats]  # gives a new array (len(run), owned nodes, steps)

    @classmethod
    def in_memory(cls, vectors: Floats) -> "Snapshots":
        return cls(len(vectors), len(vectors), lambda run: vectors[run.start : run.stop].copy())

    def runs(self) -> list[range]:
        starts = range(0, self.count, self.block)
        return [range(start, min(start + self.block, self.count)) for start in starts]
