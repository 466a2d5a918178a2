"""Keep in `earlier/` what a folder's job no longer uses. Nothing here is collective.

Other samples or laws give a job another shared control, and so other solves and models. Each
control's results move into a folder of their own, and move back if their job is run again. Every
step can be repeated, so a run that is killed between two of them loses nothing.
"""

import shutil
from itertools import count
from pathlib import Path

from wrom.base.files import write_atomically
from wrom_hpc.run.fingerprint import Fingerprint, as_given
from wrom_hpc.run.folder import RunFolder
from wrom_hpc.tables import hashed

_RESUMABLE = (
    *("control.npz", "control.xdmf", "control.h5", "adaptation", "accuracy.json"),
    *("snapshots", "bases", "models", "results"),
)
_REWRITTEN = (
    *("report.html", "figures", "mesh.msh", "summary.json", "progress.json", "plan.json"),
    *("errors.csv", "speedups.csv", "spectrum.csv", "samples.csv"),
)
#: These jobs name the control's file by its place, which the next control takes.
_MISLEADING = ("given.toml", "adapted.toml")


def earlier_run(folder: RunFolder, fingerprint: Fingerprint) -> RunFolder:
    """Return the folder that keeps the results of this fingerprint while another job runs."""
    return RunFolder(folder.earlier / hashed(as_given(fingerprint))[:12])


def set_aside(folder: RunFolder, stored: Fingerprint) -> Path | None:
    """Move away any results of the job that the manifest describes, and return their place."""
    if not any((folder.path / name).exists() for name in _RESUMABLE):
        return None
    kept = earlier_run(folder, stored)
    for path in filter(Path.exists, (folder.job, folder.manifest_file)):
        write_atomically(kept.path / path.name, path.read_bytes())
    for name in _MISLEADING:
        (folder.path / name).unlink(missing_ok=True)
    _move((*_REWRITTEN, *_RESUMABLE), folder, kept)
    return kept.path


def bring_back(folder: RunFolder, kept: RunFolder) -> None:
    if kept.manifest():
        _move(_RESUMABLE, kept, folder)
        shutil.rmtree(kept.path)


def set_aside_solves(folder: RunFolder) -> Path:
    """Move away only the solves, for which no job is known, and return their new place."""
    return folder.snapshots.rename(_new_place(folder, "snapshots"))


def set_aside_outdated(folder: RunFolder) -> Path:
    """Move away all results, which a corrected scheme has outdated, and return their place."""
    kept = RunFolder(_new_place(folder, "outdated"))
    for path in (folder.job, folder.manifest_file):
        write_atomically(kept.path / path.name, path.read_bytes())
    # The solves go last, so that a run which is killed in between finds them outdated again.
    others = tuple(name for name in _RESUMABLE if name != folder.snapshots.name)
    _move((*_REWRITTEN, *_MISLEADING, folder.sharing.name, *others), folder, kept)
    _move((folder.snapshots.name,), folder, kept)
    return kept.path


def _new_place(folder: RunFolder, kind: str) -> Path:
    folder.earlier.mkdir(exist_ok=True)
    places = (folder.earlier / f"{kind}-{number}" for number in count(1))
    return next(each for each in places if not each.exists())


def _move(names: tuple[str, ...], source: RunFolder, target: RunFolder) -> None:
    for name in names:
        if (source.path / name).exists():
            if (target.path / name).is_dir():
                shutil.rmtree(target.path / name)
            (source.path / name).replace(target.path / name)
