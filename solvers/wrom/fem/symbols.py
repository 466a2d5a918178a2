"""Turns what patches sample into symbols, so that a pointwise term can be written as one tree."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from wrom.algebra.derivative import AXIS_MARK, along, derivative, partial
from wrom.algebra.tree import (
    ADJOINT,
    STATE,
    TIME,
    ZERO,
    Node,
    add,
    is_spatial,
    number,
    substitute,
    symbol,
)
from wrom.base.arrays import Floats, Indices
from wrom.base.stack import MPI
from wrom.fem.jets import Derivative
from wrom.fem.kernels import tabulated
from wrom.fem.patch import Patch
from wrom.operators.integrands import UNKNOWNS, Integrand, channels_in, field_of
from wrom.operators.layout import Layout
from wrom.operators.pointwise import Part
from wrom.operators.stations import Stations
from wrom.operators.terms import Terms
from wrom.problem.problem import Problem

type Sample = Callable[[Patch], Terms]
#: A linear form in a function: the factor of each of its derivatives on the mesh as given.
type Linear = Mapping[Derivative, Node]


class Symbols:
    """Over the sites of some patches. Its own symbols have no derivative. It is collective."""

    def __init__(self, problem: Problem, layout: Layout, patches: Iterable[Patch]) -> None:
        self._problem, self._layout, self._patches = problem, layout, list(patches)
        self._simplices = [patch.integrator.simplices for patch in self._patches]
        self._data: dict[str, Floats] = {}

    def of(self, sample: Sample) -> Node:
        """For terms that hold arrays."""
        return self._joined([sample(patch) for patch in self._patches])

    def vector(self, sample: Callable[[Patch], Sequence[Terms]]) -> list[Node]:
        """Do as `of` does, for each of several terms."""
        return [*map(self._joined, zip(*map(sample, self._patches), strict=True))]

    def matrix(self, sample: Callable[[Patch], Sequence[Sequence[Terms]]]) -> list[list[Node]]:
        """Do as `of` does, for each of several rows of terms."""
        rows = zip(*map(sample, self._patches), strict=True)
        return [[*map(self._joined, zip(*row, strict=True))] for row in rows]

    def linear(self, sample: Sample) -> Linear:
        """For terms that hold jets."""
        sampled = [sample(patch) for patch in self._patches]
        found = {
            axes: self._joined(
                [Terms((a, jet.factors.get(axes, 0.0)) for a, jet in each) for each in sampled]
            )
            for axes in sorted({k for each in sampled for _, jet in each for k in jet.factors})
        }
        return {axes: factor for axes, factor in found.items() if factor != ZERO}

    @cached_property
    def measure(self) -> Node:
        return self.of(lambda patch: Terms([(patch.measure, 1.0)]))

    def gradient(self, field: str) -> list[Node]:
        """In the physical domain."""
        return [applied(each, field) for each in self._gradient]

    def part(
        self,
        integrand: Integrand,
        lifting: Terms | None = None,
        by_step: Mapping[str, Floats] | None = None,
    ) -> Part:
        """The state that the integrand reads is the unknown one plus the `lifting`."""
        stations, known = self._stations(), dict[str, Node]()
        for name in sorted(frozenset[str]().union(*(node.symbols for node in integrand.nodes))):
            if is_spatial(name) and not name.startswith(UNKNOWNS):
                known[name] = self._held([patch.sampler.field(name) for patch in self._patches])
        if lifting:
            owned = len(self._layout.owned)
            [local] = self._layout.with_ghosts(lifting.stacked(owned).T[None])
            for name in (each for each in integrand.reads if not field_of(each)):
                values = np.moveaxis(stations.read(name, local), 2, 0)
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
        return Part(integrand, replace(stations, data=data), times)

    @cached_property
    def _gradient(self) -> list[Linear]:
        axes = range(self._layout.dimension)
        return [self.linear(lambda patch, k=k: patch.gradient[k]) for k in axes]  # type: ignore[misc]

    def _joined(self, sampled: Sequence[Terms]) -> Node:
        tables = [dict(each) for each in sampled]
        thetas = dict.fromkeys(theta for each in tables for theta in each)
        return add(a * self._held([each.get(a, 0.0) for each in tables]) for a in thetas)

    def _held(self, by_patch: Sequence[Floats | float]) -> Node:
        # A point's sampler has its site on every rank, but only some hold its cell.
        parts = [
            np.resize(values, each.weights.shape)
            for values, each in zip(by_patch, self._simplices, strict=True)
        ]
        return self._symbol(np.concatenate(parts))

    def _symbol(self, values: Floats) -> Node:
        """A number, if it is the same at all sites."""
        ends = np.array([(-values).max(initial=-np.inf), values.max(initial=-np.inf)])
        self._layout.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        if -ends[0] == ends[1]:
            return number(ends[1])
        self._data[name := f"#{len(self._data)}"] = values
        return symbol(name)

    def _stations(self) -> Stations:
        layout = self._layout
        cells, nodes, corners, weights = (
            np.concatenate([getattr(each, name) for each in self._simplices])
            for name in ("cells", "nodes", "corners", "weights")
        )
        tables = tabulated(layout.nodes.degree, self._simplices[0].barycentric)
        slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])  # [cell, x, reference coordinate]

        def shapes(channel: str, chunk: slice | Indices) -> Floats:
            rows = [slopes[chunk, int(axis)] for axis in channel.split(AXIS_MARK)[1:]]
            ones = np.ones((len(slopes[chunk]), 1))
            mix = reduce(
                lambda a, b: np.repeat(a, b.shape[1], 1) * np.tile(b, a.shape[1]), rows, ones
            )
            return np.tensordot(mix, tables[len(rows)], 1)

        return Stations(
            layout.local(nodes),
            shapes,
            weights,
            counted=layout.owns(nodes[:, 0]),
            labels=cells * layout.size + nodes[:, -1],
            entries=layout.entries_of(nodes),
        )


def applied(linear: Linear, field: str) -> Node:
    return add(factor * symbol(along(field, axes)) for axes, factor in linear.items())


def weak_forms(density: Node, upwind: Linear, *, adjoint: bool) -> dict[str, Node]:
    """The tests of a term whose Galerkin form, tested with the adjoint, is ∫ density.

    Each equation is its derivative by the other's field. SUPG adds the strong form of that, by
    Euler and Lagrange, times its part of the test function.
    """
    tests: dict[str, Node] = {}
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
