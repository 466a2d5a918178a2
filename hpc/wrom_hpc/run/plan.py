"""Plan what a job asks for: its training and test points, and the models to build."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import Any

import numpy as np

from wrom.base import limits
from wrom.base.arrays import FIELDS, Floats
from wrom.errors import InputError, located
from wrom.job import schema
from wrom.job.file import Job
from wrom.online.names import METHODS
from wrom.pod.modes import Truncation
from wrom.problem.checks import check_point
from wrom.problem.problem import Problem
from wrom.sampling import rules
from wrom.sampling.rules import TrainingSet
from wrom.sampling.space import ParameterSpace
from wrom.sampling.tables import read_points

_DEFAULT_MODES, _DEFAULT_TESTS = 20, 100
#: Under a tolerance, these are the default caps, the number of test points, and a typical size.
_MOST_SAMPLES, _MOST_MODES, _FEWER_TESTS, _TYPICAL_SAMPLES = 500, 150, 20, 40
_QUADRATURE_SHARE = 0.02  # the quadrature's share of the job's tolerance, or else of 1%
_LEAST_MODE = 0.01  # the smallest mode kept, as a share of the quadrature's tolerance


@dataclass(frozen=True)
class TrainingGrowth:
    """A `TrainingGrowth` is the state of a training set that grows in rounds."""

    training: TrainingSet
    asked: int  # the samples that its rule was asked for
    done: bool = False
    modes: int | None = None  # the modes that the tolerance needs
    error: float = 0.0  # the error with those modes, in the goal's unit
    limit: str | None = None  # what kept its error from its share
    checks: Sequence[Sequence[float]] = ()  # more test points, where its model seemed worst
    far: Sequence[Sequence[float]] = ()  # and those that show its error beyond the law's region

    def record(self) -> dict[str, Any]:
        training = self.training
        arrays = {"points": training.points.tolist(), "weights": training.weights.tolist()}
        return arrays | {key: value for key, value in vars(self).items() if key != "training"}

    @classmethod
    def from_record(cls, rule: str, record: dict[str, Any]) -> "TrainingGrowth":
        points, weights = (np.array(record.pop(key)) for key in ("points", "weights"))
        return cls(TrainingSet(rule, points, weights), **record)


@dataclass(frozen=True)
class Plan:
    """A `Plan` lists a run's parameter points and models. `growing` rules have stand-in sets."""

    training: Sequence[TrainingSet]
    tests: dict[str, Floats]  # "job", and "uniform" if that rule is trained
    truncations: dict[str, Truncation]
    methods: Sequence[str]
    spaces: Sequence[str]
    remarks: Sequence[str]
    space: ParameterSpace
    most_samples: int
    growing: tuple[str, ...]
    quadrature: float  # the tolerance of the non-affine terms' empirical quadrature
    grown: Mapping[str, TrainingGrowth] = field(default_factory=dict)
    floor: str = "solver.tolerance"  # the key that sets the truncations' `noise`
    cap: str = "reduction.modes"  # what sets the truncations' most modes

    def within_memory(self, modes: int) -> "Plan":
        """Keep no more than so many modes."""
        if all(each.modes <= modes for each in self.truncations.values()):
            return self
        truncations = {
            f: replace(t, modes=min(t.modes, modes)) for f, t in self.truncations.items()
        }
        return replace(self, truncations=truncations, cap="the memory")

    def for_empirical_quadrature(self) -> "Plan":
        """Drop modes far below the quadrature's error, whose noise would change its points."""
        noise = _LEAST_MODE * self.quadrature
        if all(each.noise >= noise for each in self.truncations.values()):
            return self
        truncations = {f: replace(each, noise=noise) for f, each in self.truncations.items()}
        return replace(self, truncations=truncations, floor="reduction.quadrature")

    def including(self, growth: TrainingGrowth) -> "Plan":
        rule = growth.training.rule
        training = [growth.training if each.rule == rule else each for each in self.training]
        growing = tuple(each for each in self.growing if each != rule)
        return replace(self, training=training, growing=growing, grown={**self.grown, rule: growth})

    def settled(self) -> "Plan":
        """Return the plan without the stand-in sets of the rules that are still growing."""
        training = [each for each in self.training if each.rule not in self.growing]
        return replace(self, training=training)

    def truncations_of(self, rule: str) -> dict[str, Truncation]:
        most = (self.grown[rule].modes if rule in self.grown else None) or limits.MODES
        return {f: replace(t, modes=min(t.modes, most)) for f, t in self.truncations.items()}

    def keys(self, points: Floats) -> list[str]:
        """Return each parameter point's key in the store. Points equal to rounding share one."""
        mantissas, exponents = np.frexp(np.where(np.abs(points) < 1e-14 * self._scale, 0, points))
        rounded = np.ldexp(np.round(mantissas * 2.0**44), exponents - 44) + 0.0
        return [sha256(row.tobytes()).hexdigest()[:24] for row in rounded]

    @property
    def _scale(self) -> Floats:
        """Return the width of each range that straddles zero, where 0 may be inexact, or 0."""
        low, high = self.space.low, self.space.high
        return np.where(low * high < 0, high - low, 0)

    def solves(self) -> dict[str, dict[str, Floats]]:
        """Return the parameter points to solve, by stage and key. No point comes twice."""
        stages = {
            "snapshots": [each.points[each.weights != 0] for each in self.training],
            "test_solves": [
                *self.tests.values(),
                *map(self.checks_of, self.grown),
                *map(self.far_of, self.grown),
            ],
        }
        seen: dict[str, Floats] = {}
        result = {}
        for stage, sets in stages.items():
            points = np.vstack([np.empty((0, len(self.space))), *sets])
            pairs = zip(self.keys(points), points, strict=True)
            result[stage] = {key: point for key, point in pairs if key not in seen}
            seen |= result[stage]
        return result

    def points(self) -> dict[str, Floats]:
        """Return the parameter points that all stages together solve, by key."""
        return {key: point for points in self.solves().values() for key, point in points.items()}

    @property
    def count(self) -> int:
        """Return the number of full-order solves."""
        return len(self.points())

    def checks_of(self, rule: str) -> Floats:
        return np.reshape(
            self.grown[rule].checks if rule in self.grown else (), (-1, len(self.space))
        )

    def far_of(self, rule: str) -> Floats:
        return np.reshape(self.grown[rule].far if rule in self.grown else (), (-1, len(self.space)))

    def test_sets_of(self, rule: str) -> list[str]:
        return ["job", "uniform"] if rule == "uniform" else ["job"]


