"""Kills runs and resumes them. As a script: python tests/kills.py [COUNT] [SEED]"""

import contextlib
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from itertools import cycle
from pathlib import Path

from crossed_jobs import crossed
from support import ACCURATE, UNSTEADY, assert_same_errors, command, write_job, wrom_json
from wrom import load_model
from wrom_hpc.launch import environment_for_children
from wrom_hpc.run.folder import RunFolder
from wrom_hpc.store import journal
from wrom_hpc.tables import read_json

STAGES = ("setup", "control", "snapshots", "test_solves", "accuracy")
STAGES += ("pod", "projection", "test", "report")
LAYOUTS = ((1, 1), (2, 1), (2, 2), (3, 1))  # ranks, and ranks a solve


def start(job, folder, ranks, *flags):
    return subprocess.Popen(
        command("run", job, "-o", folder, "--json", *flags, ranks=ranks),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment_for_children(),
    )


def wait_until(condition, process):
    deadline = time.monotonic() + 200
    while not condition() and process.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(0.002)


def stage_of(folder):
    progress = read_json(folder / "progress.json") or {"stage": "setup"}
    return progress["stage"].partition(" ")[0] or "end"


def stored(folder):
    return len(solves(folder))


def family(pid):
    """The process and its descendants. A launcher puts each rank in a session of its own."""
    children = []
    for path in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            children += map(int, path.read_text().split())
    return [pid, *(each for child in children for each in family(child))]


def kill(process):
    for pid in reversed(family(process.pid)):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.communicate()


def kill_and_resume(job, folder, expected, stage, rng, *flags):
    """Kills at a random moment of `stage`. Returns the stage hit and the solves that survived."""
    seconds = json.loads((expected / "summary.json").read_text())["seconds"][stage]
    (ranks, size), (new_ranks, new_size) = rng.choice(LAYOUTS), rng.choice(LAYOUTS)
    process = start(job, folder, ranks, "--ranks-per-solve", size, *flags)
    later = (*STAGES[STAGES.index(stage) :], "end")
    wait_until(lambda: stage_of(folder) in later, process)
    if stage == "snapshots":  # by count: a delay taken from a slower run could miss the stage
        count = rng.randrange(1, 15)
        wait_until(lambda: stored(folder) >= count, process)
    else:
        time.sleep(rng.uniform(0, 0.5) * seconds)
    kill(process)
    hit, survived = stage_of(folder), stored(folder)
    while RunFolder(folder).in_use():
        time.sleep(0.01)
    summary = wrom_json(
        "run", job, "-o", folder, "--ranks-per-solve", new_size, *flags, ranks=new_ranks
    )
    assert summary["solves"] == {
        "computed": summary["sizes"]["solves"] - survived,
        "reused": survived,
    }
    assert_same_errors(folder, expected)
    return hit, survived


def solves(folder):
    records = (r for path in journal.journals(folder / "snapshots") for r in journal.read(path))
    return {key: parts[0].solve for key, parts in journal.whole_solves(records).items()}


def kill_in_every_stage(job, folder, expected, rng):
    """One run, killed in one stage after another. Returns the stages that were hit."""
    seconds, hits = json.loads((expected / "summary.json").read_text())["seconds"], []
    with_report = rng.random() < 0.3
    for stage in [each for each in STAGES if seconds[each] and (with_report or each != "report")]:
        (ranks, size), before = rng.choice(LAYOUTS[:3]), solves(folder)
        (folder / "progress.json").unlink(missing_ok=True)
        process = start(job, folder, ranks, "--ranks-per-solve", size)
        wanted = (stage, "report", "end")
        wait_until(lambda wanted=wanted: stage_of(folder) in wanted, process)
        time.sleep(rng.uniform(0, min(seconds[stage], 1 if stage == "setup" else 0.3)))
        hits.append(stage_of(folder))
        kill(process)
        while RunFolder(folder).in_use():
            time.sleep(0.01)
        assert before.items() <= solves(folder).items(), "a finished solve was lost, or made again"
    before = solves(folder)
    wrom_json("run", job, "-o", folder, "--no-report", ranks=rng.choice(LAYOUTS)[0])
    assert before.items() <= solves(folder).items() and set(solves(folder)) == set(solves(expected))
    assert_same_errors(folder, expected)
    point = [(low + high) / 2 for low, high in load_model(expected).ranges.values()]
    found, whole = (load_model(each).evaluate(point)["cost"] for each in (folder, expected))
    assert abs(found / whole - 1) < 1e-8, (found, whole)
    return hits


def main(count=20, seed=0):
    tolerance = {"accuracy": {"tolerance": 0.05}, "solver": {"tolerance": 1e-12}}
    kinds = {
        "paper": {"mesh": {"box": [[0, 0], [2, 1]], "cells": [32, 16]}, "test": {"samples": 16}},
        "accurate": ACCURATE,
        "tolerance": tolerance | {"reduction": None, "time": None},
    }
    with tempfile.TemporaryDirectory() as name:
        scratch, rng, hits = Path(name), random.Random(seed), Counter()
        jobs = {k: write_job(scratch, UNSTEADY, k, **changes) for k, changes in kinds.items()}
        for labels in (["actuators", "tide", "chance", "table"], ["Darcy", "peak", "soft limit"]):
            # Further modes would be rounding, which differs between layouts with no kill.
            tables = crossed(labels, scratch) | {"reduction": {"modes": 8}}
            jobs = {labels[0]: write_job(scratch, tables, labels[0])} | jobs
        for kind, job in jobs.items():
            wrom_json("run", job, "-o", scratch / kind, ranks=2)
        for k, kind in enumerate(cycle(jobs)):
            hits.update(kill_in_every_stage(jobs[kind], scratch / str(k), scratch / kind, rng))
            print(f"{hits.total()} kills in {k + 1} runs: {dict(hits)}", flush=True)
            if hits.total() >= count:
                break


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
