"""Groups of ranks estimate one discretisation's error at several parameter points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wrom.accuracy.estimate import PointEstimate, estimate, probe_settings
from wrom.base.arrays import Floats
from wrom.base.parallel import RankGroup, from_each_rank
from wrom.base.stack import Comm
from wrom.errors import InputError, SolveError
from wrom.fem.kernels import compile_kernels
from wrom.job import schema
from wrom.kkt.choice import rank_bytes
from wrom.kkt.footprint import SolveSize
from wrom.kkt.stability import UnstableError
from wrom.mesh.dofmap import DofMap
from wrom.mesh.mesh import Mesh
from wrom.online.accuracy import sizes_of
from wrom.problem.time import TimeGrid
from wrom.solving.assembled import AssembledJob


@dataclass(frozen=True)
class ErrorLevel:
    """An error level holds each quantity's largest relative error on one mesh and time grid."""

    vertices: int
    nodes: int
    steps: int
    points: int  # the parameter points over which the largest is taken
    error: dict[str, float]
    from_mesh: dict[str, float]
    from_steps: dict[str, float]
    balance: float  # the least `KKTSolver.balance`


@dataclass(frozen=True)
class ErrorEstimator:
    """The error estimator measures a discretisation against the PDE, on groups of ranks."""

    world: Comm
    group: RankGroup
    memory: float  # of each rank, in bytes

    def fits(self, mesh: Mesh, degree: int, time: TimeGrid) -> bool:
        """Tell whether a group has the memory for the solves of one degree more."""
        size = SolveSize.on(mesh, degree + 1, time, self.world.size // self.group.count)
        settings = probe_settings(schema.Solver(), mesh.dimension, 1)
        return rank_bytes(mesh, size, settings) < self.memory

    def measure(
        self, assembled: AssembledJob, points: Floats, goals: Sequence[str], tolerance: float
    ) -> tuple[ErrorLevel, Floats]:
        """Return the level of the group's job and each cell's share of the error, collectively."""
        problem, degree, group = assembled.problem, assembled.scheme.degree, self.group
        for each in (degree, degree + 1):
            compile_kernels(self.world, problem.mesh.dimension, each, facets=True)
        own = points[group.index :: group.count]
        try:
            results = estimate(assembled, own, goals, tolerance) if len(own) else []
        except InputError as error:  # groups without a point must hear of it
            if group.comm.size > 1:
                raise  # the group's other ranks may not have it, so this ends the run
            results = [SolveError(str(error))] * len(own)
        numbered = zip(range(group.index, len(points), group.count), results, strict=True)
        parts = from_each_rank(self.world, dict(numbered) if group.comm.rank == 0 else {})
        in_order = sorted(pair for part in parts for pair in part.items())
        found = _sound([each for _, each in in_order])
        values = {name: np.array([e.values[name] for e in found]) for name in found[0].values}
        sizes = sizes_of(values)
        mesh = {name: [e.mesh[name] for e in found] / size for name, size in sizes.items()}
        steps = {name: [e.steps.get(name, 0) for e in found] / size for name, size in sizes.items()}
        level = ErrorLevel(
            vertices=len(problem.mesh.points),
            nodes=len(DofMap(problem.mesh.cells, degree)),
            steps=problem.time.steps,
            points=len(found),
            error={name: float((mesh[name] + steps[name]).max()) for name in sizes},
            from_mesh={name: float(each.max()) for name, each in mesh.items()},
            from_steps={name: float(each.max()) for name, each in steps.items()},
            balance=min(each.balance for each in found),
        )
        shares = [e.cells[name] / sizes[name][k] for name in goals for k, e in enumerate(found)]
        return level, np.sum(shares, axis=0)


def _sound(results: list[PointEstimate | SolveError]) -> list[PointEstimate]:
    """Drop the failed solves. Raise if half or more have failed, or if another δ would mend one."""
    failures = [each for each in results if isinstance(each, SolveError)]
    for failure in failures:
        if isinstance(failure, UnstableError):
            raise failure
    if 2 * len(failures) >= len(results):
        raise SolveError(f"the error against the PDE cannot be measured: {failures[0]}")
    return [each for each in results if isinstance(each, PointEstimate)]
