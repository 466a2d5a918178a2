"""Handle what passes between an MPI launcher and wrom: variables, signals and exit statuses."""

import os
import shutil
import signal
import sys
from pathlib import Path

#: These give rank and size under MPICH and PMI2, Open MPI, and srun without any MPI plug-in.
_VARIABLES = (
    ("PMI_RANK", "PMI_SIZE"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_LAUNCHERS = ("hydra_pmi_proxy", "mpiexec", "mpirun", "orterun", "prterun")
#: Open MPI 4 and 5 refuse to start more ranks than there are cores, unless these are set.
_OVERSUBSCRIBING = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
WROM = (sys.executable, "-m", "wrom_hpc")
DONE, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 75
STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


def launched_as() -> tuple[int, int]:
    """Return this process's rank, and the number of copies that the launcher started."""
    # In `srun --pty bash`, a command has the variables of the shell's step, and runs alone.
    for names in _VARIABLES[:-1] if "SLURM_PTY_PORT" in os.environ else _VARIABLES:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal():
            return int(rank), int(size)
    return 0, 1


def unconnected_copies(world_size: int) -> str | None:
    """Return an error message if the launcher started several copies that MPI does not join."""
    copies = launched_as()[1]
    if copies == 1 or world_size > 1:
        return None
    return (
        f"the launcher started {copies} unconnected copies: each is alone in MPI_COMM_WORLD. "
        "Under SLURM use `srun --mpi=pmi2` (or the plug-in that suits your MPI; see "
        f"`srun --mpi=list`). Otherwise use the launcher of the MPI that mpi4py loads: {mpiexec()}"
    )


def mpiexec() -> str:
    """Return the environment's own launcher, if any: another MPI's may be first on the PATH."""
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


def environment_for_children() -> dict[str, str]:
    """Return this process's environment, less the variables of a parallel launch."""
    inherited = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "MPI_LOCAL", *_VARIABLES[-1])
    return {key: value for key, value in os.environ.items() if not key.startswith(inherited)}


def environment_for_ranks() -> dict[str, str]:
    """Return an environment in which a launcher starts as many ranks as it is asked for.

    In a batch job's allocation, those settings would make Open MPI crowd the first node.
    """
    is_allocated = any(name in os.environ for name in ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID"))
    return ({} if is_allocated else _OVERSUBSCRIBING) | environment_for_children()


def on_terminal() -> bool:
    """Tell whether standard error ends on a terminal, even through a local mpirun's pipes."""
    if sys.stderr.isatty():
        return True
    try:
        launcher, process = None, os.getppid()
        while Path(f"/proc/{process}/comm").read_text().startswith(_LAUNCHERS):
            launcher = process
            process = int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])
        piped = os.readlink("/proc/self/fd/2").startswith("pipe:")
        return piped and os.readlink(f"/proc/{launcher}/fd/2").startswith(("/dev/pts", "/dev/tty"))
    except OSError:
        return False
