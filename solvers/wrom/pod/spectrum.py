"""This module solves the eigenproblem of the correlation matrix, in the way that suits its size.

| Snapshots | The matrix | SLEPc finds |
|---|---|---|
| Few, or few beside the modes | Formed | All eigenvalues |
| Up to `_MOST_FORMED` | Formed | The leading ones, by Krylov-Schur |
| More, in memory | Applied through the snapshots | The same |
| More, in blocks | Projected on a block Krylov space | The projection's |
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.eigen import eigenpairs, krylov_size, leading_eigenpairs
from wrom.base.parallel import concatenated
from wrom.pod.block_lanczos import FIELDS_PER_MODE, dominant_modes
from wrom.pod.remainder import Remainder

BEYOND = 20  # eigenvalues past the modes, to show how the spectrum goes on
_MOST_WHOLE = 500
#: Forming costs samples² · nodes, but in matrix products, which beat Lanczos' passes up to here.
_MOST_FORMED = 2000
_FORMING_COPIES = 3  # of the whole matrix, while it is summed over the ranks
_WHOLE_COPIES = 8  # of the matrix: its rows, PETSc's, and the dense solver's vectors and work


class Spectrum(NamedTuple):
    """A `Spectrum` holds the leading eigenpairs of a correlation matrix."""

    values: Floats  # descending; at least one
    vectors: Floats  # (eigenvectors, snapshots)
    rest: float  # the sum of the eigenvalues beyond `values`


def is_solved_whole(snapshots: int, modes: int) -> bool:
    """Tell whether finding all eigenvalues costs little more than finding those of the modes."""
    return snapshots <= max(_MOST_WHOLE, 3 * (modes + BEYOND))


def spectrum_of(remainder: Remainder, sought: int, most: int) -> Spectrum:
    """Find `sought` eigenvectors, or up to `most` if that costs nothing more, collectively."""
    comm, size = remainder.product.index_map.comm, remainder.snapshots.count
    if is_solved_whole(size, sought):
        return Spectrum(*eigenpairs(comm, remainder.correlation(), most, prefix="pod_"), 0.0)
    if not (trace := remainder.energy()):
        return Spectrum(np.zeros(1), np.empty((0, size)), 0.0)
    if size > _MOST_FORMED and len(remainder.runs) > 1:
        values, modes = dominant_modes(remainder, np.ones(size), sought + BEYOND)
        vectors = remainder.products(modes[:sought])
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        vectors /= np.where(lengths > 0, lengths, 1)
    else:
        multiply = _multiplier(remainder, 1 / trace)
        shares, vectors = leading_eigenpairs(comm, size, multiply, sought + BEYOND, prefix="pod_")
        values = trace * shares
    return Spectrum(values, vectors[:sought], max(0.0, trace - values.sum()))


def eigenproblem_bytes(snapshots: int, modes: int, ranks: int) -> float:
    """Return the most that a rank holds of the correlation matrix and its eigenvectors."""
    if is_solved_whole(snapshots, modes):
        return 8.0 * snapshots**2 * max(_FORMING_COPIES + 1 / ranks, _WHOLE_COPIES / ranks)
    formed = snapshots * (_FORMING_COPIES + 1 / ranks) if snapshots <= _MOST_FORMED else 0
    count = modes + BEYOND
    return 8.0 * snapshots * (formed + (krylov_size(count) + count) / ranks + 2 * count)


def streaming_fields(snapshots: int, modes: int, *, signed: bool) -> int:
    """Return how many fields the block Lanczos method holds, if blocks or signs call for it."""
    sought = modes * (2 if signed else 1) + BEYOND
    is_used = not is_solved_whole(snapshots, sought) if signed else snapshots > _MOST_FORMED
    return FIELDS_PER_MODE * sought * is_used


def _multiplier(remainder: Remainder, scale: float) -> Callable[[Floats], Floats]:
    """Return the product of `scale` times the correlation matrix with a vector."""
    if remainder.snapshots.count > _MOST_FORMED:
        return lambda vector: scale * remainder.products(remainder.combined(vector[None]))[0]
    comm, rows = remainder.product.index_map.comm, remainder.correlation()
    return lambda vector: scale * concatenated(comm, rows @ vector)
