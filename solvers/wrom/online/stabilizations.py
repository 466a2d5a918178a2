"""Two online stabilisations mend the offline-only system, which lacks SUPG.

Each holds the data of the largest N and constants for every N, from which it builds one matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wrom.base.arrays import Floats


@dataclass(frozen=True)
class VanishingViscosity:
    """This gives the eigenmode K w = λ M w of the state or the adjoint a diffusivity ν (λ/λmax)^s.

    K and M are the reduced stiffness and mass matrices of that field's modes. The whole state is
    diffused, with its lifting, or its Dirichlet data would count as a jump.
    """

    stiffnesses: Floats  # (state and adjoint, modes, modes), padded with zeros
    masses: Floats
    liftings: Floats  # (terms, modes): their stiffness against the state's modes
    constants: Floats  # (N, 2): ν and s

    def terms(self, places: Sequence[slice], size: int, exponent: float) -> tuple[Floats, Floats]:
        """Return for ν = 1 the matrix, and the loads that are the system's last ones.

        The state's and the adjoint's unknowns have the `places`.
        """
        matrix, loads = np.zeros((size, size)), np.zeros((len(self.liftings), size))
        for field, place in enumerate(places):
            if not (count := place.stop - place.start):
                continue
            stiffness, mass = (k[field, :count, :count] for k in (self.stiffnesses, self.masses))
            inverse = np.linalg.inv(np.linalg.cholesky(mass))
            roughness, modes = np.linalg.eigh(inverse @ stiffness @ inverse.T)
            roughness, modes = roughness.clip(min=1e-300), inverse.T @ modes
            filtered = mass @ modes * (roughness / roughness[-1]) ** exponent @ modes.T
            matrix[place, place] = filtered @ stiffness
            if field == 0:
                loads[:, place] = -self.liftings[:, :count] @ filtered.T
        return matrix, loads


@dataclass(frozen=True)
class Rectification:
    """This maps a solution x to R x, where R minimises Σ w ‖R x_k − p_k‖² + ridge ‖R‖².

    The x_k are the solutions at the training `points`, and the p_k their snapshots' `projections`.
    Each unknown is scaled to unit size first, and the ridge is relative to the largest σ².
    """

    points: Floats
    weights: Floats
    projections: Floats  # (points, unknowns)
    ridges: Floats  # (N,)


class RidgeRegression:
    """A ridge regression fits weighted rows of `targets` as linear in those of `inputs`.

    A row whose inputs are not finite has no weight.
    """

    def __init__(self, inputs: Floats, targets: Floats, weights: Floats) -> None:
        roots = np.sqrt(weights * np.isfinite(inputs).all(axis=1))[:, None]
        inputs = np.nan_to_num(inputs, posinf=0, neginf=0) * roots
        sizes = np.linalg.norm(inputs, axis=0)
        self._sizes, self._targets = np.where(sizes > 0, sizes, 1), targets * roots
        self._left, self._values, self._right = np.linalg.svd(inputs / self._sizes, False)

    def _inverses(self, ridge: float) -> Floats:
        return np.asarray(self._values / (self._values**2 + ridge * self._values[0] ** 2 + 1e-300))

    def matrix(self, ridge: float) -> Floats:
        """Return R, of the shape (targets, inputs)."""
        along = self._targets.T @ self._left * self._inverses(ridge)
        return np.asarray(along @ self._right / self._sizes)

    def left_out(self, ridge: float) -> Floats:
        """Return each row's weighted misfit under the fit to all other rows."""
        left, along = self._left, self._left.T @ self._targets
        penalty = ridge * self._values[0] ** 2 + 1e-300
        damped = left * (penalty / (self._values**2 + penalty))  # 1 - kept would lose its digits
        misfits, freedoms = damped @ along, np.vecdot(damped, left)
        if len(left) > left.shape[1]:
            misfits += self._targets - left @ along
            freedoms += (1 - np.vecdot(left, left)).clip(min=0)
        return np.asarray(misfits / freedoms[:, None])

    def gain(self, ridge: float) -> float:
        """Return the Frobenius norm of R, for the scaled inputs."""
        return float(np.linalg.norm(self._targets.T @ self._left * self._inverses(ridge)))
