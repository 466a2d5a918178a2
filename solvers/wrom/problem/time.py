"""The time grid has steps of any lengths, and the one-stage rule that links them.

Each equation is multiplied by its step's length over the mean one. The couplings between steps are
then all alike, and the projection tests with the right weights.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wrom.algebra.expression import (
    ONE,
    STEP,
    STEP_END,
    STEP_SCALE,
    STEP_START,
    TIME,
    TIME_SYMBOLS,
    ZERO,
    Expr,
    apply,
    number,
    substitute,
    symbol,
    time_factor,
)
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats, Indices, bisection_order

type Window = tuple[float, float]

FILTERED_STAGES = 5
_MOST_GAIN = 5  # of the filter, on errors in the stages
_SAME_LENGTH = 1e-9  # steps that differ by less, relatively, differ only by rounding

_SAME_VALUE = 1e-12  # of a coefficient's size, as one period after another


@dataclass(frozen=True)
class TimeRule:
    """A one-stage Runge-Kutta rule takes as a step's unknown Y_j the value at its share `stage`:

        Y_j = (1 - stage) y_{j-1} + stage y_j,      ∂t y ≈ (Y_j - y_{j-1}) / (stage Δt_j)

    So y_j = s_j / stage, for the running sums s_j = Y_j + carry s_{j-1}. The adjoint takes the
    same rule backward.
    """

    name: str
    stage: float
    filtered: bool = False  # whether the state's values in time are filtered against ringing

    @property
    def carry(self) -> float:
        return 1 - 1 / self.stage

    def sums(self, stages: Floats, out: Floats | None = None) -> Floats:
        """Return the s_j along the first axis. If nothing is carried, they are `stages` itself."""
        if not self.carry:
            return stages
        sums = np.empty_like(stages) if out is None else out
        sums[0] = stages[0]
        for j in range(1, len(stages)):
            sums[j] = stages[j] + self.carry * sums[j - 1]
        return sums


EULER = TimeRule("implicit Euler", 1.0)
MIDPOINT = TimeRule("implicit midpoint", 0.5)
FILTERED_MIDPOINT = TimeRule("implicit midpoint, filtered", 0.5, filtered=True)
TIME_RULES = {rule.name: rule for rule in (EULER, MIDPOINT, FILTERED_MIDPOINT)}


@dataclass(frozen=True)
class TimeGrid:
    """A time grid divides each interval between two `knots` into `substeps` equal steps.

    The equations are written on reference steps of the mean length, as they are on a reference
    domain in space. So a step's own length is only a coefficient, `scale`, of every term but the
    time derivative. A steady problem is one step of length 1 without that derivative.
    """

    knots: tuple[float, ...] = (0.0, 0.0)
    substeps: int = 1
    rule: TimeRule = EULER
    varies: bool = False  # whether the equation's matrices differ even between equal steps

    @property
    def steps(self) -> int:
        return (len(self.knots) - 1) * self.substeps

    def with_steps(self, steps: int) -> "TimeGrid":
        return replace(self, substeps=steps // (len(self.knots) - 1))

    @property
    def end(self) -> float:
        return self.knots[-1]

    @property
    def is_steady(self) -> bool:
        return self.duration == 0

    @property
    def start(self) -> float:
        return self.knots[0]

    @property
    def duration(self) -> float:
        return self.end - self.start

    def at_shares(self, shares: Floats) -> Floats:
        """Return the instants at which these shares of the time have passed."""
        return self.start + shares * self.duration

    @cached_property
    def times(self) -> Floats:
        """Return the times of the stages, where the unknowns lie and the data are taken."""
        return self._within_steps(self.rule.stage)

    @property
    def instants(self) -> Floats:
        """Return the steps' ends, at which fields are given out."""
        return self._within_steps(1)

    @property
    def edges(self) -> Floats:
        """Return the start, and then the `instants`."""
        return np.append(self.knots[0], self.instants)

    @property
    def mean_step(self) -> float:
        return 1.0 if self.is_steady else self.duration / self.steps

    @cached_property
    def scales(self) -> Floats:
        """Return each step's length over the mean one. Lengths that are alike become equal."""
        widths = np.diff(self.knots)
        ranked = np.sort(widths)
        distinct = ranked[np.diff(ranked, prepend=-1) > _SAME_LENGTH * ranked]
        if len(distinct) == 1:
            return np.ones(self.steps)
        widths = distinct[np.searchsorted(distinct, widths, side="right") - 1]
        return np.repeat(widths / widths.mean(), self.substeps)

    @property
    def lengths(self) -> Floats:
        """Return the Δt_j, which are the weights of an integral over time."""
        return self.mean_step * self.scales

    @property
    def scale(self) -> Expr:
        """Return `scales` as a coefficient, which is the number 1 if all steps are equal."""
        return symbol(STEP_SCALE) if np.ptp(self.scales) else ONE

    @cached_property
    def symbols(self) -> dict[str, Floats]:
        """Return, step by step, the values of the symbols by which a coefficient varies in time."""
        numbers = np.arange(self.steps, dtype=float)
        ends = {STEP_START: self.edges[:-1], STEP_END: self.instants}
        return {TIME: self.times, STEP: numbers, STEP_SCALE: self.scales, **ends}

    def distinct_steps(self, thetas: Iterable[Expr]) -> Indices:
        """Number the steps from 0, so that those on which all `thetas` agree share a number.

        Steps with near numbers are alike, so that they may share a preconditioner.
        """
        timed = [*dict.fromkeys(time_factor(each) for each in thetas if each.in_time)]
        used = frozenset[str]().union(*(each.symbols for each in timed))
        if used <= {STEP_SCALE}:
            return np.unique(self.scales * len(used), return_inverse=True)[1]
        if not used <= TIME_SYMBOLS:
            return np.arange(self.steps)
        table = Tape.record(timed, list(self.symbols)).table(np.array([*self.symbols.values()]).T)
        table = np.nan_to_num(table / np.abs(table).max(axis=0).clip(min=1e-300))
        rounded = np.round(table / _SAME_VALUE) + 0.0
        _, first, labels = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
        order = bisection_order(table[first], np.arange(len(first)), leaf=2)
        return np.asarray(np.argsort(order)[labels.ravel()])

    @property
    def rate(self) -> float:
        """Return the factor of Y_j in the time derivative on a reference step."""
        return 0.0 if self.is_steady else self.steps / self.duration / self.rule.stage

    @property
    def coupling(self) -> float:
        """Return the factor of the running sum -s_{j-1} in that derivative."""
        return self.rate / self.rule.stage

    @property
    def initial_share(self) -> Expr:
        """Return how much of the initial state is in y_{j-1}, as a coefficient of step j."""
        return number(self.rule.carry) ** symbol(STEP)

    @property
    def final_weight(self) -> Expr:
        """Return how much of the stage Y_j is in the last state, as a coefficient of step j."""
        return number(self.rule.carry) ** (self.steps - 1 - symbol(STEP)) / self.rule.stage

    @property
    def final_weights(self) -> Floats:
        """Return the values of `final_weight`, step by step."""
        return self.rule.carry ** np.arange(self.steps)[::-1] / self.rule.stage

    def share_within(self, window: Window | None) -> Expr:
        """Return the share of a step that lies in a window of time, as a coefficient."""
        if window is None:
            return ONE
        first, last = symbol(STEP_START), symbol(STEP_END)
        inside = apply("min", last, number(window[1])) - apply("max", first, number(window[0]))
        return apply("max", inside, ZERO) / (last - first)

    def increment(self, theta: Expr) -> Expr:
        """Return θ at a step's end less θ at its start, where the first step starts from 0."""
        timed = time_factor(theta)
        first, last = (substitute(timed, {TIME: symbol(each)}) for each in (STEP_START, STEP_END))
        last = timed if self.rule.stage == 1 else last
        return theta / timed * (last - apply("where", symbol(STEP), first, ZERO))

    def at_instants(self, stages: Floats) -> Floats:
        """Take values along the last axis from the stages to the steps' ends.

        They lie on the line through neighbouring stages: in the y_j themselves, stiff modes ring.
        """
        if self.rule.stage == 1 or self.steps == 1:
            return stages
        after = (1 - self.rule.stage) * self.scales
        values = np.empty(stages.shape)
        np.subtract(stages[..., 1:], stages[..., :-1], out=values[..., :-1])
        values[..., -1] = values[..., -2]
        gaps = after[:-1] + self.rule.stage * self.scales[1:]
        values *= after / np.append(gaps, gaps[-1])
        return np.add(values, stages, out=values)

    def state_at_instants(self, stages: Floats) -> Floats:
        """Do as `at_instants` does, but filter the last value, which would double any ringing."""
        values = self.at_instants(stages)
        if self.rule.filtered:
            values[..., -1] = stages @ self.state_weights_at(self.end)
        return values

    def weights_at(self, instant: float) -> Floats:
        """Weigh the stages, to give the value at `instant` on the line through the two nearest."""
        if self.steps == 1:
            return np.ones(1)
        first = int(np.clip(np.searchsorted(self.times, instant) - 1, 0, self.steps - 2))
        weights, (before, after) = np.zeros(self.steps), self.times[first : first + 2]
        weights[first : first + 2] = after - instant, instant - before
        return np.asarray(weights / (after - before))

    def state_weights_at(self, instant: float) -> Floats:
        """Do as `weights_at` does, but filter out the state's ringing if the rule asks for that.

        The nearest five stages then take part. The weights are exact for a line, and their other
        freedom fits the stages of modes exp(-z t), of every stiffness z, to the true values.
        """
        if not self.rule.filtered:
            return self.weights_at(instant)
        position = round(np.interp(instant, self.edges, np.arange(self.steps + 1)), 9)
        centred = np.round(position - FILTERED_STAGES / 2)
        first = int(np.clip(centred, 0, self.steps - FILTERED_STAGES))
        used = slice(first, first + FILTERED_STAGES)
        unit = self.lengths[used].mean()
        lines = np.array([np.ones(FILTERED_STAGES), (self.times[used] - instant) / unit])
        exact, free = np.linalg.lstsq(lines, [1, 0])[0], np.linalg.svd(lines)[2][2:].T
        elapsed = max(instant - self.start, 1e-3 * self.lengths[0])
        stiffest = 100 * max(1, elapsed / unit) ** 2 / self.lengths[used].min()
        z = np.geomspace(0.01 / elapsed, stiffest, 200)[:, None]
        halves = z * self.lengths / 2
        starts = np.cumulative_prod((1 - halves) / (1 + halves), axis=1, include_initial=True)
        stages = starts[:, used] / (1 + halves[:, used])
        weights, left = np.zeros(self.steps), np.exp(-z[:, 0] * elapsed) - stages @ exact
        for cut in (None, *np.geomspace(1e-6, 0.5, 12)):  # unequal steps can make the fit wild
            weights[used] = exact + free @ np.linalg.lstsq(stages @ free, left, rcond=cut)[0]
            if np.abs(weights).sum() < _MOST_GAIN:
                return weights
        return self.weights_at(instant)

    def _within_steps(self, share: float) -> Floats:
        knots, positions = np.array(self.knots)[:, None], np.arange(self.substeps) + share
        found = knots[:-1] + np.diff(knots, axis=0) * positions / self.substeps
        if share == 1 and len(knots) > 2:  # data may be switched at a knot, so it must stay exact
            found[:, -1:] = knots[1:]
        return np.asarray(found.ravel())
