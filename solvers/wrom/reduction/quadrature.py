"""This module fits an empirical quadrature: a few space-time points with positive weights.

The weights are fitted to what the non-affine terms do to the answers. For each sample solution, a
quadrature point's column holds the relative change that it makes, to first order, in the quantities
and along some random directions of each field.

The choice of points is discrete, so noise must not make it: `run/plan.py` drops the modes that lie
far below the quadrature's tolerance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import on_root, total
from wrom.online.gradient import linearized
from wrom.online.quadrature import EmpiricalQuadrature, FieldSlices, ReducedTerm
from wrom.online.system import ReducedSystem, TruncatedSystem
from wrom.operators.index_map import combine
from wrom.operators.nonaffine import NonAffineOperator, StateAdjoint
from wrom.reduction.candidates import candidates, point_count
from wrom.reduction.weights import sparse_weights
from wrom.sampling.rules import QUADRATURE_STREAM
from wrom.sampling.space import ParameterSpace

_KEPT_WHOLE = 400  # a term with no more quadrature points than this keeps them all
_SCORED = 6  # the number of solutions by which the candidates are drawn
_FIRST_SAMPLES, _SAMPLES = 48, (128, 256)
_ROWS_A_POINT = 3  # a rule with fewer rows for each point overfits its samples
_FIELD_ROWS = 900  # the fit's rows for each field, over all samples
_OF_FIELDS = 0.1  # the fields may be ten times as far off as the quantities
_ROUGHLY = 5  # the tolerance's multiple for the rule that only makes further samples
_BATCH = 8


@dataclass(frozen=True)
class SampleSolutions:
    """Sample solutions are reduced ones, one a row, with their non-affine terms' exact values."""

    points: Floats
    unknowns: Floats
    loads: Floats
    sums: Floats

    def __add__(self, other: "SampleSolutions") -> "SampleSolutions":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return SampleSolutions(*map(np.concatenate, pairs))


def kept_whole(nonaffine: NonAffineOperator, steps: int) -> list[bool]:
    """Say, collectively, which terms have so few quadrature points that all are kept."""
    return [point_count(nonaffine, part, steps) <= _KEPT_WHOLE for part in nonaffine.parts]


def with_quadrature(
    system: ReducedSystem,
    nonaffine: NonAffineOperator,
    modes: StateAdjoint,
    space: ParameterSpace,
    snapshots: tuple[Floats, Floats],  # the snapshots' parameter points and unknowns
    tolerance: float,
) -> tuple[ReducedSystem, float]:
    """Return the system with a fitted rule, and the rule's root-mean-square error, collectively."""
    comm, (points, starts) = nonaffine.index_map.comm, snapshots
    plain = TruncatedSystem(system, len(system.sizes))
    measure = _FullQuadrature(nonaffine, modes, plain)
    spread = np.unique(np.linspace(0, len(points) - 1, _FIRST_SAMPLES).astype(int))
    samples = measure(points[spread], starts[spread][:, plain.used])
    offered, signs = _offered(measure, samples), measure.signs()
    whole = kept_whole(nonaffine, modes[0].shape[2])

    def using(parts: Sequence[ReducedTerm], known: SampleSolutions) -> ReducedSystem:
        unknowns = np.zeros((len(known.points), starts.shape[1]))
        unknowns[:, plain.used] = known.unknowns
        held = [each for each in parts if each.weights.size]
        return replace(system, quadrature=EmpiricalQuadrature(space, held, known.points, unknowns))

    def fitted(
        solver: TruncatedSystem, known: SampleSolutions, allowed: float
    ) -> tuple[ReducedSystem, float, bool]:
        parts, error, capped = _fit(solver, offered, whole, known, signs, allowed)
        return using(parts, known), error, capped

    if all(whole):
        return using(offered, samples), 0.0
    solver = TruncatedSystem(using(offered, samples), len(system.sizes))
    found, error, _ = on_root(comm, partial(fitted, solver, samples, _ROUGHLY * tolerance))
    # A rule must hold where the model is used, and not only at its snapshots.
    fresh, done = space.tempered().draw(_SAMPLES[-1], 0, QUADRATURE_STREAM), 0
    for count in _SAMPLES:
        solver, more = TruncatedSystem(found, len(system.sizes)), fresh[done:count]
        unknowns = on_root(comm, partial(solver.solve, more)).unknowns
        samples, done = samples + measure(more, unknowns), count
        found, error, capped = on_root(comm, partial(fitted, solver, samples, tolerance))
        if error <= tolerance or not capped:
            break
    return found, error


@dataclass(frozen=True)
class _FullQuadrature:
    """A `_FullQuadrature` evaluates the non-affine terms of reduced solutions on the whole mesh."""

    nonaffine: NonAffineOperator
    modes: StateAdjoint
    solver: TruncatedSystem

    def fields(self, unknowns: Floats) -> list[StateAdjoint]:
        pairs = zip(self.solver.places, self.modes, strict=True)
        states, adjoints = (combine(unknowns[:, place], modes) for place, modes in pairs)
        return list(zip(states, adjoints, strict=True))

    def signs(self) -> StateAdjoint:
        """Return, collectively, the signs that make each mode the same in every run.

        Rounding decides a mode's sign, and samples cannot tell it if its coefficients are all zero.
        """
        index_map, random = self.nonaffine.index_map, np.random.default_rng(0)
        by_node = random.standard_normal(index_map.size)[index_map.slice]
        by_step = random.standard_normal(self.modes[0].shape[2])
        state, adjoint = (total(index_map.comm, each @ by_step @ by_node) for each in self.modes)
        return np.sign(state), np.sign(adjoint)

    def __call__(self, points: Floats, unknowns: Floats) -> SampleSolutions:
        """Evaluate the terms collectively, and leave out the samples that are not finite."""
        nonaffine, loads = self.nonaffine, np.zeros(unknowns.shape)
        sums = np.zeros((len(points), nonaffine.columns))
        for start in range(0, len(points), _BATCH):
            run = slice(start, start + _BATCH)
            solutions = list(zip(points[run], self.fields(unknowns[run]), strict=True))
            with np.errstate(all="ignore"):
                residuals = np.array([nonaffine.residual(*each) for each in solutions])
                sums[run] = [nonaffine.sums(*each) for each in solutions]
                for k, place in enumerate(self.solver.places):
                    loads[run, place] = nonaffine.index_map.dots(residuals[:, k], self.modes[k])
        kept = np.isfinite(np.hstack([unknowns, loads, sums])).all(axis=1)
        return SampleSolutions(points[kept], unknowns[kept], loads[kept], sums[kept])


