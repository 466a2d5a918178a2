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
#: A listing costs as much as there are tasks, so a long queue is listed no more often than this.
_MOST_LISTINGS = 100
_LISTED_A_SECOND = 5000  # the most claims, on average, that are listed to show the progress


class Queue:
    """A `Queue` hands parameter points to groups of ranks through files."""

    def __init__(self, folder: Path, shares: Sequence[Sequence[str]], group: int) -> None:
        self._folder, self._shares, self._group = folder, shares, group
        self._count, self._counted = 0, -math.inf
        self._tasks = sum(map(len, shares))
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
            left = left[self._group :] + left[: self._group]
            for _ in range(1 + self._tasks // _MOST_LISTINGS):
                longest = max(left, key=len)
                if not longest or self._stopped():
                    return
                claimed.add(task := longest.pop())  # a network file system's listing may lag
                if self._claim(task):
                    yield task

    def claimed(self) -> int:
        """Count the claimed tasks, a little late: listing a shared folder is slow."""
        if time.monotonic() - self._counted > max(1, self._count / _LISTED_A_SECOND):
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
