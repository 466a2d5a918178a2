"""Print a command's progress to standard error from one rank, and format tables and numbers."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy

from wrom_hpc.launch import on_terminal

_SECONDS_BETWEEN_LINES = 10


class Console:
    """A `Console` prints timed messages, warnings and progress, on the rank that `speaks`."""

    #: This is when the command began, so that its times include loading the stack.
    command_start: float | None = None

    def __init__(self, *, speaks: bool, quiet: bool = False) -> None:
        self._quiet, speaks = quiet, speaks and not quiet
        self._speaks, self.start = speaks, self.command_start or time.perf_counter()
        self.warnings: list[str] = []

    def voice(self, leads: bool) -> "Console":
        """Return a console for one group's news, which its leader prints unless `quiet`."""
        other = copy(self)
        other._speaks = leads and not self._quiet
        return other

    def say(self, text: str) -> None:
        if self._speaks:
            line = f"[{time.perf_counter() - self.start:7.1f} s] {text}"
            with suppress(BrokenPipeError):  # the work goes on when its reader has left
                print(line, file=sys.stderr, flush=True)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.say(f"warning: {text}")

    @contextmanager
    def progress(self, label: str, total: int) -> Iterator[Callable[[int], None]]:
        """Yield a callback that shows the count done: as a terminal's bar, or in rare lines."""
        if self._speaks and total and on_terminal():
            import rich.console
            from rich.progress import MofNCompleteColumn, Progress

            terminal = rich.console.Console(stderr=True, force_terminal=True)
            columns = (*Progress.get_default_columns(), MofNCompleteColumn())
            with Progress(*columns, console=terminal, transient=True, auto_refresh=False) as bar:
                task = bar.add_task(label, total=total)
                yield lambda done: bar.update(task, completed=done, refresh=True)
            return
        last = time.perf_counter()

        def update(done: int) -> None:
            nonlocal last
            if time.perf_counter() - last > _SECONDS_BETWEEN_LINES:
                last = time.perf_counter()
                self.say(f"{label}: {done} of {total}")

        yield update


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Format the rows as plain aligned columns, which read the same in a batch log."""
    lines = [[str(cell) for cell in row] for row in (header, *rows) if row]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def markdown(lines: Iterable[Sequence[object]], title: str = "") -> None:
    """Print a Markdown table, each row as soon as it is known. The first row is the header."""

    def text(cell: object) -> str:
        if isinstance(cell, float | int):
            return f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}"
        return str(cell)

    print(f"{title}\n" * bool(title))
    for k, line in enumerate(lines):
        rule = "\n" + "| --- " * len(line) + "|"
        print(f"| {' | '.join(map(text, line))} |{rule * (not k)}", flush=True)
    print()


def size_text(count: float) -> str:
    return f"{count / 1e9:.2f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def percent_text(share: float | None) -> str:
    """Format a share as a percentage with two digits, or as a dash if it is unknown."""
    if share is None:
        return "-"
    if 0 < share < 1e-6:
        return "<0.0001%"
    return f"{100 * share:,.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"


def digits_for(size: float, spread: float) -> int:
    """Return the significant digits, from 3 to 7, that show a spread of values of this size."""
    return 3 + sum(0 < spread * 10**k < size for k in range(1, 5))


def time_text(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:,.1f} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.3g} µs"
