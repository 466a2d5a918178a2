"""A reduced model keeps only those limits' and bounds' rows that some of its solutions need.

Rows are added as long as the solutions at sample points pass any that are not yet among them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats, Indices
from wrom.base.parallel import extremes, on_root
from wrom.errors import InputError
from wrom.online.inequalities import ReducedInequalities
from wrom.online.system import ReducedSystem, TruncatedSystem
from wrom.operators.affine import AffineSum
from wrom.operators.control_space import ControlSpace
from wrom.operators.index_map import combine
from wrom.operators.system import OptimalitySystem
from wrom.programs.dense import compliance_of, leeway_of
from wrom.reduction.gaps import GapRows, sample_points

_SAMPLES, _MOST_ROUNDS = 512, 60
_AT_ONCE, _OF_A_SNAPSHOT = 2, 8  # rows that one solution adds
_PASSED = 0.01  # of a row's allowance


@dataclass(frozen=True)
class _Family:
    """A family is all rows on one block of the unknowns, with what each may be passed by."""

    rows: GapRows
    of_state: bool
    allowance: float

    def block(self, solver: TruncatedSystem, unknowns: Floats) -> Floats:
        return unknowns[:, solver.places[0] if self.of_state else solver.of_coefficients]


def check_budget(system: OptimalitySystem) -> None:
    space = system.control_space
    if not space or space.problem.control.pricing.budget is None:
        return
    if len(space.integrals) > 1:
        raise InputError(
            "control.budget: a reduced model needs a place for the control that one [[geometry]] "
            "map moves as a whole"
        )
    if space.problem.control.shared_level is not None and space.integrals.thetas[0].parameters:
        raise InputError("control.budget: a shared control's place may not change its size")


class RowSelection:
    """A selection grows the inequalities of one reduced system. Calls are collective."""

    def __init__(
        self,
        reduced: ReducedSystem,
        system: OptimalitySystem,
        modes: tuple[Floats, Floats | None],  # of the state, and of any coefficients
        snapshots: tuple[Floats, Floats],  # their parameter points and reduced unknowns
    ) -> None:
        self._system, self._comm, (points, starts) = system, system.index_map.comm, snapshots
        self._plain = plain = TruncatedSystem(reduced, len(reduced.sizes))
        unknowns, self._families = starts[:, plain.used], list[_Family]()
        share = system.actuation.problem.limit_tolerance
        self._cost = np.abs(plain.quantities(points, unknowns).answers[:, 0]).max() or 1
        if system.limits:
            states = (combine(each[None, plain.places[0]], modes[0]) for each in unknowns[:16])
            extent = min(np.ptp(extremes(self._comm, each)) for each in states)
            size = extent or np.abs(extremes(self._comm, system.limits.at(points[0])[0])).max() or 1
            self._families.append(_Family(GapRows.of(system.limits, modes[0]), True, share * size))
        if system.is_held and (space := system.control_space) and modes[1] is not None:
            changes = combine(unknowns[:, plain.of_coefficients], modes[1])
            size = np.abs(changes).max() or 1
            self._families.append(_Family(_of_bounds(space, modes[1]), False, share * size))
        self._kept = [
            each.rows.worst(points, each.block(plain, unknowns), _OF_A_SNAPSHOT)[1].ravel()
            for each in self._families
        ]

    def added_to(self, reduced: ReducedSystem) -> ReducedSystem:
        """Return the system with the rows that are kept so far."""
        if not self._families:
            return reduced
        self._kept = [np.unique(each[each >= 0]) for each in self._kept]
        parts = [k.rows.picked(kept) for k, kept in zip(self._families, self._kept, strict=True)]
        width, ends = max(k.matrix.shape[1] for k in parts), np.cumsum([0, *map(len, self._kept)])
        compliance, by_family = [], []
        for family, part in zip(self._families, parts, strict=True):
            gains = self._gains(family, part.matrix)
            leeway = leeway_of(gains, part.owners) * family.allowance * family.of_state
            by_family.append(AffineSum.fixed(leeway) - part.offsets)
            compliance.append(compliance_of(gains))
        bounds = _end_to_end(by_family, ends)
        inequalities = ReducedInequalities(
            Tape.record(bounds.thetas, self._system.space.names),
            np.vstack([np.pad(k.matrix, ((0, 0), (0, width - k.matrix.shape[1]))) for k in parts]),
            bounds.stacked(ends[-1]),
            np.repeat([int(k.of_state) for k in self._families], np.diff(ends)),
            np.concatenate(compliance),
            np.repeat([k.allowance for k in self._families], np.diff(ends)),
        )
        return replace(reduced, inequalities=self._comm.bcast(inequalities))

    def completed(self, reduced: ReducedSystem) -> ReducedSystem:
        """Return the system with all rows that its solutions at the sample points need."""
        points = sample_points(self._system.space, _SAMPLES if self._families else 0)
        for _ in range(_MOST_ROUNDS):
            if not len(points):
                break
            solver = TruncatedSystem(reduced, len(reduced.sizes))
            unknowns = on_root(self._comm, lambda: solver.solve(points).unknowns)  # noqa: B023
            unknowns, is_open = np.nan_to_num(unknowns, nan=0), np.zeros(len(points), dtype=bool)
            for k, family in enumerate(self._families):
                block, kept = family.block(solver, unknowns), self._kept[k]
                gaps, rows = family.rows.worst(points, block, _AT_ONCE, without=kept)
                is_passed = (gaps > _PASSED * family.allowance) & unknowns.any(axis=1)[:, None]
                self._kept[k], is_open = np.append(kept, rows[is_passed]), is_open | is_passed[:, 0]
            reduced, points = self.added_to(reduced), points[is_open]
        return reduced

    def _gains(self, family: _Family, rows: Floats) -> Floats:
        """Return how far a multiplier of 1 moves each row, at the median parameters."""
        plain, size = self._plain, len(self._plain.used)
        thetas = plain.system.thetas.table(self._system.space.median[None])[0]
        matrix = thetas[: plain.matrices.shape[1]] @ plain.matrices[:size]
        pushes = np.zeros((size, len(rows)))
        pushes[plain.places[1] if family.of_state else plain.of_coefficients] = rows.T
        if self._system.nonaffine.drives:  # the matrix lacks the control
            extent = family.allowance / self._system.actuation.problem.limit_tolerance
            return np.full(len(rows), extent**2 / self._cost)
        moved = family.block(plain, np.linalg.solve(matrix, pushes).T)
        return np.asarray(np.abs(np.vecdot(rows, moved)))


def _end_to_end(parts: Sequence[AffineSum], ends: Indices) -> AffineSum:
    """Join affine vectors, of which the k-th lies from `ends[k]` to `ends[k + 1]`."""
    return AffineSum(
        (theta, np.pad(each, (ends[k], ends[-1] - ends[k + 1])))
        for k, part in enumerate(parts)
        for theta, each in part
    )


def _of_bounds(space: ControlSpace, modes: Floats) -> GapRows:
    """Return the rows of an explicit control's bounds and budget, which the first rank holds."""
    parts, comm = list(_bounds(space, modes)), space.index_map.comm
    ends = np.cumsum([0, *(len(rows) for rows, _ in parts)])
    mine = slice(0 if comm.rank else None)
    offsets = _end_to_end([own for _, own in parts], ends).map(lambda each: each[mine])
    matrix = np.vstack([rows for rows, _ in parts])[mine]
    return GapRows(
        space.problem.space, comm, matrix, offsets, np.zeros(len(matrix), dtype=np.int64)
    )


def _bounds(space: ControlSpace, modes: Floats) -> Iterator[tuple[Floats, AffineSum]]:
    """Give rows (count, modes) with their offsets, whose sums may not be positive."""

    def as_rows(arrays: Sequence[Floats], count: int) -> Floats:
        return np.reshape(arrays, (len(modes), count)).T

    for bound in space.bounds:
        own = bound.sign * space.signed[np.flatnonzero(bound.applies)]
        values = AffineSum((a, bound.sign * each[bound.applies]) for a, each in bound.values)
        offsets = space.nominal.map(own.__matmul__) - values
        yield (
            as_rows([own @ each for each in modes], own.shape[0] * space.shape[1]),
            offsets.map(np.ravel),
        )
    if space.is_split:
        yield -as_rows(list(modes), int(np.prod(space.shape))), space.nominal.map(np.ravel) * -1
    if (most := space.problem.control.pricing.budget) is not None:
        [(theta, row)] = space.spending
        size = np.abs(row).sum()  # the row is then a mean, of the size of the others
        offsets = space.nominal.map(lambda each: np.array([np.vdot(row, each)]))
        offsets -= AffineSum([(most / theta, np.ones(1))])
        yield np.tensordot(modes, row)[None] / size, offsets * (1 / size)
