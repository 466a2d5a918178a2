"""Plan a study of weak scaling in the mesh, and collect what its solves measured.

Each point is one full-order solve over all its ranks, with as many cells a rank as the others.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from wrom.base import limits
from wrom.base.files import write_atomically
from wrom.errors import InputError, located, unknown
from wrom.job.file import Job
from wrom_hpc.launch import WROM
from wrom_hpc.tables import read_json, to_json

MODE = "weak-mesh"
_SETTINGS = f"{MODE}-settings.json"


@dataclass(frozen=True)
class MeshStudy:
    """A `MeshStudy` has `cells_per_rank`, or else the job's own mesh on `first_ranks`."""

    cells_per_rank: int | None
    first_ranks: int | None
    at: dict[str, float]

    def command(self, job: Sequence[str], folder: Path, ranks: int) -> list[str]:
        size = f"--growth={ranks / (self.first_ranks or 1)!r}"
        size = f"--cells={ranks * self.cells_per_rank}" if self.cells_per_rank else size
        at = (f"--at={name}={value!r}" for name, value in self.at.items())
        return [*WROM, "scale-point", *job, size, *at, "-o", str(_file(folder, ranks).absolute())]

    def check(self, job: Job, ranks: Sequence[int], checked: Mapping[str, Any]) -> None:
        """Refuse what would only fail in the queue. `checked` is what `wrom check` found."""
        if job.tables.control.shared:
            raise InputError(
                f"{job.path}: control.shared: one solve cannot find that control; study the "
                "given.toml of a finished run"
            )
        if not checked:
            return
        with located("--at"):
            for name in sorted(self.at.keys() - set(checked["parameters"])):
                raise unknown("parameter", name, checked["parameters"])
        each = self.cells_per_rank or checked["cells"] / ranks[0]
        if (most := round(each * ranks[-1])) > limits.MESH_CELLS:
            raise InputError(
                f"--ranks: {ranks[-1]:,} ranks would have {most:,} cells; "
                f"the limit is {limits.MESH_CELLS:,}"
            )
        if round(each * ranks[0]) < checked["cells"]:
            raise InputError(
                "--cells-per-rank: the job's mesh can only be refined, so on "
                f"{ranks[0]} rank(s) it must be at least {-(-checked['cells'] // ranks[0]):,}"
            )

    def check_folder(self, folder: Path) -> None:
        if read_json(folder / _SETTINGS) not in (None, asdict(self)):
            raise InputError(
                f"{folder}: this study has another --at, --cells-per-rank or first of --ranks; "
                "choose another folder with -o"
            )

    def keep_in(self, folder: Path) -> None:
        write_atomically(folder / _SETTINGS, to_json(asdict(self)))


def name_of(ranks: int) -> str:
    return f"{MODE}-{ranks}"


def measured(folder: Path, ranks: int) -> dict[str, Any] | None:
    """Return what the solve on so many ranks measured, if it has finished."""
    found = read_json(_file(folder, ranks))
    return found if isinstance(found, dict) else None


def measurements(folder: Path, ranks: Sequence[int]) -> list[dict[str, Any]]:
    """Return the rows of the study's table. Efficiencies are relative to the fewest ranks."""
    rows = [
        {"mode": MODE, "ranks": count, "cells_per_rank": found["cells"] / count, **found}
        | {"seconds_per_iteration": found["solve_seconds"] / max(1, found["iterations"])}
        for count in ranks
        if (found := measured(folder, count))
    ]
    times = {
        "efficiency": "solve_seconds",
        "iteration_efficiency": "seconds_per_iteration",
        "setup_efficiency": "setup_seconds",
    }
    for row in rows:
        # No mesh has exactly the cells that were asked for, so rates are compared, not times.
        load = row["cells_per_rank"] / rows[0]["cells_per_rank"]
        row |= {name: load * rows[0][key] / row[key] for name, key in times.items()}
    return rows


def _file(folder: Path, ranks: int) -> Path:
    return folder / f"{name_of(ranks)}.json"
