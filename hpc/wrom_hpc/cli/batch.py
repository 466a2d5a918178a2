"""Pass a job on to other processes, for `wrom submit` and `wrom scale`."""

import json
import subprocess
import sys
import warnings
from argparse import Namespace
from typing import Any

from wrom.errors import InputError, WromError
from wrom.job.file import load_job
from wrom_hpc.cluster import slurm
from wrom_hpc.launch import BAD_INPUT, DONE, WROM, environment_for_children


def job_words(arguments: Namespace) -> list[str]:
    return [str(arguments.job.absolute()), *(f"--set={each}" for each in arguments.overrides)]


def site_of(arguments: Namespace) -> slurm.SlurmSettings:
    return slurm.SlurmSettings(
        arguments.time, arguments.partition, arguments.account,
        arguments.setup, arguments.sbatch, arguments.launcher,
    )  # fmt: skip


def check_before_queueing(words: list[str], *, reducing: bool = True) -> dict[str, Any]:
    """Run `wrom check` in a child, to start no MPI here. Without MPI, check only the text."""
    command = [*WROM, "check", "--json", *words]
    done = subprocess.run(command, capture_output=True, text=True, env=environment_for_children())
    if done.returncode not in (DONE, BAD_INPUT) and not _mpi_starts():
        overrides = [each.removeprefix("--set=") for each in words if each.startswith("--set=")]
        load_job(words[0], overrides)
        remark = (
            "MPI does not start here, so the job's mesh and values are checked only when it runs"
        )
        warnings.warn(remark, stacklevel=1)
        return {}
    if done.returncode:
        kind = InputError if done.returncode == BAD_INPUT else WromError
        raise kind(done.stderr.strip().removeprefix("wrom: error: "))
    found: dict[str, Any] = json.loads(done.stdout)
    if reducing and "solves" not in found:
        raise InputError(f"{words[0]}: parameters: a reduced model needs at least one parameter")
    for remark in found["warnings"]:
        warnings.warn(remark, stacklevel=1)
    return found


def _mpi_starts() -> bool:
    command = [sys.executable, "-c", "from mpi4py import MPI"]
    done = subprocess.run(command, capture_output=True, env=environment_for_children())
    return not done.returncode
