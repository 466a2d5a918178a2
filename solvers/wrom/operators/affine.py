"""Coefficients, matrices and loads are all held as affine decompositions Σ θ_q · array_q."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg.blas import daxpy

from wrom.algebra.decomposition import check_term_count
from wrom.algebra.expression import ONE, Expr, add, number, without_constant
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats

#: The values of the symbols that vary in time, as `TimeGrid.symbols` gives them.
type ByStep = Mapping[str, Floats]


class AffineSum:
    """An affine sum Σ θ_q(μ, t) A_q holds an array A_q, or any other linear object, for each θ_q.

    Terms whose θ differ by a constant factor are merged. The θ alone decide which terms there are,
    so every rank holds the same terms in the same order, whatever part of the arrays it owns.
    """

    def __init__(self, terms: Iterable[tuple[Expr, Any]] = ()) -> None:
        self._arrays: dict[Expr, Floats] = {}
        for scaled, array in terms:
            constant, theta = without_constant(scaled)
            if constant != 0:
                part = array if constant == 1 else constant * array
                self._arrays[theta] = self._arrays[theta] + part if theta in self._arrays else part

    @classmethod
    def fixed(cls, array: Any) -> "AffineSum":
        return cls([(ONE, array)])

    @classmethod
    def sum(cls, parts: Iterable["AffineSum"]) -> "AffineSum":
        return cls(term for part in parts for term in part)

    def __iter__(self) -> Iterator[tuple[Expr, Any]]:
        return iter(self._arrays.items())

    def __len__(self) -> int:
        return len(self._arrays)

    def __add__(self, other: "AffineSum") -> "AffineSum":
        return AffineSum.sum([self, other])

    def __sub__(self, other: "AffineSum") -> "AffineSum":
        return self + other * -1

    def __mul__(self, other: "AffineSum | Expr | float") -> "AffineSum":
        if isinstance(other, AffineSum):
            return self.pair(other, operator.mul)
        factor = other if isinstance(other, Expr) else number(other)
        return AffineSum((theta * factor, array) for theta, array in self)

    def pair(self, other: "AffineSum", product: Callable[[Floats, Floats], Floats]) -> "AffineSum":
        """Return a bilinear `product` of two sums, multiplied out."""
        check_term_count(len(self) * len(other))
        return AffineSum((a * b, product(left, right)) for a, left in self for b, right in other)

    def map(self, linear: Callable[[Any], Floats]) -> "AffineSum":
        return AffineSum((theta, linear(array)) for theta, array in self)

    def as_expression(self) -> Expr:
        """Return a sum whose arrays are numbers as one expression."""
        return add(theta * float(each) for theta, each in self)

    @property
    def thetas(self) -> list[Expr]:
        return list(self._arrays)

    def stacked(self, *shape: int) -> Floats:
        """Return the arrays as one, of shape (terms, *shape)."""
        arrays = [np.broadcast_to(array, shape) for array in self._arrays.values()]
        return np.array(arrays, dtype=float).reshape(len(self), *shape)


def by_theta(each: Sequence[AffineSum], *shape: int) -> Iterator[tuple[Expr, Floats]]:
    """Give each θ with its array from each affine sum, stacked (sums, *shape)."""
    tables = [dict(terms) for terms in each]
    for theta in AffineSum.sum(each).thetas:
        yield theta, np.array([table.get(theta, np.zeros(shape)) for table in tables])


def end_to_end(parts: Sequence[AffineSum], lengths: Sequence[int]) -> AffineSum:
    """Join affine vectors of these `lengths` into one."""
    ends = np.cumsum([0, *lengths])
    return AffineSum(
        (theta, np.pad(values, (ends[k], ends[-1] - ends[k + 1])))
        for k, each in enumerate(parts)
        for theta, values in each
    )


class LoadEvaluator:
    """A load evaluator sums affine vectors at a parameter point, for each time step."""

    def __init__(
        self, terms: AffineSum, size: int, names: Sequence[str], steps: ByStep | None = None
    ) -> None:
        self._thetas, self._arrays = tabulator(terms.thetas, names, steps), terms.stacked(size)

    def __call__(self, point: Floats) -> Floats:
        """Return the sums (steps, size). If no steps were given, there is one."""
        with np.errstate(invalid="ignore"):  # the caller refuses values that are not finite
            return self._thetas(point) @ self._arrays


class VectorsEvaluator:
    """This sums several affine vectors at a parameter point, by step if any varies in time."""

    def __init__(
        self, vectors: Sequence[AffineSum], size: int, names: Sequence[str], steps: ByStep
    ) -> None:
        varies = any(theta.in_time for each in vectors for theta in each.thetas)
        self._sums = [LoadEvaluator(k, size, names, steps if varies else None) for k in vectors]
        self._size = size

    def __call__(self, point: Floats) -> Floats:
        """Return the sums (steps or 1, vectors, size)."""
        found = [each(point) for each in self._sums]
        return np.stack(found, axis=1) if found else np.empty((1, 0, self._size))


class MatrixEvaluator:
    """A matrix evaluator sums multiples of affine matrices, and copies none, as they are large."""

    def __init__(
        self,
        parts: Iterable[tuple[AffineSum, Expr | float]],
        size: int,
        names: Sequence[str],
        steps: ByStep,
    ) -> None:
        terms = [(theta * factor, array) for each, factor in parts for theta, array in each]
        varies = any(theta.in_time for theta, _ in terms)
        self._thetas = tabulator([theta for theta, _ in terms], names, steps if varies else None)
        self._arrays, self._size = [array for _, array in terms], size

    def __call__(self, point: Floats) -> Floats:
        """Return the sums (steps, size). If no term varies in time, one row stands for all."""
        table = self._thetas(point)
        sums = np.zeros((len(table), self._size))
        for summed, thetas in zip(sums, table, strict=True) if self._size else ():
            for theta, array in zip(thetas, self._arrays, strict=True):
                daxpy(array, summed, a=theta)
        return sums


def tabulator(
    thetas: Sequence[Expr], names: Sequence[str], steps: ByStep | None
) -> Callable[[Floats], Floats]:
    """Return the function that takes a parameter point to the table (steps, thetas)."""
    columns = list((steps or {}).values())
    tape = Tape.record(thetas, [*names, *(steps or {})])

    def table(point: Floats) -> Floats:
        found = np.empty((len(columns[0]) if columns else 1, len(thetas)))
        for column, values in zip(found.T, tape.run([*point, *columns]), strict=True):
            column[:] = values
        return found

    return table
