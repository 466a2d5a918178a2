"""Write summary.json, which says what ran, on what, and how long it took."""

import platform
import time
from dataclasses import asdict
from importlib import import_module
from typing import Any

import wrom
from wrom.base.files import write_atomically
from wrom.base.memory import peak_memory
from wrom.base.parallel import on_root
from wrom.base.stack import MPI, PETSc, SLEPc
from wrom.online.names import DELTA
from wrom_hpc.run.groups import RankGroups, oversubscribed
from wrom_hpc.run.progress import STAGES, Progress
from wrom_hpc.run.record import RunRecord
from wrom_hpc.run.results import headlines
from wrom_hpc.tables import to_json


def versions() -> dict[str, str]:
    modules = ("dolfinx", "mpi4py", "numpy", "scipy", "adios2")
    return {
        "wrom": wrom.__version__,
        "python": platform.python_version(),
        **{name: import_module(name).__version__ for name in modules},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split()),
    }


def write_summary(
    state: str, run: RunRecord, ranks: RankGroups, progress: Progress
) -> dict[str, Any]:
    """Write and return the summary, collectively. All ranks get rank 0's times."""
    study, store, world = run.study, run.store, ranks.world
    problem, keys, before = study.problem, study.plan.settled().points(), run.stored_before
    new = set(store or ()) - before  # This includes rounds that the plan has left behind.
    records = [store.record(key) for key in store if key in new or key in keys] if store else []
    stages = {stage: progress.seconds.get(stage, 0.0) for stage in STAGES}
    summary = {
        "state": state,
        "folder": str(progress.folder.path),
        "answer": run.answer,
        "versions": versions(),
        "ranks": world.size,
        "hosts": len(set(world.allgather(MPI.Get_processor_name()))),
        "groups": ranks.group.count,
        "ranks_per_solve": world.size // ranks.group.count,
        "oversubscribed": oversubscribed(world),
        "scheme": study.scheme.name,
        "degree": study.scheme.degree,
        "sizes": {
            "vertices": len(problem.mesh.points),
            "nodes": study.solving.index_map.size,
            "cells": len(problem.mesh.cells),
            "steps": problem.time.steps,
            "unknowns": study.solving.unknowns,
            "parameters": len(problem.space),
            "solves": len(keys),
        },
        "ranges": problem.space.ranges,
        "seconds": world.bcast(stages | {"total": time.perf_counter() - progress.console.start}),
        "solves": {"computed": len(new), "reused": len(records) - len(new)},
        DELTA: study.scheme.delta,
        "failed_solves": list(run.failures.values()),
        "failed_weight": run.failed_weight() if run.failures else 0.0,
        "failed_reduced_solves": {k.rule: k.unsolved for k in run.results if k.unsolved},
        "iterations": sum(record.iterations for record in records),
        "largest_residual": max((record.residual for record in records), default=0.0),
        "peak_memory_bytes": world.allreduce(peak_memory(), op=MPI.MAX),
        "pod_block": study.forecast.pod_block,
        "approximations": [vars(each) for each in problem.approximations],
        "discretization_error": run.discretization_error,
        "accuracy": {
            "tolerance": study.goal and study.goal.tolerance,
            "of": study.goal and list(study.goal.of),
            "absolute": study.goal and dict(study.goal.absolute),
            "asked": study.goal and str(study.goal),
            "shortfalls": run.shortfalls(),
            "errors": {result.rule: run.errors_of(result) for result in run.results},
            "levels": [asdict(level) for level in run.adaptation.levels],
        },
        "snapshots": {result.rule: result.snapshots for result in run.results},
        "modes": {result.rule: result.modes for result in run.results},
        "quadrature": {each.rule: each.quadrature for each in run.results if each.quadrature},
        "shared_control": run.shared_control,
        "limits": [
            {k: v for k, v in each.items() if not k.startswith("by_")} for each in run.limits
        ],
        "results": headlines(run.results),
        "warnings": list(progress.console.warnings),
    }
    on_root(world, lambda: write_atomically(progress.folder.summary, to_json(summary)))
    progress.note(state, "")
    return summary
