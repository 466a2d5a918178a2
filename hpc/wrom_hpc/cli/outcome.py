"""What a command hands back for printing."""

from dataclasses import dataclass
from typing import Any

DONE, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 75


@dataclass(frozen=True)
class Outcome:
    data: dict[str, Any]  # printed with --json
    text: str  # printed otherwise
    status: int = DONE
