"""Store a model's bases as one BP5 file for each rank's nodes, and an index written last."""

import json
import shutil
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wrom.base.files import write_atomically
from wrom.errors import InputError
from wrom_hpc.store.adios import open_writer, read_block, reading, write_block, writing
from wrom_hpc.tables import read_json

_INDEX = "index.json"
_SHARED = "shared.bp"
_FORMAT_1 = {"degree": 1, "time_rule": "implicit Euler"}  # what its index leaves unsaid


def clear_bases(folder: Path) -> None:
    (folder / _INDEX).unlink(missing_ok=True)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)


def write_part(
    folder: Path, rows: range, nodes: int, vectors: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """Write one rank's rows of each set (vectors, rows, steps), and return its index entry."""
    name = f"nodes-{rows.start}.bp"
    if not rows:
        return {}
    shapes = {key: (len(each), nodes, each.shape[2]) for key, each in vectors.items()}
    _write(folder / name, vectors, shapes, (0, rows.start, 0))
    return {name: {"start": rows.start, "stop": rows.stop, "files": _checksums(folder / name)}}


def write_index(
    folder: Path,
    parts: Mapping[str, Any],
    shared: Mapping[str, np.ndarray],
    shapes: Mapping[str, tuple[int, ...]],
    notes: Mapping[str, Any],
) -> None:
    """Write the whole arrays `shared`, such as the mesh, and the index of sets of `shapes`."""
    shared_shapes = {key: each.shape for key, each in shared.items()}
    _write(folder / _SHARED, shared, shared_shapes, None)
    index = {
        **notes,
        "parts": {**parts, _SHARED: {"start": 0, "stop": 0, "files": _checksums(folder / _SHARED)}},
        "shapes": {**shapes, **shared_shapes},
        "integers": [key for key, each in shared.items() if each.dtype.kind == "i"],
    }
    write_atomically(folder / _INDEX, json.dumps(index))


@dataclass(frozen=True)
class StoredBases:
    """`StoredBases` reads a model's bases from disk, for any range of nodes."""

    folder: Path
    index: dict[str, Any]

    @classmethod
    def open(cls, folder: Path, identity: str, *, verify: bool = True) -> "StoredBases":
        index = read_json(folder / _INDEX)
        if not isinstance(index, dict) or "identity" not in index:
            raise InputError(f"{folder}: fields need the run's bases, and there are none here")
        if index["identity"] != identity:
            raise InputError(f"{folder}: these bases belong to another model")
        for name, part in index["parts"].items() if verify else ():
            if _checksums(folder / name) != part["files"]:
                raise InputError(f"{folder / name}: the bases are damaged; run the job again")
        return cls(folder, _FORMAT_1 | index)

    def shared(self, name: str) -> np.ndarray:
        kind = np.int64 if name in self.index["integers"] else np.float64
        array = np.empty(self.index["shapes"][name], dtype=kind)
        with reading(self.folder / _SHARED) as reader:
            read_block(reader, name, array, (0,) * array.ndim)
        return array

    def vectors(self, name: str, rows: range) -> np.ndarray:
        count, _, steps = self.index["shapes"][name]
        result = np.empty((count, len(rows), steps))
        for file, part in self.index["parts"].items():
            start, stop = max(part["start"], rows.start), min(part["stop"], rows.stop)
            if start < stop:
                with reading(self.folder / file) as reader:
                    into = result[:, start - rows.start : stop - rows.start]
                    read_block(reader, name, into, (0, start, 0))
        return result


def _write(
    path: Path,
    arrays: Mapping[str, np.ndarray],
    shapes: Mapping[str, tuple[int, ...]],
    start: tuple[int, ...] | None,
) -> None:
    stream = open_writer(path)
    with writing(path, sum(each.nbytes for each in arrays.values())), stream:
        stream.begin_step()
        for name, array in arrays.items():
            if array.size:
                write_block(stream, name, array, shapes[name], start or (0,) * array.ndim)
                stream.engine.impl.PerformDataWrite()  # or BP5 would buffer all of them at once
        stream.end_step()


def _checksums(stream: Path) -> dict[str, int]:
    checksums = {}
    for path in sorted([*stream.glob("*md.*"), *stream.glob("data.*")]):
        with path.open("rb") as file:
            checksums[path.name] = 0
            while chunk := file.read(1 << 20):
                checksums[path.name] = zlib.crc32(chunk, checksums[path.name])
    return checksums
