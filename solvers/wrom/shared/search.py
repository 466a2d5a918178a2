"""The search optimises on a reduced model, which grows until full solves confirm the optimum."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from typing import cast

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask
from wrom.base.parallel import broadcast
from wrom.operators.index_map import subtract_combinations
from wrom.pod.modes import Truncation, weighted_pod
from wrom.pod.orthonormal import orthonormalize
from wrom.pod.snapshots import Snapshots
from wrom.shared.forward import ForwardProblem
from wrom.shared.limit_trials import LimitTrials
from wrom.shared.optimizer import Optimizer
from wrom.shared.reduced_misfit import ReducedMisfit
from wrom.shared.scenarios import Scenarios
from wrom.solving.single import quantity_table

_BATCH = 16  # full-order solves a round
_ENRICHED = 64  # solves whose new modes are found together
_SETTLED, _SHORTEST = 3.0, 0.1
_MOST_ROUNDS, _MOST_VECTORS = 150, 600
_FIRST_NOVELTY, _SHARPENING = 3e-3, 0.8  # what a direction must hold of a solve, round by round
_GAIN = 0.03  # of the tolerance: the control's own error goes as the root of it
_LEAST_GAIN, _MOST_GAIN = 1e-8, 3e-5  # of the risk
_ROUGHEST = 1e-3  # the optimiser's accuracy on a reduced model that is still far off


@dataclass(frozen=True)
class SearchRound:
    """A round of the search holds a control, and the parameter points that try it at full order."""

    coefficients: Floats
    picked: Indices
    chances: Floats  # the probability with which each was picked
    quiet: int = 0  # the rounds in a row before it that together changed nothing
    objective: float = np.nan
    error: float = np.nan  # of the reduced risk, in the round before
    vectors: int = 0
    evaluations: int = 0  # so far
    last: bool = False
    gap: float = np.nan  # the share of the reduced risk that may be left to gain
    gain: float = np.nan  # the share by which its control improved on the one before
    needed: int = 2  # the quiet rounds that confirm it
    #: These serve hard limits: the scenarios that try the control, and those that are given up.
    scenarios: Indices = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    given_up: Mask = field(default_factory=lambda: np.empty((0, 0), dtype=bool))
    length: float = 1.0  # the share that a nonlinear problem took of the step to its control

    @property
    def confirmed(self) -> bool:
        return self.quiet >= self.needed


@dataclass(frozen=True)
class Trials:
    """Trials are full-order solves under one control, with each point's state and adjoints."""

    states: Floats
    vectors: (
        Floats  # the adjoints of the cost, and then the states and adjoints of the limits' duals
    )


type Solve = Callable[[Floats, Floats], Trials]


