"""This module takes a reduced model's statistics: by Monte Carlo, or over the rows of a table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from wrom.base.arrays import FIELDS, Floats, Mask
from wrom.errors import InputError, WromError, unknown
from wrom.online.bias import biases
from wrom.online.model import TrainedModel
from wrom.online.names import DOUBTFUL, ESTIMATE
from wrom.online.newton import newton_advice
from wrom.online.running_sums import RunningCovariance, RunningStatistics, SobolSums
from wrom.online.system import TruncatedSystem
from wrom.sampling.rules import STATISTICS_STREAM
from wrom.sampling.space import ParameterSpace

DEFAULT_SAMPLES = 100_000
_CHUNK = 1024  # each chunk has its own random stream, so the rank count changes no sample
_MOST_SAMPLES = 10**12


class Communicator(Protocol):
    """`Communicator` is the part of an mpi4py communicator that the statistics use."""

    @property
    def rank(self) -> int: ...
    @property
    def size(self) -> int: ...
    def allgather(self, value: Any, /) -> list[Any]: ...
    def allreduce(self, value: Any, /) -> Any: ...


class _SerialCommunicator:
    """`_SerialCommunicator` stands in for a communicator where there is one process and no MPI."""

    rank, size = 0, 1

    def allgather(self, value: Any) -> list[Any]:
        return [value]

    def allreduce(self, value: Any) -> Any:
        return value


@dataclass(frozen=True)
class StatisticsRequest:
    """A `StatisticsRequest` says how many samples to draw, and which statistics to take."""

    samples: int = DEFAULT_SAMPLES
    seed: int = 0
    sobol_samples: int | None = None
    exceed: Mapping[str, float | Sequence[float]] = field(default_factory=dict)
    fields: bool = False
    cvar: Sequence[float] = ()  # the levels of the CVaR
    rows: tuple[Floats, Floats] | None = None  # points and their weights, in place of the law


@dataclass(frozen=True)
class SampleStatistics:
    """`SampleStatistics` holds the results of a Monte Carlo run, by quantity and by field."""

    quantities: dict[str, dict[str, Any]]
    moments: dict[str, tuple[Floats, Floats]]  # by field: mean and covariance of its coefficients
    first_points: Floats  # a chunk of draws
    biases: dict[str, dict[str, Any]]  # by quantity, if the discretisation's error was measured
    of_rows: bool  # whether they are those of all rows of a table


def sobol_groups(space: ParameterSpace) -> dict[str, Mask]:
    """Return what Sobol indices can be given for: groups that are independent of each other."""
    return {} if len(space.groups) == 1 and len(space) > 1 else space.groups


def monte_carlo(
    model: TrainedModel,
    solver: TruncatedSystem,
    request: StatisticsRequest,
    comm: Communicator | None,
) -> SampleStatistics:
    _check(model, request)
    ranks, keys, space = comm or _SerialCommunicator(), _keys(model), model.space
    rows = request.rows or space.all_rows(request.samples)
    whole = rows is not None
    if rows:
        rows = _heaviest_first(*rows)

    def draw(stream: int, chunk: int, count: int) -> Floats:
        return space.draw(count, request.seed, STATISTICS_STREAM, stream, chunk)

    def sample(chunk: int, count: int) -> tuple[Floats, Floats]:
        run = slice(chunk * _CHUNK, chunk * _CHUNK + count)
        return (rows[0][run], rows[1][run]) if rows else (draw(0, chunk, count), np.ones(count))

    def solve(points: Floats) -> tuple[Floats, dict[str, Floats]]:
        answers = solver.solve(points)
        values = np.column_stack([answers.values, *model.errors(solver, points, answers)])
        values = values[:, : len(keys)]
        if not np.isfinite(values).all():
            where = model.space.describe(points[np.isfinite(values).all(axis=1).argmin()])
            if not solver.newton:
                raise WromError(f"the reduced system is singular at {where}")
            raise WromError(
                f"the reduced system has no solution that Newton's method finds at {where}; "
                + newton_advice(solver.system.spaces)
            )
        return values, solver.coefficients(answers) if request.fields else {}

    size = len(rows[0]) if rows else request.samples
    first_points, _ = sample(0, min(_CHUNK, size))
    first = pilot, pilot_coefficients = solve(first_points)
    if rows:  # the biases, and a limited control's moments, take points of equal weight
        marks = (np.arange(_CHUNK) + 0.5) / _CHUNK * size
        first_points = rows[0][np.searchsorted(np.cumsum(rows[1]), marks)]
    thresholds = {ESTIMATE: DOUBTFUL, **request.exceed}
    running = [
        RunningStatistics(column, np.atleast_1d(thresholds.get(key, [])).tolist(), whole=whole)
        for key, column in zip(keys, pilot.T, strict=True)
    ]
    fields = FIELDS if request.fields else ()
    vectors = {name: RunningCovariance(pilot_coefficients[name], whole=whole) for name in fields}

    def add_samples(chunk: int, count: int) -> None:
        points, weights = sample(chunk, count)
        values, coefficients = solve(points) if chunk else first
        for sums, column in zip(running, values.T, strict=True):
            sums.add(column, weights)
        for name, covariance in vectors.items():
            covariance.add(coefficients[name], weights)

    _for_my_chunks(add_samples, size, ranks)
    levels = sorted(set(request.cvar))
    summaries = [sums.summary(ranks.allreduce, ranks.allgather, levels) for sums in running]

    groups = {} if request.rows else sobol_groups(space)
    pairs = request.sobol_samples if groups else 0
    if pairs is None:
        pairs = max(min(request.samples, _CHUNK), request.samples // (len(groups) + 2))
    sobol = SobolSums(pilot, len(groups))

    def add_pairs(chunk: int, count: int) -> None:
        a, b = draw(1, chunk, count), draw(2, chunk, count)
        at_a, at_b = solve(a)[0], solve(b)[0]
        for k, members in enumerate(groups.values()):
            sobol.add(k, at_a, at_b, solve(np.where(members, b, a))[0])

    _for_my_chunks(add_pairs, pairs, ranks, reverse=True)
    if pairs:
        indices, errors = sobol.summary(ranks.allreduce)
        kinds = ("first", "first_error", "total", "total_error")
        parts = (indices[0], errors[0], indices[1], errors[1])
        for q, summary in enumerate(summaries):
            summary["sobol"] = {
                kind: dict(zip(groups, part[:, q].tolist(), strict=True))
                for kind, part in zip(kinds, parts, strict=True)
            }
    found = dict(
        zip(model.quantities, biases(model, solver, first_points, summaries), strict=False)
    )
    for summary, bias in zip(summaries, found.values(), strict=False):
        summary |= {"bias": bias} if model.accuracy.gives_cost_error else {}
    moments = {name: sums.summary(ranks.allreduce) for name, sums in vectors.items()}
    quantities = dict(zip(keys, summaries, strict=True))
    return SampleStatistics(quantities, moments, first_points, found, whole)


def _heaviest_first(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Order rows as draws without replacement would, so that the first chunk is like the law."""
    points, weights = points[weights > 0], weights[weights > 0] / weights.max()
    waits = np.log(np.random.default_rng(0).exponential(size=len(weights))) - np.log(weights)
    order = np.argsort(waits)
    return points[order], weights[order] / weights.mean()


