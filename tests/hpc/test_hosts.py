"""Runs whose ranks lie on two hosts, and talk over TCP."""

import json
import os
import shutil
import subprocess

import pytest

import kills
import wrom
from cluster import private_cluster
from support import ACCURATE, CHANNEL, ROOT, UNSTEADY, assert_same_errors, write_job
from wrom_hpc import run_job
from wrom_hpc.launch import WROM, environment_for_children

SCRIPT, NAME = ROOT / "tests" / "two-hosts", f"wrom-{os.getpid()}"
FIELD = {"k": {"mean": 1, "variance": 0.01, "correlation_length": 1, "terms": 2}}


@pytest.fixture(scope="module", autouse=True)
def hosts():
    try:
        if not shutil.which("unshare") or subprocess.run([SCRIPT, "start", NAME]).returncode:
            assert not os.environ.get("WROM_REQUIRE_HOSTS"), "network namespaces cannot be made"
            pytest.skip("needs the right to make network namespaces, and iproute2")
        yield
    finally:
        subprocess.run([SCRIPT, "stop", NAME])


def start(ranks, *words):
    command = [SCRIPT, "mpirun", NAME, "-n", ranks, *WROM, *words, "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    return subprocess.Popen(
        list(map(str, command)), text=True, env=environment_for_children(), **pipes
    )


def finish(process):
    try:
        output, errors = process.communicate(timeout=300)
    finally:
        for host in "12":
            subprocess.run([SCRIPT, "crash", NAME, host])
    assert process.returncode == 0, errors
    return json.loads(output)


@pytest.mark.slow
def test_doctor(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert all(each["ok"] for each in finish(start(2, "doctor"))["checks"].values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "size"),
    [
        (CHANNEL | {"random_fields": FIELD, "training": {"samples": 100}}, 1),
        (UNSTEADY | ACCURATE, 2),
        (UNSTEADY | {"solver": {"method": "direct"}, "time": {"end": 1, "steps": 30}}, 2),
    ],
    ids=["a group a host", "one group", "one group with MUMPS"],
)
def test_a_run_gives_one_hosts_answers(tmp_path, tables, size):
    job = write_job(tmp_path, tables, equation={"source": "k" if "random_fields" in tables else 0})
    run_job(job, tmp_path / "one", report=False, quiet=True)
    flags = ("--ranks-per-solve", size, "--no-report")
    assert not finish(start(2, "run", job, "-o", tmp_path / "two", *flags))["failed_solves"]
    assert_same_errors(tmp_path / "two", tmp_path / "one")


@pytest.mark.slow
def test_a_host_dies_and_the_run_resumes_on_another_layout(tmp_path):
    mesh = {"box": [[0, 0], [2, 1]], "cells": [24, 12]}
    job, folder = (
        write_job(tmp_path, UNSTEADY, mesh=mesh, training={"samples": 150}),
        tmp_path / "run",
    )
    process = start(2, "run", job, "-o", folder)
    kills.wait_until(lambda: kills.stored(folder) > 4, process)
    subprocess.run([SCRIPT, "crash", NAME, "2"], check=True)
    # Open MPI's launcher may end with status 0 when it loses a host, and then there is no JSON.
    with pytest.raises((AssertionError, json.JSONDecodeError)):
        finish(process)
    kept = kills.stored(folder)
    summary = finish(start(3, "run", job, "-o", folder, "--no-report"))
    assert 4 < kept < 155 and summary["solves"] == {"computed": 155 - kept, "reused": kept}
    run_job(job, tmp_path / "one", report=False, quiet=True)
    found, expected = (
        wrom.load_model(each).evaluate([90, 1.1]) for each in (folder, tmp_path / "one")
    )
    assert found["cost"] == pytest.approx(expected["cost"], rel=1e-9)


@pytest.mark.slow
@pytest.mark.slurm
def test_a_job_on_two_nodes(tmp_path):
    job, first = write_job(tmp_path, CHANNEL, training={"samples": 100}), [SCRIPT, "on", NAME, "1"]
    with private_cluster(NAME):
        words = ["submit", job, "--nodes", "2", "--no-report", "--sbatch", "wait"]
        subprocess.run([*first, *WROM, *words], check=True, cwd=tmp_path, timeout=300)
        words = ["sbatch", "--wait", "--nodes=2", ROOT / "jobs/scale.sbatch", job, "--mode=strong"]
        subprocess.run([*first, *words], check=True, cwd=tmp_path, timeout=300)
    summaries = tmp_path.glob("job-scaling/*/summary.json")
    assert sorted(json.loads(each.read_text())["ranks"] for each in summaries) == [1, 2]
    summary = json.loads((tmp_path / "job-run/summary.json").read_text())
    assert (summary["state"], summary["ranks"], summary["hosts"]) == ("finished", 2, 2)
    run_job(job, tmp_path / "one", report=False, quiet=True)
    assert_same_errors(tmp_path / "job-run", tmp_path / "one")
