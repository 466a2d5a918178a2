"""This module turns whatever goes wrong in reading a mesh into an error that names the cause."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from traceback import extract_tb

from wrom.errors import InputError, located

#: Numbers that make no sense fail in NumPy, HDF5 or netCDF in one of these ways.
_DAMAGE = (ValueError, LookupError, OSError, OverflowError, TypeError, RuntimeError)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    with located(path), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            check_is_no_failed_import(error)
            if not isinstance(error, _DAMAGE):
                raise
            raise InputError(f"the mesh file is damaged: {error}") from None


def check_is_no_failed_import(error: Exception) -> None:
    """Blame the installation for any error in an import: a bad build may raise any type."""
    lines = (frame.line or "" for frame in extract_tb(error.__traceback__))
    imported = [found[1] for line in lines if (found := re.match(r"(?:import|from) (\w+)", line))]
    if imported or isinstance(error, ImportError):
        package = imported[0] if imported else getattr(error, "name", None) or "a package"
        raise InputError(
            f"reading it needs the Python package {package}, which cannot be imported "
            f"({type(error).__name__}: {error}); install that anew, or another build of it"
        ) from None
