"""Stopping early, on a signal or at a time limit, in a state that resumes."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from wrom.errors import WromError
from wrom_hpc.launch import STOP_SIGNALS


class Stopped(WromError):
    """The run stopped early. The same call resumes it."""

    summary: dict[str, Any]


class StopWatch:
    def __init__(self, max_seconds: float | None, start: float) -> None:
        self._deadline = None if max_seconds is None else start + max_seconds
        self._signal: str | None = None

    @property
    def reason(self) -> str | None:
        if self._signal is None and self._deadline and time.perf_counter() > self._deadline:
            return "the time limit"
        return self._signal

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Enter this after PETSc is imported, which replaces signal handlers."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = {number: signal.signal(number, self._note) for number in STOP_SIGNALS}
        # The command line holds these signals back while the stack loads.
        mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _frame: object) -> None:
        self._signal = signal.Signals(number).name
