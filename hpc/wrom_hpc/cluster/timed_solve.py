"""Time one full-order solve over all ranks, on a mesh that has grown with them."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from wrom.accuracy.data import with_places_kept
from wrom.base.hosts import made_once
from wrom.base.memory import peak_memory
from wrom.base.stack import MPI, Comm
from wrom.errors import located
from wrom.job.file import Job
from wrom.mesh.box import check_cell_count
from wrom.mesh.growth import box_counts, refined_to
from wrom.mesh.mesh import Mesh
from wrom.mesh.true_shape import TrueShape
from wrom.reading.build import build_problem
from wrom.solving.assembled import AssembledJob
from wrom.solving.single import quantities_of, solve_stably
from wrom_hpc.run.groups import oversubscribed


def timed_solve(job: Job, world: Comm, cells: int, at: Mapping[str, float]) -> dict[str, Any]:
    """Solve on about so many cells, collectively. Parameters not in `at` take their medians."""
    seconds: dict[str, float] = {}

    @contextmanager
    def timed(stage: str) -> Iterator[None]:
        world.Barrier()
        start = time.perf_counter()
        yield
        seconds[f"{stage}_seconds"] = world.allreduce(time.perf_counter() - start, op=MPI.MAX)

    with timed("mesh"):
        job, mesh = _grown(job, cells, world)
    with timed("setup"):
        assembled = AssembledJob(job, world, mesh=mesh)
        space = assembled.problem.space
        medians = dict(zip(space.names, space.median.tolist(), strict=True)) if len(space) else {}
        with located("--at"):
            assembled, point = assembled.covering(medians | dict(at))
        discretization = assembled.discretization
    with timed("solve"):
        solution, _ = solve_stably(discretization, job.tables.solver, point)
    return {
        "cells": len(assembled.problem.mesh.cells),
        "unknowns": discretization.unknowns,
        "method": solution.method,
        "iterations": solution.iterations,
        **seconds,
        "peak_memory_bytes": round(world.allreduce(peak_memory(), op=MPI.MAX)),
        "cost": quantities_of(discretization, point, solution)["cost"],
        "oversubscribed": oversubscribed(world),
    }


def _grown(job: Job, cells: int, world: Comm) -> tuple[Job, Mesh]:
    check_cell_count(cells)
    if counts := job.tables.mesh.cells:
        job = job.with_keys({"mesh.cells": box_counts(counts, cells)})

    def refined() -> Mesh:
        problem = build_problem(job)
        shape = TrueShape(problem.curves)
        return refined_to(shape.tagging(with_places_kept(problem, of_cells=False)), cells, shape)

    return job, made_once(world, refined)
