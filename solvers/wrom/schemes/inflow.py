"""The inflow bound is affine and at least max(-w, 0), where w = η·n = Σ θ_q(μ) w_q(x).

Where w keeps its sign over the parameter box, it is -w or 0. Elsewhere it is (|w| - w)/2, with
a bound for |w|. Write the vector (w_q(x)) as s r + ρ, for the nearest r of a few directions;
then |w| ≤ |s| |r·θ| + |ρ| |θ|. On flat walls in a uniform flow ρ = 0, and nothing is lost.
"""

import numpy as np

from wrom.algebra.expression import Expr, add, apply
from wrom.base.arrays import Floats, Mask
from wrom.fem.batch import MappedPoints
from wrom.mesh.mesh import Facets
from wrom.operators.affine import AffineSum
from wrom.problem.calculus import MAPPED_NORMAL, dot
from wrom.problem.problem import Problem
from wrom.problem.values import probes_of
from wrom.sampling.space import ParameterSpace

_MOST_DIRECTIONS = 12
_SMALL_RESIDUAL = 0.15  # of the largest (w_q): no direction is added for less
_ROUND_OFF = 1e-9


def outflow_of(problem: Problem) -> Expr:
    """Return η·n dS, over |det J| times the area on the reference domain."""
    return dot(problem.equation.eta, MAPPED_NORMAL)


class InflowCoefficient:
    """This coefficient bounds the inflow on any batch of its facets, for the measure |det J| dŜ."""

    def __init__(self, problem: Problem, facets: Facets) -> None:
        self._outflow, self._bounds = outflow_of(problem), {}
        maps = problem.geometry.map_of_cell[facets.cells]
        for index in np.unique(maps).tolist():
            probes = probes_of(facets[maps == index], problem.mesh).thinned(4000)
            sample = MappedPoints(problem, probes, index).evaluate(self._outflow)
            self._bounds[index] = InflowBound(sample, problem.space)

    def __call__(self, batch: MappedPoints) -> AffineSum:
        return self._bounds[batch.map_index](batch.evaluate(self._outflow))


class InflowBound:
    """An inflow bound is fitted to a `sample` of w, which all ranks must share to agree on θ."""

    def __init__(self, sample: AffineSum, space: ParameterSpace) -> None:
        table = space.table(sample.thetas, space.box_sample(256))
        table = table[np.isfinite(table).all(axis=1)]
        sizes = np.sqrt((table**2).mean(axis=0))
        self._sizes = np.where(sizes > 0, sizes, 1)
        self._table = table / self._sizes
        vectors = self._vectors(sample)
        self._noise = _ROUND_OFF * np.abs(vectors).max(initial=0)
        enters, leaves = self._signs(vectors)
        self._directions = _directions(vectors[:, enters & leaves])

    def __call__(self, outflow: AffineSum) -> AffineSum:
        if not len(outflow):
            return outflow
        vectors = self._vectors(outflow)
        enters, leaves = self._signs(vectors)
        mixed = enters & leaves
        nearest, along, residual = _nearest(self._directions, vectors * mixed)
        thetas = [theta / size for theta, size in zip(outflow.thetas, self._sizes, strict=True)]
        bound = [(apply("sqrt", add(theta**2 for theta in thetas)), residual)]
        for k, direction in enumerate(self._directions):
            component = add(theta * each for theta, each in zip(thetas, direction, strict=True))
            bound.append((apply("abs", component), along * (nearest == k)))
        return AffineSum(bound) * 0.5 - outflow * AffineSum.fixed(enters - 0.5 * mixed)

    def _vectors(self, outflow: AffineSum) -> Floats:
        """Return the vectors (w_q) as (terms, cell points), scaled for θ of size 1."""
        count = max((len(array) for _, array in outflow), default=0)
        return np.asarray(outflow.stacked(count) * self._sizes[:, None])

    def _signs(self, vectors: Floats) -> tuple[Mask, Mask]:
        """Mark where the flow enters for some parameters, and where it leaves for some."""
        enters, leaves = np.zeros((2, vectors.shape[1]), dtype=bool)
        for thetas in self._table:
            values = thetas @ vectors
            enters |= values < -self._noise
            leaves |= values > self._noise
        return enters, leaves


def _directions(vectors: Floats) -> Floats:
    """Choose directions greedily: each is that of the vector which those before it fit worst."""
    found = np.empty((0, len(vectors)))
    lengths = np.linalg.norm(vectors, axis=0)
    while len(lengths) and len(found) < _MOST_DIRECTIONS:
        residual = _nearest(found, vectors)[2] / lengths.max()
        if residual.max() < _SMALL_RESIDUAL:
            break
        worst = np.argmax(residual > residual.max() - _ROUND_OFF)  # the first, despite rounding
        found = np.vstack([found, vectors[:, worst] / lengths[worst]])
    return found


def _nearest(directions: Floats, vectors: Floats) -> tuple[np.ndarray, Floats, Floats]:
    """Return for each vector the index of its nearest direction, |s| and |ρ|."""
    candidates = np.vstack([directions, np.zeros(len(vectors))])
    along = candidates @ vectors
    lengths = np.linalg.norm(vectors, axis=0)
    nearest = np.argmax(np.abs(along) >= np.abs(along).max(axis=0) - _ROUND_OFF * lengths, axis=0)
    chosen = along[nearest, np.arange(len(nearest))]
    residual = np.linalg.norm(vectors - candidates[nearest].T * chosen, axis=0)
    return nearest, np.abs(chosen), np.where(residual > _ROUND_OFF * lengths, residual, 0)
