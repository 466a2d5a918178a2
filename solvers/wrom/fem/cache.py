"""This module caches compiled forms. Each set is compiled apart, and its folder appears whole.

DOLFINx takes a source file in its own cache for a compilation under way, so there one that is
interrupted would block all later ones.
"""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from hashlib import sha256
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from sys import implementation

from dolfinx import __version__, jit


@contextlib.contextmanager
def form_cache(name: str, source: Path, flags: list[str]) -> Iterator[Path]:
    """Give a folder that has, or is to get, the forms of the file `source` for compiler `flags`."""
    stack = [__version__, implementation.cache_tag, *map(_version, ("ffcx", "ufl", "basix"))]
    key = sha256(repr([stack, flags]).encode() + source.read_bytes()).hexdigest()[:16]
    kept = Path(jit.get_options()["cache_dir"]) / f"wrom-{name}-{key}"
    if kept.is_dir():
        yield kept
        return
    try:
        kept.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".compiling-", dir=kept.parent))
    except OSError:  # compute nodes may see the home folder read-only
        scratch = Path(tempfile.mkdtemp())
    try:
        yield scratch
        with contextlib.suppress(OSError):  # another process was first
            scratch.rename(kept)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _version(package: str) -> str:
    try:
        return version(f"fenics-{package}")
    except PackageNotFoundError:
        return ""
