"""Non-affine residuals, tangents and functionals are sums over quadrature points and steps."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from wrom.algebra.derivative import partial
from wrom.algebra.expression import TIME, Expr, hoisted
from wrom.algebra.series import Series
from wrom.algebra.tape import Tape, evaluate
from wrom.base.arrays import Floats, Indices, Mask
from wrom.base.parallel import total
from wrom.native import _kernel
from wrom.operators.index_map import IndexMap
from wrom.operators.integrands import DAMPING, EASE, Integrand, channels_in, field_of
from wrom.operators.quadrature_points import QuadraturePoints
from wrom.problem.time import TimeGrid

#: These are arrays (owned nodes, stages) for the state and the adjoint, or for their equations.
type StateAdjoint = tuple[Floats, Floats]


class SolvedData(Protocol):
    """Solved data are symbols whose values at the quadrature points take a solve at each point."""

    def __call__(self, point: Floats) -> Mapping[str, Floats]:
        """Return the values (simplices, points) by symbol, collectively."""

    def expanded(
        self, simplex: Indices, within: Indices
    ) -> tuple[dict[str, Expr], dict[str, Floats]]:
        """Return each symbol as a sum of modes, and the modes' values at some of the points."""


@dataclass(frozen=True)
class NonAffineTerm:
    """A non-affine term is an integrand, with its quadrature points and its symbols' values."""

    integrand: Integrand
    quadrature: QuadraturePoints
    data: Mapping[str, Floats]  # by symbol, (simplices, points)
    by_step: Mapping[str, Floats]  # symbols such as t
    solved: SolvedData | None = None
    lasts: bool = True  # whether it stays non-affine once a flow is reduced to modes

    def on(self, time: TimeGrid) -> "NonAffineTerm":
        """Write the term on the grid's reference steps, where it holds each step's scale."""
        tests = {name: factor * time.scale for name, factor in self.integrand.tests.items()}
        sums = self.integrand.sums
        # A series becomes a value for each step, which a reduced model's kernel can take.
        formulas, series = hoisted(
            [*tests.values(), *sums.values()], lambda k: isinstance(k.op, Series)
        )
        tests, sums = (
            dict(zip(tests, formulas, strict=False)),
            dict(zip(sums, formulas[len(tests) :], strict=True)),
        )
        integrand = replace(self.integrand, tests=tests, sums=sums)
        used = {k: v for k, v in time.symbols.items() if k == TIME or k in integrand.symbols}
        used |= {name: evaluate(each, time.symbols.__getitem__) for name, each in series.items()}
        return replace(self, integrand=integrand, by_step={**self.by_step, **used})

    @property
    def blocks(self) -> set[tuple[int, int]]:
        return {(field_of(test), field_of(read)) for test, read in self.integrand.slopes}

    @property
    def data_names(self) -> list[str]:
        return [*self.data, *self.by_step]


