"""Read and write CSV and JSON in wrom's conventions."""

import csv
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any, TextIO

from wrom.base.files import replacing, write_atomically


def write_rows(stream: TextIO, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write CSV. Only the header holds users' text, so only it is escaped against formulas."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow("'" + name if name.lstrip()[:1] in tuple("=+-@") else name for name in header)
    writer.writerows(rows)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        write_rows(file, header, rows)


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    """Write a CSV table whose header is the records' keys."""
    write_csv(path, list(records[0]), (record.values() for record in records))


def to_json(value: Any) -> str:
    """Return strict JSON, in which a number that is not finite becomes null."""
    return json.dumps(_finite(value), indent=2) + "\n"


def read_json(path: Path) -> Any:
    """Return a JSON file's content, or None if the file is missing or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


def write_record(path: Path, identity: Any, record: Mapping[str, Any]) -> None:
    """Write a stage's result, with a hash of the `identity`: all that the result depends on."""
    write_atomically(path, json.dumps({"identity": hashed(identity), **record}))


def read_record(path: Path, identity: Any) -> dict[str, Any] | None:
    """Return a stage's result, or None if it is missing, damaged or of another `identity`."""
    record = read_json(path)
    if isinstance(record, dict) and record.pop("identity", "") == hashed(identity):
        return record
    return None


def hashed(identity: Any) -> str:
    return sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