def _offered(measure: _FullQuadrature, samples: SampleSolutions) -> list[ReducedTerm]:
    nonaffine = measure.nonaffine
    some = slice(None, None, -(-len(samples.points) // _SCORED))
    fields = map(nonaffine.with_ghosts, measure.fields(samples.unknowns[some]))
    solutions = list(zip(samples.points[some], fields, strict=True))
    state, adjoint = map(nonaffine.index_map.with_ghosts, measure.modes)
    with np.errstate(all="ignore"):
        return [
            candidates(nonaffine, each, (state, adjoint), solutions) for each in nonaffine.parts
        ]


def _fit(
    solver: TruncatedSystem,
    parts: Sequence[ReducedTerm],
    whole: Sequence[bool],
    samples: SampleSolutions,
    signs: StateAdjoint,
    allowed: float,
) -> tuple[list[ReducedTerm], float, bool]:
    """Refit `solver`'s rule; return terms, error, and whether more samples allow more points."""
    with np.errstate(all="ignore"):
        duals, by_sums = _duals(solver, samples, signs)
        target = by_sums @ samples.sums[:, :, None] - duals @ samples.loads[:, :, None]
        blocks = [_columns(part, solver.places, samples, duals, by_sums) for part in parts]
    target = np.nan_to_num(target.ravel())
    for part, block, kept in zip(parts, blocks, whole, strict=True):
        target -= kept * part.weights[0] @ block
    columns = np.vstack([block for block, kept in zip(blocks, whole, strict=True) if not kept])
    root = np.sqrt(len(samples.points))
    most = len(target) // _ROWS_A_POINT
    weights, error = sparse_weights(columns, target, allowed * root, most)
    capped = bool(np.count_nonzero(weights[0]) >= 0.9 * most)
    found = []
    for part, kept in zip(parts, whole, strict=True):
        own, weights = np.split(weights, [0 if kept else part.weights.shape[1]], axis=1)
        found.append(part if kept else part.reweighted(own))
    return found, error / root, capped


def _duals(
    solver: TruncatedSystem, samples: SampleSolutions, signs: StateAdjoint
) -> tuple[Floats, Floats]:
    """Return the fitted rows' duals, and their derivatives by the sums: (samples, rows, ...)."""
    points, unknowns, random = samples.points, samples.unknowns, np.random.default_rng(0)
    values = solver.quantities(points, unknowns, samples.sums)
    partials = solver.quantities.partials(points, unknowns, values.answers)
    # A quantity that passes through zero is held to a share of its usual size.
    sizes = np.maximum(np.abs(values.answers), 0.1 * np.sqrt(np.mean(values.answers**2, axis=0)))
    sizes[:, 0] = values.answers[:, 0]
    # An output that always cancels, as by symmetry, is held to a share of its terms.
    terms = np.vecdot(np.abs(partials.by_unknowns[:, 3:]), np.abs(unknowns[:, None]))
    sizes[:, 3:] = np.maximum(sizes[:, 3:], 1e-3 * terms)
    scales = 1 / np.where(sizes > 0, sizes, np.inf)[:, :, None]
    rows = [partials.by_unknowns * scales]
    fields = zip(solver.places, signs, values.norms.T[1:, :, None, None], strict=True)
    for place, sign, norms in fields:
        count = min(place.stop - place.start, max(5, _FIELD_ROWS // len(points)))
        directions = np.zeros((len(points), count, unknowns.shape[1]))
        directions[:, :, place] = sign * random.standard_normal(directions[:, :, place].shape)
        rows.append(directions * _OF_FIELDS / np.where(norms > 0, norms * np.sqrt(count), np.inf))
    by_unknowns = np.concatenate(rows, axis=1)
    by_sums = np.zeros((*by_unknowns.shape[:2], samples.sums.shape[1]))
    by_sums[:, : sizes.shape[1]] = partials.by_sums * scales
    duals = linearized(solver, points, unknowns, by_unknowns, by_sums)
    return duals[:, :, : unknowns.shape[1]], by_sums


def _columns(
    part: ReducedTerm, places: FieldSlices, samples: SampleSolutions, duals: Floats, by_sums: Floats
) -> Floats:
    """Return each quadrature point's effect on the fit: (quadrature points, all samples' rows)."""
    found = np.empty((part.weights.shape[1], *duals.shape[:2]))
    for k, (point, unknowns) in enumerate(zip(samples.points, samples.unknowns, strict=True)):
        values = part.values(part.tape, point, unknowns, places)
        found[:, k] = np.einsum("os,oqs->sq", values, part.influences(duals[k], by_sums[k], places))
    return np.nan_to_num(found, copy=False, posinf=0, neginf=0).reshape(len(found), -1)
