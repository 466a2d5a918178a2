"""This module leads from a job to its affine terms, and to the solution at one parameter point."""

import warnings
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.hosts import made_once
from wrom.base.parallel import on_root
from wrom.base.stack import MPI, Comm
from wrom.errors import InputError, SolveError, located
from wrom.fem.discretization import Discretization
from wrom.fem.scheme import Scheme
from wrom.job.file import Job
from wrom.mesh.mesh import Mesh
from wrom.online.amplitudes import Schedule
from wrom.online.model import OutOfRangeWarning
from wrom.online.names import AMPLITUDES, DELTA, NEWTON_STEPS
from wrom.problem.checks import check_point
from wrom.problem.problem import Problem
from wrom.reading.build import build_problem
from wrom.reduction.inequalities import check_budget
from wrom.reduction.peaks import check_peaks
from wrom.reduction.stabilizations import check_methods
from wrom.schemes.choice import scheme_of
from wrom.solving.advice import warnings_for
from wrom.solving.maximum_principle import breach_of_maximum_principle
from wrom.solving.single import quantities_of, solve_stably


@dataclass(frozen=True)
class Answer:
    """An answer holds the quantities and the fields of one full-order solve."""

    values: dict[str, Any]  # with the keys of `wrom solve --json`
    fields: dict[str, Floats]  # (nodes, instants), at those that `discretization.unfolded` owns
    moved: Floats  # all vertices, on the deformed domain
    schedule: Schedule | None  # of a control that is made of actuators
    discretization: Discretization  # with the mesh and the steps that a tolerance led to


class AssembledJob:
    """This holds a job and its problem, assembled on first use. All calls are collective."""

    def __init__(
        self,
        job: Job,
        comm: Comm,
        scheme: Scheme | None = None,
        mesh: Mesh | None = None,
        *,
        reaching: Floats | None = None,
    ) -> None:
        """`scheme` and `mesh` replace the job's own. The ranges widen to hold `reaching`."""
        self.problem = made_once(comm, lambda: build_problem(job, mesh).measured())
        self._reaching = reaching
        if reaching is not None:
            self.problem = replace(self.problem, space=self.problem.space.reaching(reaching))
            self.problem = made_once(comm, self.problem.measured)
        self.job = job
        self.scheme = scheme or scheme_of(job.tables, self.problem.mesh)
        self.comm = comm

    @cached_property
    def discretization(self) -> Discretization:
        with located(self.job.path):
            discretization = Discretization(self.problem, self.scheme, self.comm)
            discretization.system_with(self.scheme.delta)  # assembly may find bad input too
        return discretization

    @classmethod
    def of(cls, job: Job, discretization: Discretization) -> "AssembledJob":
        assembled = cls.__new__(cls)
        assembled.job, assembled.discretization, assembled._reaching = job, discretization, None
        assembled.problem, assembled.scheme = discretization.problem, discretization.scheme
        assembled.comm = discretization.index_map.comm
        return assembled

    def alone(self) -> "AssembledJob":
        """Return this job for this rank alone, not yet assembled."""
        return self._with(self.job, self.problem, MPI.COMM_SELF)

    def derived(
        self, world: Comm, derive: Callable[[], "AssembledJob | None"]
    ) -> "AssembledJob | None":
        """Let the world's first rank `derive` a job with another mesh or steps, for all groups."""

        def outline() -> tuple[Any, Problem] | None:
            other = derive()
            return (other.job.document.get("time"), other.problem.measured()) if other else None

        if not (found := made_once(world, outline)):
            return None
        return self._with(self.job.with_keys({"time": found[0]}), found[1], self.comm)

    def _with(self, job: Job, problem: Problem, comm: Comm) -> "AssembledJob":
        other = copy(self)
        vars(other).pop("discretization", None)
        other.job, other.problem, other.comm = job, problem, comm
        return other

    def with_steps(self, steps: int) -> "AssembledJob":
        job, mesh = self.job.with_steps(steps), self.problem.mesh_with_fields()
        return AssembledJob(job, self.comm, self.scheme, mesh, reaching=self._reaching)

    def on(self, mesh: Mesh | None = None, edges: Floats | None = None) -> "AssembledJob":
        """Return the job on another mesh, or with steps between other `edges`."""
        job, mesh = self.job, mesh or self.problem.mesh_with_fields()
        if edges is not None and len(edges) != self.problem.time.steps + 1:
            job = job.with_instants(edges[1:].tolist())
        return AssembledJob(job, self.comm, self.scheme, mesh, reaching=self._reaching)

    def with_scheme(self, scheme: Scheme) -> "AssembledJob":
        mesh = self.problem.mesh_with_fields()
        return AssembledJob(self.job, self.comm, scheme, mesh, reaching=self._reaching)

    def warn(self, point: Floats | None = None) -> None:
        """Warn of what is approximated or probably not meant, at `point` or else anywhere."""
        problem = self.problem
        advice = on_root(self.comm, lambda: warnings_for(problem, self.scheme, point))
        for remark in (*problem.approximations, *advice):
            warnings.warn(str(remark), stacklevel=3)

    def check_reducible(self) -> None:
        discretization = self.discretization
        with located(self.job.path):
            _ = discretization.separation
            check_budget(discretization.system)
            check_methods(self.job.tables.stabilization.methods, discretization.system)
            check_peaks(discretization.system, discretization.functionals)

    def covering(self, parameters: Any) -> "tuple[AssembledJob, Floats]":
        """Return this job in a form that holds at the parameters, and their checked point."""
        problem = self.problem
        point = problem.space.points(parameters)
        if point.ndim != 1:
            raise InputError("a full-order solve takes one parameter point")
        if not (remark := problem.space.outside(point)):
            return self, point
        with located(self.job.path):
            on_root(self.comm, lambda: check_point(problem, point))
        warnings.warn(remark, OutOfRangeWarning, stacklevel=4)
        if self.scheme.holds_beyond_ranges:
            return self, point
        mesh = problem.mesh_with_fields()
        return AssembledJob(self.job, self.comm, self.scheme, mesh, reaching=point), point

    def solve(self, point: Floats) -> Answer:
        problem, discretization = self.problem, self.discretization
        solution, delta = solve_stably(discretization, self.job.tables.solver, point)
        values: dict[str, Any] = quantities_of(discretization, point, solution)
        if not np.isfinite(list(values.values())).all():
            raise SolveError("the cost, a norm or an output overflows; rescale the data")
        values |= {
            "iterations": solution.iterations,
            "residual": solution.residual,
            "seconds": solution.seconds,
            DELTA: delta,
        }
        if discretization.system.is_nonlinear or (problem.is_plain and problem.operator_instants):
            values[NEWTON_STEPS] = solution.newton_steps
        control = discretization.control
        schedule = control.schedule(point, solution.adjoint)
        found = problem.control.amplitudes(control, point, solution.adjoint, at_stages=False)
        if found is not None:
            values[AMPLITUDES] = (found[:, 0] if problem.time.is_steady else found).tolist()
        state, adjoint = solution.state, solution.adjoint
        fields = discretization.fields(point, state, adjoint)
        fields = {name: discretization.unfolded(each) for name, each in fields.items()}
        if breach := breach_of_maximum_principle(discretization, point, state, adjoint):
            warnings.warn(breach, stacklevel=4)
        moved = made_once(self.comm, lambda: problem.placement(point))
        return Answer(values, fields, moved, schedule, discretization)
