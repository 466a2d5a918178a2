"""A reduced peak is the largest of a few linear forms: one for each place where it may lie."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask

_CRESTS = 3


@dataclass(frozen=True)
class InTime:
    """This takes values at some `times` to one: by fixed `weights`, or to their `extreme`."""

    times: Floats
    weights: Floats
    extreme: int  # 1 for the largest, -1 for the least, and 0 for the weighted sum
    span: tuple[float, float]  # the start and the end, between which an extreme is sought

    def __call__(self, values: Floats) -> Floats:
        """Return the weights (points, times) that give the result from `values` of that shape."""
        if not self.extreme:
            return np.broadcast_to(self.weights, values.shape)
        return _weights_of_largest(self.extreme * np.nan_to_num(values), self.times, self.span)


@dataclass(frozen=True)
class ReducedPeak:
    """A peak has candidates for each of its times, and takes the extreme one by its `sign`."""

    output: int  # its place among the outputs
    rows: Floats  # (terms, candidates, z), in the order of their times
    starts: Indices  # each time's first candidate
    sign: int
    in_time: InTime

    def restricted(self, restrict: Callable[[Floats], Floats]) -> "ReducedPeak":
        return replace(self, rows=restrict(self.rows))

    def __call__(self, z: Floats, thetas: Floats) -> Floats:
        by_time = self._by_time(self._candidates(z, thetas))
        return np.asarray(np.vecdot(self.in_time(by_time), by_time))

    def partials(self, z: Floats, thetas: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives by z and by the terms' θ."""
        values = self._candidates(z, thetas)
        by_time, counts = self._by_time(values), np.diff(self.starts, append=values.shape[1])
        chosen = values == by_time.repeat(counts, axis=1)
        ties = np.add.reduceat(chosen, self.starts, axis=1, dtype=float).clip(min=1)
        weights = chosen * (self.in_time(by_time) / ties).repeat(counts, axis=1)
        rows = np.einsum("pc,tcz->ptz", weights, self.rows, optimize=True)
        return (thetas[:, None] @ rows)[:, 0], np.vecdot(rows, z[:, None])

    def _candidates(self, z: Floats, thetas: Floats) -> Floats:
        values = np.zeros((len(z), self.rows.shape[1]))
        for theta, rows in zip(thetas.T, self.rows, strict=True):
            values += z * theta[:, None] @ rows.T
        return values

    def _by_time(self, values: Floats) -> Floats:
        reduce = np.minimum if self.sign < 0 else np.maximum
        return np.asarray(reduce.reduceat(values, self.starts, axis=1))


def _weights_of_largest(values: Floats, times: Floats, span: tuple[float, float]) -> Floats:
    """Weigh values at some times to give their function's maximum, which may lie between them.

    It need not lie beside the largest value, so the highest crests and both ends are compared.
    """
    (points, count), padded = values.shape, np.pad(values, ((0, 0), (1, 1)), "edge")
    crests = np.where((values >= padded[:, :-2]) & (values >= padded[:, 2:]), values, -np.inf)
    highest = np.argsort(-crests, axis=1, kind="stable")[:, :_CRESTS]
    tried = np.column_stack([highest, np.tile([0, count - 1], (points, 1))])
    is_crest = np.isfinite(np.take_along_axis(crests, tried, axis=1))
    tried = np.where(is_crest, tried, highest[:, :1])
    near = (tried[..., None] + np.arange(-2, 3)).clip(0, count - 1)
    own = values[np.arange(points)[:, None, None], near]
    weights = _around(times[near].reshape(-1, 5), own.reshape(-1, 5), span).reshape(near.shape)
    best = np.arange(points), np.vecdot(weights, own).argmax(axis=1)
    found = np.zeros(values.shape)
    np.add.at(found, (best[0][:, None], near[best]), weights[best])
    return found


def _around(t: Floats, v: Floats, span: tuple[float, float]) -> Floats:
    """Weigh the five values `v` around a crest, at the times `t`, which repeat beyond the ends.

    A smooth one lies on a parabola. At a kink, as where a source is switched off, it lies on the
    lower of the lines from both sides, which passes no jump either. At an end it lies on a line.
    """
    weights = np.tile(np.eye(5)[2], (len(t), 1))

    def line(first: int, at: Floats) -> Floats:
        own, share = np.zeros(t.shape), (at - t[:, first]) / (t[:, first + 1] - t[:, first])
        own[:, first], own[:, first + 1] = 1 - share, share
        return own

    def offer(other: Floats, allowed: Mask) -> None:
        higher = allowed & (np.vecdot(other, v) > np.vecdot(weights, v))
        weights[higher] = other[higher]

    with np.errstate(all="ignore"):  # beyond the ends the weights are NaN, and are never taken
        slopes, middles = np.diff(v) / np.diff(t), (t[:, :-1] + t[:, 1:]) / 2
        bends = np.diff(slopes) / np.diff(middles)
        is_smooth = (bends[:, 1] < 0) & ~(bends[:, [0, 2]] > bends[:, [1]] / 4).any(axis=1)
        top = middles[:, 1] - slopes[:, 1] / bends[:, 1]
        share = ((top - t[:, 1]) / (t[:, 3] - t[:, 1]))[:, None]
        offer((1 - share) * line(1, top) + share * line(2, top), is_smooth)
        for side in (0, 1):
            at = t[:, 1 + side] + (t[:, 2 + side] - t[:, 1 + side]) / 2
            left, right = line(side, at), line(side + 2, at)
            is_lower = (np.vecdot(left, v) < np.vecdot(right, v))[:, None]
            is_known = np.isfinite(left + right).all(axis=1)
            offer(np.where(is_lower, left, right), ~is_smooth & is_known)
        offer(line(2, np.full(len(t), span[0])), t[:, 1] == t[:, 2])
        offer(line(1, np.full(len(t), span[1])), t[:, 3] == t[:, 2])
    return weights
