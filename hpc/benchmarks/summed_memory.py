"""Watch the memory of all processes that the benchmark starts, with shared pages counted once."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from harness import Figures

_INTERVAL = 0.5  # seconds


def with_summed_memory(measure: Callable[[], Figures]) -> Figures:
    """Add to some figures the peak of the proportional set sizes' sum, as `summed`."""
    done, sums = threading.Event(), [0]

    def watch() -> None:
        while not done.wait(_INTERVAL):
            sums.append(sum(map(_proportional_size, _descendants(os.getpid()))))

    (watcher := threading.Thread(target=watch)).start()
    try:
        figures = measure()
    finally:
        done.set()
        watcher.join()
    return figures | {"summed": max(sums)}


def _descendants(process: int) -> Iterator[int]:
    parents = {}
    for status in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            parents[int(status.parent.name)] = int(status.read_text().rpartition(")")[2].split()[1])
    found = {process}
    while children := {each for each, parent in parents.items() if parent in found} - found:
        found |= children
        yield from children


def _proportional_size(process: int) -> int:
    with suppress(OSError, IndexError):
        return 1024 * int(
            Path(f"/proc/{process}/smaps_rollup").read_text().split("Pss:")[1].split()[0]
        )
    return 0
