"""List what a snapshot stream holds, with checksums. This needs neither MPI nor ADIOS2.

A line is added only after its step is written, so a line is the proof of a finished record.
"""

import json
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

JOURNAL_SUFFIX = ".journal"
_METADATA_FILES = ("md.idx", "md.0", "mmd.0")
_DATA_FILE = "data.0"
_OPEN_FLAG = 39  # the byte of md.idx that BP5 clears when its writer closes


@dataclass(frozen=True)
class JournalEntry:
    """A `JournalEntry` describes one rank's part of a stored solve: the nodes `start` to `stop`."""

    stream: str
    step: int
    solve: str  # shared by the parts of a solve
    key: str  # the key of the parameter point
    point: list[float]
    start: int
    stop: int
    nodes: int
    tolerance: float
    iterations: int
    residual: float
    seconds: float
    checksum: int  # of the state's bytes, then the adjoint's
    files: dict[str, list[int]]  # size and checksum of the stream's files once this step was in


class StreamChecksums:
    """A `StreamChecksums` follows the sizes and checksums of a stream's files as they grow."""

    def __init__(self, stream: Path) -> None:
        self._stream = stream
        self._seen = {name: [0, 0] for name in _METADATA_FILES}

    def advance(self, sizes: dict[str, int] | None = None) -> dict[str, list[int]]:
        """Return the files' sizes and checksums, up to their ends or up to `sizes`."""
        for name, (size, checksum) in self._seen.items():
            with (self._stream / name).open("rb") as file:
                file.seek(size)
                added = bytearray(file.read(max(0, sizes[name] - size) if sizes else -1))
            if name == "md.idx" and size <= _OPEN_FLAG < size + len(added):
                added[_OPEN_FLAG - size] = 0
            self._seen[name] = [size + len(added), zlib.crc32(added, checksum)]
        data = (self._stream / _DATA_FILE).stat().st_size
        return self._seen | {_DATA_FILE: [min(data, sizes[_DATA_FILE]) if sizes else data, 0]}


def append(folder: Path, record: JournalEntry) -> None:
    with (folder / record.stream).with_suffix(JOURNAL_SUFFIX).open("ab") as file:
        file.write(_line(record))


def read(journal: Path) -> list[JournalEntry]:
    """Return a journal's records, passing over lines that are torn or altered."""
    records = []
    for line in journal.read_bytes().split(b"\n"):
        checksum, _, text = line.partition(b" ")
        if text and checksum == b"%08x" % zlib.crc32(text):
            entries = json.loads(text)
            if "vertices" in entries:  # format 1, whose nodes are the vertices
                entries["nodes"] = entries.pop("vertices")
            records.append(JournalEntry(**entries))
    return records


def journals(folder: Path) -> list[Path]:
    return sorted(folder.glob(f"*{JOURNAL_SUFFIX}"))


def cut_to_intact(folder: Path, records: list[JournalEntry]) -> list[JournalEntry]:
    """Return a stream's intact records. Cut off torn metadata, which can crash or hang ADIOS2."""
    if not records:
        return []
    stream, intact = folder / records[0].stream, []
    state = StreamChecksums(stream)
    for record in records:
        try:
            found = state.advance({name: size for name, (size, _) in record.files.items()})
        except FileNotFoundError:
            break
        if found != record.files:
            break
        intact.append(record)
    for name in _METADATA_FILES if intact else ():
        if (stream / name).stat().st_size > intact[-1].files[name][0]:
            os.truncate(stream / name, intact[-1].files[name][0])
    return intact


def whole_solves(records: Iterable[JournalEntry]) -> dict[str, list[JournalEntry]]:
    """Return, for each key, the parts of the most accurate solve that has all its nodes."""
    parts: dict[tuple[str, str], list[JournalEntry]] = defaultdict(list)
    for record in records:
        parts[record.key, record.solve].append(record)
    whole = [
        each for each in parts.values() if sum(r.stop - r.start for r in each) == each[0].nodes
    ]
    return {each[0].key: each for each in sorted(whole, key=lambda each: -each[0].tolerance)}


def _line(record: JournalEntry) -> bytes:
    text = json.dumps(asdict(record)).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)
