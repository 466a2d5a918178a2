"""A tolerance is promised in a law's region: all of a flat law, and the bulk of a peaked one."""

from dataclasses import dataclass

import numpy as np

from wrom.algebra.expression import Expr, add, apply, symbol
from wrom.base.arrays import Floats, Mask
from wrom.sampling.distributions import Beta, Normal
from wrom.sampling.rules import PROBE_STREAM
from wrom.sampling.space import ParameterSpace

MASS = 0.999  # the share of the law that the region holds
_DRAWS = 20_000


@dataclass(frozen=True)
class Region:
    """A region is an ellipsoid in the peaked parameters, times the whole ranges of the others.

    The ellipsoid has its own half-axis on either side of the median. Those of a flat law are 0.
    """

    space: ParameterSpace
    centre: Floats
    axes: Floats  # (2, parameters): below the centre, and above it

    @classmethod
    def of(cls, space: ParameterSpace) -> "Region":
        peaked = [
            isinstance(law, Normal) or (isinstance(law, Beta) and max(law.a, law.b) > 1)
            for law in space.laws.values()
        ]
        low, centre, high = space.quantile(np.outer([0.01, 0.5, 0.99], np.ones(len(space))))
        unit = cls(space, centre, np.array([centre - low, high - centre]) * peaked)
        if not any(peaked):
            return unit
        draws = space.draw(_DRAWS // max(1, len(space) // 4), 0, PROBE_STREAM, 2)
        return cls(space, centre, unit.axes * np.quantile(unit.radii(draws), MASS))

    @property
    def peaked(self) -> Mask:
        return np.asarray(self.axes[0] > 0)

    def radii(self, points: Floats) -> Floats:
        """Return how far out the points lie, where 1 is the region's edge."""
        apart = (points - self.centre)[:, self.peaked]
        return np.linalg.norm(apart / np.where(apart < 0, *self.axes[:, self.peaked]), axis=1)

    def squared_radius(self) -> Expr:
        """Return the square of `radii` as a formula."""
        terms = []
        for k in np.flatnonzero(self.peaked):
            apart = symbol(self.space.names[k]) - self.centre[k]
            terms.append(apply("max", apart / -self.axes[0, k], apart / self.axes[1, k]) ** 2)
        return add(terms)

    def inside(self, count: int, *seed: int) -> Floats:
        """Draw points that reach further than the law's own: into its tails, and every decade."""
        space, random = self.space, np.random.default_rng(seed)
        unit = random.random((count, len(space)))
        flat = np.where(
            np.arange(count)[:, None] % 2, space.unscaled(unit), space.uniform().quantile(unit)
        )
        points = np.where(self.peaked, space.tempered().quantile(unit), flat)
        return self._pulled(points, np.maximum(self.radii(points), 1))

    def faces(self, count: int, *seed: int) -> Floats:
        """Draw points of which about half the coordinates are those of a corner."""
        chosen = np.random.default_rng([*seed, 1]).random((count, len(self.space) + 1)) < 0.5
        chosen = np.where(self.peaked, chosen[:, -1:], chosen[:, :-1])
        return np.where(chosen, self.corners(count, *seed, 2), self.inside(count, *seed))

    def corners(self, count: int, *seed: int) -> Floats:
        """Draw points at the ends of all flat ranges and on the ellipsoid. Some may be alike."""
        space = self.space
        normal = np.random.default_rng(seed).normal(size=(count, len(self.space)))
        rim = self.centre + normal * np.where(normal < 0, *self.axes)
        points = np.where(self.peaked, rim, np.where(normal < 0, space.low, space.high))
        return self._pulled(points, self.radii(points)).clip(space.low, space.high)

    def far_corners(self, most: int) -> Floats:
        """Return the corners of the ranges' box beyond the region: all, or else a random few."""
        sides = np.random.default_rng([0, PROBE_STREAM, 5]).random((128, len(self.space))) < 0.5
        distinct = sides[np.sort(np.unique(sides, axis=0, return_index=True)[1])]
        corners = np.where(distinct, self.space.low, self.space.high)
        return np.asarray(corners[self.radii(corners) > 1][:most])

    def beyond(self, corners: int, others: int) -> Floats:
        """Return `far_corners`, and then other points beyond the region, each far from the rest."""
        space, chosen = self.space, self.far_corners(corners)
        unit = np.random.default_rng([0, PROBE_STREAM, 7]).random((512, len(space)))
        unit = unit[self.radii(space.unscaled(unit)) > 1]
        for _ in range(others if len(unit) else 0):
            taken = space.scaled(np.vstack([chosen, self.inside(64, 0, PROBE_STREAM, 8)]))
            apart = np.linalg.norm(unit[:, None] - taken, axis=2).min(axis=1)
            chosen = np.vstack([chosen, space.unscaled(unit[apart.argmax()])])
        return chosen

    def cover(self, count: int, *seed: int) -> Floats:
        """Draw about so many distinct points from all over the region, and from its edges."""
        edges = np.vstack([self.corners(count // 8, *seed, 0), self.faces(count // 4, *seed, 1)])
        points = np.vstack([edges, self.inside(count - len(edges), *seed, 2)])
        rounded = self.space.scaled(points).round(9)
        return points[np.sort(np.unique(rounded, axis=0, return_index=True)[1])]

    def _pulled(self, points: Floats, by: Floats) -> Floats:
        nearer = self.centre + (points - self.centre) / (by[:, None] + 1e-300)
        return np.where(self.peaked, nearer, points) if self.peaked.any() else points
