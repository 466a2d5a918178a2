"""A run keeps within the limits that `ulimit` sets on its address space."""

import subprocess
import sys

import pytest

import wrom
from support import CHANNEL, write_job
from wrom_hpc.launch import FAILED, environment_for_children

#: Runs wrom with a limit that lies a number of bytes above what the loaded stack has mapped.
LIMITED = """
import mmap, re, resource, sys
import wrom_hpc.pipeline
from wrom_hpc.cli.main import main

kind, line, room, *words = sys.argv[1:]
never_touched = mmap.mmap(-1, 2 * 10**9, flags=mmap.MAP_PRIVATE)
taken = 1024 * int(re.search(line + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(getattr(resource, kind), (taken + int(room),) * 2)
sys.exit(main(words))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "line", "megabytes"), [("RLIMIT_AS", "VmSize", 700), ("RLIMIT_DATA", "VmData", 620)]
)
def test_a_run_that_outgrows_its_limit_keeps_its_best_model(tmp_path, kind, line, megabytes):
    few = {"training": {"samples": 4}, "test": {"samples": 2}}
    job = write_job(tmp_path, CHANNEL | few, accuracy={"tolerance": 1e-7})
    run = ["run", job, "-o", tmp_path / "run", "--no-report"]
    done = subprocess.run(
        [sys.executable, "-c", LIMITED, kind, line, str(megabytes * 10**6), *run],
        env=environment_for_children(),
        capture_output=True,
        text=True,
    )
    assert done.returncode == FAILED and "the memory limits the mesh" in done.stdout, done.stderr
    assert done.stderr.count("accuracy: with") > 1
    with pytest.warns(UserWarning, match="not met"):
        assert wrom.load_model(tmp_path / "run").evaluate([100, 1])["cost"] > 0
