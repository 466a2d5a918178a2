"""This module finds how much memory this process may use, and how much it has used."""

import math
import os
import resource
from functools import cache
from pathlib import Path

from wrom.base.stack import MPI, Comm

#: `ulimit -v` and `ulimit -d` each have a line of /proc/self/status that says how much is taken,
#: and bytes that a run maps later and hardly fills. Those are the buffers of each BLAS library, and
#: for the first limit also the threads' heaps and the code of libraries that load late.
_PROCESS_LIMITS = {resource.RLIMIT_AS: ("VmSize", 550e6), resource.RLIMIT_DATA: ("VmData", 470e6)}
_FILLED = 0.7  # Freed memory may stay mapped, and arrays are mapped before they are filled.
_LIBRARIES = 200e6  # The forecasts include this much, which is mapped already.


def memory_per_rank(comm: Comm) -> float:
    """Return the bytes that each rank may fill: the least that any rank's limits allow.

    A node's or a job's memory is divided among the ranks that share it. The call is collective.
    """
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = node.size
    node.Free()
    return float(comm.allreduce(min(_node_limit() / neighbours, _process_limit()), op=MPI.MIN))


def peak_memory() -> float:
    """Return the peak in bytes from VmHWM, which unlike getrusage leaves out the launcher."""
    return _status("VmHWM") or 1024.0 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _status(name: str) -> float:
    """Return a size from /proc/self/status in bytes, or 0 on a system that does not tell it."""
    try:
        status = Path("/proc/self/status").read_text()
        return 1024.0 * int(status.partition(f"{name}:")[2].split()[0])
    except (OSError, IndexError):
        return 0.0


def _process_limit() -> float:
    limits = {kind: resource.getrlimit(kind)[0] for kind in _PROCESS_LIMITS}
    left = (_left(kind, each) for kind, each in limits.items() if each != resource.RLIM_INFINITY)
    return min(left, default=math.inf)


@cache
def _left(kind: int, limit: int) -> float:
    """Return the bytes left under a limit, measured once so that a run's arrays count only once."""
    taken, mapped_later = _PROCESS_LIMITS[kind]
    return max(1.0, _LIBRARIES + _FILLED * (limit - _status(taken) - mapped_later))


def _node_limit() -> float:
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    cpus = os.environ.get("SLURM_CPUS_ON_NODE", "")
    for variable, count in (("SLURM_MEM_PER_NODE", "1"), ("SLURM_MEM_PER_CPU", cpus)):
        megabytes = os.environ.get(variable, "")
        if megabytes.isdecimal() and count.isdecimal() and int(megabytes):
            limits.append(2.0**20 * int(megabytes) * int(count))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limits.append(float(Path(path).read_text()))
        except (OSError, ValueError):  # no such file, or "max"
            continue
    return min(limits)
