"""A reduced flow gives the coefficients of modes that are free of divergence.

They minimise the flow's energy ½ ∫ K⁻¹ |v|². K⁻¹ is interpolated from its values at a few points,
so nothing has the mesh's size. Any coefficients conserve mass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from operator import is_
from typing import Any, Self

import numpy as np

from wrom.algebra.expression import Expr, apply, symbol
from wrom.algebra.operations import DataOperation
from wrom.algebra.tape import Tape, TapeDerivatives
from wrom.base.arrays import Floats, Indices

_BATCH = 256


@dataclass(frozen=True, eq=False)
class ReducedFlow:
    """A reduced flow solves (Σ ρ_m matrices_m) c = Σ a_k (central_k - Σ ρ_m loads_mk)."""

    resistance: Tape  # takes the parameters and then `data`, and gives each distinct entry
    data: Floats  # (spatial symbols, points)
    entries: Indices  # by point, the entry that is its ρ
    factors: Tape  # the a_k
    matrices: Floats  # (points, modes, modes)
    loads: Floats  # (points, terms, modes)
    central: Floats  # (terms, modes)
    readings: Floats  # (results, modes): it gives c itself, and then perhaps the flow at points

    def __call__(self, points: Floats) -> Floats:
        """Return the results (points, results)."""
        runs = np.array_split(points, 1 + len(points) // _BATCH)
        return np.concatenate([_solved(*self._system(each)) for each in runs]) @ self.readings.T

    def slopes(self, points: Floats) -> Floats:
        """Return the results' derivatives (points, parameters, results)."""
        matrices, loads = self._system(points)
        c, (by_entries, by_factors) = _solved(matrices, loads), self._derivatives
        rho, a = self._rho(points), self.factors.table(points)
        pushes = np.tensordot(c, self.matrices, (1, 2)) + np.tensordot(a, self.loads, (1, 1))
        found = np.zeros((len(points), points.shape[1], c.shape[1]))
        for entry, by, values in zip(
            by_entries.of, by_entries.by, self._run(by_entries.tape, points), strict=True
        ):
            found[:, by] -= ((values * (self.entries == entry))[:, None] @ pushes)[:, 0]
        by_term = self.central - np.tensordot(rho, self.loads, 1)
        for term, by, values in zip(
            by_factors.of, by_factors.by, by_factors.tape.table(points).T, strict=True
        ):
            found[:, by] += values[:, None] * by_term[:, term]
        return np.linalg.solve(matrices, found.swapaxes(1, 2)).swapaxes(1, 2) @ self.readings.T

    @cached_property
    def name(self) -> str:
        content = b"".join(each.tobytes() for each in (self.matrices, self.loads, self.readings))
        return f"flow {sha256(content).hexdigest()[:16]}"

    @cached_property
    def operations(self) -> list["FlowCoefficient"]:
        return [FlowCoefficient.of(self, mode) for mode in range(len(self.readings))]

    @property
    def coefficients(self) -> list[Expr]:
        """Return the results as functions of the parameters."""
        return [apply(each, *map(symbol, self.factors.inputs)) for each in self.operations]

    def remembered(self, args: Sequence[Any], *, slopes: bool) -> Floats:
        """Solve once for all the steps of a tape, and of the next one at the same points."""
        kept = vars(self).get(key := f"_last {slopes}")
        if kept and all(map(is_, kept[0], args)):
            return kept[2]  # type: ignore[no-any-return]
        points = np.stack(np.broadcast_arrays(*args), axis=-1)
        if kept and np.array_equal(kept[1], points):
            found = kept[2]
        else:
            found = (self.slopes if slopes else self)(points.reshape(-1, len(args)))
            found = found.reshape(*points.shape[:-1], *found.shape[1:])
        vars(self)[key] = (args, points, found)
        return found  # type: ignore[no-any-return]

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in self.__dataclass_fields__}

    @cached_property
    def _derivatives(self) -> list[TapeDerivatives]:
        return [k.slopes(range(len(self.factors.inputs))) for k in (self.resistance, self.factors)]

    @cached_property
    def _packed(self) -> tuple[Floats, Indices]:
        """Return the matrices' upper halves, and the place in those of each entry."""
        upper = np.triu_indices(self.matrices.shape[1])
        places = np.empty(self.matrices.shape[1:], dtype=np.int64)
        places[upper] = places[upper[::-1]] = np.arange(len(upper[0]))
        return np.ascontiguousarray(self.matrices[:, *upper]), places

    def _run(self, tape: Tape, points: Floats) -> list[Floats]:
        shape = (len(points), len(self.entries))
        return [np.broadcast_to(k, shape) for k in tape.run([*points.T[:, :, None], *self.data])]

    def _rho(self, points: Floats) -> Floats:
        return np.asarray(np.choose(self.entries, self._run(self.resistance, points)))

    def _system(self, points: Floats) -> tuple[Floats, Floats]:
        rho, (halves, places) = self._rho(points), self._packed
        by_term = self.central - np.tensordot(rho, self.loads, 1)
        loads = (self.factors.table(points)[:, None] @ by_term)[:, 0]
        return (rho @ halves).take(places, axis=1), loads


def _solved(matrices: Floats, loads: Floats) -> Floats:
    try:
        return np.asarray(np.linalg.solve(matrices, loads[:, :, None])[:, :, 0])
    except np.linalg.LinAlgError:
        return np.full(loads.shape, np.nan)


class FlowCoefficient(DataOperation):
    """This operation takes the parameters to one coefficient, or to its derivative `by` one."""

    flow: ReducedFlow
    mode: int
    by: int | None

    @classmethod
    def of(cls, flow: ReducedFlow, mode: int, by: int | None = None) -> Self:
        found = cls(f"{mode}{f' by {by}' * (by is not None)} of {flow.name}")
        vars(found).update(flow=flow, mode=mode, by=by, arity=len(flow.factors.inputs))
        return found

    def __call__(self, *args: Any) -> Any:
        found = self.flow.remembered(args, slopes=self.by is not None)
        return found[..., self.mode] if self.by is None else found[..., self.by, self.mode]

    def slope(self, argument: int) -> "FlowCoefficient":
        if self.by is not None:
            raise NotImplementedError("a reduced flow has only first derivatives")
        return FlowCoefficient.of(self.flow, self.mode, argument)
