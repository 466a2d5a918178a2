"""Sequential quadratic programming minimises a risk under limits, a budget or stiff penalties.

The control's own cost is a sparse matrix, and the misfit adds a few modes that Lanczos's method
finds. For the mean the first program is the whole problem.
"""

from dataclasses import replace

import numpy as np

from wrom.base.arrays import Floats
from wrom.programs.interior import QuadraticProgram
from wrom.shared.chance import ChanceConstraints, Kept
from wrom.shared.objective import Iterate, Objective

_MOST_STEPS, _MOST_HALVINGS, _MOST_MODES = 60, 30, 400
_NEGLIGIBLE = 1e-3  # a mode of the misfit, beside the control's cost
_COMPLIANCE, _ARMIJO = 1e-10, 1e-4


class SequentialProgram:
    """This method runs on the first rank, as `Objective.minimized` asks, and holds `kept`."""

    def __init__(
        self, objective: Objective, chances: ChanceConstraints | None, width: float, accuracy: float
    ) -> None:
        self._objective, self._chances, self._width = objective, chances, width
        self._accuracy = accuracy
        self.kept: Kept | None = None

    def __call__(self, start: Floats) -> Iterate:
        objective, width = self._objective, self._width
        at, modes, left = objective(start, width), None, np.inf
        for step in range(_MOST_STEPS):
            modes = _modes(objective, at) if modes is None or width else modes
            program = self._program(at, modes)
            if self._chances:
                self.kept = self._chances.minimum(program, at.x)
            change = (self.kept.x if self.kept else program.solve()[0]) - at.x
            slope = float(at.gradient @ change)
            # The start may pass the inequalities, and a whole step then meets them.
            at = self._searched(at, change, slope) if step else objective(at.x + change, at.width)
            left = abs(slope) / (at.value or 1) if step else np.inf
            if left <= max(self._accuracy / 2, width / 30):
                left += 1 - float(at.weights @ at.costs) / (at.risk or 1) if width else 0
                if left <= self._accuracy or width < self._accuracy / 100:
                    break
                at = objective(at.x, (width := width / 10) * at.risk)
        return replace(at, floor=at.risk * (1 - left))

    def _program(self, at: Iterate, modes: Floats) -> QuadraticProgram:
        objective = self._objective
        rows, most = objective.budget()
        hessian = objective.of_control(at.weights)
        program = QuadraticProgram(
            hessian, modes, at.gradient, objective.lower, objective.upper, rows, most, _COMPLIANCE
        )
        return replace(program, slope=at.gradient - program.curvature(at.x))

    def _searched(self, at: Iterate, change: Floats, slope: float) -> Iterate:
        for halving in range(_MOST_HALVINGS):
            tried = self._objective(at.x + change / 2**halving, at.width)
            if slope >= 0 or tried.value <= at.value + _ARMIJO * slope / 2**halving:
                return tried
        return at


def _modes(objective: Objective, at: Iterate) -> Floats:
    """Return L, for which Lᵀ L is the Hessian of the risk less that of the control's cost."""
    own, random = objective.of_control(at.weights), np.random.default_rng(0)
    basis, images, size = np.empty((0, len(at.x))), list[Floats](), len(at.x)
    vector, is_fresh = random.standard_normal(size), True
    while len(basis) < min(size, _MOST_MODES):
        for _ in range(2):
            vector = vector - basis @ vector @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        images.append(objective.curvature(at, basis[-1]) - own @ basis[-1])
        vector = images[-1] - basis @ images[-1] @ basis
        if np.linalg.norm(vector) > _NEGLIGIBLE:
            is_fresh = False
        elif is_fresh:  # not even a random vector holds a further mode
            break
        else:
            vector, is_fresh = random.standard_normal(size), True
    small = basis @ np.transpose(images)
    values, vectors = np.linalg.eigh((small + small.T) / 2)
    kept = values > _NEGLIGIBLE / 10
    return np.asarray((vectors[:, kept] * np.sqrt(values[kept])).T @ basis)
