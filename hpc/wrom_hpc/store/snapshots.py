"""Store full-order solutions: one stream for each rank and attempt, and one step a solve."""

import contextlib
import time
import zlib
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.files import sync
from wrom.base.parallel import on_root
from wrom.base.stack import MPI, Comm
from wrom.errors import WromError
from wrom.kkt.solver import Solution
from wrom.operators.index_map import IndexMap
from wrom_hpc.store import journal
from wrom_hpc.store.adios import OpenReaders, open_writer, read_block, reading, write_block, writing
from wrom_hpc.store.journal import JournalEntry

_STORED = ("state", "adjoint")
_SECONDS_BETWEEN_SYNCS = 30
_TAG = 7421  # This marks the store's messages, as the communicator may be the caller's own.


class SnapshotStore:
    """A `SnapshotStore` keeps full-order solutions on disk. Creating one is collective."""

    def __init__(self, folder: Path, comm: Comm, steps: int, tolerance: float) -> None:
        self._folder, self._comm, self._steps, self._tolerance = folder, comm, steps, tolerance
        self.attempt, found = on_root(comm, lambda: _begin_attempt(folder))
        self._name = f"{self.attempt:04d}-{comm.rank:05d}.bp"
        self._stream: Any = None
        self._state = journal.StreamChecksums(folder / self._name)
        self._written, self._synced = 0, time.monotonic()
        self._readers: OpenReaders | None = None
        self._records: list[JournalEntry] = []
        self._solves: dict[str, list[JournalEntry]] = {}
        journals = [path for path in found if path.suffix == journal.JOURNAL_SUFFIX]
        listed = [journal.read(path) for path in journals[comm.rank :: comm.size]]
        self._unshared = [record for each in listed for record in self._verified(each)]
        self.damaged: int = comm.allreduce(sum(map(len, listed)) - len(self._unshared))
        self.share()

    def __contains__(self, key: str) -> bool:
        return key in self._solves

    def __iter__(self) -> Iterator[str]:
        return iter(self._solves)

    def record(self, key: str) -> JournalEntry:
        return self._solves[key][0]

    def write(
        self, key: str, point: Floats, solution: Solution, index_map: IndexMap, group: int
    ) -> None:
        """Write this rank's part of a solve, which survives a kill once the call returns."""
        path, fields = self._folder / self._name, (solution.state, solution.adjoint)
        self._stream = self._stream or open_writer(path)
        with writing(path, 2 * solution.state.nbytes):
            self._stream.begin_step()
            for name, values in zip(_STORED, fields, strict=True):
                shape, start = (index_map.size, self._steps), (index_map.owned.start, 0)
                write_block(self._stream, name, values, shape, start)
            write_block(self._stream, "parameters", point, point.shape, (0,))
            self._stream.end_step()
        record = JournalEntry(
            stream=self._name,
            step=self._written,
            solve=f"{self.attempt}-{group}",
            key=key,
            point=point.tolist(),
            start=index_map.owned.start,
            stop=index_map.owned.stop,
            nodes=index_map.size,
            tolerance=self._tolerance,
            iterations=solution.iterations,
            residual=solution.residual,
            seconds=solution.seconds,
            checksum=_checksum(fields),
            files=self._state.advance(),
        )
        journal.append(self._folder, record)
        self._written += 1
        self._unshared.append(record)
        if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
            self._sync()

    def close(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            with contextlib.suppress(RuntimeError):  # Each step is already stored and journalled.
                stream.close()

    def share(self) -> None:
        """Make every rank's finished solves known to all, collectively."""
        self._records += [each for part in self._comm.allgather(self._unshared) for each in part]
        self._unshared = []
        accurate = (record for record in self._records if record.tolerance <= self._tolerance)
        self._solves = journal.whole_solves(accurate)

    @contextlib.contextmanager
    def keeping_open(self) -> Iterator[OpenReaders]:
        """Let the reads in a block share their readers. Nothing may be written meanwhile."""
        if self._readers:
            yield self._readers
            return
        with OpenReaders() as self._readers:
            try:
                yield self._readers
            finally:
                self._readers = None

    def read(self, keys: Sequence[str], name: str, rows: range) -> Floats:
        """Return field `name` of these solves as (keys, rows, steps), for this rank's `rows`.

        The call is collective: one rank reads and deals out each part, so few open each stream.
        """
        comm, result = self._comm, np.empty((len(keys), len(rows), self._steps))
        parts = [(k, part) for k, key in enumerate(keys) for part in self._solves[key]]
        parts.sort(key=lambda each: (each[1].stream, each[1].step))
        shares = [
            parts[len(parts) * r // comm.size : len(parts) * (r + 1) // comm.size]
            for r in range(comm.size)
        ]
        starts = np.array(comm.allgather(rows.start))
        with self.keeping_open() as readers:
            for turn in zip_longest(*shares):
                requests, values = [], np.empty((0, self._steps))
                for source, (k, part) in ((r, each) for r, each in enumerate(turn) if each):
                    start, stop = max(part.start, rows.start), min(part.stop, rows.stop)
                    into = result[k, start - rows.start : max(start, stop) - rows.start]
                    if source == comm.rank:
                        whole = len(into) == part.stop - part.start
                        values = into if whole else np.empty((part.stop - part.start, self._steps))
                        path = self._folder / part.stream
                        readers.read(path, name, values, (part.start, 0), part.step)
                        if whole:
                            continue
                        cuts = starts[1:].clip(part.start, part.stop) - part.start
                        pieces = np.split(values, cuts)
                        into[:] = pieces[comm.rank]
                        others = (r for r, each in enumerate(pieces) if r != source and len(each))
                        requests += [comm.Isend(pieces[r], r, _TAG) for r in others]
                    elif len(into):
                        requests.append(comm.Irecv(into, source, _TAG))
                MPI.Request.Waitall(requests)
        return result

    def _sync(self) -> None:
        """Flush against a node's crash. ADIOS2 never does, and once a solve would be slow."""
        stream = self._folder / self._name
        its_journal = stream.with_suffix(journal.JOURNAL_SUFFIX)
        for path in (*stream.iterdir(), stream, its_journal, self._folder):
            sync(path)
        self._synced = time.monotonic()

    def _verified(self, listed: list[JournalEntry]) -> list[JournalEntry]:
        sound: list[JournalEntry] = []
        intact = journal.cut_to_intact(self._folder, listed)
        if intact:
            with contextlib.suppress(WromError), reading(self._folder / intact[0].stream) as reader:
                for record in intact:
                    fields = np.empty((len(_STORED), record.stop - record.start, self._steps))
                    for name, into in zip(_STORED, fields, strict=True):
                        read_block(reader, name, into, (record.start, 0), record.step)
                    if _checksum(list(fields)) == record.checksum:
                        sound.append(record)
        return sound


def _begin_attempt(folder: Path) -> tuple[int, list[Path]]:
    """Claim a number that no other run has, even if locks fail, and list the folder's files."""
    folder.mkdir(exist_ok=True)
    found = sorted(folder.iterdir())
    numbers = [path.name.partition("-")[0] for path in found]
    attempt = max((int(each) for each in numbers if each.isdecimal()), default=0)
    while True:
        attempt += 1
        with contextlib.suppress(FileExistsError):
            (folder / f"{attempt:04d}-attempt").touch(exist_ok=False)
            return attempt, found


def _checksum(fields: Sequence[Floats]) -> int:
    return zlib.crc32(fields[1].data, zlib.crc32(fields[0].data))
