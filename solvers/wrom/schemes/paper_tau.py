"""This module writes the paper's τ = h / |η| as a product θ(μ) s(x).

|η| is replaced by m(μ) s(x): m is the root mean square of the speed over the domain, and s
that of |η|/m over the parameter box. Where |η| is such a product, this changes nothing.
"""

import numpy as np

from wrom.algebra.expression import ZERO
from wrom.base.arrays import Floats
from wrom.fem.batch import CellBatch
from wrom.fem.sampled import mean_speed
from wrom.operators.affine import AffineSum
from wrom.problem.calculus import div
from wrom.problem.problem import Problem

_TINY = 1e-100  # keeps 0/0 out where the flow stops; τ always multiplies the velocity


class PaperTau:
    """The paper's τ is SUPG's parameter h / |η|, in affine form on each cell batch."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        box_sample = problem.space.box_sample(256)
        self._speed = mean_speed(problem)
        speeds = problem.space.table([self._speed], box_sample)[:, 0]
        self._box_sample = box_sample[speeds > 1e-8 * speeds.max()]

    def __call__(self, batch: CellBatch) -> AffineSum:
        if self._speed == ZERO:
            return AffineSum()
        mesh, eta = self._problem.mesh, self._problem.equation.eta
        velocity, divergence = map(batch.evaluate, eta), batch.evaluate(div(eta))
        h = mesh.diameters[batch.cell_points.cells]
        speed = np.sqrt(sum(self._mean_square(each, len(h)) for each in velocity))
        # At a stagnation point this floor keeps τ div η, and so the test function, bounded.
        floor = h * np.sqrt(self._mean_square(divergence, len(h)))
        stretch = batch.map.volume_ratio ** (1 / mesh.dimension)
        return AffineSum([(stretch / self._speed, h / np.maximum(speed, floor + _TINY))])

    def _mean_square(self, terms: AffineSum, count: int) -> Floats:
        scaled = [theta / self._speed for theta in terms.thetas]
        table = self._problem.space.table(scaled, self._box_sample)
        factor = np.linalg.qr(table, mode="r")
        return np.asarray(((factor @ terms.stacked(count)) ** 2).sum(axis=0) / len(table))
