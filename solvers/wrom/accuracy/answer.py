"""A full-order answer at one parameter point may be adapted to a tolerance, or carry its errors."""

import warnings
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wrom.accuracy.adaptation import Adaptation, Adapter
from wrom.accuracy.estimator import ErrorEstimator
from wrom.accuracy.goal import check_error_keys, goal_of
from wrom.accuracy.level import PARTS, Measurement
from wrom.accuracy.probes import OnePoint
from wrom.accuracy.reference import estimates_as_given, reference_job
from wrom.base.arrays import Floats
from wrom.base.memory import memory_per_rank
from wrom.base.parallel import RankGroup
from wrom.errors import InputError, located
from wrom.kkt.stability import UnstableError
from wrom.mesh.true_shape import TrueShape
from wrom.online.names import QUANTITIES, error_key
from wrom.solving.assembled import Answer, AssembledJob
from wrom.solving.single import gentler_scheme, warn_of_lowering

_PROBE_TOLERANCE = 1e-9  # of the solver, unless the job's is looser


@dataclass(frozen=True)
class CheckedAnswer:
    """A checked answer is a full-order answer, with any failure to meet the job's tolerance."""

    answer: Answer
    shortfall: str | None = None  # why the tolerance was not met


def answer_at(assembled: AssembledJob, parameters: Any, *, estimate: bool = False) -> CheckedAnswer:
    """Solve to the job's tolerance, if any, and `estimate` all errors if asked, collectively."""
    if assembled.problem.control.shared_level is not None:
        raise InputError(
            f"{assembled.job.path}: control.shared: one solve cannot find that control; `wrom run` "
            "does, and writes given.toml for solves under it"
        )
    assembled, point = assembled.covering(parameters)
    goal, comm = goal_of(assembled.job, assembled.problem), assembled.comm
    if goal is None and not estimate:
        return CheckedAnswer(assembled.solve(point))
    quantities = (*QUANTITIES, *assembled.problem.outputs)
    with located(assembled.job.path):
        check_error_keys(assembled.problem, quantities)
    estimator = ErrorEstimator(comm, RankGroup(comm, 0, 1), memory_per_rank(comm))
    errors, shortfall = {}, None
    if goal:
        adapter = Adapter(
            goal, OnePoint(point[None]), estimator, TrueShape(assembled.problem.curves)
        )
        assembled, state = _adapted(assembled, adapter)
        errors = {name: state.levels[-1].error[name] for name in goal.of if state.levels}
        if shortfall := goal.shortfall(state.used(goal), errors, state.cause or ""):
            warnings.warn(shortfall, stacklevel=3)
    answer = assembled.solve(point)
    if estimate and goal and state.seeded:
        every = replace(goal, of=tuple(dict.fromkeys([*quantities, *goal.of])))
        errors = replace(adapter, goal=every).measured(assembled, state).error
    elif estimate:
        errors |= _errors(assembled, answer, point, estimator)
    values = answer.values | {error_key(name): error for name, error in errors.items()}
    return CheckedAnswer(replace(answer, values=values), shortfall)


def _adapted(assembled: AssembledJob, adapter: Adapter) -> tuple[AssembledJob, Adaptation]:
    unstable = None
    while True:
        try:
            last = deque(adapter.levels(assembled, Adaptation()), maxlen=1).pop()
        except UnstableError as error:
            assembled = assembled.with_scheme(gentler_scheme(assembled.scheme, error))
            unstable = unstable or error.finding
            continue
        warn_of_lowering(unstable, assembled.scheme)
        return last


def _errors(
    assembled: AssembledJob, answer: Answer, point: Floats, estimator: ErrorEstimator
) -> dict[str, float]:
    quantities = (*QUANTITIES, *assembled.problem.outputs)
    if assembled.scheme.reference:
        assembled = reference_job(assembled.job, assembled.scheme, assembled.comm, {})
        with warnings.catch_warnings(action="ignore"):  # the job's own solve has given them
            assembled = assembled.covering(point)[0]
    tolerance = max(_PROBE_TOLERANCE, assembled.job.tables.solver.tolerance)
    [found] = estimates_as_given(assembled, point[None], quantities, tolerance, estimator)
    measured, own = Measurement([found], None), {name: answer.values[name] for name in quantities}
    lower = {k for k, each in found.signed.items() if each * found.values[k] < 0}
    errors, apart = measured.errors(*PARTS), found.gaps(own)
    for name, each in measured.yardsticks.items():
        distance = each.relative(np.array(apart[name]), measured.values[name]).item()
        least = 1 - min(errors[name], 0.5)  # the truth may be this much smaller than the reference
        errors[name] = distance / least + errors[name] / (least if name in lower else 1)
    return errors
