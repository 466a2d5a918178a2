"""This module implements `wrom status`, which shows the progress of a run."""

from argparse import Namespace
from typing import Any

from wrom.errors import InputError
from wrom_hpc.cli.outcome import Outcome
from wrom_hpc.console import table
from wrom_hpc.run.folder import RunFolder
from wrom_hpc.store import journal
from wrom_hpc.tables import read_json


def execute(arguments: Namespace) -> Outcome:
    folder = RunFolder(arguments.folder)
    if not folder.is_a_run():
        raise InputError(f"{folder.path}: this is not a run folder")
    running = folder.in_use()
    progress, plan = read_json(folder.progress) or {}, read_json(folder.plan) or {}
    noted = progress.get("state", "running")
    state = "running" if running else "interrupted" if noted == "running" else noted
    tolerance = plan.pop("tolerance", 1.0)
    records = (each for path in journal.journals(folder.snapshots) for each in journal.read(path))
    stored = journal.whole_solves(each for each in records if each.tolerance <= tolerance)
    stages = {
        stage: {"done": sum(key in stored for key in keys), "total": len(keys)}
        for stage, keys in plan.items()
    }
    summary = read_json(folder.summary) or {}
    data: dict[str, Any] = {
        "state": state,
        "stage": progress.get("stage") or None,
        "solves": {kind: sum(each[kind] for each in stages.values()) for kind in ("done", "total")},
        **stages,
        "failed_solves": len(summary.get("failed_solves", [])),
        "models": [path.stem for path in folder.models()],
    }
    advice = "; the same command resumes it" * (state in ("stopped", "interrupted"))
    rows = [
        ("state", state + (f", in {data['stage']}" if data["stage"] else "") + advice),
        *((name.replace("_", " "), f"{n['done']} of {n['total']}") for name, n in stages.items()),
        ("models", ", ".join(data["models"]) or "none yet"),
    ]
    if data["failed_solves"]:
        rows.append(("failed solves", f"{data['failed_solves']}: see summary.json"))
    if state == "finished" and (missed := summary.get("accuracy", {}).get("shortfalls")):
        data["shortfalls"] = missed
        rows += [("shortfall", each) for each in missed]
    return Outcome(data, table([], rows))
