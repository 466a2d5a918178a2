"""This module unlinks the shared memory that MPICH 5 would leave behind when it is killed.

The memory is named after the job, so a job that SLURM requeues would find it and fail to start MPI.
"""

import contextlib
import re
from pathlib import Path


def unlink_shared_memory() -> None:
    """Remove the memory's name, which no rank of the host needs once MPI has started."""
    with contextlib.suppress(OSError):
        maps = Path("/proc/self/maps").read_text(errors="replace")
        for name in set(re.findall(r"/dev/shm/mpich_shm_\w+$", maps, re.MULTILINE)):
            Path(name).unlink(missing_ok=True)
