"""Empirical interpolation of expressions that have no exact affine decomposition."""

from dataclasses import dataclass

import numpy as np

from wrom.algebra.decomposition import AffineDecomposition
from wrom.algebra.expression import TIME, Expr, is_spatial, substitute
from wrom.base.arrays import Floats
from wrom.errors import InputError
from wrom.job import schema
from wrom.mesh.cell_points import CellPoints
from wrom.problem.fields import FieldEvaluator, FieldTable, InterpolationBasis
from wrom.sampling.space import ParameterSpace

_SITES, _SAMPLES, _ROUNDS = 2500, 600, 8
_ROUND_OFF = 1e-13


class NotAffineError(InputError):
    pass


@dataclass(frozen=True)
class Approximation:
    """`error` is the largest on fresh points, relative to the function's largest value."""

    key: str
    terms: int
    error: float

    def __str__(self) -> str:
        return (
            f"{self.key} has no usable affine decomposition: interpolated with {self.terms} terms, "
            f"relative error {self.error:.1e}"
        )


@dataclass(frozen=True)
class Interpolator:
    fields: FieldTable
    space: ParameterSpace
    times: Floats
    settings: schema.Interpolation

    def __call__(self, node: Expr, cell_points: CellPoints) -> tuple[AffineDecomposition, float]:
        """The split on `cell_points`, and its error. Not collective: every rank finds the same.

        It trains on a sample, and checks on fresh sites and parameters. Those that fail
        join the sample, and it trains again.
        """
        # A function of space and time alone has no more terms than steps: take it to round-off.
        tolerance = self.settings.tolerance if node.parameters else _ROUND_OFF
        most = self.settings.max_terms if node.parameters else len(self.times)
        names = [*self.space.names, TIME]
        samples, chosen = self._samples(node, 0), _some(len(cell_points), _SITES, 0)
        for attempt in range(1, _ROUNDS + 1):
            evaluator = self.fields.at(cell_points[chosen])
            values = _values(evaluator, node, names, samples)
            scale = np.abs(values).max()
            rows, columns = _greedy(values, tolerance * scale / 4, most)
            if len(rows) == most and node.parameters:
                break
            fresh, fresh_sites = (
                self._samples(node, attempt),
                _some(len(cell_points), 4 * _SITES, attempt),
            )
            elsewhere = self.fields.at(cell_points[fresh_sites])
            matrix = values[np.ix_(rows, columns)]
            basis = np.linalg.solve(matrix, _values(elsewhere, node, names, samples[rows]))
            thetas = _values(self.fields.at(cell_points[chosen[columns]]), node, names, fresh)
            errors = np.abs(_values(elsewhere, node, names, fresh) - thetas @ basis)
            if errors.max() <= max(tolerance, 100 * _ROUND_OFF) * scale:
                picked = dict(zip(names, samples[rows].T, strict=True))
                shapes = self.fields.add_interpolation_basis(
                    InterpolationBasis(node, picked, matrix)
                )
                split = {
                    _at_site(node, evaluator, k): s for k, s in zip(columns, shapes, strict=True)
                }
                return split, float(errors.max() / (scale or 1))
            samples = np.vstack([samples, fresh[np.argsort(errors.max(axis=1))[-100:]]])
            chosen = np.union1d(chosen, fresh_sites[np.argsort(errors.max(axis=0))[-500:]])
        raise NotAffineError(
            f"the expression has no exact affine decomposition, and {len(rows)} terms do not interpolate "
            f"it to {tolerance:g}; smooth it, narrow the ranges, or raise "
            "interpolation.tolerance or interpolation.max_terms"
        )

    def _samples(self, node: Expr, seed: int) -> Floats:
        """Rows of parameters and a time. Without parameters, they are the steps themselves."""
        if not node.parameters:
            times = self.times[_some(len(self.times), 4 * _SAMPLES, seed)]
            return np.column_stack([np.zeros((len(times), len(self.space))), times])
        count = _SAMPLES * (2 if node.in_time or len(node.parameters) > 2 else 1)
        times = np.random.default_rng(seed).choice(self.times, count)
        return np.column_stack([self.space.box_sample(count, seed), times])


def _some(available: int, wanted: int, seed: int) -> np.ndarray:
    return np.sort(np.random.default_rng(seed).permutation(available)[:wanted])


def _values(evaluator: FieldEvaluator, node: Expr, names: list[str], samples: Floats) -> Floats:
    """(samples, sites)"""
    values = np.empty((len(samples), len(evaluator.cell_points)))
    for start in range(0, len(samples), 32):
        columns = samples[start : start + 32].T[:, :, None]
        values[start : start + 32] = evaluator(node, dict(zip(names, columns, strict=True)))
    if not np.isfinite(values).all():
        raise InputError("the value is not finite somewhere in the domain and the parameter range")
    return values


def _greedy(values: Floats, tolerance: float, most: int) -> tuple[list[int], list[int]]:
    """The samples and sites that Gaussian elimination with complete pivoting picks."""
    from scipy.linalg.blas import dger, idamax

    remainder = values.copy()
    rows: list[int] = []
    columns: list[int] = []
    while len(rows) < most:
        row, column = divmod(int(idamax(remainder.ravel())), remainder.shape[1])
        pivot = remainder[row, column]
        if abs(pivot) <= tolerance:
            break
        rows.append(row)
        columns.append(column)
        along, down = remainder[row].copy(), remainder[:, column].copy()
        remainder = dger(-1 / pivot, along, down, a=remainder.T, overwrite_a=True).T
    return rows, columns


def _at_site(node: Expr, evaluator: FieldEvaluator, cell_point: int) -> Expr:
    spatial = filter(is_spatial, node.symbols)
    return substitute(node, {name: float(evaluator.field(name)[cell_point]) for name in spatial})
