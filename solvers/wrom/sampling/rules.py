"""This module holds the training rules. To add one, write a function and enter it in `RULES`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wrom.base import limits
from wrom.base.arrays import Floats
from wrom.errors import InputError, unknown
from wrom.sampling import grids
from wrom.sampling.grids import AxisRule, Grid
from wrom.sampling.space import ParameterSpace
from wrom.sampling.transform import independent_variables, parameters_of

type Rule = Callable[[ParameterSpace, int, int], Grid]

# Separate random streams keep test draws independent of training draws with the same seed.
TRAINING_STREAM, TEST_STREAM, UNIFORM_STREAM, UNIFORM_TEST_STREAM, STATISTICS_STREAM = range(5)
PROBE_STREAM, QUADRATURE_STREAM, SCENARIO_STREAM = 5, 6, 7
GREEDY = "greedy"
_CELL_DRAWS = 20_000


@dataclass(frozen=True)
class TrainingSet:
    """A `TrainingSet` holds the parameter points of the snapshots, with their rule's weights."""

    rule: str
    points: Floats
    weights: Floats  # as the rule defines them, signs included

    @property
    def pod_weights(self) -> Floats:
        """Scale the weights so that Σ |w| = 1, and drop their signs unless the rule is signed."""
        scaled = self.weights / np.abs(self.weights).sum()
        return np.asarray(scaled if self.rule.endswith("-signed") else np.abs(scaled))

    def shares_of_law(self, space: ParameterSpace) -> Floats:
        """Return the probability that each point stands for, which is not always its POD weight."""
        weights = np.abs(self.weights)
        if self.rule == "uniform" and space.table_law:  # which has no density
            nearest = space.nearest(fresh_draws(space, _CELL_DRAWS), self.points)
            weights = np.bincount(nearest, minlength=len(weights)).astype(float)
        elif self.rule == "uniform":
            weights = space.density(self.points)
        elif self.rule == "monte-carlo" and not space.all_rows(limits.LAW_ROWS):
            weights = np.ones(len(weights))
        return np.asarray(weights / (weights.sum() or 1))


def check_rule(rule: str, space: ParameterSpace) -> None:
    if rule not in RULES:
        raise unknown("rule", rule, RULES)
    if space.table_law and rule in _BY_DENSITY:
        others = ", ".join(each for each in RULES if each not in _BY_DENSITY)
        raise InputError(
            f"{rule!r} needs independent variables with a density, which law.samples does not "
            f"give; choose one of {others}"
        )


def training_set(rule: str, space: ParameterSpace, samples: int, seed: int) -> TrainingSet:
    check_rule(rule, space)
    points, weights = RULES[rule](space, samples, seed)
    if not np.isfinite(weights).all() or not weights.any():
        raise InputError(
            f"the {len(weights)} nodes of {rule!r} have no usable weights (all zero, or not "
            "finite); take more samples or another rule"
        )
    return TrainingSet(rule, points, weights)


def fresh_draws(space: ParameterSpace, count: int = 400) -> Floats:
    """Draw from the law on a stream that none of a job's own points use, whatever its seeds."""
    return space.draw(count, 0, PROBE_STREAM, 1)


def law_quadrature(rule: str, space: ParameterSpace, samples: int, seed: int) -> Grid:
    """Return the rule's points with the probabilities that they stand for, as a mean needs."""
    found = training_set(rule, space, samples, seed)
    if (found.weights < 0).any():
        raise InputError(
            f"{rule!r} has negative weights, under which a shared control's objective need have "
            "no minimum; choose a rule without them"
        )
    shares = found.shares_of_law(space)
    return found.points[shares > 0], shares[shares > 0]


def _uniform(space: ParameterSpace, samples: int, seed: int) -> Grid:
    return space.uniform().draw(samples, seed, UNIFORM_STREAM), np.ones(samples)


def _monte_carlo(space: ParameterSpace, samples: int, seed: int) -> Grid:
    points = space.draw(samples, seed, TRAINING_STREAM)
    return points, space.density(points)


def _halton(space: ParameterSpace, samples: int, seed: int) -> Grid:
    from scipy.stats import qmc

    # The sequence starts at a corner of the box, where most densities vanish.
    unit = qmc.Halton(len(space), scramble=False).random(samples + 1)[1:]
    points = space.uniform().quantile(unit)
    return points, space.density(points)


def _tempered(space: ParameterSpace, samples: int, seed: int) -> Grid:
    from scipy.stats import qmc

    sequence = qmc.Sobol(len(space), seed=np.random.default_rng([seed, TRAINING_STREAM]))
    proposal = space.tempered()
    points = proposal.quantile(sequence.random_base2((samples - 1).bit_length())[:samples])
    return points, space.density(points) / proposal.density(points)


def _grid(build: Callable[[AxisRule, ParameterSpace, int], Grid], axis_rule: AxisRule) -> Rule:
    return lambda space, samples, seed: build(axis_rule, space, samples)


def _through_transform(rule: Rule) -> Rule:
    def transformed(space: ParameterSpace, samples: int, seed: int) -> Grid:
        variables, weights = rule(independent_variables(space), samples, seed)
        return parameters_of(space, variables), weights

    return transformed


def _without_repeats(rule: Rule) -> Rule:
    """Let a rule that draws take all of a short table, and any row of a long one only once."""

    def drawn(space: ParameterSpace, samples: int, seed: int) -> Grid:
        if whole := space.all_rows(samples):
            return whole
        points, weights = rule(space, samples, seed)
        if not space.table_law:
            return points, weights
        points, row_of = np.unique(points, axis=0, return_inverse=True)
        return points, np.bincount(row_of.ravel(), weights).astype(float)

    return drawn


_BY_DENSITY: dict[str, Rule] = {
    "halton": _halton,
    "gauss": _grid(grids.tensor, grids.gauss),
    "gauss-smolyak": _grid(grids.smolyak, grids.gauss),
    "gauss-smolyak-signed": _grid(grids.smolyak, grids.gauss),
    "clenshaw-curtis": _grid(grids.tensor, grids.clenshaw_curtis),
    "clenshaw-curtis-smolyak": _grid(grids.smolyak, grids.clenshaw_curtis),
    "clenshaw-curtis-smolyak-signed": _grid(grids.smolyak, grids.clenshaw_curtis),
}
RULES: dict[str, Rule] = {
    "uniform": _uniform,
    "monte-carlo": _without_repeats(_monte_carlo),
    **{name: _through_transform(rule) for name, rule in _BY_DENSITY.items()},
    "tempered": _without_repeats(_tempered),
    # This gives the greedy rule's first round, and the candidates among which a run chooses.
    GREEDY: _without_repeats(_tempered),
}