class Search:
    """A search tries a control at full order, grows the basis, and minimises on it, collectively.

    `solve` takes parameter points and a control's values. A nonlinear problem is solved at all
    `points` in each round, and linearised there, as in the method of Gauss and Newton.
    """

    def __init__(
        self,
        forward: ForwardProblem,
        optimizer: Optimizer,
        points: Floats,
        tolerance: float,
        solve: Solve,
        seed: int = 0,
    ) -> None:
        self._forward, self._optimizer, self._points = forward, optimizer, points
        self._solve = solve
        self._tolerance, self._comm, self._limits = tolerance, optimizer.comm, None
        self._negligible = float(np.clip(_GAIN * tolerance, _LEAST_GAIN, _MOST_GAIN))
        if forward.problem.hard_limits:
            self._limits = LimitTrials(forward, Scenarios(points, optimizer.risk.weights), seed)
            self._negligible = tolerance  # the cost follows the limits' own error to first order
        self._basis = np.empty((0, len(forward.index_map.owned), optimizer.controls.shape[1]))
        self._misfit: ReducedMisfit | None = None

    def rounds(self, known: list[SearchRound]) -> Iterator[SearchRound]:
        """Give the rounds that follow the `known` ones."""
        controls, rounds = self._optimizer.controls, list(known)
        if not rounds:
            start = np.clip(controls.nominal, controls.lower, controls.upper)
            rounds.append(SearchRound(start, *self._picked(self._optimizer.risk.weights, 0)))
            if self._limits:
                rounds[0] = replace(rounds[0], scenarios=self._limits.picked(None, 0))
            yield rounds[0]
        earlier = None  # the basis and the trials of the round before
        for k in count():
            if rounds[-1].last:
                return
            trials = self._tried(rounds[k], _FIRST_NOVELTY * _SHARPENING ** min(k, 40))
            if k + 1 == len(rounds):
                if self._misfit is None and earlier and len(earlier[0]):
                    self._reduce(*earlier)
                rounds.append(broadcast(self._comm, self._next(rounds, trials)))
                yield rounds[-1]
            earlier = self._basis, trials

    def _tried(self, tried: SearchRound, novelty: float) -> Trials:
        """Solve at a round's points and scenarios, and add what is new in them to the basis."""
        points = self._points[tried.picked]
        values = self._optimizer.controls.to_values @ tried.coefficients
        if self._limits and self._forward.is_linear:
            points = np.vstack([points, self._limits.scenarios.points[tried.scenarios]])
        trials = self._solve(points, values)
        states, adjoints = trials.states, trials.vectors
        for run in np.array_split(np.arange(len(adjoints)), 1 + len(adjoints) // _ENRICHED):
            vectors = np.concatenate([states[run[run < len(states)]], adjoints[run]])
            self._basis = _enriched(self._forward, self._basis, vectors, novelty)
        if self._limits and not len(self._basis):  # only a limit asks for any control
            self._basis = _enriched(
                self._forward, self._basis, self._solve(points, values + 1).states, novelty
            )
        return trials

    def _reduce(self, basis: Floats, trials: Trials) -> None:
        self._misfit = None  # it is large
        about = None if self._forward.is_linear else trials.states
        self._misfit = ReducedMisfit(self._forward, basis, self._points, about)
        if self._limits:
            self._limits.reduce(self._misfit, trials.states)

    def _next(self, rounds: list[SearchRound], trials: Trials) -> SearchRound:
        optimizer, tried, limits = self._optimizer, rounds[-1], self._limits
        tolerance = self._tolerance
        start, to_values = tried.coefficients, optimizer.controls.to_values
        if not len(self._basis):  # all data are zero
            return SearchRound(start, tried.picked, tried.chances, 2, 0.0, 0.0, last=True, gap=0.0)
        error = self._comm.bcast(self._error(tried, trials))
        if not (
            self._misfit and len(self._misfit.basis) == len(self._basis) and self._forward.is_linear
        ):
            self._reduce(self._basis, trials)
        misfit = cast(ReducedMisfit, self._misfit)
        accuracy = self._negligible / 5 if error <= tolerance else min(error / 100, _ROUGHEST)
        # Another choice of scenarios would move the optimum a little in every round.
        given_up = tried.given_up if tried.given_up.size and error <= _SETTLED * tolerance else None
        reduced = limits.reduced if limits else None
        found = optimizer.minimize(misfit, start, accuracy, reduced, given_up)
        if limits:
            limits.check(found, error)
        best = found.coefficients
        old, new = (optimizer.costs(misfit(to_values @ each)[0], each) for each in (start, best))
        weights, objective = optimizer.smoothed(new)[1], optimizer.risk.exact(new)[0]
        gain = 1 - objective / (optimizer.risk.exact(old)[0] or 1) if objective else 0.0
        gain = abs(gain) if limits or optimizer.controls.budget else gain
        length = 1.0 if self._forward.is_linear else self._length(rounds, best - start)
        picked = self._picked((weights + optimizer.risk.weights) / 2, len(rounds))
        latest = SearchRound(
            best,
            *picked,
            objective=objective,
            error=error,
            vectors=len(self._basis),
            evaluations=tried.evaluations + found.evaluations,
            gap=found.gap,
            gain=gain,
            length=length,
        )
        if length < 1:
            latest = replace(latest, coefficients=start + length * (best - start))
        if limits:
            latest = replace(latest, scenarios=limits.picked(found, len(rounds)))
            latest = latest if found.given_up is None else replace(latest, given_up=found.given_up)
        return _judged([*rounds, latest], tolerance, self._negligible)

    def _error(self, tried: SearchRound, trials: Trials) -> float:
        """Estimate the last reduced risk's relative error from the picked points, and the limits'.

        No errors are let cancel.
        """
        if self._misfit is None:
            return np.inf
        optimizer, own = self._optimizer, slice(len(tried.picked))
        values = optimizer.controls.to_values @ tried.coefficients
        solved = (self._points[tried.picked], trials.states[own], trials.vectors[own])
        exact = quantity_table(self._forward.idle, *solved)["cost"]
        misfits = self._misfit(values)[0]
        value, weights = optimizer.smoothed(optimizer.costs(misfits, tried.coefficients))
        gaps = np.abs(exact - misfits[tried.picked]) / tried.chances
        error = float(
            np.maximum(weights, optimizer.risk.weights)[tried.picked] @ gaps / (value or 1)
        )
        if not self._limits:
            return error
        return max(
            error,
            self._limits.error(values, tried.scenarios, trials.states[-len(tried.scenarios) :]),
        )

    def _picked(self, weights: Floats, seed: int) -> tuple[Indices, Floats]:
        if not self._forward.is_linear:
            return np.arange(len(weights)), np.ones(len(weights))
        return _picked(weights, seed)

    def _length(self, rounds: list[SearchRound], step: Floats) -> float:
        """Return the share of a step to take: less where steps turn back (Aitken's rule)."""
        if len(rounds) < 2:
            return 1.0
        taken = rounds[-1].coefficients - rounds[-2].coefficients
        metric = self._optimizer.controls.metric(self._optimizer.risk.weights)
        turn = taken / rounds[-1].length - step
        length = np.vdot(taken * metric, turn) / (np.vdot(turn * metric, turn) or 1)
        return float(np.clip(length, _SHORTEST, 1)) if length > 0 else 1.0


def _judged(rounds: list[SearchRound], tolerance: float, negligible: float) -> SearchRound:
    """Return the latest round, with the verdict on whether it is confirmed and the last.

    At a small α each round gains only a little of what is left. So the gains of the last third of
    the rounds are added up, as in the delayed error estimate of conjugate gradients.
    """
    latest, gained, settled = rounds[-1], 0.0, []
    for each in reversed(rounds):
        gained += each.gain
        if not (each.error <= tolerance and gained <= negligible):
            break
        settled.append(each.gap <= negligible / 2)
    quiet, needed = [*settled, False].index(False), max(2, (len(rounds) - 1) // 3)
    stalled = len(settled) >= needed and not any(settled[:needed])
    exhausted = len(rounds) > _MOST_ROUNDS or latest.vectors >= _MOST_VECTORS
    return replace(latest, quiet=quiet, needed=needed, last=quiet >= needed or stalled or exhausted)


def _picked(weights: Floats, seed: int) -> tuple[Indices, Floats]:
    """Draw a systematic sample in a random order, and return it with each point's chance."""
    random = np.random.default_rng(seed)
    order, chances = random.permutation(len(weights)), weights.copy()
    for _ in range(_BATCH):  # what a chance would have above 1 goes to the others
        chances = np.minimum(chances * _BATCH / chances.sum(), 1)
    marks = np.floor(np.cumsum(chances[order]) + random.random())
    picked = np.sort(order[np.diff(marks, prepend=0) > 0])
    return picked, chances[picked]


def _enriched(forward: ForwardProblem, basis: Floats, vectors: Floats, novelty: float) -> Floats:
    """Return the basis, extended by the POD modes of what it leaves of some vectors."""
    product = forward.idle.functionals.products["state"]
    norms = product.norms(vectors)
    vectors /= np.where(norms > 0, norms, 1)[:, None, None]
    subtract_combinations(vectors, product(vectors, basis), basis)
    left = Snapshots.in_memory(vectors)
    modes = weighted_pod(left, np.ones(len(vectors)), product, Truncation(len(vectors), noise=1e-4))
    wanted = np.count_nonzero(modes.singular_values > novelty)
    return orthonormalize(modes.vectors[:wanted], product, basis)[0]
