"""A discretisation that cannot estimate its own error is compared with a reference that can.

That is so for the paper's scheme, and for any mesh or steps that were not seeded.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wrom.accuracy.estimate import Probing
from wrom.accuracy.estimator import ErrorEstimator, Estimates, sound
from wrom.accuracy.point_estimate import PointEstimate
from wrom.accuracy.seeding import seeded
from wrom.base.arrays import Floats
from wrom.base.stack import Comm
from wrom.errors import InputError, SolveError
from wrom.fem.scheme import Scheme
from wrom.job.file import Job
from wrom.kkt.solver import KKTSolver
from wrom.mesh.true_shape import TrueShape
from wrom.solving.assembled import AssembledJob
from wrom.solving.single import quantities_of


def reference_job(job: Job, scheme: Scheme, comm: Comm, changes: Mapping[str, Any]) -> AssembledJob:
    return AssembledJob(job.with_keys({**scheme.reference, **changes}), comm)


def estimates_as_given(
    given: AssembledJob,
    points: Floats,
    goals: Sequence[str],
    tolerance: float,
    estimator: ErrorEstimator,
) -> list[PointEstimate]:
    """Estimate the errors of a job on its own mesh and steps, by seeded ones, collectively."""
    problem, degree = given.problem, given.scheme.degree
    shape = TrueShape(problem.curves)
    try:
        candidates = list(seeded(given, points, goals, shape, estimator.world))
    except InputError as error:  # a datum may be undefined at a new point, as every rank finds
        raise SolveError(f"the error against the PDE cannot be measured: {error}") from None
    for each in candidates:
        reference = each.assembled
        if estimator.fits(reference.problem.mesh, degree, reference.problem.time):
            probing = Probing(reference, goals, tolerance, shape)
            break
    else:
        if not estimator.fits(problem.mesh, degree, problem.time):
            raise SolveError(
                "a solve of a higher degree does not fit in memory; give a solve more ranks"
            )
        warnings.warn(
            "there is no memory to resolve thin layers and data, so the estimates are too low",
            stacklevel=1,
        )
        probing = Probing(given, goals, tolerance, TrueShape())
    return sound(estimator.estimates(given, _Comparison(given, probing), points))


@dataclass(frozen=True)
class _Comparison:
    """A comparison adds to a reference's errors how far the given job's answers are from it."""

    given: AssembledJob
    reference: Probing

    def __call__(self, points: Floats) -> Estimates:
        found, given, seeds = self.reference(points), self.given, self.reference.assembled.problem
        other_mesh = len(seeds.mesh.cells) != len(given.problem.mesh.cells)
        if seeds.time.steps != given.problem.time.steps:
            if other_mesh:
                found = self._widened(given.on(edges=seeds.time.edges), found, "mesh")
            return self._widened(given, found, "steps")
        return self._widened(given, found, "mesh") if other_mesh else found

    def _widened(self, coarser: AssembledJob, found: Estimates, part: str) -> Estimates:
        low, results = coarser.discretization, list(found)
        with KKTSolver(
            low.system, self.reference.settings, unstabilized=low.unstabilized
        ) as solver:
            for k, each in enumerate(found):
                if isinstance(each, PointEstimate):
                    try:
                        values = quantities_of(low, each.point, solver.solve(each.point))
                    except SolveError as error:
                        results[k] = error.with_traceback(None)
                        continue
                    # Fields on two meshes are not compared, so all of one counts as its error.
                    gaps, errors = each.values | each.gaps(values, -1), getattr(each, part)
                    errors |= {
                        name: errors.get(name, 0) + np.abs(gap) for name, gap in gaps.items()
                    }
                    each.values |= values
        return results
