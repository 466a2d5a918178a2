"""File systems, launchers and libraries that do not behave as one machine's do."""

import fcntl
import os
import shutil
import signal
import subprocess
import sys

import pytest

import kills
import wrom
from support import CHANNEL, ROOT, UNSTEADY, assert_same_errors, command, write_job, wrom_command
from wrom.base.stack import require_version
from wrom_hpc import run_job
from wrom_hpc.launch import environment_for_children, mpiexec
from wrom_hpc.run.queue import Queue


def run(job, folder, *overrides):
    return run_job(job, folder, overrides, report=False, quiet=True)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    job = write_job(folder, CHANNEL)
    run(job, folder / "run")
    return job, folder / "run"


@pytest.mark.parametrize("for_ever", [False, True])
def test_a_solve_that_a_rival_claims_is_made_or_listed(tmp_path, whole, monkeypatch, for_ever):
    claim, taken = Queue._claim, []

    def contested(queue, task):
        if (len(taken) < 3 and task not in taken) or (for_ever and task in taken):
            taken.append(task)
            claim(queue, task)
        return claim(queue, task)

    monkeypatch.setattr(Queue, "_claim", contested)
    summary = run(whole[0], tmp_path / "run")
    assert len(summary["failed_solves"]) == 3 * for_ever == 19 - summary["solves"]["computed"]
    assert summary["failed_weight"] == pytest.approx(3 / 14 * for_ever)
    if not for_ever:
        assert_same_errors(tmp_path / "run", whole[1])


def test_a_file_system_that_refuses_all_locks(tmp_path, whole, monkeypatch):
    def refuse(*_):
        raise OSError(524, "Unknown error 524")

    for name in ("fcntl", "lockf", "flock"):
        monkeypatch.setattr(fcntl, name, refuse)
    assert run(whole[0], tmp_path / "run")["state"] == "finished"


@pytest.mark.slow
def test_failed_solves_close_the_output_and_strict_fails_the_run(tmp_path):
    (tmp_path / "t.csv").write_text("length,peclet\n1.25,100\n0.9,50\n")
    job = write_job(tmp_path, CHANNEL, equation={"source": "0.001/(length - 1.25)"}, test=None)
    words = ("run", job, "-o", tmp_path / "run", "--set", "test.file=t.csv", "--no-report")
    last = wrom_command(*words, "--strict", status=1).stdout.splitlines()[-1]
    assert "1 solve(s) failed" in last and "50% of the law's weight" in last


def test_an_empty_manifest_loses_no_solve(tmp_path, whole):
    folder = shutil.copytree(whole[1], tmp_path / "run")
    (folder / "run.json").write_text("")
    with pytest.raises(wrom.InputError, match=r"run\.json is damaged"):
        run(whole[0], folder, "objective.alpha=1")
    assert run(folder, None)["solves"] == {"computed": 0, "reused": 19}


def test_a_shell_inside_a_step_is_one_process(whole):
    env = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "2", "SLURM_PTY_PORT": "1234"}
    assert "is valid" in wrom_command("check", whole[0], env=env).stdout


@pytest.mark.parametrize(
    ("prefix", "choice"), [("direct", "method=direct"), ("step", "blocks=mumps")]
)
def test_mumps_takes_its_options_and_gets_more_room(tmp_path, prefix, choice):
    job = write_job(tmp_path, UNSTEADY, mesh={"box": [[0, 0], [2, 1]], "cells": [40, 20]})

    def cost(**controls):
        options = [
            f"solver.petsc.{prefix}_mat_mumps_{key}={value}" for key, value in controls.items()
        ]
        return (
            wrom.FullOrderModel(job, [f"solver.{choice}", *options]).solve([100, 1]).values["cost"]
        )

    assert cost(icntl_14=0, cntl_1=0.9) == pytest.approx(cost())
    if prefix == "direct":
        with pytest.raises(wrom.SolveError, match=r"MUMPS failed with INFOG\(1\) = -\d+"):
            cost(icntl_23=1)


def test_a_stack_of_the_wrong_version_is_named():
    require_version("DOLFINx", "0.11.0.post0", "0.11", below="0.12")
    for found in ("0.9.0", "0.12.0.dev0"):
        with pytest.raises(
            wrom.WromError, match=f"needs DOLFINx 0.11, and this environment has {found}"
        ):
            require_version("DOLFINx", found, "0.11", below="0.12")


@pytest.mark.slow
def test_a_kill_during_the_first_compilation_breaks_nothing(tmp_path, whole):
    env = {"XDG_CACHE_HOME": str(tmp_path)}
    first = subprocess.Popen(
        command("check", whole[0]), env=environment_for_children() | env, process_group=0
    )
    kills.wait_until(lambda: any(tmp_path.glob("fenics/*/*.c")), first)
    os.killpg(first.pid, signal.SIGKILL)
    assert first.wait() == -signal.SIGKILL
    assert "is valid" in wrom_command("check", whole[0], env=env).stdout


@pytest.mark.slow
def test_doctor_names_a_probe_that_hangs(tmp_path):
    hang = (
        "import runpy, time, wrom_hpc.cluster.probes as probes\n"
        "probes.probes = lambda *_: {'SLEPc': lambda: time.sleep(1000)}\n"
        "runpy.run_module('wrom_hpc')"
    )
    words = [mpiexec(), "-n", "2", sys.executable, "-c", hang, "doctor", "--max-time", "1"]
    done = subprocess.run(
        words,
        capture_output=True,
        text=True,
        cwd=tmp_path,
        timeout=300,
        env=environment_for_children(),
    )
    assert done.returncode and done.stderr.count("'SLEPc' has not ended") == 1
    assert "pod_eps_type" in done.stderr


def test_an_environment_built_otherwise_is_not_passed_off(tmp_path):
    (tmp_path / "wrom-stamp").write_text("old")
    env = os.environ | {"WROM_ENV": str(tmp_path), "WROM_SITE_STACK": "1"}
    done = subprocess.run([ROOT / "hpc/with-env", "true"], capture_output=True, text=True, env=env)
    assert done.returncode == 1 and "was built with WROM_SITE_STACK=0" in done.stderr
