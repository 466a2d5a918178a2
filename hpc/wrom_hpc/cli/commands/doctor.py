"""This module implements `wrom doctor`, which tests that the stack's parts work together."""

import shutil
import tempfile
from argparse import Namespace
from pathlib import Path

from wrom_hpc.cli.failure import connect
from wrom_hpc.cli.outcome import Outcome
from wrom_hpc.console import table
from wrom_hpc.launch import DONE, FAILED, mpiexec


def execute(arguments: Namespace) -> Outcome:
    world = connect()
    from wrom.base.network import network_may_hang
    from wrom.base.parallel import on_root
    from wrom_hpc.cluster.probes import probes, way_round
    from wrom_hpc.cluster.watchdog import time_limit
    from wrom_hpc.run.summary import versions

    # The probes work in the current folder, as a run would use its file system.
    scratch = Path(on_root(world, lambda: tempfile.mkdtemp(prefix=".wrom-doctor-", dir=".")))
    checks = {}
    for name, probe in probes(world, scratch).items():
        hangs = f"wrom: error: the probe {name!r} has not ended in {arguments.max_time:g} s; "
        hangs += f"{way_round(name)}\n"
        # The first rank reports a hang; the others wait longer, to leave it the time.
        with time_limit(arguments.max_time + 3 * bool(world.rank), hangs * (world.rank == 0)):
            try:
                passed, remark = True, probe()
            except Exception as error:
                passed, remark = False, " ".join(str(error).split())
            passed, remark = min(world.allgather((passed, remark)))
        checks[name] = {"ok": passed, "remark": remark}
    on_root(world, lambda: shutil.rmtree(scratch, ignore_errors=True))

    stack, remarks = versions(), []
    own, first = shutil.which(mpiexec()), shutil.which("mpiexec")
    if own and first and Path(own).resolve() != Path(first).resolve():
        remarks.append(f"{first} is first on the PATH, but this stack's launcher is {own}")
    if network_may_hang():
        remarks.append("between hosts this MPICH can hang; unset MPIR_CVAR_CH4_NETMOD")
    ok = all(each["ok"] or "optional" in name for name, each in checks.items())
    rows = [
        ("ok" if each["ok"] else "FAILED", name, each["remark"]) for name, each in checks.items()
    ]
    text = [table([], list(stack.items())), table([], rows), *(f"warning: {r}" for r in remarks)]
    data = {"ok": ok, "versions": stack, "ranks": world.size, "checks": checks, "warnings": remarks}
    return Outcome(data, "\n\n".join(text), DONE if ok else FAILED)
