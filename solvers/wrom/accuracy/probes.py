"""Probes are the parameter points at which a discretisation's error is measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from wrom.algebra.expression import Expr
from wrom.base.arrays import Floats
from wrom.problem.problem import Problem
from wrom.sampling.region import Region
from wrom.sampling.rules import PROBE_STREAM
from wrom.sampling.space import ParameterSpace

ROUND = 4  # probes that are solved together, whatever the number of ranks
_FEWEST, _MOST = (6, 8, 12), 40  # probes of a mesh, for one, two and more parameters
_DECADES = 1.5  # over which a scale may vary before it takes more probes
_CANDIDATES = 128
_DOUBT = 0.3  # no point is taken to have less than this share of the largest error

#: These are some probes, and the share of the tolerance that each has used.
type Known = tuple[Floats, Floats]


class Probes(Protocol):
    """`Probes` choose the points of each mesh, round by round."""

    @property
    def seeds(self) -> Floats:
        """Return the points whose layers and data the first mesh is to resolve."""

    def next_round(self, level: int, taken: Floats, known: Known | None) -> Floats:
        """Return more points for a mesh, or none if those `taken` are enough to vouch for it."""

    def beyond(self) -> Floats:
        """Return points at which the error is to be known, though no tolerance is promised."""


@dataclass(frozen=True)
class OnePoint:
    """This is the probe of a single solve."""

    seeds: Floats

    def next_round(self, level: int, taken: Floats, known: Known | None) -> Floats:
        return self.seeds[len(taken) :]

    def beyond(self) -> Floats:
        return self.seeds[:0]


@dataclass(frozen=True)
class LawProbes:
    """These probe a law's region at corners and fresh points, where errors were largest."""

    space: ParameterSpace
    scales: Sequence[Expr] = ()  # positive functions of the parameters that set the layers' widths

    @classmethod
    def of(cls, problem: Problem) -> "LawProbes":
        diffusion = (theta for each in problem.equation.diffusion.entries for theta in each.terms)
        return cls(problem.space, [problem.alpha, *(k for k in diffusion if not k.in_time)])

    @cached_property
    def lengths(self) -> Floats:
        """Return each axis's length, where 1 is as far as an error is taken to change smoothly."""
        space, centre = self.space, self.region.centre
        ends = (self.seeds.min(axis=0), self.seeds.max(axis=0))
        alone = np.eye(len(space), dtype=bool)
        low, high = (space.table(self.scales, np.where(alone, each, centre)) for each in ends)
        low, high = (
            np.column_stack([a, np.where(space.wide, b, 1)])
            for a, b in zip((low, high), ends, strict=True)
        )
        with np.errstate(all="ignore"):
            decades = np.nan_to_num(np.abs(np.log10(high / low)), posinf=0)
        return np.asarray(np.maximum(decades.max(axis=1) / _DECADES, 1))

    @cached_property
    def count(self) -> int:
        """Return how many probes vouch for a mesh."""
        wanted = _FEWEST[min(len(self.space), len(_FEWEST)) - 1] * self.lengths.prod()
        return 2 * round(min(wanted, _MOST) / 2)

    @cached_property
    def region(self) -> Region:
        return Region.of(self.space)

    @cached_property
    def seeds(self) -> Floats:
        region, seed = self.region, (0, PROBE_STREAM, 3)
        return np.vstack([region.corners(24, *seed), region.inside(16, *seed)])

    def next_round(self, level: int, taken: Floats, known: Known | None) -> Floats:
        count = min(ROUND, self.count - len(taken))
        region, seed, chosen = self.region, (level, PROBE_STREAM, 4, len(taken)), taken
        corners = region.corners(_CANDIDATES, *seed)
        within = np.vstack(
            [region.inside(_CANDIDATES, *seed), region.faces(_CANDIDATES // 4, *seed)]
        )
        if known:
            corners = np.vstack([known[0][[known[1].argmax()]], corners])
        for k in range(count):
            for candidates in (within, corners) if k % 2 else (corners, within):
                scores = self._scores(candidates, chosen, known)
                if scores.max() > 1e-12 * (known[1].max() if known else 1):
                    best = np.round(50 * np.log(scores + 1e-300)).argmax()  # ties stay ties
                    chosen = np.vstack([chosen, candidates[best]])
                    break
        return chosen[len(taken) :]

    def beyond(self) -> Floats:
        return self.region.far_corners(ROUND)

    def _scores(self, candidates: Floats, chosen: Floats, known: Known | None) -> Floats:
        """Return each candidate's expected error, weighted by its distance from those chosen."""
        apart = self._distances(candidates, chosen).min(axis=1, initial=self.lengths.max())
        if not known or not known[1].any():
            return np.asarray(apart)
        distances = self._distances(candidates, known[0])
        weights = 1 / (distances**4 + 1e-12)
        expected = weights @ known[1] / weights.sum(axis=1) + _DOUBT * known[1].max()
        apart = np.minimum(apart, 0.3 + distances.min(axis=1))
        return np.asarray(expected * apart**2 if len(chosen) else expected)

    def _distances(self, points: Floats, others: Floats) -> Floats:
        """Return root mean squares of the distances along the region's axes."""
        unit = self.lengths / np.ptp(self.space.scaled(self.seeds), axis=0).clip(min=1e-12)
        first, second = (self.space.scaled(each) * unit for each in (points, others))
        return np.asarray(np.sqrt(((first[:, None] - second) ** 2).mean(axis=2)))


def probe_points(space: ParameterSpace) -> Floats:
    """Draw a Latin hypercube of the law, for a run that has no tolerance to vouch for."""
    random = np.random.default_rng([0, PROBE_STREAM])
    strata = random.permuted(np.tile(np.arange(ROUND), (len(space), 1)), axis=1).T
    return space.quantile((strata + random.uniform(0.25, 0.75, strata.shape)) / ROUND)
