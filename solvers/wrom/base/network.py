"""This module picks the network layer of the wheels' MPICH: OFI between hosts.

The default, UCX, hangs there now and then, and within seconds under ScaLAPACK or SuperLU_DIST.
"""

import os
import sys
from functools import cache

_LAYER = "MPIR_CVAR_CH4_NETMOD"


def choose_network() -> None:
    """Select OFI where UCX may hang, unless MPI has started or the user has chosen a layer."""
    if "mpi4py.MPI" not in sys.modules and network_may_hang():
        os.environ.setdefault(_LAYER, "ofi")


def network_may_hang() -> bool:
    return _spans_hosts() and uses_the_wheel() and os.environ.get(_LAYER) != "ofi"


@cache
def uses_the_wheel() -> bool:
    from importlib.metadata import distributions

    return any(distributions(name="mpich"))


def _spans_hosts() -> bool:
    if local := os.environ.get("MPI_LOCALNRANKS"):  # set by MPICH's own launcher
        return local != os.environ.get("PMI_SIZE", local)
    return os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1"
