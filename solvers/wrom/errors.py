"""This module defines the errors that wrom raises on purpose."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class WromError(Exception):
    """A `WromError` is a failure whose message is meant for the user."""


class InputError(WromError, ValueError):
    """An `InputError` says why a job, a file or an argument cannot be used."""


class SolveError(WromError):
    """A `SolveError` reports a full-order solve that did not reach its tolerance."""


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put a file or key in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """Make the error for an unknown name, which offers the nearest one and lists the known."""
    names = [str(each) for each in known]
    by_lower_case = {each.lower(): each for each in names}
    nearest = get_close_matches(str(name).lower()[:100], by_lower_case, n=1)
    guess = f"did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return InputError(f"unknown {kind} {name!r}; {guess}known: {listed or 'none'}")
