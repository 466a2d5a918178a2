"""Run wrom in fresh processes for the benchmarks, and print their tables."""

import json
import os
import shlex
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from wrom_hpc.console import markdown
from wrom_hpc.launch import WROM, environment_for_children, mpiexec

JOBS = Path(__file__).resolve().parent / "cases"  # These use the paper's scheme and fixed sizes.
EXAMPLES = Path(__file__).resolve().parents[2] / "jobs"
POINTS: dict[str, Sequence[str]] = {
    "graetz": ("mu1=60000", "mu2=2.2"),
    "square": ("mu1=20000", "mu2=1.2"),
}
POINTS["duct"] = ("speed=1.5", "peclet=65", "inflow=1")
POINTS |= {"outfall": ("disp=15", "decay=1e-5"), "pipe": ("speed=0.03",)}

type Figures = dict[str, float]


@dataclass(frozen=True)
class Bench:
    """A `Bench` holds the benchmark's settings, and runs and times jobs in a scratch folder."""

    jobs: Path
    scratch: Path
    repeats: int
    rbnics: str | None
    release: str | None

    def job(self, case: str) -> Path:
        return self.jobs / f"{case}.toml"

    @property
    def programs(self) -> dict[str, Sequence[str]]:
        """Return the commands to compare, by their labels."""
        return {"wrom": WROM} | ({"release": shlex.split(self.release)} if self.release else {})

    def medians(self, **measures: Callable[[], Figures]) -> dict[str, Figures]:
        """Return median figures. The measures take turns, so that a slow spell hits all."""
        rounds = [{k: measure() for k, measure in measures.items()} for _ in range(self.repeats)]
        return {
            name: {key: statistics.median(each[name][key] for each in rounds) for key in figures}
            for name, figures in rounds[0].items()
        }

    def run(
        self,
        job: Path,
        *settings: str,
        ranks: int = 1,
        flags: Sequence[str] = (),
        keep: str = "",
        check: bool = False,
        program: Sequence[str] = WROM,
    ) -> Figures:
        """Run a job afresh; return its sizes, seconds by stage, and launch-to-exit `wall`."""
        folder = self.scratch / keep if keep else Path(tempfile.mkdtemp(dir=self.scratch))
        shutil.rmtree(folder, ignore_errors=True)
        if not check:
            settings += ("accuracy.check=false",)
        words = ("run", job, "-o", folder, *overrides(settings), *flags)
        summary, wall = wrom(*words, ranks=ranks, program=program)
        disk = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
        if not keep:
            shutil.rmtree(folder)
        solves = summary["solves"]["computed"]
        return summary["seconds"] | {  # type: ignore[no-any-return]
            "wall": wall,
            "solves": solves,
            "unknowns": summary["sizes"]["unknowns"],
            "nodes": summary["sizes"]["nodes"],
            "steps": summary["sizes"]["steps"],
            "modes": summary["results"][0]["modes"],
            "mean_solve": (summary["seconds"]["snapshots"] + summary["seconds"]["test_solves"])
            / solves,
            "iterations": summary["iterations"] / solves,
            "memory": summary["peak_memory_bytes"],
            "disk": disk,
        }


def overrides(settings: Iterable[str]) -> list[str]:
    return [f"--set={setting}" for setting in settings]


def wrom(
    *words: object, ranks: int = 1, program: Sequence[str] = WROM
) -> tuple[dict[str, Any], float]:
    launcher = [mpiexec(), "-n", str(ranks)] * (ranks > 1)
    start = time.perf_counter()
    done = subprocess.run(
        [*launcher, *program, *map(str, words), "--json"],
        capture_output=True,
        text=True,
        env=environment_for_children(),
    )
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout) | {
        "fell_back": "going on with the" in done.stderr
    }, time.perf_counter() - start


def cold_solve(job: Path, *settings: str, ranks: int = 1, program: Sequence[str] = WROM) -> Figures:
    point = [f"--at={each}" for each in POINTS[job.stem.partition("-")[0]]]
    found, wall = wrom("solve", job, *point, *overrides(settings), ranks=ranks, program=program)
    kept = {key: found[key] for key in ("seconds", "iterations", "cost", "fell_back")}
    return kept | {"memory": found["peak_memory_bytes"], "wall": wall}


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    markdown(chain([header], rows), title)


def machine() -> str:
    names = [
        line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line
    ]
    name = names[0].partition(": ")[2] if names else "unknown processor"
    return f"{name}, {len(os.sched_getaffinity(0))} cores"
