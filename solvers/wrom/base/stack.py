"""This module loads MPI, PETSc and SLEPc in the order that binary wheels of DOLFINx need."""

import contextlib
import re
import signal
from collections.abc import Iterator, Mapping
from typing import Any

from wrom.base.shared_memory import unlink_shared_memory
from wrom.errors import WromError

with contextlib.suppress(ModuleNotFoundError):  # absent where a cluster has its own DOLFINx
    import dolfinx_solver  # noqa: F401

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

unlink_shared_memory()

# PETSc has just made a closed pipe, as in `wrom check JOB | head`, end the process with an abort.
with contextlib.suppress(ValueError, TypeError):  # only the main thread can undo that
    signal.signal(signal.SIGPIPE, signal.getsignal(signal.SIGPIPE))

__all__ = ["MPI", "Comm", "PETSc", "SLEPc", "log_stage", "petsc_options", "require_version"]

type Comm = MPI.Intracomm


def require_version(package: str, found: str, least: str, *, below: str | None = None) -> None:
    """Refuse an unsupported version, as a cluster's own packages are not held to pip's pins."""

    def numbers(text: str) -> list[int]:
        return [int(each) for each in re.findall(r"\d+", text)[:2]]

    if numbers(found) < numbers(least) or (below and numbers(found) >= numbers(below)):
        wanted = least if below else f"{least} or later"
        raise WromError(f"wrom needs {package} {wanted}, and this environment has {found}")


@contextlib.contextmanager
def petsc_options(options: Mapping[str, Any], *, override: bool) -> Iterator[None]:
    """Set PETSc options for a while. Without `override`, those already set win."""
    database = PETSc.Options()
    chosen = {key.lstrip("-"): value for key, value in options.items()}
    before = {key: database.getString(key) for key in chosen if key in database}
    chosen = {key: value for key, value in chosen.items() if override or key not in before}
    for key, value in chosen.items():
        database[key] = value
    try:
        yield
    finally:
        for key in chosen:
            if key in before:
                database[key] = before[key]
            else:
                del database[key]


@contextlib.contextmanager
def log_stage(name: str) -> Iterator[None]:
    """Log the enclosed work as a named stage in PETSc's `-log_view`."""
    stage = PETSc.Log.Stage(name)
    stage.push()
    try:
        yield
    finally:
        stage.pop()
