"""This module separates time from a coefficient θ(μ, t), as a reduced model has no time steps.

A product f(t) g(μ) is one separated term. Any other θ needs one for each step, but as functions of
μ those are mostly near to dependent: then a few of them stand for all, to within rounding.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.linalg import qr, solve_triangular

from wrom.algebra.expression import ONE, TIME, Expr, substitute, time_factor, without_constant
from wrom.algebra.operations import JUMPING
from wrom.algebra.tape import Tape, evaluate
from wrom.base import limits
from wrom.base.arrays import Floats
from wrom.errors import InputError
from wrom.operators.affine import ByStep
from wrom.operators.system import BLOCKS, Functionals, OptimalitySystem
from wrom.sampling.space import ParameterSpace

_FEW = 64  # so few separated terms are kept as they are
_ROUND_OFF, _CHECKED = 1e-13, 1e-10
_MOST_VALUES = 3e7  # in a table of samples
#: A sample can miss a piece of the parameter box that these mark off.
_JUMPS = {*JUMPING, "where", "abs", "min", "max", "atan2"}

type Pairs = list[tuple[Expr, Floats]]


class TimeSeparation:
    """A time separation writes each θ of a system and its functionals as θ(μ, t_j) = Σ a(μ) g_j.

    The pairs (a, g) hold over the parameter box or, if given, at the `points`. `data` lists the a
    of the lifting and the targets. Every rank finds the same pairs.
    """

    def __init__(
        self, system: OptimalitySystem, functionals: Functionals, points: Floats | None = None
    ) -> None:
        self._steps, self._by_step = system.time.steps, system.time.symbols
        self._space = system.space
        data = [theta for parts in functionals.squares.values() for p in parts for theta in p.data]
        outputs = functionals.outputs.values()
        data += [theta for each in outputs for theta in (each.given + each.at_start).thetas]
        data += functionals.initial.thetas
        sampled = (each for each in (functionals.readings, functionals.excess) if each)
        data += [theta for each in sampled for theta in each.offsets.thetas]
        space = functionals.control.space
        data += [ONE, *space.nominal.thetas] if space else []
        others = [a for each in outputs for own in each.weights.values() for a in own.thetas]
        others += [each.theta for parts in functionals.squares.values() for each in parts]
        if points is None:
            others += [theta for each in system.actuation.sensors for theta in each.thetas]
            others += [a for name in BLOCKS for a in getattr(system, name).thetas if a.in_time]
            others += functionals.control.given.thetas
            others += (space.loads + space.at_nodes).thetas if space else []
        mixed = [each for each in dict.fromkeys(map(time_factor, data + others)) if each.parameters]
        self._pairs = self._shared(mixed, points)
        self._check_size(others, limits.LOAD_TERMS)
        self._check_size(list(dict.fromkeys(data)), limits.AFFINE_TERMS)
        self.data = list(dict.fromkeys(a for theta in dict.fromkeys(data) for a, _ in self(theta)))

    def __call__(self, theta: Expr) -> Pairs:
        if not (timed := time_factor(theta)).parameters:
            profile = evaluate(timed, self._by_step.__getitem__)
            return [(theta / timed, np.broadcast_to(profile, self._steps))]
        if timed not in self._pairs:
            each_step = enumerate(np.eye(self._steps))
            self._pairs[timed] = [self._term(timed, step, unit) for step, unit in each_step]
        return [(a * (theta / timed), profile) for a, profile in self._pairs[timed]]

    def profiles(self, thetas: Sequence[Expr]) -> Floats:
        """Return the weights (thetas, steps, data) that make each θ_k(μ, t_j) from the `data`."""
        column = {a: k for k, a in enumerate(self.data)}
        result = np.zeros((len(thetas), self._steps, len(self.data)))
        for row, theta in zip(result, thetas, strict=True):
            for a, profile in self(theta):
                row[:, column[a]] += profile
        return result

    def _shared(self, mixed: list[Expr], points: Floats | None) -> dict[Expr, Pairs]:
        """Return the pairs of those θ that can share a few separated terms, found by pivoted QR."""
        mixed = [each for each in mixed if points is not None or not _jumps(each)]
        steps, found = self._steps, None
        if len(mixed) * steps > _FEW:
            found = _skeleton_over(mixed, self._space, self._by_step, points)
        if found is None:
            return {}
        picked, profiles = found
        pivots = zip(picked, profiles, strict=True)
        chosen = [self._term(mixed[k // steps], k % steps, row) for k, row in pivots]
        return {
            timed: [(a, row[k * steps : (k + 1) * steps]) for a, row in chosen]
            for k, timed in enumerate(mixed)
        }

    def _term(self, timed: Expr, step: int, profile: Floats) -> tuple[Expr, Floats]:
        now = {name: values[step] for name, values in self._by_step.items()}
        constant, theta = without_constant(substitute(timed, now))
        return theta, constant * profile

    def _check_size(self, thetas: Iterable[Expr], limit: int) -> None:
        pairs = ((each, time_factor(each)) for each in thetas)
        kinds = {(each / timed, None if timed in self._pairs else each) for each, timed in pairs}
        shared = max(map(len, self._pairs.values()), default=0)
        count = sum(
            shared if own is None else self._steps if time_factor(own).parameters else 1
            for _, own in kinds
        )
        if count > limit:
            raise InputError(
                f"time.steps: data that mix t with parameters need {count:,} reduced terms, past "
                f"the limit of {limit:,}; take fewer steps or write them as f(t) * g(parameters)"
            )


def _skeleton_over(
    thetas: list[Expr], space: ParameterSpace, by_step: ByStep, points: Floats | None
) -> tuple[np.ndarray, Floats] | None:
    """Pick columns of the table of all θ at all steps, with the weights that give the others."""
    tape, times = Tape.record(thetas, [*space.names, *by_step]), by_step[TIME]

    def table(sample: Floats) -> Floats:
        columns = tape.run([*sample.T[:, :, None], *by_step.values()])
        return np.hstack([np.broadcast_to(each, (len(sample), len(times))) for each in columns])

    count = 128
    while points is not None or (count * len(thetas) * len(times) < _MOST_VALUES and count < 5000):
        values = table(space.box_sample(count) if points is None else points)
        if not np.isfinite(values).all():
            return None
        sizes = np.abs(values).reshape(len(values), len(thetas), -1).max(axis=(0, 2))
        scales = np.repeat(np.where(sizes > 0, sizes, 1), len(times))
        upper, order = qr(values / scales, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diag(upper)) > _ROUND_OFF * np.sqrt(len(values)))
        weights = solve_triangular(upper[:rank, :rank], upper[:rank])[:, np.argsort(order)]
        picked, weights = order[:rank], weights * scales / scales[order[:rank], None]
        if points is not None:
            return picked, weights
        fresh = table(space.box_sample(count, 1))
        if (np.abs(fresh[:, picked] @ weights - fresh) <= _CHECKED * scales).all():
            return picked, weights
        count *= 3
    return None


def _jumps(theta: Expr) -> bool:
    return bool(theta.parameters) and (theta.op in _JUMPS or any(map(_jumps, theta.args)))
