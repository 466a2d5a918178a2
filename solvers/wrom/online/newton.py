"""This module solves a reduced system with non-affine terms or inequalities, by the kernel."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import compress

import numpy as np

from wrom.algebra.expression import Expr, hoisted, number, symbol
from wrom.algebra.operations import DataOperation
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats, Indices, Mask
from wrom.native import _kernel
from wrom.online.dense import encoded
from wrom.online.inequalities import HeldRows
from wrom.online.proximal_map import EASIEST, without_limits
from wrom.online.quadrature import EmpiricalQuadrature, FieldSlices, ReducedTerm
from wrom.programs.dense import Inequalities

_CHUNK, _TILE = 32, 8  # the kernel pads quadrature points and modes to multiples of these
_HUGE_ADJOINT, _LARGE_STATE = 1e5, 10.0


class Strategy(IntEnum):
    """A strategy is one of the kernel's ways to a solution, which `kernel/newton.hpp` explains."""

    DIRECT, CONTINUATION, PATH = range(3)


@dataclass(frozen=True)
class NewtonResult:
    """A `NewtonResult` has a solution in each parameter point's row, or NaN where Newton fails."""

    solved: Floats  # as `solve_affine` gives it; the residual rows lack the non-affine terms
    sums: Floats
    coarse_unknowns: Floats  # after one more Newton step, under the coarser quadrature rule
    coarse_sums: Floats


class ReducedNewton:
    """`ReducedNewton` solves a system with non-affine terms for its `used` unknowns."""

    def __init__(
        self,
        quadrature: EmpiricalQuadrature | None,
        held: HeldRows | None,
        used: Indices,
        places: FieldSlices,
        columns: int,
    ) -> None:
        self.parts, self.places = quadrature.parts if quadrature else (), places
        self._columns = columns
        self._quadrature, self._held = quadrature, held
        self._inequalities = held.inequalities if held else Inequalities.none()
        self._starts = quadrature.starts[:, used] if quadrature else np.zeros((1, len(used)))
        self._known = quadrature.space.scaled(quadrature.points) if quadrature else np.empty(0)
        self._scales = np.zeros(len(used))  # any control's coefficients follow the adjoint's
        for place in places:
            self._scales[place] = 1 / (np.linalg.norm(self._starts[:, place]) or 1)

    def solve(
        self, matrices: Floats, thetas: Floats, loads: Floats, points: Floats
    ) -> NewtonResult:
        """Solve from the nearest stored solutions. The affine arguments are `solve_affine`'s."""
        nearest, each_point = np.zeros(len(points), dtype=np.int64), (thetas, loads, points)
        if self._quadrature:
            known, scaled = self._known, self._quadrature.space.scaled(points)
            nearest = (np.vecdot(known, known) - 2 * scaled @ known.T).argmin(axis=1)
        found = self._attempt(Strategy.DIRECT, False, matrices, *each_point, self._starts[nearest])
        for strategy, eased in (
            self._further_attempts() if np.isnan(found.solved[:, 0]).any() else ()
        ):
            if not (failed := np.isnan(found.solved[:, 0])).any():
                break
            left = (each[failed] for each in (*each_point, self._starts[nearest]))
            for name, rows in vars(self._attempt(strategy, eased, matrices, *left)).items():
                getattr(found, name)[failed] = rows
        if self.parts and (lost := self._run_away(found.solved)).any() and self._native_softened:
            for rows in vars(found).values():
                rows[lost] = np.nan
        return found

    def tangents(self, point: Floats, unknowns: Floats) -> tuple[Floats, Floats]:
        """Differentiate the non-affine terms by the unknowns, in the equations and the sums."""
        matrix, of_sums = np.zeros((len(unknowns),) * 2), np.zeros((self._columns, len(unknowns)))
        for part in self.parts:
            part.add_tangents(point, unknowns, self.places, matrix, of_sums)
        return matrix, of_sums

    def _further_attempts(self) -> Iterator[tuple[Strategy, bool]]:
        """Give the strategies for points that have failed, and whether to ease the inequalities."""
        if self._native_softened:
            yield Strategy.PATH, False
        if self.parts:
            yield Strategy.CONTINUATION, False
        if self._held:
            yield Strategy.DIRECT, True

    def _run_away(self, solved: Floats) -> Mask:
        """Mark solutions whose state and adjoint are far larger than all stored ones together.

        Where no control within its bounds balances the sources, a projection still has a solution.
        """
        state, adjoint = self.places
        if not (lost := np.abs(solved[:, adjoint]) * self._scales[adjoint] > _HUGE_ADJOINT).any():
            return np.zeros(len(solved), dtype=bool)
        is_large = np.abs(solved[:, state]) * self._scales[state] > _LARGE_STATE
        return np.asarray(lost.any(axis=1) & is_large.any(axis=1))

    def _attempt(
        self,
        strategy: Strategy,
        eased: bool,
        matrices: Floats,
        thetas: Floats,
        loads: Floats,
        points: Floats,
        starts: Floats,
    ) -> NewtonResult:
        solved, sums = np.empty(loads.shape), np.zeros((len(points), 2, self._columns))
        bounds = (
            self._held.bounds(points, eased=eased) if self._held else np.empty((len(points), 0))
        )
        if self._hoisted[1].outputs:
            points = np.hstack([points, self._hoisted[1].table(points)])
        thetas, points, coarse = map(np.ascontiguousarray, (thetas, points, starts))
        parts = self._native_softened if strategy == Strategy.PATH else self._native
        _kernel.solve_nonlinear(
            matrices,
            thetas,
            loads,
            solved,
            points,
            self._scales,
            coarse,
            sums,
            strategy,
            bounds,
            self._inequalities.native,
            *parts,
        )
        return NewtonResult(solved, sums[:, 0], coarse, sums[:, 1])

    @cached_property
    def _native_softened(self) -> list[object]:
        """Return the terms with softened limits, or nothing if the control has no limits."""
        parts = [*map(_softened, self._hoisted[0])]
        if all(new is old for new, old in zip(parts, self._hoisted[0], strict=True)):
            return []
        return [_for_the_kernel(part, self.places) for part in parts]

    @cached_property
    def _native(self) -> list[object]:
        return [_for_the_kernel(part, self.places) for part in self._hoisted[0]]

    @cached_property
    def _hoisted(self) -> tuple[list[ReducedTerm], Tape]:
        """Make parameters of a reduced flow's coefficients, which the kernel cannot find."""
        names = self._quadrature.space.names if self._quadrature else ()
        found, parts = dict[str, Expr](), []
        if not any(each.tape.data_operations for each in self.parts):
            return list(self.parts), Tape.record([], names)
        formulas = [
            hoisted(k.tape.expressions, lambda e: isinstance(e.op, DataOperation))
            for k in self.parts
        ]
        for _, own in formulas:
            found |= own
        for part, (each, _) in zip(self.parts, formulas, strict=True):
            inputs = [*names, *found, *part.tape.inputs[len(names) :]]
            parts.append(replace(part, tape=Tape.record(each, inputs)))
        return parts, Tape.record([*found.values()], names)