def make_plan(job: Job, problem: Problem) -> Plan:
    tables, space = job.tables, problem.space
    with located(job.path):
        if not len(space):
            raise InputError("parameters: a reduced model needs at least one parameter")
        training, names, samples = [], tables.training.rule, tables.training.samples
        most, to_tolerance = samples, bool(tables.accuracy.asked_by)
        if to_tolerance:
            names = names if tables.training.states("rule") else rules.GREEDY
            most = samples if tables.training.states("samples") else _MOST_SAMPLES
            samples = min(most, _TYPICAL_SAMPLES)
        for rule in _listed("training.rule", names):
            with located("training.rule"):
                rules.check_rule(rule, space)
                # A grid may have no usable node at the size that merely stands in for the real one.
                stand_in = "monte-carlo" if to_tolerance else rule
                found = rules.training_set(stand_in, space, samples, tables.training.seed)
                training.append(replace(found, rule=rule))
        if problem.control.shared_level is not None:
            with located("training.rule"):
                rules.law_quadrature(training[0].rule, space, most, tables.training.seed)
        tests = {"job": _test_points(job, problem)}
        remark = space.outside(tests["job"])
        if any(each.rule == "uniform" for each in training):
            seed = (tables.test.seed, rules.UNIFORM_TEST_STREAM)
            tests["uniform"] = space.uniform().draw(len(tests["job"]), *seed)
        return Plan(
            training,
            tests,
            _truncations(tables),
            sorted(_listed("stabilization.online", tables.stabilization.online), key=METHODS.index),
            _listed("reduction.spaces", tables.reduction.spaces),
            [f"test.file: {remark}"] if remark else [],
            space,
            most,
            tuple(each.rule for each in training if to_tolerance or each.rule == rules.GREEDY),
            tables.reduction.quadrature or _QUADRATURE_SHARE * tables.accuracy.fineness,
        )


def _listed(key: str, value: str | Sequence[str]) -> list[str]:
    if not isinstance(value, str) and not value:
        raise InputError(f"{key}: the list is empty")
    return [value] if isinstance(value, str) else list(dict.fromkeys(value))


def _test_points(job: Job, problem: Problem) -> Floats:
    test, space = job.tables.test, problem.space
    if test.file is None:
        default = _FEWER_TESTS if job.tables.accuracy.asked_by else _DEFAULT_TESTS
        return space.draw(test.samples or default, test.seed, rules.TEST_STREAM)
    with located("test.file"):
        if test.samples is not None:
            raise InputError("give file or samples, not both")
        points = read_points(job.file(test.file), space.names, limits.SAMPLES)
        for point in filter(space.outside, points):
            check_point(problem, point)
    return points


def _truncations(tables: schema.Tables) -> dict[str, Truncation]:
    modes, tolerance = tables.reduction.modes, tables.reduction.tolerance
    if modes is None and tables.accuracy.asked_by:
        modes = _MOST_MODES
    elif modes is None:
        modes = _DEFAULT_MODES if tolerance is None else limits.MODES
    if isinstance(modes, schema.ModesPerField):
        modes = [getattr(modes, name) for name in FIELDS]
    counts = modes if isinstance(modes, list) else [modes] * len(FIELDS)
    noise = max(tables.solver.tolerance, 1e-14)
    return {f: Truncation(n, tolerance, noise) for f, n in zip(FIELDS, counts, strict=True)}
