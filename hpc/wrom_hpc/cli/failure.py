"""End every rank when one fails, with one message and no hang."""

import errno
import os
import sys
import time
import traceback
from typing import Any

from wrom.errors import InputError, WromError
from wrom_hpc.launch import BAD_INPUT, FAILED, launched_as, unconnected_copies

_PATIENCE = 5.0  # seconds to wait for the other ranks to fail too
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_failures: Any = None  # a communicator that carries nothing else


def connect() -> Any:
    """Start MPI for a collective command, and return the world."""
    global _failures
    from mpi4py import MPI

    if complaint := unconnected_copies(MPI.COMM_WORLD.size):
        raise InputError(complaint)
    _failures = MPI.COMM_WORLD.Dup()
    return MPI.COMM_WORLD


def speaks() -> bool:
    return bool((launched_as()[0] if _failures is None else _failures.rank) == 0)


def end_all_ranks(error: BaseException) -> int:
    """Report the error. If only some ranks failed, abort, as the others may be waiting."""
    status = BAD_INPUT if isinstance(error, InputError) else FAILED
    together = _failures is None or _failures.size == 1 or _all_arrive()
    if speaks() or not together:
        rank = "" if together else f"rank {_failures.rank}: "
        print(f"wrom: error: {rank}{_describe(error)}", file=sys.stderr, flush=True)
    if not together:
        time.sleep(0.5)  # lets the launcher pass the message on
        _failures.Abort(status)
    if _failures is not None and _failures.size > 1:
        _failures.Barrier()
        status = _failures.bcast(status)
    return status


def _all_arrive() -> bool:
    barrier = _failures.Ibarrier()
    # Later ranks wait longer, so that the first to fail is usually the only one to speak.
    deadline = time.monotonic() + _PATIENCE + min(2.0, 0.5 * _failures.rank)
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _describe(error: BaseException) -> str:
    if isinstance(error, WromError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, MemoryError):
        return "out of memory; `wrom check` forecasts the need, and more ranks spread it"
    if isinstance(error, OSError) and error.strerror:
        where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        full = error.errno in _FULL or any(os.strerror(code) in error.strerror for code in _FULL)
        advice = ". The disk is full: free some space, and the same command goes on from here"
        return f"{where}{error.strerror}{advice * full}"
    if isinstance(error, ModuleNotFoundError):
        return f"this command needs the package {error.name}, which is not installed"
    return "an unexpected failure:\n" + "".join(traceback.format_exception(error)).rstrip()
