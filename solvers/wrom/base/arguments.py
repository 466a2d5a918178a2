"""This module checks the arguments that a script passes in, and returns them in plain types."""

import errno
import os
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path

import numpy as np

from wrom.errors import InputError


def wrong_argument(name: str, expected: str, value: object) -> InputError:
    return InputError(f"{name} must be {expected}, not {value!r:.80}")


def as_path(name: str, value: object) -> Path:
    """Accept a path that could exist, whether or not it does."""
    text = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    if not isinstance(text, str) or not text:
        raise wrong_argument(name, "a path", value)
    try:
        os.stat(text)
    except ValueError:
        raise wrong_argument(name, "a path", value) from None
    except OSError as error:
        if error.errno in (errno.ENAMETOOLONG, errno.ELOOP, errno.EACCES):
            raise InputError(f"{name}: {text:.200}: {error.strerror}") from None
    return Path(text)


def as_count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise wrong_argument(name, "a whole number from 1 up", value)
    return int(value)


def as_amount(name: str, value: object, unit: str, *, least: float) -> float:
    """Accept a number from `least` up, including infinity, which stands for no limit."""
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= value:  # type: ignore[operator]
        raise wrong_argument(name, f"a number of {unit} from {least:g} up", value)
    return float(value) if value < 1e300 else np.inf


def as_flag(name: str, value: object) -> bool:
    if not isinstance(value, Integral | np.bool_) or int(value) not in (0, 1):
        raise wrong_argument(name, "True or False", value)
    return bool(value)


def as_text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise wrong_argument(name, "a string", value)
    return value


def as_overrides(value: object) -> list[str]:
    """Accept a list of strings, or a single string as a list of one."""
    listed = [value] if isinstance(value, str) else value
    if isinstance(listed, Iterable) and not isinstance(listed, Mapping):
        texts = list(listed)
        if all(isinstance(each, str) for each in texts):
            return texts
    raise wrong_argument("overrides", "a list of strings like 'table.key=value'", value)
