"""Turns what patches sample into symbols, so that a pointwise term can be written as one tree."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from wrom.algebra.derivative import AXIS_MARK, along, derivative, partial
from wrom.algebra.expression import (
    ADJOINT,
    STATE,
    TIME,
    ZERO,
    Expr,
    add,
    is_spatial,
    number,
    substitute,
    symbol,
)
from wrom.base.arrays import Floats, Indices
from wrom.base.stack import MPI
from wrom.fem.batch import CellBatch
from wrom.fem.differential_operator import Derivative
from wrom.fem.kernels import tabulated
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import IndexMap
from wrom.operators.integrands import UNKNOWNS, Integrand, channels_in, field_of
from wrom.operators.nonaffine import NonAffineTerm
from wrom.operators.quadrature_points import QuadraturePoints
from wrom.problem.problem import Problem

type Sample = Callable[[CellBatch], AffineSum]
#: A linear form in a function: the factor of each of its derivatives on the mesh as given.
type Linear = Mapping[Derivative, Expr]


class Symbols:
    """Over the sites of some patches. Its own symbols have no derivative. It is collective."""

    def __init__(self, problem: Problem, index_map: IndexMap, batches: Iterable[CellBatch]) -> None:
        self._problem, self._index_map, self._batches = problem, index_map, list(batches)
        self._simplices = [batch.integrator.simplices for batch in self._batches]
        self._data: dict[str, Floats] = {}

    def of(self, sample: Sample) -> Expr:
        """For terms that hold arrays."""
        return self._joined([sample(batch) for batch in self._batches])

    def vector(self, sample: Callable[[CellBatch], Sequence[AffineSum]]) -> list[Expr]:
        """Do as `of` does, for each of several terms."""
        return [*map(self._joined, zip(*map(sample, self._batches), strict=True))]

    def matrix(
        self, sample: Callable[[CellBatch], Sequence[Sequence[AffineSum]]]
    ) -> list[list[Expr]]:
        """Do as `of` does, for each of several rows of terms."""
        rows = zip(*map(sample, self._batches), strict=True)
        return [[*map(self._joined, zip(*row, strict=True))] for row in rows]

    def linear(self, sample: Sample) -> Linear:
        """For terms that hold jets."""
        sampled = [sample(batch) for batch in self._batches]
        found = {
            axes: self._joined(
                [AffineSum((a, jet.factors.get(axes, 0.0)) for a, jet in each) for each in sampled]
            )
            for axes in sorted({k for each in sampled for _, jet in each for k in jet.factors})
        }
        return {axes: factor for axes, factor in found.items() if factor != ZERO}

    @cached_property
    def measure(self) -> Expr:
        return self.of(lambda batch: AffineSum([(batch.measure, 1.0)]))

    def gradient(self, field: str) -> list[Expr]:
        """In the physical domain."""
        return [applied(each, field) for each in self._gradient]

    def part(
        self,
        integrand: Integrand,
        lifting: AffineSum | None = None,
        by_step: Mapping[str, Floats] | None = None,
    ) -> NonAffineTerm:
        """The state that the integrand reads is the unknown one plus the `lifting`."""
        quadrature, known = self._stations(), dict[str, Expr]()
        for name in sorted(frozenset[str]().union(*(node.symbols for node in integrand.nodes))):
            if is_spatial(name) and not name.startswith(UNKNOWNS):
                known[name] = self._held([batch.evaluator.field(name) for batch in self._batches])
        if lifting:
            owned = len(self._index_map.owned)
            [local] = self._index_map.with_ghosts(lifting.stacked(owned).T[None])
            for name in (each for each in integrand.reads if not field_of(each)):
                values = np.moveaxis(quadrature.read(name, local), 2, 0)
                pairs = zip(lifting.thetas, map(self._symbol, values), strict=True)
                known[name] = symbol(name) + add(theta * each for theta, each in pairs)
        tests = {key: substitute(node, known) for key, node in integrand.tests.items()}
        integrand = Integrand(
            integrand.keys,
            {key: node for key, node in tests.items() if node != ZERO},
            {key: substitute(node, known) for key, node in integrand.sums.items()},
        )
        used = frozenset[str]().union(*(node.symbols for node in integrand.nodes))
        data = {name: values for name, values in self._data.items() if name in used}
        times = {TIME: self._problem.time.times, **(by_step or {})}
        return NonAffineTerm(integrand, replace(quadrature, data=data), times)

    @cached_property
    def _gradient(self) -> list[Linear]:
        axes = range(self._index_map.dimension)
        return [self.linear(lambda batch, k=k: batch.gradient[k]) for k in axes]  # type: ignore[misc]

    def _joined(self, sampled: Sequence[AffineSum]) -> Expr:
        tables = [dict(each) for each in sampled]
        thetas = dict.fromkeys(theta for each in tables for theta in each)
        return add(a * self._held([each.get(a, 0.0) for each in tables]) for a in thetas)

    def _held(self, by_batch: Sequence[Floats | float]) -> Expr:
        # A point's sampler has its site on every rank, but only some hold its cell.
        parts = [
            np.resize(values, each.weights.shape)
            for values, each in zip(by_batch, self._simplices, strict=True)
        ]
        return self._symbol(np.concatenate(parts))

    def _symbol(self, values: Floats) -> Expr:
        """A number, if it is the same at all sites."""
        ends = np.array([(-values).max(initial=-np.inf), values.max(initial=-np.inf)])
        self._index_map.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        if -ends[0] == ends[1]:
            return number(ends[1])
        self._data[name := f"#{len(self._data)}"] = values
        return symbol(name)

    def _stations(self) -> QuadraturePoints:
        index_map = self._index_map
        cells, nodes, corners, weights = (
            np.concatenate([getattr(each, name) for each in self._simplices])
            for name in ("cells", "nodes", "corners", "weights")
        )
        tables = tabulated(index_map.dofmap.degree, self._simplices[0].barycentric)
        slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])  # [cell, x, reference coordinate]

        def shapes(channel: str, chunk: slice | Indices) -> Floats:
            rows = [slopes[chunk, int(axis)] for axis in channel.split(AXIS_MARK)[1:]]
            ones = np.ones((len(slopes[chunk]), 1))
            mix = reduce(
                lambda a, b: np.repeat(a, b.shape[1], 1) * np.tile(b, a.shape[1]), rows, ones
            )
            return np.tensordot(mix, tables[len(rows)], 1)

        return QuadraturePoints(
            index_map.local(nodes),
            shapes,
            weights,
            counted=index_map.owns(nodes[:, 0]),
            labels=cells * index_map.size + nodes[:, -1],
            entries=index_map.entries_of(nodes),
        )


def applied(linear: Linear, field: str) -> Expr:
    return add(factor * symbol(along(field, axes)) for axes, factor in linear.items())


def weak_forms(density: Expr, upwind: Linear, *, adjoint: bool) -> dict[str, Expr]:
    """The tests of a term whose Galerkin form, tested with the adjoint, is ∫ density.

    Each equation is its derivative by the other's field. SUPG adds the strong form of that, by
    Euler and Lagrange, times its part of the test function.
    """
    tests: dict[str, Expr] = {}
    for own, other, sign in ((STATE, ADJOINT, 1), (ADJOINT, STATE, -1))[: 1 + adjoint]:
        strong = ZERO
        for channel in (each for each in channels_in([density]) if each.startswith(other)):
            factor, axes = partial(density, channel), channel.split(AXIS_MARK)[1:]
            tests[along(own, map(int, axes))] = factor
            strong += -derivative(factor, int(axes[0])) if axes else factor
        for order, factor in upwind.items():
            name = along(own, order)
            tests[name] = tests.get(name, ZERO) + strong * factor * sign
    return tests
