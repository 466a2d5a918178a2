"""Stop a run early, on a signal or at a time limit, in a state from which it can resume."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from wrom.base.signals import signals_held
from wrom.errors import WromError
from wrom_hpc.launch import STOP_SIGNALS


class Stopped(WromError):
    """`Stopped` is raised when a run stops early. The same call resumes the run."""

    summary: dict[str, Any]


class StopRequest:
    """A `StopRequest` knows whether a signal or the time limit has asked a run to stop."""

    def __init__(self, max_seconds: float | None, start: float) -> None:
        self._deadline = None if max_seconds is None else start + max_seconds
        self._signal: str | None = None
        self._listens = False

    @property
    def reason(self) -> str | None:
        if self._listens:
            for number in signal.sigpending().intersection(STOP_SIGNALS):
                self._note(number)
        if self._signal is None and self._deadline and time.perf_counter() > self._deadline:
            return "the time limit"
        return self._signal

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Keep the stop signals pending, where `reason` sees them and no library can take them.

        Only the main thread listens. At the end, the signals that came count as dealt with.
        """
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = {number: signal.signal(number, self._note) for number in STOP_SIGNALS}
        self._listens = True
        try:
            with signals_held(*STOP_SIGNALS):
                yield
        finally:
            self._listens = False
            for number, handler in before.items():
                signal.signal(number, signal.SIG_IGN)  # This discards one that is still pending.
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _frame: object = None) -> None:
        self._signal = signal.Signals(number).name
