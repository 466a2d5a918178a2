"""This module differentiates a reduced model's answers, by one transposed solve for each."""

from functools import cached_property

import numpy as np

from wrom.algebra.tape import TapeDerivatives
from wrom.base.arrays import Floats
from wrom.online.system import TruncatedSystem

_NUMBERS = 2_000_000  # the most matrix entries in a batch


def linearized(
    solver: TruncatedSystem, points: Floats, unknowns: Floats, by_unknowns: Floats, by_sums: Floats
) -> Floats:
    """Solve for the duals (points, quantities, unknowns), given the partial derivatives.

    After the unknowns come the derivatives by the bounds of any inequalities.
    """
    _, terms, size = solver.matrices.shape
    thetas = solver.system.thetas.table(points)[:, :terms]
    matrices, loads = np.tensordot(thetas, solver.matrices[:size], (1, 1)), by_unknowns.copy()
    duals = np.zeros(
        (*loads.shape[:2], size + len(solver.held.inequalities if solver.held else ()))
    )
    for k, point in enumerate(points):
        if solver.newton:
            tangent, of_sums = solver.newton.tangents(point, unknowns[k])
            matrices[k] += tangent
            loads[k] += by_sums[k] @ of_sums
        matrix, held = matrices[k], np.empty(0, dtype=np.int64)
        if solver.held:
            matrix, held = solver.held.bordered(matrix, point, unknowns[k])
        try:
            solved = np.linalg.solve(matrix.T, np.pad(loads[k].T, ((0, len(held)), (0, 0))))
        except np.linalg.LinAlgError:
            solved = np.full((len(matrix), 1), np.nan)
        duals[k][:, np.append(np.arange(size), size + held)] = solved.T
    return duals


class Gradient:
    """A `Gradient` gives the derivatives (points, quantities, parameters) of a model's answers."""

    def __init__(self, solver: TruncatedSystem) -> None:
        self._solver, self._parameters = solver, len(solver.system.thetas.inputs)

    def __call__(self, points: Floats) -> Floats:
        batches = 1 + len(points) * self._solver.matrices[:, 0].size // _NUMBERS
        with np.errstate(all="ignore"):
            return np.concatenate([*map(self._of_batch, np.array_split(points, batches))])

    @cached_property
    def _slopes(self) -> list[TapeDerivatives]:
        tapes = [self._solver.system.thetas, self._solver.quantities.thetas]
        tapes += [held.reduced.thetas] if (held := self._solver.held) else []
        return [each.slopes(range(self._parameters)) for each in tapes]

    def _of_batch(self, points: Floats) -> Floats:
        solver, size = self._solver, len(self._solver.used)
        answers = solver.solve(points)
        unknowns = answers.unknowns
        partials = solver.quantities.partials(points, unknowns, answers.values)
        duals = linearized(solver, points, unknowns, partials.by_unknowns, partials.by_sums)
        duals, by_bounds = duals[:, :, :size], duals[:, :, size:]
        of_bounds = [by_bounds @ solver.held.reduced.bounds.T] if solver.held else []
        actions = np.tensordot(unknowns, solver.matrices[:size], (1, 2))
        by_thetas = np.concatenate([-duals @ actions, duals @ solver.loads[:, :size].T], axis=2)
        found, unit = np.zeros((*duals.shape[:2], self._parameters)), np.eye(self._parameters)
        for slopes, factors in zip(
            self._slopes, (by_thetas, partials.by_thetas, *of_bounds), strict=True
        ):
            found += factors[:, :, slopes.of] * slopes.tape.table(points)[:, None] @ unit[slopes.by]
        for part in solver.newton.parts if solver.newton else ():
            slopes = part.by_parameters
            for k, point in enumerate(points):
                influences = part.influences(duals[k], partials.by_sums[k], solver.places)
                values = part.values(slopes.tape, point, unknowns[k], solver.places)
                values *= part.weights[0]
                found[k] += np.vecdot(influences[slopes.of], values[:, None]).T @ unit[slopes.by]
        found[np.isnan(answers.values)] = np.nan
        return found
