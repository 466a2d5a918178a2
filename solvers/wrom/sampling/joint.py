"""A joint law ties some parameters together: by a Gaussian copula, or as the rows of a table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np

from wrom.base.arrays import Floats, bisection_order
from wrom.sampling.distributions import Distribution

_SURE = 1e-16  # no probability comes nearer to 0 or 1, where a normal score is infinite
_FLATTEST = 1e-6  # the least variance along any direction, in units of the parameters' own
_RUNS = 4096  # of neighbours, into which a large table is ordered


@dataclass(frozen=True, eq=False)
class JointLaw:
    """A `JointLaw` is that of the parameters `names`. Its points have those columns alone."""

    names: tuple[str, ...]

    def quantile(self, unit_points: Floats) -> Floats:
        """Map points of the unit box so that uniform ones follow the law."""
        raise NotImplementedError

    def density(self, points: Floats) -> Floats:
        raise NotImplementedError

    def tempered(self) -> "JointLaw":
        """Return a wider law, whose density is about the cube root of this one's."""
        raise NotImplementedError

    @property
    def median(self) -> Floats:
        raise NotImplementedError

    @property
    def digest(self) -> str:
        """Describe what the law adds to each parameter's own keys."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class GaussianCopula(JointLaw):
    """Each parameter keeps its own law F, and the normal scores Φ⁻¹(F(μ)) have `correlations`."""

    marginals: Sequence[Distribution]
    correlations: Floats

    @cached_property
    def _root(self) -> Floats:
        """Return the symmetric square root, which favours no order of the parameters."""
        variances, directions = np.linalg.eigh(self.correlations)
        return np.asarray(directions * np.sqrt(variances) @ directions.T)

    def of_normals(self, normals: Floats) -> Floats:
        """Map independent standard normal variables so that they follow the law."""
        from scipy.special import ndtr

        shares = ndtr(normals @ self._root).clip(_SURE, 1 - _SURE).T
        return np.column_stack([k.quantile(u) for k, u in zip(self.marginals, shares, strict=True)])

    def quantile(self, unit_points: Floats) -> Floats:
        return self.of_normals(_scores(unit_points))

    def density(self, points: Floats) -> Floats:
        columns = list(zip(self.marginals, points.T, strict=True))
        scores = _scores(np.column_stack([law.cumulative(x) for law, x in columns]))
        normals = np.linalg.solve(self._root, scores.T).T
        exponent = (scores**2 - normals**2).sum(axis=1) / 2 - np.linalg.slogdet(self._root)[1]
        return np.asarray(np.exp(exponent) * np.prod([law.density(x) for law, x in columns], 0))

    def tempered(self) -> "GaussianCopula":
        return replace(self, marginals=[each.tempered() for each in self.marginals])

    @property
    def median(self) -> Floats:
        return np.asarray(self.of_normals(np.zeros((1, len(self.names))))[0])

    @property
    def digest(self) -> str:
        above = self.correlations[np.triu_indices(len(self.names), 1)]
        return f"correlations {above.tolist()}"


@dataclass(frozen=True, eq=False)
class TableLaw(JointLaw):
    """A table's law gives each of its `rows` a probability.

    Its density is relative to those `weights`, and so is 1 unless it has a `tilt` for each row.
    """

    rows: Floats
    weights: Floats
    tilt: Floats | None = None

    @classmethod
    def of(cls, names: Sequence[str], rows: Floats, weights: Floats) -> "TableLaw":
        """Merge equal rows, and put neighbours together, so that even steps cover the law well."""
        rows, row_of = np.unique(rows[weights > 0], axis=0, return_inverse=True)
        weights = np.bincount(row_of.ravel(), weights[weights > 0] / weights.max())
        ranks = rows.argsort(axis=0, kind="stable").argsort(axis=0).astype(float)
        order = bisection_order(ranks, np.arange(len(rows)), max(2, len(rows) // _RUNS))
        return cls(tuple(names), rows[order], weights[order] / weights.sum())

    @cached_property
    def _cumulative(self) -> Floats:
        sums = np.cumsum(self.weights if self.tilt is None else self.weights * self.tilt)
        return np.asarray(sums / sums[-1])

    def quantile(self, unit_points: Floats) -> Floats:
        return np.asarray(self.rows[np.searchsorted(self._cumulative, unit_points[:, 0])])

    def density(self, points: Floats) -> Floats:
        if self.tilt is None:
            return np.ones(len(points))
        return np.asarray(self.tilt[self._tree.query(self._whitened(points))[1]])

    def tempered(self) -> "TableLaw":
        # For a normal law in the plane, the density is proportional to the mass further out.
        inwards = np.argsort(-np.linalg.norm(self._whitened(self.rows), axis=1).round(9))
        further = np.empty(len(inwards))
        further[inwards] = np.cumsum(self.weights[inwards])
        tilt = further ** (-2 / 3)
        return replace(self, tilt=tilt / (self.weights @ tilt))

    @cached_property
    def median(self) -> Floats:
        """Return the row nearest to the columns' medians, which may themselves lie far from all."""
        middle = np.quantile(self.rows, 0.5, axis=0, weights=self.weights, method="inverted_cdf")
        apart = np.linalg.norm(self._whitened(self.rows) - self._whitened(middle), axis=1)
        return np.asarray(self.rows[apart.round(9).argmin()])

    @property
    def digest(self) -> str:
        content = self.rows.tobytes() + self.weights.astype(np.float32).tobytes()
        return f"{len(self.rows)} rows of hash {sha256(content).hexdigest()[:16]}"

    @cached_property
    def _moments(self) -> tuple[Floats, Floats, Floats]:
        return moments_of(self.rows, self.weights)

    def _whitened(self, points: Floats) -> Floats:
        mean, deviations, whitening = self._moments
        return np.asarray((points - mean) / deviations @ whitening)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._whitened(self.rows))


def moments_of(points: Floats, weights: Floats | None = None) -> tuple[Floats, Floats, Floats]:
    """Return the means, the deviations, and the inverse square root of the correlations.

    A column that is constant, or that others determine, is given a slight spread.
    """
    mean = np.average(points, axis=0, weights=weights)
    spread = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
    deviations = np.maximum(spread, 1e-9 * np.abs(mean) + 1e-30 * (spread == 0))
    standard = (points - mean) / deviations
    correlations = standard.T @ (
        standard / len(points) if weights is None else standard * weights[:, None]
    )
    np.fill_diagonal(correlations, 1)
    variances, directions = np.linalg.eigh(correlations)
    return mean, deviations, directions / np.sqrt(variances.clip(min=_FLATTEST)) @ directions.T


def _scores(shares: Floats) -> Floats:
    from scipy.special import ndtri

    return np.asarray(ndtri(shares.clip(_SURE, 1 - _SURE)))
