"""Hand out work to groups that never wait for each other.

Each group works through its own share, then takes from the far end of the others'. A task
is claimed by creating a file: unlike a one-sided MPI counter, that needs no other rank's
attention, and it is atomic on shared file systems too.
"""

import math
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

_STOP = "stop"


class Queue:
    """A `Queue` hands parameter points to groups of ranks through files."""

    def __init__(self, folder: Path, shares: Sequence[Sequence[str]], group: int) -> None:
        self._folder, self._shares, self._group = folder, shares, group
        self._count, self._counted = 0, -math.inf
        folder.mkdir(parents=True, exist_ok=True)

    def __iter__(self) -> Iterator[str]:
        for task in self._shares[self._group]:
            if self._stopped() or not self._claim(task):
                break  # a helper has come this far from the other end
            yield task
        claimed: set[str] = set()
        while not self._stopped():
            claimed.update(self._listed())
            left = [[task for task in share if task not in claimed] for share in self._shares]
            longest = max(left[self._group :] + left[: self._group], key=len)
            if not longest:
                return
            claimed.add(longest[-1])  # a network file system's listing may lag
            if self._claim(longest[-1]):
                yield longest[-1]

    def claimed(self) -> int:
        """Count the claimed tasks, up to a second late: listing a shared folder is slow."""
        if time.monotonic() - self._counted > 1:
            self._count, self._counted = len(self._listed()), time.monotonic()
        return self._count

    def _listed(self) -> list[str]:
        try:
            return os.listdir(self._folder)
        except FileNotFoundError:  # a rival run has cleared the queues
            return []

    def stop(self) -> None:
        """End every group's iteration, although the signal may have reached only this one."""
        self._claim(_STOP)

    def _stopped(self) -> bool:
        return (self._folder / _STOP).exists()

    def _claim(self, task: str) -> bool:
        try:
            (self._folder / task).touch(exist_ok=False)
        except (FileExistsError, FileNotFoundError):
            return False
        return True
