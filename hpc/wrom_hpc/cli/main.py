"""Run one command, print its outcome from one rank, and turn errors into exit statuses."""

import atexit
import gc
import os
import signal
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from io import StringIO, TextIOWrapper
from typing import TextIO

from wrom_hpc.cli.arguments import build_parser
from wrom_hpc.cli.outcome import Outcome
from wrom_hpc.console import Console
from wrom_hpc.launch import BAD_INPUT, DONE, STOP_SIGNALS, launched_as

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
#: Every rank takes part in these commands. Under a launcher, the others run on rank 0 alone.
_COLLECTIVE = ("check", "solve", "run", "uq", "doctor", "scale-point")


def main(argv: Sequence[str] | None = None) -> int:
    Console.command_start = time.perf_counter()
    # Loading and unloading the stack would spend tenths of a second looking for garbage.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if not any(name in os.environ for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    first = launched_as()[0] == 0
    parser = build_parser()
    out, err = (sys.stdout, sys.stderr) if first else (StringIO(), StringIO())
    with redirect_stdout(out), redirect_stderr(err):
        arguments, extra = parser.parse_known_args(argv)
        if extra:
            hint = "; each NAME=VALUE needs its own flag" * ("=" in extra[0] and extra[0][0] != "-")
            parser.error(f"unrecognized arguments: {' '.join(extra)}{hint}")
    if arguments.version:
        if first:
            print(f"wrom {import_module('wrom').__version__}")
        return DONE
    if arguments.command is None:
        if first:
            print(parser.format_help())
        return BAD_INPUT
    if arguments.command not in _COLLECTIVE and not first:
        return DONE
    if arguments.command == "run":  # Signals wait until the run can stop in good order.
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    return _execute(arguments)


def _execute(arguments: Namespace) -> int:
    from wrom_hpc.cli.failure import end_all_ranks, speaks

    output = _reserve_standard_output() if arguments.json else sys.stdout
    if isinstance(output, TextIOWrapper):
        output.reconfigure(errors="replace")  # a batch job's locale may be plain ASCII
    warnings.showwarning = lambda message, *_, **__: (
        print(f"wrom: warning: {message}", file=sys.stderr) if speaks() else None
    )
    try:
        command = import_module(f"wrom_hpc.cli.commands.{arguments.command.replace('-', '_')}")
        outcome: Outcome = command.execute(arguments)
        if speaks():
            from wrom_hpc.tables import to_json

            text = outcome.text + "\n" * bool(outcome.text)
            if outcome.printer:
                outcome.printer(output)
            else:
                output.write(to_json(outcome.data) if arguments.json else text)
            output.flush()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), output.fileno())
        return DONE
    except (Exception, KeyboardInterrupt) as error:
        return end_all_ranks(error)
    return outcome.status


def _reserve_standard_output() -> TextIO:
    """Return a private standard output; all else, even PETSc's, goes to standard error."""
    sys.stdout.flush()
    reserved = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    return reserved
