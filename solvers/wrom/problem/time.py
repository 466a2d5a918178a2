"""The steps in time, and the one-stage rule that links them."""

from dataclasses import dataclass

import numpy as np

from wrom.algebra.expression import TIME, Expr, apply, number, symbol
from wrom.base.arrays import Floats

FILTERED_STAGES = 5


@dataclass(frozen=True)
class TimeRule:
    """A step's unknown Y_j is the value at the share `stage` of it:

        Y_j = (1 - stage) y_{j-1} + stage y_j,      ∂t y ≈ (Y_j - y_{j-1}) / (stage Δt)

    So y_j = s_j / stage, for the running sums s_j = Y_j + carry s_{j-1}. The adjoint takes the
    same rule backward.
    """

    name: str
    stage: float
    filtered: bool = False  # whether the state's values in time come from `filter_weights`

    @property
    def carry(self) -> float:
        return 1 - 1 / self.stage

    def sums(self, stages: Floats, out: Floats | None = None) -> Floats:
        """The s_j along the first axis. If nothing is carried, they are `stages` itself."""
        if not self.carry:
            return stages
        sums = np.empty_like(stages) if out is None else out
        sums[0] = stages[0]
        for j in range(1, len(stages)):
            sums[j] = stages[j] + self.carry * sums[j - 1]
        return sums

    def at_instants(self, stages: Floats) -> Floats:
        """Values at the steps' ends, from the stages along the last axis.

        They lie on the line through neighbouring stages: in the y_j themselves, stiff modes ring.
        """
        if self.stage == 1 or stages.shape[-1] == 1:
            return stages
        slopes = np.diff(stages)
        return stages + (1 - self.stage) * np.concatenate([slopes, slopes[..., -1:]], axis=-1)

    def state_at_instants(self, stages: Floats) -> Floats:
        """Do as `at_instants` does, but filter the last value, which would double any ringing."""
        values, steps = self.at_instants(stages), stages.shape[-1]
        if self.filtered:
            values[..., -1] = stages @ filter_weights(steps, steps)
        return values


def filter_weights(steps: int, elapsed: float) -> Floats:
    """Weigh the midpoint rule's stages, to give the value after `elapsed` steps without ringing.

    The nearest five take part. The weights are exact for a line, and their remaining freedom
    fits the stages of modes exp(-z t/Δt), of every stiffness z, to those modes' true values.
    """
    count = FILTERED_STAGES
    first = int(np.clip(np.round(elapsed - count / 2), 0, steps - count))
    used = np.arange(first, first + count)
    lines = np.array([np.ones(count), used + 0.5 - elapsed])
    exact, free = np.linalg.lstsq(lines, [1, 0])[0], np.linalg.svd(lines)[2][2:].T
    z = np.geomspace(0.01 / elapsed, 100 * elapsed**2, 200)[:, None]
    stages = ((1 - z / 2) / (1 + z / 2)) ** used / (1 + z / 2)
    fitted = np.linalg.lstsq(stages @ free, np.exp(-z[:, 0] * elapsed) - stages @ exact)[0]
    weights = np.zeros(steps)
    weights[used] = exact + free @ fitted
    return weights


EULER = TimeRule("implicit Euler", 1.0)
MIDPOINT = TimeRule("implicit midpoint", 0.5)
FILTERED_MIDPOINT = TimeRule("implicit midpoint, filtered", 0.5, filtered=True)
TIME_RULES = {rule.name: rule for rule in (EULER, MIDPOINT, FILTERED_MIDPOINT)}


@dataclass(frozen=True)
class TimeGrid:
    """Equal steps. A steady problem is one step with no time derivative and weight 1."""

    steps: int = 1
    end: float = 0.0
    rule: TimeRule = EULER

    @property
    def is_steady(self) -> bool:
        return self.end == 0

    @property
    def weight(self) -> float:
        """Δt, as it weights a sum over the steps."""
        return 1.0 if self.is_steady else self.end / self.steps

    @property
    def rate(self) -> float:
        """The factor of Y_j in the time derivative."""
        return 0.0 if self.is_steady else self.steps / self.end / self.rule.stage

    @property
    def coupling(self) -> float:
        """That of the running sum s_{j-1}, with the other sign."""
        return self.rate / self.rule.stage

    @property
    def times(self) -> Floats:
        """Of the stages: where the unknowns lie, and the data are taken."""
        return self.end * (np.arange(self.steps) + self.rule.stage) / self.steps

    @property
    def instants(self) -> Floats:
        """The steps' ends, at which fields are given out."""
        return self.end * np.arange(1, self.steps + 1) / self.steps

    @property
    def index(self) -> Expr:
        """How many steps come before the one whose stage lies at t."""
        return apply("floor", symbol(TIME) / self.weight + (0.5 - self.rule.stage))

    @property
    def initial_share(self) -> Expr:
        """How much of the initial state is in y_{j-1}, at the time of the stage j."""
        return number(self.rule.carry) ** self.index

    @property
    def left_over(self) -> float:
        """How much of the initial state is in the last one, y_N."""
        return self.rule.carry**self.steps

    @property
    def final_weights(self) -> Floats:
        """Of the stages, in the last state y_N."""
        return self.rule.carry ** np.arange(self.steps)[::-1] / self.rule.stage

    @property
    def final_weight(self) -> Expr:
        """The same, at the time of a stage."""
        return number(self.rule.carry) ** (-self.index + (self.steps - 1)) / self.rule.stage

    def state_weights_at(self, instant: float) -> Floats:
        """Do as `weights_at` does, but filter out the state's ringing if the rule asks for that."""
        if self.rule.filtered:
            return filter_weights(self.steps, instant / self.weight)
        return self.weights_at(instant)

    def weights_at(self, instant: float) -> Floats:
        """Of the stages, for the value at `instant` on the line through the two nearest."""
        if self.steps == 1:
            return np.ones(1)
        weights, position = np.zeros(self.steps), instant / self.weight - self.rule.stage
        before = int(np.clip(position, 0, self.steps - 2))
        weights[before : before + 2] = before + 1 - position, position - before
        return weights
