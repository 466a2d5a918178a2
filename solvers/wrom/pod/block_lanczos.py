"""This module finds the dominant eigenvectors of Σ ± s_i (s_i, ·) in few passes over the s_i.

It is the block Lanczos method with thick restarts. One vector at a time, as SLEPc's Krylov-Schur
goes, would read snapshots that do not fit in memory hundreds of times. And the operator acts on
fields, where it is symmetric whatever the weights' signs are.
"""

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.eigen import eigenpairs, own_rows
from wrom.operators.index_map import combine, subtract_combinations
from wrom.pod.orthonormal import orthonormalize
from wrom.pod.remainder import Remainder

FIELDS_PER_MODE = 10  # the basis, its images, the residuals, and copies while they change
_KEPT_BLOCKS = 2  # at a restart; the residuals add one more
RESIDUAL = 1e-14  # beside the largest eigenvalue
#: Only a nearly flat spectrum takes so many, and then any Ritz vectors hold as much energy.
_MOST_PASSES = 100


def dominant_modes(remainder: Remainder, signs: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the `count` eigenvalues of the largest magnitudes, and their vectors, collectively.

    There are fewer if the snapshots span fewer directions.
    """
    product, comm = remainder.product, remainder.product.index_map.comm
    basis, _ = orthonormalize(_random_combinations(remainder, count), product)
    if not len(basis):
        return np.empty(0), basis
    images = _applied(remainder, signs, basis)
    for passes in range(1, _MOST_PASSES + 1):
        projected = product(basis, images)
        rows = ((projected + projected.T) / 2)[own_rows(len(basis), comm)]
        values, ritz = eigenpairs(comm, rows, len(basis), prefix="pod_")
        order = np.argsort(-np.abs(values), kind="stable")[: _KEPT_BLOCKS * count]
        values, ritz = values[order], ritz[order]
        # What the images have along the basis is only the rounding of `projected`.
        residuals = combine(ritz[:count], images)
        subtract_combinations(residuals, ritz[:count] @ projected.T, basis)
        subtract_combinations(residuals, product(residuals, basis), basis)
        residuals = residuals[product.norms(residuals) > RESIDUAL * abs(values[0])]
        basis = combine(ritz, basis)
        images = combine(ritz, images)
        basis, added = orthonormalize(residuals, product, basis)
        if not len(added) or passes == _MOST_PASSES:
            break
        images = np.concatenate([images, _applied(remainder, signs, basis[len(images) :])])
    return values[:count], basis[: min(count, len(values))].copy()


def _random_combinations(remainder: Remainder, count: int) -> Floats:
    """Return a start that depends neither on the ranks nor on the blocks."""
    mixes = np.random.default_rng(0).standard_normal((remainder.snapshots.count, count))
    return remainder.combined(mixes.T)


def _applied(remainder: Remainder, signs: Floats, vectors: Floats) -> Floats:
    """Return Σ signs_i s_i (s_i, v) for each vector v, reading each snapshot once."""
    weighted, images = remainder.product.apply(vectors), np.zeros(vectors.shape)
    for run in remainder.runs:
        block = remainder.block(run)
        along = remainder.product.index_map.dots(weighted, block)
        subtract_combinations(images, along * -signs[run.start : run.stop], block)
    return images
