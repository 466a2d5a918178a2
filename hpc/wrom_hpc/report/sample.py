"""Choose the sample and the modes on which a report's statistics rest, and take them."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from wrom.base.stack import Comm
from wrom.errors import WromError
from wrom.online.model import TrainedModel
from wrom.online.statistics import SampleStatistics, StatisticsRequest, monte_carlo, sobol_groups
from wrom.sampling.rules import STATISTICS_STREAM
from wrom_hpc.report.budget import Budget, seconds_a_batch
from wrom_hpc.report.spread import SpreadSystem
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.results import RuleResult

_FEWEST_SAMPLES, _MOST_SAMPLES = 32, 2048
_FEWEST_PAIRS, _MOST_PAIRS = 32, 512  # for Sobol's indices
_COMPARED = 12  # the points at which fewer modes are compared with all
_FEWEST_MODES = 5
_FIELD_ERROR = 0.01  # that fewer modes may have, unless all modes have half of it
_ROUNDING = 1e-9  # a smaller relative spread is none


@dataclass(frozen=True)
class Sample:
    """A sample is so many draws, and pairs of draws for Sobol's indices, that `solver` answers."""

    solver: SpreadSystem
    size: int
    pairs: int
    shift: float = 0.0  # of any quantity by the modes left out, over its standard deviation
    compared: int = _COMPARED

    @classmethod
    def within(cls, seconds: float, solver: SpreadSystem, d: int, shift: float = 0.0) -> "Sample":
        """Return the largest sample, with indices of `d` groups, that these seconds should hold."""
        solves = int(seconds / solver.seconds_each)
        size = int(np.clip(solves // 2, _FEWEST_SAMPLES, _MOST_SAMPLES))
        pairs = min((solves - size) // (d + 2), _MOST_PAIRS)
        if not d or pairs < _FEWEST_PAIRS or d * seconds_a_batch(solver) > seconds:
            size, pairs = int(np.clip(solves, _FEWEST_SAMPLES, _MOST_SAMPLES)), 0
        return cls(solver, size, pairs, shift)

    def is_ample(self, d: int) -> bool:
        """Tell whether a larger sample is not worth leaving out any modes."""
        return self.size >= _MOST_SAMPLES / 2 and (not d or self.pairs >= _MOST_PAIRS / 4)

    @property
    def error(self) -> float:
        """Return the squared errors of a mean and of an index, in units of the variance."""
        return 2 * self.shift**2 + 1 / self.size + 0.25 / max(self.pairs, _FEWEST_PAIRS / 2)


def sampled_statistics(
    model: TrainedModel, result: RuleResult, budget: Budget, progress: Progress
) -> tuple[Sample, SampleStatistics]:
    """Take the most accurate statistics that the budget allows. All ranks get them, or an error."""
    whole, best = _samples(model, result, budget.for_statistics, progress.world)
    if best is not whole:
        with suppress(WromError):  # fewer modes may have no solution where all modes have one
            return best, _taken(model, best, progress)
    return whole, _taken(model, whole, progress)


def _samples(
    model: TrainedModel, result: RuleResult, seconds: float, comm: Comm
) -> tuple[Sample, Sample]:
    """Return the sample that all modes can afford, and the best one among halvings of the modes."""
    points, d = model.space.draw(_COMPARED, 0, STATISTICS_STREAM, 5), len(sobol_groups(model.space))
    solver, system = SpreadSystem(model.truncated(), comm), model.system()
    truth = solver.probe(points).values
    best = whole = Sample.within(seconds, solver, d)
    errors = result.worst_field("rms", system.method, system.spaces)
    modes = model.modes
    while not best.is_ample(d) and (modes := modes // 2) >= _FEWEST_MODES:
        if errors[modes - 1] > max(_FIELD_ERROR, 2 * errors[-1]):
            break
        solver = SpreadSystem(model.truncated(modes), comm)
        with np.errstate(all="ignore"):
            shifts = np.sqrt(np.mean((solver.probe(points).values - truth) ** 2, axis=0))
            spreads = truth.std(axis=0, ddof=1) + _ROUNDING * np.abs(truth).max(axis=0) + 1e-300
            shift = comm.bcast(float(np.max(shifts / spreads)))
        if shift < 1 and (fewer := Sample.within(seconds, solver, d, shift)).error < best.error:
            best = fewer
    return whole, best


def _taken(model: TrainedModel, sample: Sample, progress: Progress) -> SampleStatistics:
    solver, rows = sample.solver, model.space.all_rows(sample.size)
    solves = (len(rows[0]) if rows else sample.size) + sample.pairs * (len(model.space.groups) + 2)
    sobol = ", Sobol's included" if sample.pairs else ""
    progress.console.say(
        f"report: statistics from {solves:,} solves with {solver.modes} modes{sobol}"
    )
    request = StatisticsRequest(samples=sample.size, sobol_samples=sample.pairs, fields=True)
    with progress.console.progress("report", solves) as solver.on_progress:
        found = monte_carlo(model, solver, request, None)
    solver.on_progress = lambda _: None
    return found
