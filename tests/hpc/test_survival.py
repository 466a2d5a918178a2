"""Kills, signals, damage, full disks and rival runs."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys

import pytest

import kills
from support import UNSTEADY, assert_same_errors, command, write_job, wrom_command, wrom_json
from wrom import InputError
from wrom_hpc import Stopped, load_fields, run_job
from wrom_hpc.launch import environment_for_children


def run(job, folder, **options):
    return run_job(job, folder, report=False, quiet=True, **options)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A job of 60 solves, and its undisturbed run."""
    folder = tmp_path_factory.mktemp("whole")
    mesh = {"box": [[0, 0], [2, 1]], "cells": [24, 12]}
    job = write_job(folder, UNSTEADY, mesh=mesh, training={"samples": 50}, test={"samples": 10})
    run(job, folder / "run")
    return job, folder / "run"


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["snapshots", "pod"])
def test_a_killed_run_resumes_on_another_layout(tmp_path, whole, stage):
    job, expected = whole
    rng = random.Random(stage)
    _, survived = kills.kill_and_resume(job, tmp_path / "run", expected, stage, rng, "--no-report")
    assert survived < 60 if stage == "snapshots" else survived == 60


@pytest.mark.slow
def test_two_groups_of_two_ranks(tmp_path, whole):
    job, expected = whole
    flags = ("--ranks-per-solve", 2, "--no-report")
    assert wrom_json("run", job, "-o", tmp_path / "run", *flags, ranks=4)["groups"] == 2
    assert_same_errors(tmp_path / "run", expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "to_launcher"), [(signal.SIGUSR1, False), (signal.SIGTERM, True)]
)
def test_a_signal_stops_all_ranks_resumably(tmp_path, whole, number, to_launcher):
    job, folder = whole[0], tmp_path / "run"
    process = kills.start(job, folder, 2, "--set", "training.samples=5000")
    try:
        kills.wait_until(lambda: kills.stored(folder) > 2, process)
        assert wrom_json("status", folder)["state"] == "running"
        with pytest.raises(InputError, match="in use by another run"):
            run(job, folder)
        os.kill(process.pid if to_launcher else kills.family(process.pid)[-1], number)
        output, _ = process.communicate(timeout=300)
    finally:
        if process.poll() is None:
            kills.kill(process)
    assert process.returncode == 75
    status, done = wrom_json("status", folder), json.loads(output)["solves"]["computed"]
    assert (status["state"], status["solves"]) == ("stopped", {"done": done, "total": 5010})
    assert run(job, folder)["solves"]["reused"] > 0
    assert_same_errors(folder, whole[1])


def test_a_time_limit_however_short_gets_to_the_end(tmp_path):
    job = write_job(tmp_path, UNSTEADY, training={"samples": 2}, test={"samples": 1})
    for done in (1, 2, 3):
        with pytest.raises(Stopped, match="time limit") as stop:
            run(job, tmp_path / "run", max_time=0)
        assert stop.value.summary["solves"] == {"computed": 1, "reused": done - 1}
    assert run(job, tmp_path / "run", max_time=0)["state"] == "finished"


def flip(data):
    middle = len(data) * 37 // 50
    return data[:middle] + bytes([data[middle] ^ 0x10]) + data[middle + 1 :]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "damage", "lost"),
    [
        ("*.bp/data.0", flip, range(1, 2)),
        ("*.bp/data.0", lambda data: data[:-100], range(1, 2)),
        ("*.bp/md.0", flip, range(14, 18)),
        ("*.bp/md.idx", lambda data: data[:-7], range(1, 2)),
        ("*.bp/md.idx", lambda data: data + b"s\x20torn", range(1)),
        ("*.bp/mmd.0", lambda data: b"", range(60, 61)),
        ("*.journal", flip, range(1, 2)),
        ("*.journal", lambda data: data[:-30], range(1, 2)),
    ],
)
def test_damaged_records_are_solved_again(tmp_path, whole, pattern, damage, lost):
    job, expected = whole
    folder = shutil.copytree(expected, tmp_path / "run")
    [path] = (folder / "snapshots").glob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert run(job, folder)["solves"]["computed"] in lost
    assert_same_errors(folder, expected)
    assert run(job, folder)["solves"]["computed"] == 0


def test_damaged_bases_are_refused_and_rebuilt(tmp_path, whole):
    folder = shutil.copytree(whole[1], tmp_path / "run")
    [path] = folder.glob("bases/*/nodes-0.bp/data.0")
    path.write_bytes(flip(path.read_bytes()))
    with pytest.raises(InputError, match="bases are damaged"):
        load_fields(folder, [100, 1])
    run(whole[0], folder)
    assert load_fields(folder, [100, 1]).state == pytest.approx(
        load_fields(whole[1], [100, 1]).state
    )


@pytest.mark.slow
def test_a_write_that_fails_midway_leaves_a_folder_that_resumes(tmp_path, whole):
    limited = (  # MPI must start first, as it writes files of its own
        "import resource, runpy, mpi4py.MPI\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))\n"
        "runpy.run_module('wrom_hpc')"
    )
    job, folder = whole[0], tmp_path / "run"
    words = [sys.executable, "-c", limited, "run", job, "-o", folder]
    done = subprocess.run(words, capture_output=True, text=True, timeout=300)
    assert done.returncode == 1 and "The disk is full" in done.stderr
    assert 5 < run(job, folder)["solves"]["reused"] < 60
    assert_same_errors(folder, whole[1])


@pytest.mark.slow
def test_a_full_disk(tmp_path, whole):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=1200k", "tmpfs", disk]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small file system cannot be mounted here")
    try:
        done = wrom_command("run", whole[0], "-o", disk / "run", ranks=2, status=1)
        assert "The disk is full" in done.stderr
        subprocess.run(["mount", "-o", "remount,size=50m", disk], check=True)
        assert run(whole[0], disk / "run")["solves"]["reused"] > 5
        assert_same_errors(disk / "run", whole[1])
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.slow
def test_a_failure_on_one_rank_ends_all(tmp_path, whole):
    """Only the second rank is given a job that does not exist."""
    first = command("run", whole[0], "-o", tmp_path / "run", ranks=1)
    second = command("run", tmp_path / "none.toml", "-o", tmp_path / "run", ranks=1)[1:]
    done = subprocess.run(
        [*first, ":", *second],
        capture_output=True,
        text=True,
        timeout=300,
        env=environment_for_children(),
    )
    assert done.returncode == 2 and "rank 1: " in done.stderr and "none.toml" in done.stderr
