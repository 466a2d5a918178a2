"""This module implements `wrom submit`, which writes a run's SLURM script and submits it."""

import re
import shlex
from argparse import Namespace
from pathlib import Path

from wrom.base.files import write_atomically
from wrom.errors import InputError
from wrom_hpc.cli.batch import check_before_queueing, job_words, site_of
from wrom_hpc.cli.outcome import Outcome
from wrom_hpc.cluster import slurm
from wrom_hpc.launch import WROM
from wrom_hpc.run.folder import RunFolder, default_folder


def execute(arguments: Namespace) -> Outcome:
    folder = RunFolder((arguments.output or default_folder(arguments.job)).absolute())
    folder.check_is_ours()
    per_solve = arguments.ranks_per_solve
    tasks = arguments.tasks or (arguments.nodes or 1) * (per_solve or 1)
    if tasks < (arguments.nodes or 1):
        raise InputError(f"--tasks {tasks} would leave some of the {arguments.nodes} nodes idle")
    shared = ["--ranks-per-solve", str(per_solve)] if per_solve else []
    shared += ["--memory", f"{arguments.memory / 1e3:.0f}K"] if arguments.memory else []
    run = [*WROM, "run", *job_words(arguments), "-o", str(folder.path), *shared]
    run += ["--no-report"] * arguments.no_report + ["--strict"] * arguments.strict
    site, limit = site_of(arguments), slurm.limit_in_seconds(arguments.time)
    # SLURM may send the signal up to a minute early.
    warning = arguments.warning or min(600, max(limit // 20, min(60, limit // 4), 1))
    if limit and warning >= limit:
        raise InputError(f"--warning {warning} leaves nothing of the {limit} s that --time allows")
    if limit:  # some launchers never pass the signal on
        run += ["--max-time", str(limit - warning // 2)]
    megabytes = f"{-(-arguments.memory // 2**20):.0f}M" if arguments.memory else None
    directives = {
        "job-name": "wrom-" + re.sub(r"[^\w.-]", "_", arguments.job.stem),
        "nodes": arguments.nodes,
        "ntasks": tasks if arguments.tasks or not site.sets("ntasks") else None,
        "mem-per-cpu": None if site.sets("mem") else megabytes,
        "output": slurm.log_pattern(folder.path),
        "open-mode": "append",
        "signal": f"USR1@{warning}",
        "requeue": True,
    }
    command = f"{slurm.launcher(site)} {shlex.join(run)}"
    last_call = limit and limit - min(20, warning // 4)
    body = slurm.requeueing(command, arguments.max_requeues, last_call, folder.path)
    text = slurm.script(site, directives, body)
    check_before_queueing([*job_words(arguments), "--ranks", str(tasks), *shared])
    if arguments.dry_run:
        return Outcome({"script": text}, text.rstrip("\n"))
    path = Path(f"{folder.path}.submitted.sbatch")
    write_atomically(path, text)
    number = slurm.submit(path, site, directives)
    data = {"job_id": number, "script": text, "path": str(path), "folder": str(folder.path)}
    advice = f"follow it with: wrom status {shlex.quote(str(folder.path))}"
    return Outcome(data, f"submitted job {number} from {path}\n{advice}")
