"""Long checks that CI has no time for: python tests/endurance.py hosts|files|leaks [WORD...]"""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import wrom
from crossed_jobs import crossed
from support import CHANNEL, ROOT, UNSTEADY, command, write_job, wrom_json
from wrom.online.file import read_model
from wrom_hpc.launch import WROM, mpiexec

SOLVERS = ("blocks=lu", "blocks=mumps", "blocks=superlu_dist", "blocks=iterative")
SOLVERS += ("blocks=schwarz", "method=direct")
FEATURES = (["Darcy"], ["limit"], ["actuators", "tide", "limit"], ["rate", "budget"])


def hosts(scratch, times="10", *examples):
    """Each shipped example on two hosts, against its run on one. It needs root."""
    script, name = ROOT / "tests/two-hosts", f"wrom-{os.getpid()}"
    try:
        subprocess.run([script, "start", name], check=True)
        for job in [ROOT / f"jobs/{k}.toml" for k in examples] or sorted(ROOT.glob("jobs/*.toml")):
            one, two, gaps = scratch / job.stem, scratch / "two", []
            summary = wrom_json("run", job, "-o", one, "--no-report", ranks=2)
            points = read_model(one).space.draw(20, 1, 1)
            expected = wrom.load_model(one).evaluate(points)["cost"]
            for _ in range(int(times)):
                words = [script, "mpirun", name, "-n", "2", *WROM, "run", job, "-o", two]
                subprocess.run(
                    [*words, "--no-report"], check=True, capture_output=True, timeout=900
                )
                gaps.append(abs(wrom.load_model(two).evaluate(points)["cost"] / expected - 1).max())
                shutil.rmtree(two)
            sizes = f"{summary['sizes']}, {summary['modes']}, {summary['seconds']['total']:.0f} s"
            print(f"{job.stem} ({sizes}): costs differ by", *(f"{x:.0e}" for x in gaps), flush=True)
    finally:
        subprocess.run([script, "stop", name])


def files(scratch):
    """What one run asks of the file system within its folder, by strace."""
    job = write_job(scratch, UNSTEADY, training={"samples": 64}, test={"samples": 16})
    wrom_json("check", job)
    for ranks in (1, 2, 4, 8):
        folder, log, counts = scratch / f"run-{ranks}", scratch / f"log-{ranks}", Counter()
        trace = ["strace", "-ff", "-y", "-o", log, "-e", "trace=openat,getdents64,read,pread64"]
        run = command("run", job, "-o", folder, "--no-report", ranks=ranks)
        subprocess.run(
            [*trace, "--seccomp-bpf", *run], check=True, capture_output=True, timeout=600
        )
        for part in scratch.glob(f"{log.name}.*"):
            for call, result in re.findall(
                rf"(?m)^(\w+)\(.*{folder}.* = (-?\d+)", part.read_text()
            ):
                counts["opens"] += call == "openat"
                counts["listings"] += call == "getdents64" and result == "0"
                counts["bytes read"] += int(result) * ("read" in call)
        print(ranks, "rank(s):", dict(counts), flush=True)


def leaks(scratch, solves="5000"):
    """Free communicators and resident memory, along many solves on two ranks."""
    from wrom.base.parallel import on_root
    from wrom.base.stack import MPI

    if MPI.COMM_WORLD.size == 1:
        words = [mpiexec(), "-n", "2", sys.executable, "-Wignore", __file__, "leaks", solves]
        subprocess.run(words, check=True, timeout=3000)
        return
    small = {"box": [[0, 0], [2, 1]], "cells": [4, 2]}
    job = write_job(scratch, CHANNEL, mesh=small, time={"end": 1, "steps": 2})
    scratch = MPI.COMM_WORLD.bcast(scratch)
    cases = {choice: (job, [f"solver.{choice}"], [90, 1.1]) for choice in SOLVERS}
    for labels in FEATURES:
        tables = on_root(MPI.COMM_WORLD, partial(crossed, labels, scratch))
        cases[", ".join(labels)] = (
            tables | {"mesh": {"box": [[0, 0], [1, 1]], "cells": [4, 2]}},
            [],
            [1.1],
        )
    for choice, (job, overrides, point) in cases.items():
        model, marks = wrom.FullOrderModel(job, overrides), []
        for _ in range(5):
            for _ in range(int(solves) // 5):
                model.solve(point)
            megabytes = int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6
            marks.append(f"{free_communicators(MPI.COMM_WORLD)} free, {megabytes:.1f} MB")
        if MPI.COMM_WORLD.rank == 0:
            print(choice, *marks, sep="; ", flush=True)


def free_communicators(world):
    held = []
    with contextlib.suppress(RuntimeError):
        while len(held) < 5000:
            held.append(world.Dup())
    for each in held:
        each.Free()
    return len(held)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        {"hosts": hosts, "files": files, "leaks": leaks}[sys.argv[1]](Path(place), *sys.argv[2:])
