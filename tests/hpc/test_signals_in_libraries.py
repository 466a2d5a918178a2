"""A SIGTERM that arrives while METIS orders a matrix still ends wrom in good order."""

import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from support import CHANNEL, command, write_job
from wrom.base.signals import signals_held
from wrom_hpc.launch import STOPPED, environment_for_children

#: A script whose own thread exists before wrom is loaded, and so blocks no signal.
WITH_A_THREAD = """
import signal, sys, threading
threading.Thread(target=threading.Event().wait, daemon=True).start()
import wrom, wrom_hpc
"""
RUNS = """
try:
    wrom_hpc.run_job(sys.argv[1], sys.argv[2], report=False)
except wrom_hpc.Stopped:
    sys.exit(75)
"""
SOLVES = """
model = wrom.FullOrderModel(sys.argv[1])
signal.signal(signal.SIGTERM, lambda *_: sys.exit(75))
model.solve([100, 1])
"""


def has(status_file, line, number):
    mask = re.search(rf"{line}:\s*(\w+)", Path(status_file).read_text())[1]
    return bool(int(mask, 16) >> (number - 1) & 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "solver"),
    [(None, {"blocks": "lu"}), (RUNS, {"method": "direct"}), (SOLVES, {"blocks": "lu"})],
    ids=["command", "script that runs", "script that solves"],
)
def test_sigterm_during_an_ordering_reaches_wrom(tmp_path, script, solver):
    mesh = {"box": [[0, 0], [2, 1]], "cells": [160, 80]}
    job, folder = write_job(tmp_path, CHANNEL, mesh=mesh, solver=solver), tmp_path / "run"
    words = [sys.executable, "-c", WITH_A_THREAD + script, job, folder] if script else []
    words = words or command("run", job, "-o", folder, "--no-report")
    variables = environment_for_children() | {"OMP_NUM_THREADS": "2", "PYTHONFAULTHANDLER": ""}
    with (
        (tmp_path / "log").open("w") as log,
        subprocess.Popen(words, env=variables, stdout=log, stderr=log) as process,
    ):
        # METIS also catches SIGABRT while it runs, which the kernel shows.
        status, sent = f"/proc/{process.pid}/status", False
        while not sent and process.poll() is None:
            if sent := has(status, "SigCgt", signal.SIGABRT):
                process.terminate()
    said = (tmp_path / "log").read_text()
    assert sent and process.returncode == STOPPED, said
    assert "METIS" not in said and "fail" not in said


def test_held_signals_wait_and_other_threads_get_their_masks_back():
    done, received = threading.Event(), []
    thread = threading.Thread(target=done.wait)
    thread.start()
    status = f"/proc/self/task/{thread.native_id}/status"
    before = signal.signal(signal.SIGUSR2, lambda number, _: received.append(number))
    try:
        with signals_held(signal.SIGUSR2):
            with signals_held(signal.SIGUSR2):
                signal.pthread_kill(thread.ident, signal.SIGUSR2)
                signal.raise_signal(signal.SIGUSR2)
            assert has(status, "SigBlk", signal.SIGUSR2) and not received
        assert received
        while has(status, "SigBlk", signal.SIGURG):  # The thread is still in the handler.
            pass
        assert not has(status, "SigBlk", signal.SIGUSR2)
    finally:
        done.set()
        thread.join()
        signal.signal(signal.SIGUSR2, before)