def _keys(model: TrainedModel) -> tuple[str, ...]:
    """List the model's keys, less those of errors if the discretisation's was not measured."""
    unknown_error = model.accuracy.gives_cost_error and not np.isfinite(model.accuracy.of_cost)
    return model.keys[: -len(model.accuracy.estimated)] if unknown_error else model.keys


def _for_my_chunks(
    add: Callable[[int, int], None], samples: int, ranks: Communicator, *, reverse: bool = False
) -> None:
    """Add this rank's chunks, by number and size. All ranks raise the first chunk's failure."""
    first, failure = ranks.size - 1 - ranks.rank if reverse else ranks.rank, None
    for chunk in range(first, -(-samples // _CHUNK), ranks.size):
        try:
            add(chunk, min(_CHUNK, samples - chunk * _CHUNK))
        except WromError as error:
            failure = (chunk, str(error))
            break
    if failures := [each for each in ranks.allgather(failure) if each]:
        raise WromError(min(failures)[1])


def _check(model: TrainedModel, request: StatisticsRequest) -> None:
    most = f"{_MOST_SAMPLES:.0e}"
    if not 2 <= request.samples <= _MOST_SAMPLES:
        raise InputError(f"samples must lie between 2 and {most}, not {request.samples}")
    if request.seed < 0 or not 0 <= (request.sobol_samples or 0) <= _MOST_SAMPLES:
        raise InputError(f"the seed and the Sobol samples must lie between 0 and {most}")
    for level in (each for each in request.cvar if not 0 < each < 1):
        raise InputError(f"a CVaR's level must lie between 0 and 1, not {level:g}")
    for name, thresholds in request.exceed.items():
        if name not in _keys(model):
            raise unknown("quantity", name, _keys(model))
        if not np.isfinite(thresholds).all():
            raise InputError(f"the threshold of {name} must be a finite number")
