"""Manage a run folder's paths, manifest and lock. Nothing here is collective.

A change to what is stored, which includes the order of the nodes and the keys of points, needs a
new format number and a migration.
"""

import os
import shutil
import socket
import time
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from wrom.base.files import write_atomically
from wrom.errors import InputError
from wrom.online.file import SUFFIX
from wrom_hpc.locks import acquire
from wrom_hpc.store.journal import journals
from wrom_hpc.tables import read_json, to_json

FORMAT = 3
_MANIFEST, _LOCK = "run.json", ".wrom-lock"


@dataclass(frozen=True)
class RunFolder:
    """A `RunFolder` is the directory in which a run keeps its solves, models and results."""

    path: Path

    @property
    def snapshots(self) -> Path:
        return self.path / "snapshots"

    @property
    def queue(self) -> Path:
        return self.path / ".queue"

    @property
    def job(self) -> Path:
        return self.path / "job.toml"

    @property
    def manifest_file(self) -> Path:
        return self.path / _MANIFEST

    @property
    def levels(self) -> Path:
        return self.path / "adaptation" / "levels.json"

    @property
    def earlier(self) -> Path:
        return self.path / "earlier"

    @property
    def summary(self) -> Path:
        return self.path / "summary.json"

    @property
    def progress(self) -> Path:
        return self.path / "progress.json"

    @property
    def plan(self) -> Path:
        return self.path / "plan.json"

    @property
    def accuracy(self) -> Path:
        return self.path / "accuracy.json"

    @property
    def sharing(self) -> Path:
        return self.path / "shared"

    @property
    def control(self) -> Path:
        return self.path / "control.npz"

    def model(self, rule: str) -> Path:
        return self.path / "models" / f"{rule}{SUFFIX}"

    def bases(self, rule: str) -> Path:
        return self.path / "bases" / rule

    def result(self, rule: str) -> Path:
        return self.path / "results" / f"{rule}.json"

    def manifest(self) -> dict[str, Any] | None:
        """Return the content of run.json, or None if that is missing or damaged."""
        manifest = read_json(self.manifest_file)
        if not isinstance(manifest, dict) or type(manifest.get("wrom_run_format")) is not int:
            return None
        if manifest["wrom_run_format"] > FORMAT:
            raise InputError(
                f"{self.path}: the run folder has format {manifest['wrom_run_format']}, newer "
                f"than this wrom's {FORMAT}; upgrade wrom"
            )
        problem = manifest.get("problem")
        return manifest if problem and isinstance(problem, dict) else None

    def is_a_run(self) -> bool:
        return self.manifest() is not None or self.lost_its_manifest()

    def check_is_ours(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: this is a file; choose a folder with -o")
        if self.path.is_dir() and not self.is_a_run():
            others = sorted(set(os.listdir(self.path)) - {_LOCK, f".{_MANIFEST}.partial"})
            if others:
                raise InputError(
                    f"{self.path}: the folder holds something else ({others[0]}) and no readable "
                    f"{_MANIFEST}; choose another with -o"
                )

    def lost_its_manifest(self) -> bool:
        """Tell whether a run has worked here, though run.json is missing, empty or damaged."""
        was_used = (self.path / _LOCK).is_file() or self.has_solves()
        return was_used and self.job.is_file() and self.manifest() is None

    def lock(self) -> IO[str]:
        """Lock the folder until the returned file is closed, or the process dies."""
        self.check_is_ours()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            file = (self.path / _LOCK).open("a+")
        except (PermissionError, NotADirectoryError, FileNotFoundError) as error:
            raise InputError(f"{self.path}: cannot write there: {error.strerror}") from None
        # `wrom status` takes the lock for an instant, and a killed run lets go of it in one.
        for _ in range(10):
            if acquire(file):
                file.truncate(0)
                print(f"process {os.getpid()} on {socket.gethostname()}", file=file, flush=True)
                return file
            time.sleep(0.05)
        file.close()
        holder = (self.path / _LOCK).read_text().strip()
        raise InputError(f"{self.path}: the folder is in use by another run ({holder})")

    def in_use(self) -> bool:
        try:
            with (self.path / _LOCK).open() as file:
                return not acquire(file, shared=True)
        except FileNotFoundError:
            return False

    def stored_fingerprint(self) -> dict[str, str] | None:
        """Return the fingerprint of the stored solves' problem, or None if none is stored."""
        manifest = self.manifest()
        return manifest["problem"] if manifest and self.has_solves() else None

    def has_solves(self) -> bool:
        return bool(journals(self.snapshots))

    def lowered_delta(self) -> float | None:
        """Return the δ of the stored solves and models, if the run lowered the default."""
        manifest, used = self.manifest(), self.has_solves() or self.has_built_a_model()
        return manifest.get("lowered_delta") if manifest and used else None

    def discard_report(self) -> None:
        for path in (self.path / "report.html", *self.path.glob("figures/*.png")):
            path.unlink(missing_ok=True)

    def discard_solves(self) -> None:
        if self.snapshots.exists():
            shutil.rmtree(self.snapshots)

    def write_manifest(self, fingerprint: dict[str, str], lowered_to: float | None) -> None:
        manifest = {"wrom_run_format": FORMAT, "problem": fingerprint, "lowered_delta": lowered_to}
        write_atomically(self.manifest_file, to_json(manifest))

    def models(self) -> list[Path]:
        return sorted((self.path / "models").glob(f"*{SUFFIX}"))

    def has_built_a_model(self) -> bool:
        return any((self.path / "models").rglob(f"*{SUFFIX}"))

    def set_aside_models(self, rules: list[str]) -> list[str]:
        """Move away the models of rules that are not in `rules`, and return their names."""
        others = [path for path in self.models() if path.stem not in rules]
        for path in others:
            (path.parent / "earlier").mkdir(exist_ok=True)
            path.replace(path.parent / "earlier" / path.name)
        return [path.name for path in others]


def default_folder(job: Path) -> Path:
    """Return JOB-run, unless the job is a run folder's own: then that folder is resumed."""
    if job.name == "job.toml" and RunFolder(job.parent).is_a_run():
        return job.parent
    return Path(f"{job.stem}-run")
