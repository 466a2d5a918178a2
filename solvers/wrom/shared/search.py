"""The search optimises on a reduced model, which grows until full solves confirm the optimum."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.base.parallel import broadcast
from wrom.operators.index_map import subtract_combinations
from wrom.operators.nonaffine import StateAdjoint
from wrom.pod.modes import Truncation, weighted_pod
from wrom.pod.orthonormal import orthonormalize
from wrom.pod.snapshots import Snapshots
from wrom.shared.forward import ForwardProblem
from wrom.shared.optimizer import Optimizer
from wrom.shared.reduced_misfit import ReducedMisfit
from wrom.solving.single import quantity_table

_BATCH = 16  # full-order solves a round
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

    @property
    def confirmed(self) -> bool:
        return self.quiet >= self.needed


def search(
    forward: ForwardProblem,
    optimizer: Optimizer,
    points: Floats,
    tolerance: float,
    solve: Callable[[Floats, Floats], StateAdjoint],
    known: list[SearchRound],
) -> Iterator[SearchRound]:
    """Give the rounds that follow the `known` ones. The call is collective.

    `solve` takes parameter points and a control's values to their states and adjoints.
    """
    controls, comm, rounds = optimizer.controls, optimizer.comm, list(known)
    if not rounds:
        start = np.clip(0, controls.lower, controls.upper)
        rounds.append(SearchRound(start, *_picked(optimizer.risk.weights, 0)))
        yield rounds[0]
    basis, reduced_misfit = np.empty((0, len(forward.index_map.owned), controls.shape[1])), None
    negligible = float(np.clip(_GAIN * tolerance, _LEAST_GAIN, _MOST_GAIN))
    for k in count():
        if rounds[-1].last:
            return
        tried, start = rounds[k], rounds[k].coefficients
        values = controls.to_values @ start
        solved = solve(points[tried.picked], values)
        before = basis
        basis = _enriched(forward, basis, solved, _FIRST_NOVELTY * _SHARPENING ** min(k, 40))
        if k + 1 < len(rounds):
            continue
        if not len(basis):  # all data are zero
            yield SearchRound(start, tried.picked, tried.chances, 2, 0.0, 0.0, last=True, gap=0.0)
            return
        if reduced_misfit is None and len(before):
            reduced_misfit = ReducedMisfit(forward, before, points)
        error = np.inf
        if reduced_misfit is not None:
            exact = quantity_table(forward.idle, points[tried.picked], *solved)["cost"]
            error = _error(optimizer, tried, reduced_misfit(values)[0], exact)
        if len(basis) > len(before) or reduced_misfit is None:
            reduced_misfit = None  # it is large
            reduced_misfit = ReducedMisfit(forward, basis, points)
        error = comm.bcast(error)
        accuracy = negligible / 5 if error <= tolerance else min(error / 100, _ROUGHEST)
        found = optimizer.minimize(reduced_misfit, start, accuracy)
        best, evaluations = found.coefficients, tried.evaluations + found.evaluations
        old = optimizer.costs(reduced_misfit(values)[0], start)
        new = optimizer.costs(reduced_misfit(controls.to_values @ best)[0], best)
        weights, objective = optimizer.smoothed(new)[1], optimizer.risk.exact(new)[0]
        gain = 1 - objective / (optimizer.risk.exact(old)[0] or 1) if objective else 0.0
        picked, chances = _picked((weights + optimizer.risk.weights) / 2, k + 1)
        figures = (objective, error, len(basis), evaluations, False, found.gap, gain)
        latest = SearchRound(best, picked, chances, 0, *figures)
        rounds.append(broadcast(comm, _judged([*rounds, latest], tolerance, negligible)))
        yield rounds[-1]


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


def _error(optimizer: Optimizer, tried: SearchRound, misfits: Floats, exact: Floats) -> float:
    """Estimate the reduced risk's relative error from the picked points, letting none cancel."""
    value, weights = optimizer.smoothed(optimizer.costs(misfits, tried.coefficients))
    gaps = np.abs(exact - misfits[tried.picked]) / tried.chances
    return float(np.maximum(weights, optimizer.risk.weights)[tried.picked] @ gaps / (value or 1))


def _enriched(
    forward: ForwardProblem, basis: Floats, solved: StateAdjoint, novelty: float
) -> Floats:
    """Return the basis, extended by the POD modes of what it leaves of these solves."""
    product, vectors = forward.idle.functionals.products["state"], np.concatenate(solved)
    norms = product.norms(vectors)
    vectors /= np.where(norms > 0, norms, 1)[:, None, None]
    subtract_combinations(vectors, product(vectors, basis), basis)
    left = Snapshots(len(vectors), len(vectors), lambda run: vectors[run.start : run.stop].copy())
    modes = weighted_pod(left, np.ones(len(vectors)), product, Truncation(len(vectors), noise=1e-4))
    wanted = np.count_nonzero(modes.singular_values > novelty)
    return orthonormalize(modes.vectors[:wanted], product, basis)[0]
