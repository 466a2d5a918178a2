"""Make a job ready to run: check it, assemble it and plan it."""

from dataclasses import dataclass, field, replace

from wrom.accuracy.goal import AccuracyGoal, check_error_keys, goal_of
from wrom.base.parallel import on_root
from wrom.errors import located
from wrom.fem.discretization import Discretization
from wrom.fem.scheme import Scheme
from wrom.job.file import Job
from wrom.kkt.footprint import SolveSize
from wrom.mesh.mesh import Mesh
from wrom.problem.problem import Problem
from wrom.reduction.quadrature import kept_whole
from wrom.solving.assembled import AssembledJob
from wrom_hpc.run.fingerprint import fingerprint
from wrom_hpc.run.forecast import ResourceForecast, forecast, most_modes
from wrom_hpc.run.groups import RankGroups
from wrom_hpc.run.plan import Plan, make_plan


@dataclass(frozen=True)
class Study:
    """A `Study` is a job that is ready to run, with its plan and its assembled discretisations."""

    job: Job  # the job as it is run, with δ as lowered
    lowered: bool
    goal: AccuracyGoal | None
    fingerprint: dict[str, str]
    plan: Plan
    forecast: ResourceForecast
    solving: Discretization  # distributed over this rank's group
    compressing: Discretization  # distributed over all ranks
    #: This is where `run.flow` keeps the discretisation whose Darcy flow is reduced.
    reducible: list[Discretization] = field(default_factory=list)

    @property
    def problem(self) -> Problem:
        return self.solving.problem

    @property
    def scheme(self) -> Scheme:
        return self.solving.scheme


def prepare(
    job: Job,
    scheme: Scheme,
    ranks: RankGroups,
    mesh: Mesh,
    solving: Discretization | None = None,
) -> Study:
    """Build the study collectively, writing no file.

    `mesh` replaces the job's own. `solving` is the group's discretisation, if it has one already.
    """
    if lowered := scheme.delta != job.tables.stabilization.delta:
        job = job.with_keys({"stabilization.delta": scheme.delta})
    if solving and ranks.group.count == 1:
        assembled = AssembledJob.of(job, solving)
    else:
        assembled = AssembledJob(job, ranks.world, scheme, mesh)
    problem = assembled.problem
    plan, goal = make_plan(job, problem), goal_of(job, problem)
    if not scheme.reference:
        with located(job.path):
            check_error_keys(problem, ["cost"])
    assembled.check_reducible()  # All ranks assemble first, so that forms compile once.
    compressing = assembled.discretization
    if not all(kept_whole(compressing.system.nonaffine.lasting, problem.time.steps)):
        plan = plan.for_empirical_quadrature()
    if ranks.group.count == 1:
        solving = compressing
    solving = solving or Discretization(problem, scheme, ranks.group.comm)
    if goal:
        size = replace(SolveSize.of(solving.system), ranks=ranks.per_solve)
        plan = plan.within_memory(most_modes(problem.mesh, size, ranks.world.size, ranks.memory))
    sizes = (ranks.world.size, ranks.per_solve, ranks.memory)
    expected = forecast(problem, solving.system, plan, job.tables.solver, *sizes)
    entries = on_root(ranks.world, lambda: fingerprint(job, problem, scheme, goal))
    return Study(job, lowered, goal, entries, plan, expected, solving, compressing)
