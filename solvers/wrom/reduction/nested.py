"""This module solves a reduced system for every number N of modes.

With the unknowns ordered by the N that first uses them, each system is a leading block of the
largest. So one elimination passes through all their solutions.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.online.dense import solve_with_lapack
from wrom.online.system import ReducedSolutions, ReducedSystem, TruncatedSystem

SOLVED_APART = 24  # up to this N, the kernel's solves are quicker
_BLOCK = 96  # unknowns eliminated at a time
_NUMBERS = 4_000_000  # the most matrix entries held at a time
_BACKWARD_ERROR = 1e-12


@dataclass(frozen=True)
class NestedSolutions:
    """Nested solutions have an N and a parameter point for each row, and zeros for modes past N."""

    solver: TruncatedSystem
    modes: Indices
    points: Indices
    answers: ReducedSolutions


def for_every_n(system: ReducedSystem, points: Floats) -> Iterator[NestedSolutions]:
    most, numbers = len(system.sizes), np.arange(len(points))
    apart = min(most, SOLVED_APART) if system.is_nested else most
    for modes in range(1, 1 + apart) if len(points) else ():
        solver = TruncatedSystem(system, modes)
        yield NestedSolutions(solver, np.full(len(points), modes), numbers, solver.solve(points))
    if apart == most or not len(points):
        return
    solver = TruncatedSystem(replace(system, condensable=False), most)
    by_field = [np.searchsorted(each, np.arange(each[-1]), side="right") for each in system.sizes.T]
    first_use = np.concatenate(by_field)
    size, order = len(first_use), np.argsort(first_use, kind="stable")
    ends, later = system.sizes[apart:].sum(axis=1), np.arange(apart, most) + 1
    rows = np.concatenate([order, np.arange(size, len(solver.matrices))])
    terms = solver.matrices.transpose(1, 0, 2).take(rows, axis=1).take(order, axis=2)
    for some in np.array_split(numbers, min(len(points), 1 + len(points) * size**2 // _NUMBERS)):
        of_terms, of_loads = np.split(system.thetas.table(points[some]), [len(terms)], axis=1)
        loads = (of_loads @ solver.loads)[:, rows]
        pairs = zip(np.tensordot(of_terms, terms, 1), loads, strict=True)
        with np.errstate(all="ignore"):
            solved = np.vstack([solve_leading(matrix, load, ends) for matrix, load in pairs])
        taken = np.repeat(some, len(later))
        answers = solver.solve(points[taken], solved.take(np.argsort(rows), axis=1))
        yield NestedSolutions(solver, np.tile(later, len(some)), taken, answers)


def solve_leading(matrix: Floats, load: Floats, ends: Indices) -> Floats:
    """Return a row for each leading block: its solution padded with zeros, then further residuals.

    A nearly singular block spoils the later ones, so each is checked, and if need be solved anew.
    """
    size = matrix.shape[1]
    unknowns = np.full((len(ends), size), np.nan)
    with suppress(np.linalg.LinAlgError):
        _eliminate(np.column_stack([matrix[:size], load[:size]]), ends, unknowns)
    residuals = load - unknowns @ matrix.T
    scales = np.abs(load[:size]) + np.abs(unknowns) @ np.abs(matrix[:size]).T
    sound = np.abs(residuals[:, :size]) <= _BACKWARD_ERROR * scales
    for k in np.flatnonzero(~(sound | (np.arange(size) >= ends[:, None])).all(axis=1)):
        end, unknowns[k] = ends[k], 0
        unknowns[k, :end] = solve_with_lapack(matrix[:end, None, :end], np.ones(1), load[:end])
        residuals[k] = load - matrix @ unknowns[k]
    return np.hstack([unknowns, residuals[:, size:]])


def _eliminate(table: Floats, ends: Indices, unknowns: Floats) -> None:
    """Run block Gauss-Jordan, pivoting inside each block, on `table` = [matrix, load]."""
    done, first = 0, 0
    while first < len(ends):
        last = max(first + 1, int(np.searchsorted(ends, done + _BLOCK, side="right")))
        stop = ends[last - 1]
        columns, tails = table[:, : stop - done], np.zeros((last - first, stop - done))
        for tail, end in zip(tails, ends[first:last], strict=True):
            count = end - done
            tail[:count] = np.linalg.solve(columns[done:end, :count], table[done:end, -1])
        unknowns[first:last] = 0
        unknowns[first:last, :done] = table[:done, -1] - tails @ columns[:done].T
        unknowns[first:last, done:stop] = tails
        rest = table[:, stop - done :]
        reduced = np.linalg.solve(columns[done:stop], rest[done:stop])
        table = columns @ reduced
        np.subtract(rest, table, out=table)
        table[done:stop] = reduced
        done, first = stop, last
