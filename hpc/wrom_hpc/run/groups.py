"""Split the ranks into groups, each of which solves one parameter point at a time."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from math import inf
from typing import Any

from wrom.base.parallel import RankGroup
from wrom.base.stack import MPI, Comm
from wrom.errors import InputError, located
from wrom.job.file import Job
from wrom.kkt.choice import USABLE, main_blocks, rank_bytes
from wrom.kkt.footprint import SolveSize
from wrom.mesh.mesh import Mesh
from wrom.reading.time import read_time
from wrom.schemes.choice import scheme_of

TEAM_SIZE = 8
#: Past these bytes a rank, a group solves with incomplete factors as fast as its ranks would alone,
#: and it assembles only once.
_WORTH_SHARING = 2e9


@dataclass(frozen=True)
class RankGroups:
    """`RankGroups` describes how the MPI world is divided into groups that each share a solve."""

    world: Comm
    group: RankGroup  # the group that this rank belongs to
    per_solve: int
    memory: float  # the bytes allowed to each rank


def smallest_group(job: Job, mesh: Mesh, ranks: int, memory: float) -> int:
    """Return the fewest ranks that hold one solve, of one degree more under a tolerance."""
    tables = job.tables
    with located(job.path):
        scheme = scheme_of(tables, mesh)
        time = read_time(tables.time, scheme.time_rule)
    degree = scheme.degree + bool(tables.accuracy.asked_by)
    needs = {
        k: rank_bytes(mesh, SolveSize.on(mesh, degree, time, k), tables.solver)
        for k in range(1, ranks + 1)
    }
    allowed = USABLE * memory
    if main_blocks(SolveSize.on(mesh, degree, time, ranks), tables.solver, inf) == "iterative":
        allowed = min(allowed, _WORTH_SHARING)
    # If nothing fits, larger groups are only worth what they save.
    allowed = max(allowed, 1.1 * min(needs.values()))
    return min(k for k, needed in needs.items() if needed <= allowed)


def group_count(ranks: int, ranks_per_solve: int) -> int:
    if not 1 <= ranks_per_solve <= ranks:
        raise InputError(
            f"--ranks-per-solve must lie between 1 and the {ranks} rank(s) started, "
            f"not {ranks_per_solve}"
        )
    return ranks // ranks_per_solve


@contextmanager
def divided(world: Comm, ranks_per_solve: int, memory: float) -> Iterator[RankGroups]:
    """Group neighbouring ranks, collectively. Ranks left over make some groups larger."""
    count = group_count(world.size, ranks_per_solve)
    index = world.rank * count // world.size
    with ExitStack() as held:
        comm: Any = world if count == 1 else MPI.COMM_SELF
        if 1 < count < world.size:
            comm = world.Split(index)
            held.callback(comm.Free)
        yield RankGroups(world, RankGroup(comm, index, count), ranks_per_solve, memory)


@contextmanager
def at_most(count: int, ranks: RankGroups) -> Iterator[RankGroups]:
    """Divide the world anew into `count` groups, collectively, if it has twice as many or more."""
    if ranks.group.count < 2 * count:
        yield ranks
        return
    with divided(ranks.world, ranks.world.size // count, ranks.memory) as fewer:
        yield fewer


@contextmanager
def team_of(world: Comm, group: RankGroup) -> Iterator[Comm | None]:
    """Join neighbouring one-rank groups in a team that pools warm starts, collectively."""
    if group.count < world.size or world.size == 1:
        yield None
        return
    team = world.Split(world.rank // TEAM_SIZE)
    yield team  # type: ignore[misc]
    team.Free()


@contextmanager
def freed_together(*shared: type[Exception]) -> Iterator[ExitStack]:
    """Yield a stack that closes as if nothing had failed when a `shared` error ends the block.

    All ranks get such an error, so they can free their solvers collectively before it goes on.
    """
    ended = None
    with ExitStack() as held:
        try:
            yield held
        except shared as error:
            ended = error
    if ended:
        raise ended


def oversubscribed(world: Comm) -> bool:
    """Tell, collectively, whether some node runs more ranks than it has cores for them."""
    node = world.Split_type(MPI.COMM_TYPE_SHARED)
    cores = set().union(*node.allgather(os.sched_getaffinity(0)))
    crowded = node.size > len(cores)
    node.Free()
    return bool(world.allreduce(crowded, op=MPI.LOR))
