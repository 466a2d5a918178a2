"""A tolerance is promised in a law's region: all of a flat law, and the bulk of a peaked one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from wrom.algebra.expression import Expr, add, apply, number, symbol
from wrom.base.arrays import Floats, Mask, first_of_each, runs
from wrom.sampling.distributions import Beta, LogNormal, Normal
from wrom.sampling.joint import moments_of
from wrom.sampling.rules import PROBE_STREAM
from wrom.sampling.space import ParameterSpace

MASS = 0.999  # the share of the law that the region holds
_DRAWS = 20_000
_AT_ONE_PER_CENT = 2.326  # deviations of a normal law, so that all half-axes compare


@dataclass(frozen=True)
class Region:
    """A region is an ellipsoid in the peaked parameters, times the whole ranges of the others.

    The ellipsoid has its own half-axis on either side of the median. Those of a flat law are 0.
    Dependent parameters count as peaked, and `whitening` turns it along their correlations. It lies
    in the logarithm of a logarithmic law. Of a table's parameters, only the rows are drawn.
    """

    space: ParameterSpace
    centre: Floats
    axes: Floats  # (2, parameters): below the centre, and above it
    whitening: Floats  # (parameters, parameters)

    @classmethod
    def of(cls, space: ParameterSpace, mass: float = MASS) -> "Region":
        peaked = [
            isinstance(law, Normal | LogNormal) or (isinstance(law, Beta) and max(law.a, law.b) > 1)
            for law in space.laws.values()
        ]
        levels = np.outer([0.01, 0.5, 0.99], np.ones(len(space)))
        low, centre, high = _straight(space, ParameterSpace(space.laws).quantile(levels))
        axes, whitening = np.array([centre - low, high - centre]) * peaked, np.eye(len(space))
        if not (any(peaked) or space.joint):
            return cls(space, space.median, axes, whitening)
        draws = space.draw(_DRAWS // max(1, len(space) // 4), 0, PROBE_STREAM, 2)
        for columns in map(space.columns_of, space.joint):
            mean, deviations, own = moments_of(_straight(space, draws)[:, columns])
            centre[columns], axes[:, columns] = mean, deviations
            whitening[np.ix_(columns, columns)] = own
        axes[:, space.dependent] *= _AT_ONE_PER_CENT
        unit = cls(space, _natural(space, centre), axes, whitening)
        return replace(unit, axes=axes * (np.quantile(unit.radii(draws), mass) or 1))

    def as_rows(self) -> list[list[float]]:
        """Return what a model stores. Independent parameters need no whitening."""
        rows = np.vstack([self.centre, self.axes, *[self.whitening] * bool(self.space.joint)])
        return list(rows.tolist())

    @classmethod
    def from_rows(cls, space: ParameterSpace, rows: Sequence[Sequence[float]]) -> "Region":
        whitening = np.array(rows[3:]) if space.joint else np.eye(len(space))
        return cls(space, np.array(rows[0]), np.array(rows[1:3]), whitening)

    @property
    def peaked(self) -> Mask:
        return np.asarray(self.axes[0] > 0)

    def radii(self, points: Floats) -> Floats:
        """Return how far out the points lie, where 1 is the region's edge."""
        return np.asarray(np.linalg.norm(self._whitened(points), axis=1))

    def squared_radius(self) -> Expr:
        """Return the square of `radii` as a formula."""
        space, centre, parts = self.space, _straight(self.space, self.centre), {}
        for k in np.flatnonzero(self.peaked):
            own = symbol(space.names[k])
            if _logarithmic(space)[k]:
                own = apply("log", apply("max", own, number(space.low[k])))
            apart, (below, above) = own - centre[k], self.axes[:, k]
            is_even = below == above  # as every dependent parameter is, whose sign counts
            parts[k] = apart / above if is_even else apply("max", apart / -below, apart / above)
        rows = (self.whitening[k] for k in parts)
        return add(add(parts[k] * row[k] for k in np.flatnonzero(row)) ** 2 for row in rows)

    def inside(self, count: int, *seed: int) -> Floats:
        """Draw points that reach further than the law's own: into its tails, and every decade."""
        space, random = self.space, np.random.default_rng(seed)
        unit = random.random((count, len(space)))
        flat = np.where(
            np.arange(count)[:, None] % 2, space.unscaled(unit), space.uniform().quantile(unit)
        )
        points = np.where(self.peaked, space.tempered().quantile(unit), flat)
        return self._on_rows(self._pulled(points, np.maximum(self.radii(points), 1)))

    def faces(self, count: int, *seed: int) -> Floats:
        """Draw points of which about half the coordinates are those of a corner."""
        chosen = np.random.default_rng([*seed, 1]).random((count, len(self.space) + 1)) < 0.5
        chosen = np.where(self.peaked, chosen[:, -1:], chosen[:, :-1])
        return np.where(chosen, self.corners(count, *seed, 2), self.inside(count, *seed))

    def corners(self, count: int, *seed: int) -> Floats:
        """Draw points at the ends of all flat ranges and on the ellipsoid. Some may be alike."""
        space = self.space
        normal = np.random.default_rng(seed).normal(size=(count, len(self.space)))
        turned = np.linalg.solve(self.whitening, normal.T).T
        rim = _straight(space, self.centre) + turned * np.where(turned < 0, *self.axes)
        rim = _natural(space, rim)
        points = np.where(self.peaked, rim, np.where(normal < 0, space.low, space.high))
        return self._on_rows(self._pulled(points, self.radii(points)).clip(space.low, space.high))

    def far_corners(self, most: int) -> Floats:
        """Return the corners of the ranges' box beyond the region: all, or else a random few."""
        sides = np.random.default_rng([0, PROBE_STREAM, 5]).random((128, len(self.space))) < 0.5
        corners = np.where(sides[first_of_each(sides)], self.space.low, self.space.high)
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
        return points[first_of_each(self.space.scaled(points).round(9))]

    def _whitened(self, points: Floats) -> Floats:
        """Return the peaked coordinates in which the ellipsoid is the unit ball."""
        peaked = self.peaked
        apart = (_straight(self.space, points) - _straight(self.space, self.centre))[:, peaked]
        apart /= np.where(apart < 0, *self.axes[:, peaked])
        return np.asarray(apart @ self.whitening[np.ix_(peaked, peaked)])

    def _pulled(self, points: Floats, by: Floats) -> Floats:
        space, centre = self.space, _straight(self.space, self.centre)
        if not self.peaked.any():
            return points
        nearer = centre + (_straight(space, points) - centre) * self.peaked / (by[:, None] + 1e-300)
        return np.where(self.peaked, _natural(space, nearer), points)

    def _on_rows(self, points: Floats) -> Floats:
        """Move the parameters of a table to the nearest of its rows in the region."""
        if not (table := self.space.table_law):
            return points
        columns, moved = self.space.columns_of(table), points.copy()
        rows, tree = self._rows
        moved[:, columns] = rows[tree.query(self._of_table(points[:, columns]))[1]]
        return moved

    @cached_property
    def _rows(self) -> tuple[Floats, Any]:
        """Return the table's rows in the region, and a tree of their whitened coordinates."""
        from scipy.spatial import KDTree

        assert self.space.table_law
        rows = self.space.table_law.rows
        whitened = np.vstack([self._of_table(rows[run]) for run in runs(len(rows))])
        inside = np.linalg.norm(whitened, axis=1) <= 1 + 1e-9
        return rows[inside], KDTree(whitened[inside])

    def _of_table(self, rows: Floats) -> Floats:
        assert self.space.table_law
        points = np.tile(self.centre, (len(rows), 1))
        points[:, columns := self.space.columns_of(self.space.table_law)] = rows
        return self._whitened(points)[:, np.cumsum(self.peaked)[columns] - 1]


def _logarithmic(space: ParameterSpace) -> Mask:
    """Mark the peaked parameters in whose logarithm the ellipsoid lies."""
    laws = zip(space.laws.values(), space.dependent, strict=True)
    return np.array(
        [isinstance(law, LogNormal) or (tied and law.is_logarithmic) for law, tied in laws], bool
    )


def _straight(space: ParameterSpace, points: Floats) -> Floats:
    return np.log(points, out=points.copy(), where=_logarithmic(space))


def _natural(space: ParameterSpace, straight: Floats) -> Floats:
    return np.exp(straight, out=straight.copy(), where=_logarithmic(space))
