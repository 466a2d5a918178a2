"""Write SLURM batch scripts, and hand them to sbatch."""

import re
import shlex
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from wrom.base.network import uses_the_wheel
from wrom.errors import InputError, WromError
from wrom_hpc.launch import STOPPED, environment_for_children, mpiexec

#: A new file in one of these parts of a run folder means that the run has got further.
_STORES = ("shared", "adaptation", "snapshots", "results", "models")
_REWRITTEN_BY_EACH_ATTEMPT = ("mesh.msh", "adapted.toml")


@dataclass(frozen=True)
class SlurmSettings:
    """A `SlurmSettings` holds the user's settings for a SLURM cluster."""

    time: str
    partition: str | None = None
    account: str | None = None
    setup: Sequence[str] = ()  # shell lines, and so the one thing that is not quoted
    options: Sequence[str] = ()  # further sbatch options, as KEY=VALUE or KEY
    launcher: str | None = None

    def sets(self, prefix: str) -> bool:
        return any(option.lstrip("-").startswith(prefix) for option in self.options)


def limit_in_seconds(time: str) -> int:
    """Parse a SLURM time limit, which is M, M:S, H:M:S, D-H, D-H:M or D-H:M:S."""
    match = re.fullmatch(r"(?:([0-9]+)-)?([0-9]+(?::[0-9]+){0,2})", time)
    if not match:
        raise InputError(f"--time {time!r}: expected minutes, HH:MM:SS or DAYS-HH:MM:SS")
    parts = [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    return 86400 * int(match[1] or 0) + sum(p * u for p, u in zip(parts, units, strict=False))


def launcher_words(text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise InputError(f"--launcher: {error}") from None


def launcher(site: SlurmSettings) -> str:
    """Return the launch command. Plain srun would leave the wheel's MPICH ranks unconnected."""
    if site.launcher:
        return shlex.join(launcher_words(site.launcher))
    import mpi4py

    mpi4py.rc.initialize = False  # login nodes may forbid starting MPI
    from mpi4py import MPI

    if "MPICH" in (vendor := MPI.get_vendor()[0]) or "MVAPICH" in vendor:
        # A site's own build knows its SLURM's default plug-in. Without --kill-on-bad-exit, srun
        # would leave the other ranks waiting for one that was killed.
        plug_in = " --mpi=pmi2" * (vendor == "MPICH" and uses_the_wheel())
        return f"srun{plug_in} --kill-on-bad-exit=1"
    return f'{shlex.quote(mpiexec())} -n "$SLURM_NTASKS"'


def script(site: SlurmSettings, directives: Mapping[str, object], body: Sequence[str]) -> str:
    """Return a batch script. A directive of None is left out, and one of True has no value."""
    limit_in_seconds(site.time)
    head = [_directive(key, value) for key, value in _merged(site, directives).items()]
    return "\n".join([
        "#!/bin/bash",
        *head,
        "",
        "set -e",
        *site.setup,
        f"cd {shlex.quote(str(Path.cwd()))}",
        'export OMP_NUM_THREADS="${OMP_NUM_THREADS:-1}"',
        *body,
        "",
    ])  # fmt: skip


def requeueing(command: str, most: int, last_call: int, folder: Path) -> list[str]:
    """Return shell lines that run `command`, and requeue the job if it stops resumably.

    If it is still busy after `last_call` seconds it is requeued by force, which a run survives;
    but only if it has stored something in `folder`, or it would hang in the same way again.
    """
    stores = shlex.join(str(folder / name) for name in _STORES)
    files = " ".join(["-type f -size +0", *(f"! -name {n}" for n in _REWRITTEN_BY_EACH_ATTEMPT)])
    timer = [
        "began=$(date +%s)",
        f'advanced() {{ find {stores} {files} -newermt "@$began" | grep -q .; }}',
        f"(sleep $(({last_call} - SECONDS)) && advanced && requeue) >/dev/null 2>&1 &",
        "trap 'kill $(jobs -p) 2>/dev/null || true' EXIT",
    ]
    return [
        "requeue() {",
        f'    [ "${{SLURM_RESTART_COUNT:-0}}" -ge {most} ] || scontrol requeue "$SLURM_JOB_ID"',
        "}",
        *(timer if last_call else []),
        "status=0",
        f"{command} || status=$?",
        f'[ "$status" -ne {STOPPED} ] || requeue',
        'exit "$status"',
    ]


def log_pattern(beside: Path) -> str:
    """Return the log's name for sbatch, which expands % unless a backslash turns that off."""
    return str(beside.absolute()).replace("%", "%%").replace("\\", "_") + "-%j.out"


def submit(path: Path, site: SlurmSettings, directives: Mapping[str, object]) -> str:
    """Submit a script and return its job number. Directives go as flags, to beat SBATCH_*."""
    if shutil.which("sbatch") is None:
        raise WromError(f"there is no sbatch on this machine; the script is {path}")
    flags = [f"--{k}" if v is True else f"--{k}={v}" for k, v in _merged(site, directives).items()]
    command = ["sbatch", "--parsable", *flags, str(path.absolute())]
    done = subprocess.run(command, capture_output=True, text=True, env=environment_for_children())
    if done.returncode:
        raise WromError(f"sbatch refused {path}: {done.stderr.strip()}")
    return done.stdout.split()[-1].partition(";")[0]


def _merged(site: SlurmSettings, directives: Mapping[str, object]) -> dict[str, object]:
    merged = {"time": site.time, "partition": site.partition, "account": site.account, **directives}
    for option in site.options:
        key, equals, value = option.lstrip("-").partition("=")
        if not re.fullmatch(r"[a-z][a-z-]*", key):
            raise InputError(f"--sbatch {option!r}: expected a long option of sbatch, like mem=4G")
        merged[key] = value if equals else True
    return {key: value for key, value in merged.items() if value is not None}


def _directive(key: str, value: object) -> str:
    """Return a #SBATCH line, with the double quotes and backslashes that sbatch knows."""
    text = str(value)
    if not text.isprintable() or not text:
        raise InputError(f"--{key}: {text!r} is empty or holds a line break or control character")
    if not re.fullmatch(r"[\w@%+=:,./-]+", text, re.ASCII):
        text = '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
    return f"#SBATCH --{key}" if value is True else f"#SBATCH --{key}={text}"
