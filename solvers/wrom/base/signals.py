"""This module holds signals back from libraries that would take them for their own.

METIS, which PETSc, MUMPS and SuperLU_DIST call to order a matrix, installs a handler for SIGTERM
while it runs. That handler makes the ordering fail, or crashes the process if the signal lands in
another thread. A signal that every thread blocks reaches no handler, and stays pending.
"""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

from wrom.base import _thread_mask

_THREADS = Path("/proc/self/task")
_held: set[signal.Signals] = set()


@contextlib.contextmanager
def signals_held(*numbers: signal.Signals) -> Iterator[None]:
    """Block these signals in all threads. One that arrives meanwhile is delivered at the end.

    Threads and programs that are started inside inherit the block. The context may be nested.
    """
    wanted = set(numbers) - _held
    if not wanted:
        yield
        return
    own_mask = signal.pthread_sigmask(signal.SIG_BLOCK, wanted)
    _held.update(wanted)
    changed = []
    try:
        for thread, blocked in _other_threads():
            can_be_reached = signal.SIGURG not in blocked  # The request travels by this signal.
            for number in wanted - blocked:
                if can_be_reached and _thread_mask.set_blocked(thread, number, True):
                    changed.append((thread, number))
        yield
    finally:
        _held.difference_update(wanted)
        try:
            signal.pthread_sigmask(signal.SIG_SETMASK, own_mask)
        finally:  # A pending signal's handler runs in that call, and may raise.
            for thread, number in changed:
                _thread_mask.set_blocked(thread, number, False)


def _other_threads() -> Iterator[tuple[int, set[int]]]:
    """Yield the Linux id of each other thread of this process, with the signals it blocks."""
    for name in os.listdir(_THREADS) if _THREADS.is_dir() else ():
        if int(name) != threading.get_native_id():
            with contextlib.suppress(OSError, IndexError):  # The thread has ended.
                status = (_THREADS / name / "status").read_bytes()
                bits = int(status.partition(b"SigBlk:")[2].split()[0], 16)
                yield int(name), {n for n in range(1, signal.NSIG) if bits >> (n - 1) & 1}
