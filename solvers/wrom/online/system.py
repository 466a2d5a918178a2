"""This module holds a projected optimality system, and solves it for any number of modes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wrom.algebra.expression import ONE
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats, Indices
from wrom.online.amplitudes import AmplitudeMap
from wrom.online.dense import solve_affine
from wrom.online.inequalities import HeldRows, ReducedInequalities
from wrom.online.names import SQUARES
from wrom.online.newton import ReducedNewton
from wrom.online.quadrature import EmpiricalQuadrature
from wrom.online.quantities import QuantityValues, ReducedFunctionals
from wrom.online.stabilizations import Rectification, RidgeRegression, VanishingViscosity

SKETCH_ROWS = 12  # the residual's sketch has this many for each of the three equations
_BATCH_NUMBERS = 400_000  # a batch's largest temporary stays in cache
_TAIL = 0.15  # the share of a basis, at its end, whose coefficients show what lies beyond it
_OF_COARSE = 0.25  # a rule's error, as a share of its distance from the coarser one


@dataclass(frozen=True)
class ReducedSystem:
    """A `ReducedSystem` is the projected optimality system for α u, y and p, at the largest N.

    Rows past the square part sketch the full-order residual. `thetas` gives a factor for each of
    `matrices`, then for each of `loads`.
    """

    method: str
    spaces: str
    bases: Mapping[str, str]  # by field, the stored basis that it is expanded in
    #: How many of each block of unknowns the model of N modes uses, as (N, blocks). An explicit
    #: control's coefficients are a fourth block.
    sizes: Indices
    condensable: bool  # whether the gradient equation is free of μ
    thetas: Tape
    matrices: Floats  # (terms, rows, unknowns)
    loads: Floats  # (terms, rows)
    stiffness: Floats  # (matrix terms,): their mean diagonal, to scale the residual with
    quantities: ReducedFunctionals
    amplitudes: AmplitudeMap | None
    #: For each N, these are the estimate's factor and its floor, the cost error's factor, and then
    #: perhaps the largest indicator that was tested, and the other factors of `ErrorMap`.
    calibration: Floats
    quadrature: EmpiricalQuadrature | None = None  # of the terms that are not affine
    inequalities: ReducedInequalities | None = None
    viscosity: VanishingViscosity | None = None
    rectification: Rectification | None = None

    @property
    def is_nested(self) -> bool:
        """Tell whether the system of each N is linear, and a part of the next."""
        return not (self.is_nonlinear or self.viscosity or self.rectification)

    @property
    def is_nonlinear(self) -> bool:
        return bool(self.quadrature or self.inequalities)


@dataclass(frozen=True)
class ReducedSolutions:
    """These are reduced solutions with their quantities and error estimates, one row a point."""

    values: Floats  # `names.QUANTITIES`, then the outputs
    estimate: Floats
    unknowns: Floats
    alpha: Floats
    data: Floats  # the θ(μ) of the lifting and the target
    indicator: Floats  # the estimate before calibration


class TruncatedSystem:
    """A `TruncatedSystem` is a system cut to the `used` unknowns of N modes, ready to solve."""

    def __init__(self, system: ReducedSystem, modes: int) -> None:
        self.system, self.modes = system, modes
        whole, self._counts = system.sizes[-1], system.sizes[modes - 1]
        starts, size = np.cumsum(whole) - whole, int(whole.sum())
        used = np.concatenate([s + np.arange(n) for s, n in zip(starts, self._counts, strict=True)])
        control, used = np.split(used, [self._counts[0] * system.condensable])
        gradient = system.matrices[:, control].sum(axis=0)
        # Condensed control unknowns are this matrix times the others.
        self._condensed = -np.linalg.solve(gradient[:, control], gradient[:, used])

        def restrict(array: Floats) -> Floats:
            kept = array.take(np.concatenate([used, np.arange(size, array.shape[-1])]), axis=-1)
            kept[..., : len(used)] += array.take(control, axis=-1) @ self._condensed
            if self._rectifier is not None:
                kept[..., : len(used)] = kept[..., : len(used)] @ self._rectifier
            return kept

        self._rectifier: Floats | None = None
        rows = np.concatenate([used, np.arange(size, system.matrices.shape[1])])
        self.matrices = np.ascontiguousarray(restrict(system.matrices[:, rows]).transpose(1, 0, 2))
        self.used, self.loads = used, np.ascontiguousarray(system.loads[:, rows])
        last = len(used) - self._counts[3:].sum()
        middle, self.of_coefficients = last - self._counts[2], slice(last, len(used))
        sums = len(SQUARES) + system.quantities.row_owners.shape[1]
        self.places = (slice(middle - self._counts[1], middle), slice(middle, last))
        self._stabilize()
        self.quantities = system.quantities.restricted(restrict)
        self.amplitudes = system.amplitudes and system.amplitudes.restricted(restrict)
        blocks = (*self.places, self.of_coefficients)
        self.held = HeldRows(system.inequalities, blocks) if system.inequalities else None
        self.newton = None
        if system.is_nonlinear:
            self.newton = ReducedNewton(system.quadrature, self.held, used, self.places, sums)
        self.calibration = system.calibration[modes - 1]
        widest = max(
            len(system.thetas.outputs),
            self.quantities.squares[:, 0].size,
            *(each.rows.shape[1] for each in self.quantities.peaks),
        )
        self.batch = max(64, _BATCH_NUMBERS // widest // 8 * 8)  # the fastest count of points

    def _stabilize(self) -> None:
        """Fold any viscosity into the matrices, and any rectification into what reads the unknowns.

        A solve then costs no more than without them.
        """
        size, level = len(self.used), self.modes - 1
        if viscosity := self.system.viscosity:
            strength, exponent = viscosity.constants[level]
            matrix, loads = viscosity.terms(self.places, size, exponent)
            self.matrices[:size, self.constant_term] += strength * matrix
            self.loads[len(self.loads) - len(loads) :, :size] += strength * loads
        if data := self.system.rectification:
            targets = data.projections[:, self.used]
            fit = RidgeRegression(self.unknowns(data.points), targets, data.weights)
            self._rectifier = fit.matrix(data.ridges[level])
            self.matrices[size:] = self.matrices[size:] @ self._rectifier

    @cached_property
    def constant_term(self) -> int:
        """Return the number of the matrix whose θ is 1. The gradient equation always has one."""
        return self.system.thetas.expressions.index(ONE)

    def unknowns(self, points: Floats) -> Floats:
        """Solve the square part of a linear system alone."""
        size, terms = len(self.used), self.matrices.shape[1]
        thetas = self.system.thetas.table(points)
        loads = thetas[:, terms:] @ self.loads[:, :size]
        return solve_affine(self.matrices[:size], thetas[:, :terms], loads)

    def rectified(self, unknowns: Floats) -> Floats:
        """Return the modes' coefficients, which are the unknowns unless the system is rectified."""
        return unknowns if self._rectifier is None else unknowns @ self._rectifier.T

    def solve(self, points: Floats, solved: Floats | None = None) -> ReducedSolutions:
        """Solve at `points` (count, parameters), unless given `solve_affine`'s result `solved`."""
        factor, floor = self.calibration[:2]
        with np.errstate(all="ignore"):
            unknowns, values, gap, symptoms = self._solved(points, solved)
            indicator = np.sqrt(np.vecdot(symptoms, symptoms))
            # The gap between α u and p is an error as it stands, and needs no calibration.
            estimate = np.maximum(np.maximum(factor * indicator, gap), floor)
        return ReducedSolutions(
            values.answers, estimate, unknowns, values.alpha, values.data, indicator
        )

    def residuals(self, points: Floats) -> Floats:
        """Return the vectors (points, rows) whose lengths are the error indicators."""
        with np.errstate(all="ignore"):
            return self._solved(points)[3]

    def _solved(
        self, points: Floats, solved: Floats | None = None
    ) -> tuple[Floats, QuantityValues, Floats, Floats]:
        """Return the unknowns, their quantities, the control's relative gap, and `residuals`."""
        _, terms, size = self.matrices.shape
        thetas = self.system.thetas.table(points)
        if solved is None:
            affine = (self.matrices, thetas[:, :terms], thetas[:, terms:] @ self.loads)
            if self.newton:
                return self._iterated(self.newton, affine, points)
            (rows, matrices), solved = self._live, affine[2]
            solved[:, rows] = solve_affine(matrices, affine[1], solved[:, rows])
        values = self.quantities(points, solved[:, :size])
        sketch = solved[:, size:].reshape(len(points), 3, -1) / (values.norms[:, :, None] + 1e-300)
        stiffness = np.abs(thetas[:, :terms] @ self.system.stiffness)
        symptoms = sketch[:, 1:].reshape(len(points), -1) / stiffness[:, None]
        return solved[:, :size], values, np.sqrt(np.vecdot(sketch[:, 0], sketch[:, 0])), symptoms

    @cached_property
    def _live(self) -> tuple[Indices | slice, Floats]:
        """Return the rows that hold any unknown. A given control leaves many of them empty."""
        is_live = self.matrices.any(axis=(1, 2)) | (np.arange(len(self.matrices)) < len(self.used))
        rows = slice(None) if is_live.all() else np.flatnonzero(is_live)
        return rows, self.matrices[rows]

    def _iterated(
        self, newton: ReducedNewton, affine: tuple[Floats, Floats, Floats], points: Floats
    ) -> tuple[Floats, QuantityValues, Floats, Floats]:
        """Solve by Newton's method, judging the error by the last modes and a coarser rule.

        The residual's sketch cannot serve, as it is too rough for a few quadrature points to sum.
        """
        found, size = newton.solve(*affine, points), len(self.used)
        unknowns, sketch = found.solved[:, :size], found.solved[:, size : size + SKETCH_ROWS]
        values = self.quantities(points, unknowns, found.sums)
        cost = values.answers[:, :1]
        coarse = cost
        if newton.parts:
            coarse = self.quantities(points, found.coarse_unknowns, found.coarse_sums).answers[
                :, :1
            ]
        symptoms = [_OF_COARSE * (coarse - cost) / (cost + 1e-300)]
        for place, norms in zip(self.places, values.norms.T[1:, :, None] + 1e-300, strict=True):
            own = unknowns[:, place] / norms
            symptoms.append(own[:, int((1 - _TAIL) * own.shape[1]) :])
            symptoms.append(_OF_COARSE * (found.coarse_unknowns[:, place] / norms - own))
        unlimited = np.linalg.norm(self._blocks(unknowns)[0], axis=1)
        gap = np.linalg.norm(sketch, axis=1) / (np.maximum(values.norms[:, 0], unlimited) + 1e-300)
        return unknowns, values, gap, np.hstack(symptoms)

    def _blocks(self, unknowns: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the coefficients of α u before the proximal map, of y and of p."""
        unknowns = self.rectified(unknowns)
        unknowns = np.hstack([unknowns @ self._condensed.T, unknowns])
        control, state, adjoint, _ = np.split(unknowns, np.cumsum(self._counts[:3]), axis=1)
        return control if self.system.bases["control"] == "control" else adjoint, state, adjoint

    def coefficients(self, answers: ReducedSolutions) -> dict[str, Floats]:
        """Return each field's coefficients (points, modes). The lifting's follow the state's."""
        scaled, state, adjoint = self._blocks(answers.unknowns)
        return {
            "state": np.hstack([state, answers.data]),
            "control": scaled / answers.alpha[:, None],
            "adjoint": adjoint,
        }


def calibrate(indicators: Floats, errors: Floats, tolerance: float) -> tuple[float, float]:
    """Return the median ratio of true errors to indicators, and the error estimate's floor.

    Errors within a hundred times the solver's tolerance may be the full-order solve's own, which no
    residual shows: they set the floor, and the factor only if there are no others.
    """
    usable = np.isfinite(errors) & (indicators > 0) & (errors > 0)
    above = usable & (errors > 100 * tolerance)
    chosen = above if above.any() else usable
    factor = np.median(errors[chosen] / indicators[chosen]) if chosen.any() else 1.0
    noise = errors[usable & ~above]
    return float(factor), float(np.quantile(noise, 0.25)) if len(noise) else tolerance
