"""This module implements `wrom scale`, which runs a study of strong or weak scaling."""

import os
import shlex
import shutil
import subprocess
from argparse import Namespace
from pathlib import Path
from typing import Any

from wrom.base.files import write_atomically
from wrom.errors import InputError, WromError
from wrom.job.file import load_job
from wrom_hpc.cli import values
from wrom_hpc.cli.batch import check_before_queueing, job_words, site_of
from wrom_hpc.cli.outcome import Outcome
from wrom_hpc.cluster import cost_model, mesh_study, slurm, study
from wrom_hpc.console import Console, size_text, table
from wrom_hpc.launch import WROM, environment_for_ranks, mpiexec
from wrom_hpc.run.folder import RunFolder
from wrom_hpc.tables import write_records

_STUDIED_JOB = "studied.toml"

type Commands = dict[str, tuple[int, list[str]]]  # each point's ranks and words, by its name


def execute(arguments: Namespace) -> Outcome:
    folder = arguments.output or Path(f"{arguments.job.stem}-scaling")
    if arguments.mode == mesh_study.MODE:
        return _study_one_solve(arguments, folder)
    if arguments.at or arguments.cells_per_rank:
        raise InputError(f"--at and --cells-per-rank need --mode {mesh_study.MODE}")
    return _study_runs(arguments, folder)


def _study_runs(arguments: Namespace, folder: Path) -> Outcome:
    modes = ("strong", "weak") if arguments.mode == "both" else (arguments.mode,)
    points = study.points(modes, arguments.ranks, arguments.ranks_per_solve)
    if arguments.collect:
        return _analyse(folder, points)
    job = load_job(arguments.job, arguments.overrides)
    if (key := job.tables.accuracy.asked_by) and "weak" in modes:
        raise InputError(
            f"{job.path}: {key}: weak scaling sets the samples itself; use "
            "--mode strong or weak-mesh, or study the adapted.toml of a finished run"
        )
    given = job_words(arguments)
    checked = check_before_queueing(given)
    tests = checked.get("test_points") or job.tables.test.samples or 100
    _check_folder(folder, job.as_toml())
    commands = {
        point.name: (point.ranks, point.command(given, folder, job.tables.training.samples, tests))
        for point in points
        if point.summary(folder) is None
    }
    if not arguments.dry_run:
        write_atomically(folder / _STUDIED_JOB, job.as_toml())
        for name in commands:
            _discard_unfinished(RunFolder(folder / name))
    return _launch(arguments, folder, commands, "scaling.csv") or _analyse(folder, points)


def _study_one_solve(arguments: Namespace, folder: Path) -> Outcome:
    ranks, cells = arguments.ranks, arguments.cells_per_rank
    if arguments.ranks_per_solve != [1]:
        raise InputError(f"--ranks-per-solve: with --mode {arguments.mode}, a solve has all ranks")
    if arguments.collect:
        return _analyse_one_solve(folder, ranks)
    planned = mesh_study.MeshStudy(cells, None if cells else ranks[0], values.point(arguments.at))
    job, given = load_job(arguments.job, arguments.overrides), job_words(arguments)
    planned.check(job, ranks, check_before_queueing(given, reducing=False))
    _check_folder(folder, job.as_toml())
    planned.check_folder(folder)
    commands = {
        mesh_study.name_of(count): (count, planned.command(given, folder, count))
        for count in ranks
        if not mesh_study.measured(folder, count)
    }
    if not arguments.dry_run:
        write_atomically(folder / _STUDIED_JOB, job.as_toml())
        planned.keep_in(folder)
    deferred = _launch(arguments, folder, commands, f"{mesh_study.MODE}.csv")
    return deferred or _analyse_one_solve(folder, ranks)


def _launch(arguments: Namespace, folder: Path, commands: Commands, result: str) -> Outcome | None:
    """Run the points here and return None, or else submit or print them and say so."""
    if arguments.slurm and commands:
        return _submit(arguments, folder, commands, result)
    start = slurm.launcher_words(arguments.launcher or "") or [mpiexec()]
    launches = {
        name: [*start, "-n", str(ranks), *words] for name, (ranks, words) in commands.items()
    }
    if arguments.dry_run:
        return Outcome({"commands": launches}, "\n".join(map(shlex.join, launches.values())))
    console = Console(speaks=True)
    for name, launch in launches.items():
        console.say(f"running {name}")
        log = folder / f"{name}.log"
        with log.open("w") as file:
            done = subprocess.run(launch, stdout=file, stderr=file, env=environment_for_ranks())
        if done.returncode:
            raise WromError(f"{name} ended with status {done.returncode}; see {log}")
    return None


def _check_folder(folder: Path, job: str) -> None:
    studied = folder / _STUDIED_JOB
    if studied.exists():
        if studied.read_text(encoding="utf-8") != job:
            raise InputError(f"{folder}: this is the study of another job; choose another with -o")
    elif folder.is_file() or (folder.exists() and os.listdir(folder)):
        raise InputError(f"{folder}: this holds something else; choose another folder with -o")


def _discard_unfinished(run: RunFolder) -> None:
    """Delete an unfinished run, since resuming would leave its stored solves untimed."""
    if run.in_use():
        raise InputError(f"{run.path}: this point is still running")
    if run.is_a_run():
        shutil.rmtree(run.path)


