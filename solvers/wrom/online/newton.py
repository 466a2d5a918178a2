"""Solves a reduced system that has pointwise terms, by the kernel's Newton method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats, Indices
from wrom.native import _kernel
from wrom.online.dense import encoded
from wrom.online.quadrature import EmpiricalQuadrature, FieldSlices, ReducedTerm

_CHUNK, _TILE = 32, 8  # the kernel's, of sites and of modes


@dataclass(frozen=True)
class NewtonResult:
    """One row a point. A point at which the method fails has NaN."""

    solved: Floats  # as `solve_affine` gives it; the further rows lack the pointwise terms
    sums: Floats
    coarse_unknowns: Floats  # one step on, under the coarser rule
    coarse_sums: Floats


class ReducedNewton:
    """For the `used` unknowns of a system."""

    def __init__(
        self, quadrature: EmpiricalQuadrature, used: Indices, places: FieldSlices, columns: int
    ) -> None:
        self.parts, self.places, self._columns = quadrature.parts, places, columns
        self._space, self._starts = quadrature.space, quadrature.starts[:, used]
        self._known = self._space.scaled(quadrature.points)
        self._scales = np.zeros(len(used))  # any control's coefficients follow the adjoint's
        for place in places:
            self._scales[place] = 1 / (np.linalg.norm(self._starts[:, place]) or 1)

    def solve(
        self, matrices: Floats, thetas: Floats, loads: Floats, points: Floats
    ) -> NewtonResult:
        """The first three are those of `solve_affine`."""
        distances = (
            np.vecdot(self._known, self._known) - 2 * self._space.scaled(points) @ self._known.T
        )
        coarse = np.ascontiguousarray(self._starts[distances.argmin(axis=1)])
        solved, sums = np.empty(loads.shape), np.zeros((len(points), 2, self._columns))
        thetas, points = np.ascontiguousarray(thetas), np.ascontiguousarray(points)
        _kernel.solve_nonlinear(
            matrices, thetas, loads, solved, points, self._scales, coarse, sums, *self._native
        )
        return NewtonResult(solved, sums[:, 0], coarse, sums[:, 1])

    def tangents(self, point: Floats, unknowns: Floats) -> tuple[Floats, Floats]:
        """The pointwise terms' derivatives by the unknowns: in the equations, and in the sums."""
        matrix, of_sums = np.zeros((len(unknowns),) * 2), np.zeros((self._columns, len(unknowns)))
        for part in self.parts:
            part.add_tangents(point, unknowns, self.places, matrix, of_sums)
        return matrix, of_sums

    @cached_property
    def _native(self) -> list[object]:
        return [_for_the_kernel(part, self.places) for part in self.parts]


def _for_the_kernel(part: ReducedTerm, places: FieldSlices) -> object:
    """Its last site is repeated, with weight 0, up to a whole chunk."""
    slopes = part.by_reads
    kept = np.flatnonzero(slopes.of < len(part.tests))
    tape = Tape.record([*part.tape.nodes, *(slopes.tape.nodes[k] for k in kept)], part.tape.inputs)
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