def newton_advice(spaces: str) -> str:
    """Say what may help a model with these `spaces` where its Newton method fails."""
    first = 'reduction.spaces = "aggregated", ' * (spaces != "aggregated")
    return (
        f"try {first}more training.samples and reduction.modes, a smaller reduction.quadrature, "
        "or a larger objective.alpha"
    )


def _softened(part: ReducedTerm) -> ReducedTerm:
    """Let a term's limits give way as continuation enlarges α, until the easy problem has none.

    Newton's matrix then stays regular even where the state's operator alone is singular.
    """
    inputs, formulas = part.tape.inputs, part.tape.expressions
    first_read, count = len(inputs) - len(part.reads), len(part.tests)
    adjoint = list(compress(inputs[first_read:], part.fields[part.reads]))
    tests, free = formulas[:count], [without_limits(each, adjoint) for each in formulas[:count]]
    if free == tests:
        return part
    ease = symbol(inputs[first_read - len(part.data) - 1])
    share = ((number(EASIEST) ** ease - 1) / (EASIEST - 1)) ** 2
    mixed = [held + (each - held) * share for held, each in zip(tests, free, strict=True)]
    return replace(part, tape=Tape.record([*mixed, *formulas[count:]], inputs))


def _for_the_kernel(part: ReducedTerm, places: FieldSlices) -> object:
    """Pack a term, repeating its last quadrature point with weight 0 up to a whole chunk."""
    slopes = part.by_reads
    kept = np.flatnonzero(slopes.of < len(part.tests))
    derivatives = [slopes.tape.expressions[k] for k in kept]
    tape = Tape.record([*part.tape.expressions, *derivatives], part.tape.inputs)
    pairs = np.column_stack([part.tests[slopes.of[kept]], part.reads[slopes.by[kept]]])
    first, stop = np.array([(each.start, each.stop) for each in places])[part.fields].T
    sites, counts = part.weights.shape[1], stop - first
    padded = np.arange(sites + -sites % _CHUNK)
    taken = np.minimum(padded, sites - 1)
    channels = np.zeros((len(counts), len(padded), -(-counts.max() // _TILE) * _TILE))
    for k, count in enumerate(counts):
        channels[k, :, :count] = part.channels[k, taken, :count]
    indices = (first, counts, part.reads, part.tests, part.sums, pairs)
    return _kernel.part(
        encoded(tape),
        channels,
        part.data.take(taken, axis=1),
        part.weights.take(taken, axis=1) * (padded < sites),
        *(np.ascontiguousarray(each, np.int32) for each in indices),
    )
