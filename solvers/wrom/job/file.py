"""This module reads a job file, and applies its overrides."""

import copy
import os
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from wrom.base import limits
from wrom.base.arguments import as_overrides, as_path
from wrom.base.files import decode, read_bytes
from wrom.errors import InputError, located
from wrom.job.posed import MeshValue, without_mesh_value
from wrom.job.schema import Tables
from wrom.job.validation import to_tables

INPUT_MESH = "input-mesh.msh"  # the file in which a run's folder keeps a mesh that was a value
_POSED = "job"
_PATH_KEYS = (
    ("mesh", "file"),
    ("mesh", "tags"),
    ("test", "file"),
    ("law", "samples"),
    ("control", "given", "file"),
    ("time", "initial", "file"),
)
#: Setting a key on the command line drops the keys that it is an alternative to.
_REPLACES = {
    "test.samples": ["file"],
    "test.file": ["samples"],
    "reduction.tolerance": ["modes"],
    "reduction.modes": ["tolerance"],
    "mesh.file": ["box", "cells"],
    "mesh.box": ["file"],
    "time.instants": ["end", "steps"],
    "time.steps": ["instants", "substeps"],
    "control.on": ["region"],
    "control.region": ["on", "kind"],
    "control.given": ["actuators", "shared"],
    "control.actuators": ["given"],
}


@dataclass(frozen=True)
class Job:
    """A job holds its `document` as TOML gives it, and `tables`, the validated form of that."""

    path: Path  # for a job that Python poses, only a name
    document: dict[str, Any]
    tables: Tables
    mesh: MeshValue | None = None  # in place of the table `[mesh]`

    def file(self, name: str) -> Path:
        """Return the path of a file that the job names relative to the job file."""
        return self.path.parent / os.path.expanduser(name.replace("\\", "/"))

    def named_files(self) -> dict[tuple[str, ...], str]:
        keys = [*_PATH_KEYS, *(("series", name, "file") for name in self.tables.series)]
        keys += [("observation", str(k), "file") for k in range(len(self.tables.observation))]
        found = {key: _look_up(self.document, key) for key in keys}
        return {key: name for key, name in found.items() if name is not None}

    def with_keys(self, values: Mapping[str, Any]) -> "Job":
        """Return a copy with `values` set, under keys like `table.key`. None removes a key."""
        document = copy.deepcopy(self.document)
        for key, value in values.items():
            _assign(document, key.split("."), copy.deepcopy(value))
        return replace(self, document=document, tables=to_tables(document))

    def with_steps(self, steps: int) -> "Job":
        """Return the job with so many time steps, whose ends include any stated instants."""
        if not (time := self.tables.time):
            return self
        if time.instants:
            return self.with_keys({"time.substeps": steps // len(time.instants)})
        return self.with_keys({"time.steps": steps})

    def with_instants(self, instants: Sequence[float]) -> "Job":
        """Return the job with steps that end at these instants."""
        others = dict.fromkeys(("time.end", "time.steps", "time.substeps"))
        return self.with_keys({**others, "time.instants": [*map(float, instants)]})

    def as_toml(self, changes: Mapping[str, Any] | None = None, folder: Path | None = None) -> str:
        """Return the job as the text of a file in `folder`, with `changes` as for `with_keys`.

        Files in that folder are named relative to it, so that it may be moved, and others in full.
        """
        import tomli_w

        paths = {"mesh.file": INPUT_MESH} if self.mesh else {}
        home = folder and folder.resolve()
        for key, name in self.named_files().items():
            file = self.file(name).resolve()
            if home and file.is_relative_to(home):
                file = file.relative_to(home)
            paths[".".join(key)] = str(file)
        return tomli_w.dumps(self.with_keys(paths).with_keys(changes or {}).document)


def load_job(job: str | os.PathLike[str] | Mapping[str, Any], overrides: Iterable[str] = ()) -> Job:
    """Validate a job file, or a dict of its tables. Each override is `table.key=value`."""
    path = Path(_POSED) if isinstance(job, Mapping) else as_path("job", job)
    overrides, mesh = as_overrides(overrides), None
    with located(path):
        if not isinstance(job, Mapping):
            document: Any = _read(path)
        else:
            document, mesh = without_mesh_value(job)
        settings = [_parse_override(override) for override in overrides]
        for key, value in settings:
            table = document.get(key.partition(".")[0])
            if key == "time.steps" and isinstance(table, dict):  # equal steps, up to the same end
                instants = table.get("instants")
                table |= {"end": instants[-1]} if instants and isinstance(instants, list) else {}
            for alternative in _REPLACES.get(key, []) if isinstance(table, dict) else ():
                # A control's file may need the actuators.
                if alternative != "actuators" or not isinstance(value, dict):
                    table.pop(alternative, None)
        for key, value in settings:
            with located(f"--set {key}"):
                _assign(document, re.findall(r"[^.\[\]]+", key), value)
        tables = to_tables(document)
        is_replaced = tables.mesh.model_fields_set - {"axis", "periodic"}
        found = Job(path, document, tables, None if is_replaced else mesh)
    if not isinstance(job, Mapping):
        return found
    # A script may change its working folder later.
    paths = {".".join(k): found.file(name).absolute() for k, name in found.named_files().items()}
    return found.with_keys({key: str(each) for key, each in paths.items()})


def _read(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, limits.JOB_BYTES))
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}{_offending_line(text, error)}") from None
    if garbled := re.search(r"[^'\"]*\ufffd[^'\"]*", str(document)):
        raise InputError(f"{garbled.group()!r} is not UTF-8; save the file as UTF-8")
    return document


def _look_up(holder: Any, path: Sequence[str]) -> Any:
    for key in path:
        holder = {str(k): each for k, each in enumerate(holder)} if type(holder) is list else holder
        holder = holder.get(key) if isinstance(holder, dict) else None
    return holder


def _offending_line(text: str, error: Exception) -> str:
    match = re.search(r"at line (\d+)", str(error))
    if not match:
        return ""
    line = text.split("\n")[int(match.group(1)) - 1].strip()
    hint = " (an expression goes in quotes)" if re.search(r"=[^\"']*[a-z(*/][^\"']*$", line) else ""
    if set(line) & set("\u201c\u201d\u2018\u2019"):
        hint = " (use straight quotes)"
    return f": {line[:120]!r}{hint}"


def _parse_override(override: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not key.strip(".[]"):
        raise InputError(f"--set {override}: expected table.key=value")
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return key, text


def _assign(holder: Any, path: Sequence[str], value: Any) -> None:
    key: str | int = path[0]
    if isinstance(holder, list):
        if not path[0].isdecimal() or int(path[0]) >= len(holder):
            raise InputError(f"expected a position from 0 to {len(holder) - 1}, not {path[0]!r}")
        key = int(path[0])
    elif not isinstance(holder, dict):
        raise InputError(f"{path[0]!r} is not inside a table")
    if len(path) == 1 and value is None:
        holder.pop(key, None)
    elif len(path) == 1:
        holder[key] = value
    else:
        inner = holder.setdefault(key, {}) if isinstance(holder, dict) else holder[key]
        _assign(inner, path[1:], value)
