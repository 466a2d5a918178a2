"""Linear maps of space-time vectors that are no matrix of the layout's pattern."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from wrom.algebra.expression import Expr
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.operators.affine import AffineSum, LoadEvaluator
from wrom.operators.index_map import IndexMap
from wrom.problem.problem import Problem

#: From (vectors, owned nodes, steps) to the same. It is collective.
type Linear = Callable[[Floats], Floats]
type AffineMap = Sequence[tuple[Expr, Linear]]


@dataclass(frozen=True)
class _Outer:
    """left.T @ right, for both (rank, owned nodes). It is dense, and so never formed."""

    index_map: IndexMap
    left: Floats
    right: Floats

    def __call__(self, vectors: Floats) -> Floats:
        return self.left.T @ total(self.index_map.comm, self.right @ vectors)


def outer_products(
    index_map: IndexMap, lefts: Sequence[AffineSum], rights: Sequence[AffineSum]
) -> AffineMap:
    """Σ_i left_i right_iᵀ"""
    pairs: dict[Expr, list[tuple[Floats, Floats]]] = {}
    for left, right in zip(lefts, rights, strict=True):
        for a, column in left:
            for b, row in right:
                pairs.setdefault(a * b, []).append((column, row))
    return [(theta, _Outer(index_map, *np.swapaxes(each, 0, 1))) for theta, each in pairs.items()]


@dataclass(frozen=True)
class NodalControl:
    """The control at the nodes, before its limits: u = of_adjoint p / α + given."""

    problem: Problem
    of_adjoint: AffineMap
    given: AffineSum

    def __call__(self, points: Floats, adjoints: Floats) -> Floats:
        """For a point and an adjoint each. Collective."""
        problem, names = self.problem, self.problem.space.names
        thetas = Tape.record([theta / problem.alpha for theta, _ in self.of_adjoint], names)
        controls = np.zeros_like(adjoints)
        for (_, linear), factors in zip(self.of_adjoint, thetas.table(points).T, strict=True):
            controls += linear(adjoints) * factors[:, None, None]
        given = LoadEvaluator(self.given, adjoints.shape[1], names, problem.time.symbols)
        for control, point in zip(controls, points, strict=True) if len(self.given) else ():
            control += given(point).T
        return controls
