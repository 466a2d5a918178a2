"""A few instants stand for all where a value in time is checked, or a term is sized by it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wrom.algebra.expression import TIME, Expr, add, apply, substitute
from wrom.algebra.series import series_in
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.problem.time import TimeGrid
from wrom.sampling.space import ParameterSpace

_GRID, _SPREAD, _MOST_EXTREMES = 2048, 6, 10
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fall in step with no period


@dataclass(frozen=True)
class TellingInstants:
    """These `instants` are spread over the time, and hold the extremes of some values' factors.

    They do not depend on the steps. If no value varies in time, there is only one.
    """

    space: ParameterSpace
    instants: Floats

    @classmethod
    def of(cls, values: Iterable[Expr], space: ParameterSpace, time: TimeGrid) -> "TellingInstants":
        if not (values := [each for each in values if each.in_time]):
            return cls(space, time.times[:1])
        rows = [each.rows_within(time.start, time.end) for each in series_in(*values)]
        grid = np.concatenate([time.at_shares((np.arange(_GRID) + 0.5) / _GRID), *rows])
        factors = [*dict.fromkeys(factor for each in values for factor in _time_factors(each))]
        centre = np.repeat(space.box_sample(1), len(grid), axis=0)
        table = np.nan_to_num(cls(space, grid).table(factors, np.column_stack([centre, grid])))
        extremes = np.column_stack([table.argmax(axis=0), table.argmin(axis=0)]).ravel()
        kept = grid[[*dict.fromkeys(extremes)][:_MOST_EXTREMES]]
        spread = time.at_shares((0.5 + _GOLDEN * np.arange(_SPREAD)) % 1)
        return cls(space, np.concatenate([kept, spread]))

    def __bool__(self) -> bool:
        """Tell whether anything varies in time."""
        return len(self.instants) > 1

    def rows(self, points: Floats, each: int | None = None) -> Floats:
        """Return rows (μ, t), with `each` of the instants in turn for every point, or with all."""
        each = min(each or len(self.instants), len(self.instants))
        times = np.resize(self.instants, len(points) * each)
        return np.column_stack([np.repeat(points, each, axis=0), times])

    def named(self, rows: Floats) -> dict[str, Floats]:
        return named_rows(self.space, rows)

    def table(self, thetas: Sequence[Expr], rows: Floats) -> Floats:
        """Evaluate functions of the parameters and the time, as a table (rows, thetas)."""
        return Tape.record(thetas, [*self.space.names, TIME]).table(rows)

    def frozen(self, theta: Expr) -> list[Expr]:
        """Return a function of the parameters for each instant."""
        return [substitute(theta, {TIME: each}) for each in self.instants]

    def root_mean_square(self, theta: Expr) -> Expr:
        """Return a size of θ that is free of time."""
        if not theta.in_time:
            return theta
        return apply("sqrt", add(each**2 for each in self.frozen(theta)) / len(self.instants))


def box_rows(space: ParameterSpace, times: Floats) -> Floats:
    """Return rows (μ, t) that pair the `times` with a sample of the parameter box, if any."""
    points = np.resize(space.box_sample(len(times)), (len(times), len(space)))
    return np.column_stack([points, times])


def named_rows(space: ParameterSpace, rows: Floats) -> dict[str, Floats]:
    """Return the columns (rows, 1) of rows (μ, t) by name."""
    return space.named(rows[:, :-1]) | {TIME: rows[:, -1:]}


def _time_factors(value: Expr) -> Iterator[Expr]:
    """Give the largest parts of a value that vary in time and not in space."""
    if value.in_time and not value.in_space:
        yield value
    elif value.in_time:
        for each in value.args:
            yield from _time_factors(each)
