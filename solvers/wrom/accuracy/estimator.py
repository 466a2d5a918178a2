"""Groups of ranks estimate one discretisation's error at several parameter points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from wrom.accuracy.estimate import probe_settings
from wrom.accuracy.point_estimate import PointEstimate
from wrom.base.arrays import Floats
from wrom.base.parallel import RankGroup, from_each_rank
from wrom.base.stack import Comm
from wrom.errors import InputError, SolveError
from wrom.fem.kernels import compile_kernels
from wrom.job import schema
from wrom.kkt.choice import main_blocks, rank_bytes
from wrom.kkt.footprint import TYPICAL_TERMS, SolveSize
from wrom.kkt.stability import UnstableError
from wrom.mesh.mesh import Mesh
from wrom.problem.time import TimeGrid
from wrom.solving.assembled import AssembledJob

type Estimates = list[PointEstimate | SolveError]


@dataclass(frozen=True)
class ErrorEstimator:
    """The error estimator measures a discretisation against the PDE, on groups of ranks."""

    world: Comm
    group: RankGroup
    memory: float  # of each rank, in bytes
    #: This gives the bytes that each rank needs later, for whatever is done with the result.
    later: Callable[[Mesh, SolveSize], float] = lambda *_: 0.0

    def fits(self, mesh: Mesh, degree: int, time: TimeGrid, terms: int = TYPICAL_TERMS) -> bool:
        """Tell whether a group has the memory for the finer solves, and for what follows them."""
        ranks = self.world.size // self.group.count
        settings = probe_settings(schema.Solver(), mesh.dimension, 1)
        low, rich = (SolveSize.on(mesh, each, time, ranks) for each in (degree, degree + 1))
        finer = SolveSize.on(mesh, degree, time.with_steps(2 * time.steps), ranks)
        solving = [
            each.solver_bytes(main_blocks(each, settings, self.memory)) for each in (rich, finer)
        ]
        more = low.assembly_bytes(terms) * (1 + (time.steps > 1)) + max(solving) - solving[0]
        more += 12 * rich.vector_bytes  # fields, residuals and duals
        needed = rank_bytes(mesh, rich, settings, self.memory, terms) + more / ranks
        return max(needed, self.later(mesh, low)) < self.memory

    def estimates(
        self, assembled: AssembledJob, probing: Callable[[Floats], Estimates], points: Floats
    ) -> Estimates:
        """Share the points among the groups, and return the estimates of all, collectively.

        Only the first rank gets their indicators.
        """
        degree, group, problem = assembled.scheme.degree, self.group, assembled.problem
        d, interior = problem.mesh.dimension, problem.may_jump_on_faces
        for each in (degree, degree + 1):
            compile_kernels(self.world, d, each, facets=True, interior=interior)
        own = points[group.index :: group.count]
        try:
            results = probing(own) if len(own) else []
        except InputError as error:  # groups without a point must hear of it
            if group.comm.size > 1:
                raise  # the group's other ranks may not have it, so this ends the run
            results = [SolveError(str(error))] * len(own)
        numbered = zip(range(group.index, len(points), group.count), results, strict=True)
        parts = from_each_rank(self.world, dict(numbered) if group.comm.rank == 0 else {}, root=0)
        found = [each for _, each in sorted(pair for part in parts for pair in part.items())]
        others = self.world.bcast([*map(_without_indicators, found)])
        return others if self.world.rank else found


def _without_indicators(found: PointEstimate | SolveError) -> PointEstimate | SolveError:
    return replace(found, indicators={}) if isinstance(found, PointEstimate) else found


def sound(results: Sequence[PointEstimate | SolveError]) -> list[PointEstimate]:
    """Drop the failed solves. Raise if most have failed, or if another δ would mend one."""
    failures = [each for each in results if isinstance(each, SolveError)]
    for failure in failures:
        if isinstance(failure, UnstableError):
            raise failure
    if 4 * len(failures) > 3 * len(results):
        raise SolveError(f"the error against the PDE cannot be measured: {failures[0]}")
    return [each for each in results if isinstance(each, PointEstimate)]
