"""A private SLURM cluster for the length of a `with` block."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager

import pytest

from support import ROOT


@contextmanager
def private_cluster(*hosts):
    programs = ("munged", "slurmctld", "slurmd", "sbatch")
    found = all(shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin") for name in programs)
    if not found or os.geteuid() != 0:
        assert not os.environ.get("WROM_REQUIRE_SLURM"), "SLURM is required and not usable"
        pytest.skip("needs root, and the packages slurmctld, slurmd, slurm-client and munge")
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        patch.delenv(
            "PRTE_MCA_rmaps_default_mapping_policy", raising=False
        )  # It ignores the slots.
        try:
            subprocess.run([ROOT / "tests/slurm-cluster", "start", folder, *hosts], check=True)
            yield
        finally:
            subprocess.run([ROOT / "tests/slurm-cluster", "stop", folder, *hosts], check=True)
