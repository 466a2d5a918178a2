"""Load ADIOS2 in a safe order, and wrap the few calls that wrom makes of it."""

import errno
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import numpy as np

from wrom.errors import WromError

# The wheels of DOLFINx and ADIOS2 ship libraries of one name. DOLFINx's must load first.
if find_spec("dolfinx"):
    import_module("wrom.fem")
adios2 = import_module("adios2")
if not hasattr(adios2.FileReader, "read_in_buffer"):  # Fail now, not after all the solves.
    raise WromError(
        f"wrom needs ADIOS2 2.11 or later, and this environment has {adios2.__version__}"
    )

_METADATA_ROOM = 200_000
_MOST_OPEN = 64  # streams, each with a few file descriptors


def open_writer(path: Path, *, extremes: bool = False) -> Any:
    """Open a serial stream. One stream for each writer works with any build of ADIOS2.

    With `extremes`, it notes each block's least and greatest values, which `bpls` lists.
    """
    io = adios2.Adios().declare_io("wrom")
    io.set_engine("BP5")
    io.set_parameters({"StatsLevel": str(int(extremes)), "Profile": "Off"})
    # Each step allocates a chunk anew. The default size would come as fresh pages every time.
    io.set_parameter("BufferChunkSize", "16MB")
    with writing(path, 0):
        return adios2.Stream(io, str(path), "w")


@contextmanager
def writing(path: Path, size: int) -> Iterator[None]:
    """Turn a full disk into an `OSError`, if possible before ADIOS2 has begun to write."""
    if shutil.disk_usage(path.parent).free < size + _METADATA_ROOM:
        raise OSError(errno.ENOSPC, "No space left on device", str(path))
    try:
        yield
    except (RuntimeError, ValueError) as error:
        raise OSError(errno.EIO, f"ADIOS2 could not write: {_plain(error)}", str(path)) from None


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    """Open a random-access reader. A streaming one would hang on a killed writer's file."""
    io = adios2.Adios().declare_io("wrom")
    io.set_engine("BP5")
    io.set_parameters({"Threads": "1", "MetadataThreads": "1"})
    try:
        with _named_failure(path), adios2.FileReader(io, str(path)) as reader:
            yield reader
    finally:
        with suppress(OSError):  # ADIOS2 leaves this for each stream read, whatever its settings.
            os.unlink(f"/tmp/{path.name}_{os.getpid():x}_profiling.json")


class OpenReaders:
    """`OpenReaders` keeps the latest streams open, as opening one parses all its steps."""

    def __init__(self) -> None:
        self._open: dict[Path, tuple[Any, ExitStack]] = {}

    def read(
        self, path: Path, name: str, into: np.ndarray, start: Sequence[int], step: int
    ) -> None:
        if path not in self._open:
            if len(self._open) == _MOST_OPEN:
                self._open.pop(next(iter(self._open)))[1].close()
            held = ExitStack()
            self._open[path] = held.enter_context(reading(path)), held
        with _named_failure(path):
            read_block(self._open[path][0], name, into, start, step)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        while self._open:
            self._open.popitem()[1][1].close()


def write_block(
    stream: Any, name: str, array: np.ndarray, shape: Sequence[int], start: Sequence[int]
) -> None:
    # ADIOS2 refuses an array that cannot be changed, as those that a host's ranks share are.
    array = np.require(array, array.dtype.type, ["C", "W"])
    stream.write(name, array, list(shape), list(start), list(array.shape))


def read_block(
    reader: Any, name: str, into: np.ndarray, start: Sequence[int], step: int = 0
) -> None:
    if not into.size:
        return
    buffer = into if into.flags.c_contiguous else np.empty(into.shape, into.dtype)
    reader.read_in_buffer(name, buffer, list(start), list(into.shape), step_selection=[step, 1])
    if buffer is not into:
        into[:] = buffer


@contextmanager
def _named_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        raise WromError(f"{path}: ADIOS2 cannot read it: {_plain(error)}") from None


def _plain(error: Exception) -> str:
    return " ".join(str(error).rpartition("> :")[2].replace("\x1b[0m", "").split())