@dataclass(frozen=True)
class NonAffineOperator:
    """This is a system's non-affine remainder, which is false if empty. Calls are collective."""

    index_map: IndexMap
    parameters: Sequence[str]
    parts: Sequence[NonAffineTerm]
    columns: int  # the number of functionals that `sums` adds to
    start: float  # a state at which its integrands are finite
    _tapes: dict[tuple[Expr, ...], Tape] = field(default_factory=dict, init=False, repr=False)

    def __bool__(self) -> bool:
        return bool(self.parts)

    @cached_property
    def is_linear(self) -> bool:
        return not self._read_by_slopes

    @cached_property
    def blocks(self) -> frozenset[tuple[int, int]]:
        """Return the pairs (equation, field) that have tangents."""
        return frozenset(pair for part in self.parts for pair in part.blocks)

    @cached_property
    def is_linear_in_state(self) -> bool:
        """Tell whether only a control's limits are nonlinear, so that the problem is convex."""
        return all(map(field_of, self._read_by_slopes))

    @property
    def _read_by_slopes(self) -> list[str]:
        return channels_in([k for part in self.parts for k in part.integrand.slopes.values()])

    @property
    def drives(self) -> bool:
        """Tell whether the adjoint enters the state's equation here, as by a limited control."""
        return (0, 1) in self.blocks

    def reach(self, block: tuple[int, int]) -> Mask:
        """Mark the owned nodes in whose rows a block has tangents, less any `shared` terms."""
        owned = len(self.index_map.owned)
        reached = np.zeros(owned, dtype=bool)
        for each in (k.quadrature for k in self.parts if block in k.blocks):
            reached[each.nodes[each.nodes < owned]] |= not each.shared
        return reached

    @property
    def lasting(self) -> "NonAffineOperator":
        """Return the terms that a reduced model sums over quadrature points."""
        return replace(self, parts=[each for each in self.parts if each.lasts])

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(key for part in self.parts for key in part.integrand.keys))

    def residual(self, point: Floats, fields: StateAdjoint, ease: float = 0.0) -> StateAdjoint:
        """Return what the terms add to the two equations."""
        return self._loads(point, fields, ease, [part.integrand.tests for part in self.parts])

    def sum_slopes(self, point: Floats, fields: StateAdjoint, column: int) -> StateAdjoint:
        """Return the derivatives of one of the `sums` by the two fields."""
        slopes = [
            {read: partial(each.sums[column], read) for read in each.reads if column in each.sums}
            for each in (part.integrand for part in self.parts)
        ]
        return self._loads(point, fields, 0.0, slopes)

    def tangents(
        self, point: Floats, fields: StateAdjoint, ease: float, damping: float = 0.0
    ) -> dict[tuple[int, int], Floats]:
        """Return the Jacobians (entries, steps) by equation and field, less any `shared` terms."""
        local, size = self.with_ghosts(fields), len(self.index_map.rows)
        found: dict[tuple[int, int], Floats] = {}
        for part in self.parts:
            slopes = part.integrand.damped_slopes if damping else part.integrand.slopes
            quadrature = part.quadrature
            if quadrature.entries is None or not slopes:
                continue
            blocks = {pair: (field_of(pair[0]), field_of(pair[1])) for pair in slopes}
            for block in set(blocks.values()) - set(found):
                found[block] = np.zeros((size + 1, local[0].shape[1]))
            for chunk, values in self.values(part, [*slopes.values()], point, local, ease, damping):
                by_pair = dict(zip(slopes, values, strict=True))
                for block in set(blocks.values()):
                    own: dict[tuple[str, ...], Floats] = {
                        pair: each for pair, each in by_pair.items() if blocks[pair] == block
                    }
                    matrices = quadrature.integrate(own, chunk)
                    _add_rows(found[block], quadrature.entries[chunk], matrices)
        return {block: entries[:size] for block, entries in found.items()}

    def sums(self, point: Floats, fields: StateAdjoint) -> Floats:
        """Return what the terms add to each functional, as (columns,)."""
        return np.asarray(self.sums_by_step(point, fields).sum(axis=1))

    def sums_by_step(self, point: Floats, fields: StateAdjoint) -> Floats:
        local, found = self.with_ghosts(fields), np.zeros((self.columns, fields[0].shape[1]))
        for part in self.parts:
            sums, quadrature = part.integrand.sums, part.quadrature
            for chunk, values in self.values(part, [*sums.values()], point, local):
                weights = quadrature.weights[chunk] * quadrature.counted[chunk, None]
                found[list(sums)] += [np.tensordot(weights, each) for each in values]
        return total(self.index_map.comm, found)

    def with_ghosts(self, fields: StateAdjoint) -> StateAdjoint:
        state, adjoint = self.index_map.with_ghosts(np.array(fields))
        return state, adjoint

    def read(self, part: NonAffineTerm, channel: str, nodal: Floats, chunk: slice) -> Floats:
        values = part.quadrature.read(channel, nodal, chunk)
        return total(self.index_map.comm, values) if part.quadrature.shared else values

    def values(
        self,
        part: NonAffineTerm,
        formulas: Sequence[Expr],
        point: Floats,
        local: StateAdjoint,
        ease: float = 0.0,
        damping: float = 0.0,
    ) -> Iterator[tuple[slice, list[Floats]]]:
        """Give values (simplices, points, steps) chunk by chunk, for `local` fields with ghosts."""
        if not formulas:
            return
        if (key := tuple(formulas)) not in self._tapes:
            used = sorted(frozenset[str]().union(*(formula.symbols for formula in formulas)))
            self._tapes[key] = Tape.record(formulas, used)
        tape, quadrature, steps = self._tapes[key], part.quadrature, local[0].shape[1]
        fixed = {**dict(zip(self.parameters, point, strict=True)), **part.by_step}
        fixed[EASE], fixed[DAMPING] = np.float64(ease), np.float64(damping)
        data = {**part.data, **part.solved(point)} if part.solved else part.data
        for chunk in quadrature.chunks(steps):
            inputs = [
                fixed[name]
                if name in fixed
                else data[name][chunk, :, None]
                if name in data
                else self.read(part, name, local[field_of(name)], chunk)
                for name in tape.inputs
            ]
            shape = (*quadrature.weights[chunk].shape, steps)
            yield chunk, [np.broadcast_to(each, shape) for each in tape.run(inputs)]

    def _loads(
        self,
        point: Floats,
        fields: StateAdjoint,
        ease: float,
        factors: Sequence[Mapping[str, Expr]],
    ) -> StateAdjoint:
        """Assemble the two equations' loads from each part's `factors`, keyed by test channel."""
        local = self.with_ghosts(fields)
        rows = np.zeros((2, *local[0].shape))
        with np.errstate(all="ignore"):  # the caller deals with what is not finite
            for part, own in zip(self.parts, factors, strict=True):
                for chunk, values in self.values(part, [*own.values()], point, local, ease):
                    for k in sorted({*map(field_of, own)}):
                        pairs = zip(own, values, strict=True)
                        tests: dict[tuple[str, ...], Floats] = {
                            (name,): each for name, each in pairs if field_of(name) == k
                        }
                        loads = part.quadrature.integrate(tests, chunk)
                        _add_rows(rows[k], part.quadrature.nodes[chunk], loads)
        state, adjoint = rows[:, : len(self.index_map.owned)]
        return state, adjoint


def _add_rows(target: Floats, places: Indices, values: Floats) -> None:
    """Add `values` to target[places], where places may repeat."""
    columns = target.shape[1]
    _kernel.add_rows(places.ravel(), np.ascontiguousarray(values).reshape(-1, columns), target)
