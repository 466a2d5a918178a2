"""Plan the runs of a scaling study, and collect what they measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wrom.errors import InputError
from wrom_hpc.launch import WROM
from wrom_hpc.tables import read_json


@dataclass(frozen=True)
class ScalingRun:
    """A `ScalingRun` is one run of a scaling study. Weak scaling multiplies samples by `growth`."""

    mode: str
    ranks: int
    ranks_per_solve: int
    growth: float

    @property
    def name(self) -> str:
        mode = "strong" if self.growth == 1 else self.mode  # the first weak point is the strong one
        return f"{mode}-{self.ranks}x{self.ranks_per_solve}"

    def command(self, job: Sequence[str], study: Path, training: int, tests: int) -> list[str]:
        command = [*WROM, "run", *job, "-o", str((study / self.name).absolute())]
        command += ["--ranks-per-solve", str(self.ranks_per_solve), "--no-report"]
        if self.growth != 1:
            command += ["--set", f"training.samples={round(training * self.growth)}"]
            command += ["--set", f"test.samples={round(tests * self.growth)}"]
        return command

    def summary(self, study: Path) -> dict[str, Any] | None:
        """Return the run's summary if it ended in one attempt; only then do its times count."""
        found = read_json(study / self.name / "summary.json")
        whole = found and found["state"] == "finished" and not found["solves"]["reused"]
        return found if whole else None


def points(
    modes: Sequence[str], ranks: Sequence[int], group_sizes: Sequence[int]
) -> list[ScalingRun]:
    found = []
    for size in group_sizes:
        fitting = [count for count in ranks if count >= size]
        if not fitting:
            raise InputError(f"--ranks-per-solve {size} is more than any of --ranks")
        found += [
            ScalingRun(mode, count, size, count / fitting[0] if mode == "weak" else 1)
            for mode in modes
            for count in fitting
        ]
    return found


def measurements(study: Path, planned: Sequence[ScalingRun]) -> list[dict[str, Any]]:
    """Return the rows of scaling.csv. Efficiency is relative to a series' fewest ranks."""
    rows: list[dict[str, Any]] = []
    first: dict[tuple[str, int], tuple[ScalingRun, dict[str, Any]]] = {}
    for point in planned:
        if (summary := point.summary(study)) is None:
            continue
        base, base_summary = first.setdefault((point.mode, point.ranks_per_solve), (point, summary))
        ideal = base.ranks / point.ranks if point.mode == "strong" else 1
        for stage, seconds in summary["seconds"].items():
            if seconds > 0:
                rows.append({
                    "mode": point.mode,
                    "ranks": point.ranks,
                    "ranks_per_solve": point.ranks_per_solve,
                    "solves": summary["solves"]["computed"],
                    "stage": stage,
                    "seconds": seconds,
                    "efficiency": ideal * base_summary["seconds"][stage] / seconds,
                    "peak_memory_bytes": round(summary["peak_memory_bytes"]),
                    "oversubscribed": summary["oversubscribed"],
                })  # fmt: skip
    return rows


def series(rows: Sequence[dict[str, Any]]) -> dict[tuple[str, int], list[dict[str, Any]]]:
    grouped: dict[tuple[str, int], list[dict[str, Any]]] = {}
    for row in rows:
        grouped.setdefault((row["mode"], row["ranks_per_solve"]), []).append(row)
    return grouped
