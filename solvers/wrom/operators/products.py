"""These linear maps of space-time vectors do not fit the index map's sparsity pattern."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from wrom.algebra.expression import Expr
from wrom.algebra.tape import evaluate
from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.online.proximal_map import ProximalMap
from wrom.operators.affine import AffineSum, LoadEvaluator, VectorsEvaluator
from wrom.operators.control_space import ControlSpace
from wrom.operators.index_map import IndexMap
from wrom.problem.problem import Problem

#: A linear map takes an array (vectors, owned nodes, steps) to another, collectively.
type Linear = Callable[[Floats], Floats]
type AffineOperator = Sequence[tuple[Expr, Linear]]


@dataclass(frozen=True)
class _Outer:
    """This low-rank map applies left.T @ right, each (rank, owned nodes), without forming it."""

    index_map: IndexMap
    left: Floats
    right: Floats

    def __call__(self, vectors: Floats) -> Floats:
        return self.left.T @ total(self.index_map.comm, self.right @ vectors)


def outer_products(
    index_map: IndexMap, lefts: Sequence[AffineSum], rights: Sequence[AffineSum]
) -> AffineOperator:
    """Return Σ_i left_i right_iᵀ, as one map of low rank for each θ."""
    pairs: dict[Expr, list[tuple[Floats, Floats]]] = {}
    for left, right in zip(lefts, rights, strict=True):
        for a, column in left:
            for b, row in right:
                pairs.setdefault(a * b, []).append((column, row))
    return [(theta, _Outer(index_map, *np.swapaxes(each, 0, 1))) for theta, each in pairs.items()]


@dataclass(frozen=True)
class NodalControl:
    """The nodal control is u = of_adjoint p / α + given, before any bounds or sparsity act.

    An explicit one comes from its `space`. Both lack any nominal value.
    """

    problem: Problem
    of_adjoint: AffineOperator
    given: AffineSum
    space: ControlSpace | None = None

    def __call__(self, points: Floats, adjoints: Floats) -> Floats:
        """Return the control for each parameter point and its adjoint. The call is collective."""
        problem, names = self.problem, self.problem.space.names
        known = problem.space.named(points) | problem.time.symbols
        controls = np.zeros_like(adjoints)
        for theta, linear in self.of_adjoint:
            factors = np.atleast_2d(evaluate(theta / problem.alpha, known.__getitem__))
            controls += linear(adjoints) * factors[:, None]
        given = LoadEvaluator(self.given, adjoints.shape[1], names, problem.time.symbols)
        for control, point in zip(controls, points, strict=True) if len(self.given) else ():
            control += given(point).T
        if not (space := self.space):
            return controls
        for k, point in enumerate(points):
            own = problem.space.named(point) | problem.time.symbols
            change = space.change(point, adjoints[k]) @ space.spread
            for theta, matrix in space.at_nodes:
                controls[k] += matrix @ change * evaluate(theta, own.__getitem__)
        return controls


def sensed(sensors: Floats, adjoint: Floats) -> Floats:
    """Return (steps, actuators) from sensors (steps or 1, actuators, nodes) and (steps, nodes)."""
    if len(sensors) == 1:
        return np.asarray(adjoint @ sensors[0].T)
    return np.asarray(np.vecdot(sensors, adjoint[:, None]))


@dataclass(frozen=True)
class Actuation:
    """Actuators add the term -Σ_i load_i a_i, of low rank, to the state's equation.

    The amplitude a_i is sensor_i · p / α, or the proximal map of that under limits.
    """

    problem: Problem
    index_map: IndexMap
    loads: Sequence[AffineSum] = ()
    sensors: Sequence[AffineSum] = ()
    proximal_map: ProximalMap | None = None

    def __len__(self) -> int:
        return len(self.loads)

    def unlimited(self, point: Floats, adjoint: Floats) -> Floats:
        """Return sensor_i · p / α, as (actuators, stages). The call is collective."""
        problem = self.problem
        by_step = VectorsEvaluator(
            self.sensors, len(adjoint), problem.space.names, problem.time.symbols
        )
        own = sensed(by_step(point), adjoint.T).T
        return total(self.index_map.comm, np.ascontiguousarray(own)) / problem.alphas(point[None])

    def amplitudes(self, point: Floats, adjoint: Floats, *, at_stages: bool) -> Floats:
        """Return the a_i, at the stages where they are applied or at the instants, collectively."""
        values, time = self.unlimited(point, adjoint), self.problem.time
        values = values if at_stages else time.at_instants(values)
        times = time.times if at_stages else time.instants
        return self.proximal_map(values, times, point) if self.proximal_map else values
