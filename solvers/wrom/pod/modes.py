"""This module computes the weighted POD by the method of snapshots (Sirovich, 1987)."""

from dataclasses import dataclass

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.eigen import eigenpairs, own_rows
from wrom.operators.index_map import combine
from wrom.operators.system import InnerProduct
from wrom.pod.block_lanczos import RESIDUAL, dominant_modes
from wrom.pod.remainder import Remainder
from wrom.pod.snapshots import Snapshots
from wrom.pod.spectrum import BEYOND, is_solved_whole, spectrum_of

# A correlation matrix squares the singular values, so it shows none below 1e-8 of its first.
# Each pass accepts the modes down to this ratio; the next works on what they leave.
_ACCEPTED = 1e-5
_REPORTED = 1e-6
_FIRST_SOUGHT = 40  # under a tolerance; each further pass doubles the modes
_GRAM_FLOOR = 1e-16
_NEGLIGIBLE = 0.01  # the share of a tolerance's energy that may go uncounted, with signed weights


@dataclass(frozen=True)
class Truncation:
    """A `Truncation` keeps at most `modes`, and stops once `tolerance` of the energy is left."""

    modes: int
    tolerance: float | None = None
    noise: float = 1e-12  # relative size of singular values that are only solver error


@dataclass(frozen=True)
class Modes:
    """`Modes` are the basis vectors that a POD finds, with their singular values."""

    vectors: Floats  # (modes, owned nodes, steps), orthonormal
    singular_values: Floats  # those of the modes, and as many more as were found accurately


def weighted_pod(
    snapshots: Snapshots, weights: Floats, product: InnerProduct, truncation: Truncation
) -> Modes:
    """Compute the leading eigenvectors of Σ w_i s_i (s_i, ·), collectively."""
    remainder = Remainder(snapshots, np.sqrt(np.abs(weights)), product)
    if (weights >= 0).all():
        return _deflating_pod(remainder, truncation)
    leading = _leading_signed(remainder, weights, truncation)
    return leading or _signed(remainder, weights, truncation)


def _deflating_pod(remainder: Remainder, truncation: Truncation) -> Modes:
    found: list[float] = []
    energy = floor = 0.0
    while True:
        room, left = truncation.modes - len(found), remainder.snapshots.count - len(found)
        values, vectors, rest = spectrum_of(remainder, _sought(truncation, len(found)), room)
        values = values[:left].clip(min=0)
        sigmas = np.sqrt(values)
        if not found:
            energy, floor = values.sum() + rest, truncation.noise * sigmas[0]
        needed = min(room, left, _enough(values, rest, energy, truncation.tolerance))
        accepted = int(np.count_nonzero(sigmas > max(floor, _ACCEPTED * sigmas[0])))
        count = min(needed, accepted, len(vectors))
        remainder.extract(vectors[:count] / sigmas[:count, None])
        only_noise_left = count == accepted < len(sigmas) and _ACCEPTED * sigmas[0] <= floor
        if count in (0, needed) or only_noise_left:
            known = sigmas[sigmas > max(floor, _REPORTED * sigmas[0])]
            return Modes(remainder.modes, np.concatenate([found, known]))
        found += sigmas[:count].tolist()


def _signed(remainder: Remainder, weights: Floats, truncation: Truncation) -> Modes:
    """Find the modes of signed weights from the whole spectrum.

    W D is not symmetric and W^½ not real. But in an orthonormal basis of the snapshots, the same
    operator is a small symmetric matrix.
    """
    snapshots, product = remainder.snapshots, remainder.product
    basis = _deflating_pod(remainder, Truncation(snapshots.count, None, truncation.noise)).vectors
    if not len(basis):
        return Modes(basis, np.empty(0))
    coordinates = np.vstack([product(snapshots.read(run), basis) for run in snapshots.runs()])
    comm = product.index_map.comm
    rows = (coordinates.T * weights)[own_rows(len(basis), comm)] @ coordinates
    values, vectors = eigenpairs(comm, rows, truncation.modes, prefix="pod_")
    values = values[values > _GRAM_FLOOR * np.abs(values).max()]
    count = min(_enough(values, 0, values.sum(), truncation.tolerance), len(vectors), len(values))
    return Modes(combine(vectors[:count], basis), np.sqrt(values))


def _leading_signed(remainder: Remainder, weights: Floats, truncation: Truncation) -> Modes | None:
    """Find the modes of signed weights among the eigenvalues of the largest magnitudes.

    Return None if that takes so many that the whole spectrum is cheaper.
    """
    tolerance, sought = truncation.tolerance, 2 * _sought(truncation, 0) + BEYOND
    while not is_solved_whole(remainder.snapshots.count, sought):
        found, vectors = dominant_modes(remainder, np.sign(weights), sought)
        sizes = np.abs(found)
        floor = max(RESIDUAL, truncation.noise**2) * sizes.max(initial=0)
        positive = np.flatnonzero(found > floor)
        values = found[positive]
        count = min(_enough(values, 0, values.sum(), tolerance), len(values))
        # No trace gives the sum of the positive eigenvalues alone, so they must have died away.
        allowed = _NEGLIGIBLE * (tolerance or 0) * values.sum()
        is_whole = len(found) < sought or sizes[-1] <= floor
        if count >= truncation.modes or is_whole or sizes[-sought // 4 :].sum() <= allowed:
            return Modes(vectors[positive[: min(count, truncation.modes)]], np.sqrt(values))
        sought *= 2
    return None


def _sought(truncation: Truncation, found: int) -> int:
    """Return how many more modes to look for. A tolerance may need far fewer than it allows."""
    room = truncation.modes - found
    return room if truncation.tolerance is None else min(room, max(_FIRST_SOUGHT, found))


def _enough(values: Floats, rest: float, energy: float, tolerance: float | None) -> int:
    """Count the eigenvalues to keep so that the others sum to at most tolerance · energy.

    Those beyond `values` sum to `rest`. If `values` do not suffice, the count is one more.
    """
    if tolerance is None:
        return len(values) + 1
    return int(np.count_nonzero(np.cumsum([rest, *values[::-1]]) > tolerance * energy))