def _submit(arguments: Namespace, folder: Path, commands: Commands, result: str) -> Outcome:
    """Submit a SLURM job for each run, and a last one that waits for them and analyses."""
    site, scripts = site_of(arguments), {}
    numbers: list[str] = []
    collect = [*WROM, "scale", *job_words(arguments), "-o", str(folder.absolute()), "--collect"]
    collect += ["--mode", arguments.mode, "--ranks", ",".join(map(str, arguments.ranks))]
    collect += ["--ranks-per-solve", ",".join(map(str, arguments.ranks_per_solve))]
    for name, (ranks, words) in (commands | {"collect": (1, collect)}).items():
        last = name == "collect"
        directives = {
            "job-name": f"wrom-{name}",
            "ntasks": ranks,
            "output": slurm.log_pattern(folder / name),
            "exclusive": None if last else True,  # a neighbour on the node would spoil the times
            "dependency": ":".join(["afterany", *numbers]) if last and numbers else None,
        }
        launcher = "" if last else slurm.launcher(site) + " "
        scripts[name] = slurm.script(site, directives, [launcher + shlex.join(words)])
        if not arguments.dry_run:
            write_atomically(folder / f"{name}.sbatch", scripts[name])
            numbers.append(slurm.submit(folder / f"{name}.sbatch", site, directives))
    if arguments.dry_run:
        return Outcome({"scripts": scripts}, "\n".join(scripts.values()))
    text = f"submitted jobs {', '.join(numbers)}; the last writes {folder / result}"
    return Outcome({"job_ids": numbers, "folder": str(folder)}, text)


def _analyse(folder: Path, points: list[study.ScalingRun]) -> Outcome:
    from wrom_hpc.report.scaling import scaling_chart

    rows = study.measurements(folder, points)
    _write_measured(folder / "scaling.csv", rows)
    projected: list[dict[str, Any]] = []
    remarks = [f"{point.name} has not finished" for point in points if not point.summary(folder)]
    for (mode, size), measured in study.series(rows).items():
        projection = cost_model.project(measured)
        projected += projection
        scaling_chart(measured, projection).savefig(folder / f"{mode}-{size}.png")
        label = f"Projection, not a measurement ({mode}, {size} rank(s) a solve)"
        if projection:
            last = projection[-1]
            outlook = f"{last['seconds']:.3g} s on {last['ranks']:,} ranks"
            outlook += f", limited by {last['limiting_stage']}"
        else:
            outlook = "none, as it needs two rank counts that are not oversubscribed"
        remarks.append(f"{label}: {outlook}.")
    if projected:
        write_records(folder / "projection.csv", projected)
    header = ("mode", "ranks", "a solve", "solves", "seconds", "efficiency", "memory", "")
    lines = [
        (
            *(row[key] for key in ("mode", "ranks", "ranks_per_solve", "solves")),
            f"{row['seconds']:.1f}",
            *_last_cells(row),
        )
        for row in rows
        if row["stage"] == "total"
    ]
    text = "\n".join([table(header, lines), "", *remarks, f"Tables and plots are in {folder}."])
    return Outcome({"folder": str(folder), "measured": rows, "projection": projected}, text)


def _analyse_one_solve(folder: Path, ranks: list[int]) -> Outcome:
    from wrom_hpc.report.scaling import mesh_scaling_chart

    rows = mesh_study.measurements(folder, ranks)
    _write_measured(folder / f"{mesh_study.MODE}.csv", rows)
    mesh_scaling_chart(rows).savefig(folder / f"{mesh_study.MODE}.png")
    missing = sorted(set(ranks) - {row["ranks"] for row in rows})
    remarks = [f"{mesh_study.name_of(count)} has not finished" for count in missing]
    if len({row["method"] for row in rows}) > 1:
        methods = ", ".join(f"{row['method']} on {row['ranks']}" for row in rows)
        remarks.append(f"The method changes with the ranks ({methods}); solver.blocks fixes it.")
    header = ("ranks", "cells", "unknowns", "iterations", "set-up, s", "solve, s", "s an iteration")
    lines = [
        (
            *(f"{row[key]:,}" for key in ("ranks", "cells", "unknowns", "iterations")),
            *(f"{row[key]:.2f}" for key in ("setup_seconds", "solve_seconds")),
            f"{row['seconds_per_iteration']:.3g}",
            *_last_cells(row),
        )
        for row in rows
    ]
    shown = table((*header, "efficiency", "memory a rank", ""), lines)
    text = "\n".join([shown, "", *remarks, f"The table and its plot are in {folder}."])
    return Outcome({"folder": str(folder), "measured": rows, "projection": []}, text)


def _write_measured(path: Path, rows: list[dict[str, Any]]) -> None:
    if not rows:
        raise InputError(f"{path.parent}: no point of this study has finished")
    write_records(path, rows)


def _last_cells(row: dict[str, Any]) -> tuple[str, str, str]:
    crowded = "oversubscribed" * row["oversubscribed"]
    return f"{row['efficiency']:.0%}", size_text(row["peak_memory_bytes"]), crowded
