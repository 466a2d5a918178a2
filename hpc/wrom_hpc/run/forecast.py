"""Forecast a run's memory and disk, and size its blocks to keep within the memory allowed."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from wrom.base import limits
from wrom.job import schema
from wrom.kkt.choice import USABLE, main_blocks
from wrom.kkt.footprint import SolveSize, count_terms, replicated_bytes
from wrom.mesh.mesh import Mesh
from wrom.operators.system import OptimalitySystem
from wrom.pod.spectrum import eigenproblem_bytes, streaming_fields
from wrom.problem.problem import Problem
from wrom_hpc.run.groups import TEAM_SIZE
from wrom_hpc.run.plan import Plan

_MATPLOTLIB = 50e6
_MOST_REMEMBERED = 80
_PER_MODE, _BESIDE_MODES = 13, 60  # fields that the projection holds
_FEW_MODES = 30  # as many as a tolerance typically needs
_STREAMING_BYTES = 24e6  # the size of a block that is read only once
#: Every rank holds a journal entry for each part of each solve, and each solve's point and keys.
_PER_ENTRY, _PER_SOLVE, _PER_VALUE = 2500, 1500, 100
_STORED_PER_ENTRY = 4000  # on disk: the journal's line, and ADIOS2's metadata


@dataclass(frozen=True)
class ResourceForecast:
    """A forecast gives a run's memory per rank and its disk, in bytes, and block sizes to fit."""

    memory: float
    disk: float
    remembered: int  # solutions kept for warm starts
    pod_block: int  # snapshots that the POD holds at a time
    test_block: int


def run_bytes(mesh: Mesh, size: SolveSize, ranks: int, modes: int = _FEW_MODES) -> float:
    """Return what each rank needs to make so many modes of solves of this size, and test them."""
    held = _held_bytes(mesh, size, ranks, size.assembly_bytes())
    solving = size.solver_bytes(main_blocks(size, schema.Solver(), inf)) / size.ranks
    return held + solving + size.vector_bytes / 2 / ranks * (_PER_MODE * modes + _BESIDE_MODES)


def most_modes(mesh: Mesh, size: SolveSize, ranks: int, allowed: float) -> int:
    """Return how many modes the memory has room for, or a few in any case."""
    none, one = (run_bytes(mesh, size, ranks, modes) for modes in (0, 1))
    return int(np.clip((allowed - none) / (one - none), _FEW_MODES, limits.MODES))


def forecast(
    problem: Problem,
    system: OptimalitySystem,
    plan: Plan,
    solver: schema.Solver,
    ranks: int,
    ranks_per_solve: int,
    allowed: float,
) -> ResourceForecast:
    mesh, steps = problem.mesh, problem.time.steps
    field = 8.0 * system.index_map.size * steps
    solves = plan.count
    snapshots = max(int((each.weights != 0).sum()) for each in plan.training)
    most = plan.most_samples if plan.growing else snapshots
    modes = max(
        min(t.modes, _FEW_MODES if t.tolerance else t.modes, snapshots)
        for t in plan.truncations.values()
    )

    matrices = len(system.state_operator) + len(system.adjoint_operator) + 4 * len(system.control)
    size = replace(SolveSize.of(system), ranks=ranks_per_solve)
    base = _held_bytes(mesh, size, ranks, size.assembly_bytes(count_terms(system)))
    base += solves * (_PER_ENTRY * ranks_per_solve + _PER_SOLVE + _PER_VALUE * len(plan.space))
    room = max(0.0, USABLE * allowed - base)
    solving = size.solver_bytes(main_blocks(size, solver, allowed)) / ranks_per_solve
    solution = 2 * field / ranks_per_solve
    remembered = int(min(_MOST_REMEMBERED, min(max(0, room - solving) / 2, 1e9) / solution))
    if steps > 1:
        shared = TEAM_SIZE if ranks_per_solve == 1 else ranks_per_solve
        solving += solution * min(remembered, solves * min(1, shared / ranks))

    part = field / ranks
    copies = 2  # a block, and its image under the norm's matrix
    beside = 6 * modes * part + eigenproblem_bytes(snapshots, modes, ranks)
    signed = any((each.pod_weights < 0).any() for each in plan.training)
    if signed or beside + copies * snapshots * part > room:
        beside += streaming_fields(snapshots, modes, signed=signed) * part
    pod_block = int(min(most, max(1, (room - beside) / (copies * part))))
    compressing = max(
        copies * min(pod_block, snapshots) * part + beside,
        (_PER_MODE * modes + _BESIDE_MODES) * part,
    )
    test_block = int(max(1, min(_STREAMING_BYTES, room / 8) / part))

    reduced = 8.0 * matrices / 2 * (4 * modes) ** 2 * len(plan.methods) * len(plan.spaces) / 2
    per_rule = 5 * modes * field + reduced + 60 * len(mesh.cells)
    per_solve = 2 * field + _STORED_PER_ENTRY * ranks_per_solve
    disk = solves * per_solve + len(plan.training) * per_rule + 2.5e6
    memory = base + max(solving, compressing)
    return ResourceForecast(memory, disk, remembered, pod_block, test_block)


def _held_bytes(mesh: Mesh, size: SolveSize, ranks: int, assembly: float) -> float:
    """Return what a rank holds throughout, with its part of its group's and the world's system."""
    share = 1 / size.ranks + (ranks > size.ranks) / ranks
    return _MATPLOTLIB + replicated_bytes(mesh, size.degree, size.ranks) + assembly * share
