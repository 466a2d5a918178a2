"""Define the result that every command returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TextIO

from wrom_hpc.launch import DONE


@dataclass(frozen=True)
class Outcome:
    """An `Outcome` is a command's result, as data and as text, with its exit status."""

    data: dict[str, Any]  # printed with --json
    text: str  # printed otherwise
    status: int = DONE
    printer: Callable[[TextIO], None] | None = None  # for what is too long to hold
