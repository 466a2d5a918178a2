"""Parse the values of flags: counts, durations, sizes and assignments."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Sequence


def count(text: str) -> int:
    """Parse a whole number from 0 up, which may be written like 1e6."""
    try:
        value = float(text)
    except ValueError:
        value = -1
    if value < 0 or not value.is_integer():
        raise ArgumentTypeError(f"expected a whole number, not {text!r}")
    return int(value)


def positive(text: str) -> int:
    if (value := count(text)) < 1:
        raise ArgumentTypeError("expected a number from 1 up")
    return value


def positives(text: str) -> list[int]:
    return sorted({positive(part) for part in text.split(",")})


def duration(text: str) -> float:
    """Return the seconds in a duration such as 90, 90s, 15m, 2h, MM:SS or HH:MM:SS."""
    if match := re.fullmatch(r"(\d+\.?\d*)\s*([smh]?)", text.strip()):
        return float(match[1]) * {"m": 60, "h": 3600}.get(match[2], 1)
    if re.fullmatch(r"\d+(:\d+){1,2}", text):
        return float(sum(int(part) * 60**k for k, part in enumerate(reversed(text.split(":")))))
    raise ArgumentTypeError(f"expected seconds, or a time like 15m, 2h or 01:30:00, not {text!r}")


def memory(text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*)\s*([KMGT])(i?)B?", text.strip(), re.IGNORECASE)
    if not match or not float(match[1]):
        raise ArgumentTypeError(f"expected a size like 500M or 4G, not {text!r}")
    power = "KMGT".index(match[2].upper()) + 1
    return float(match[1]) * (1024.0 if match[3] else 1000.0) ** power


def assignment(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    if re.search(r"=[-+.\deE]+\s*[,; ]", name):
        raise ArgumentTypeError(f"give one NAME=NUMBER, and repeat the flag, not {text!r}")
    try:
        value = float(number)
    except ValueError:
        value = math.nan
    if not name.strip() or not math.isfinite(value):
        raise ArgumentTypeError(f"expected NAME=NUMBER with a finite number, not {text!r}")
    return name.strip(), value


def point(assignments: Sequence[tuple[str, float]]) -> dict[str, float]:
    from wrom.errors import InputError

    names = [name for name, _ in assignments]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"--at gives {name} twice")
    return dict(assignments)
