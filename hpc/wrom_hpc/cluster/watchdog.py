"""Put a time limit on calls that may never return to Python."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# A thread would wait for the interpreter's lock, and a hung rank ignores SIGTERM.
_WATCH = """
import os, select, signal, sys, time
seconds, parent, words = float(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
if not select.select([sys.stdin], [], [], seconds)[0] and os.getppid() == parent:
    print(words, end="", file=sys.stderr, flush=True)
    time.sleep(0.5)  # lets the launcher pass them on
    os.kill(parent, signal.SIGKILL)
"""


@contextmanager
def time_limit(seconds: float, last_words: str) -> Iterator[None]:
    """Print `last_words` and kill this process if the block takes longer than `seconds`."""
    words = [sys.executable, "-I", "-S", "-c", _WATCH, str(seconds), str(os.getpid()), last_words]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL):
        yield
