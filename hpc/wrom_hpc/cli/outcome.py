"""What a command hands back for printing."""

from dataclasses import dataclass
from typing import Any

from wrom_hpc.launch import DONE


@dataclass(frozen=True)
class Outcome:
    data: dict[str, Any]  # printed with --json
    text: str  # printed otherwise
    status: int = DONE
