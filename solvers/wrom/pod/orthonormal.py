"""This module orthonormalises vectors in order, so that the leading ones keep their span."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf

from wrom.base.arrays import Floats, Indices
from wrom.operators.index_map import combine
from wrom.operators.system import InnerProduct

_DEPENDENT = 1e-13  # the share of a vector's length that is left of it, below which it is dropped
_SAFE_PIVOT = 1e-4


def orthonormalize(
    vectors: Floats, product: InnerProduct, start: Floats | None = None
) -> tuple[Floats, Indices]:
    """Extend the orthonormal set `start` by `vectors`, and list those that added a direction.

    Cholesky QR, done twice, takes as many vectors at a time as is safe. The call is collective.
    """
    basis = vectors[:0] if start is None else start
    waiting, kept = np.arange(len(vectors)), []
    lengths = None
    while len(waiting):
        if len(basis):
            if lengths is None:
                lengths = product.norms(vectors)
            vectors = _without(basis, _without(basis, vectors, product), product)
        gram = product(vectors, vectors)
        norms = np.sqrt(np.diag(gram).clip(min=0))
        lengths = norms if lengths is None else lengths
        alive = np.flatnonzero(norms > _DEPENDENT * lengths[waiting])
        if not len(alive):
            break
        scaled = gram[np.ix_(alive, alive)] / np.outer(norms[alive], norms[alive])
        lower, failed_at = dpotrf(scaled, lower=True)
        pivots = np.diag(lower)[: failed_at - 1 if failed_at else None]
        count = int(np.argmin(np.append(pivots, 0) > _SAFE_PIVOT))
        picked = (np.eye(len(vectors)) / np.where(norms > 0, norms, 1))[alive[:count]]
        fresh = combine(solve_triangular(lower[:count, :count], picked, lower=True), vectors)
        if pivots[:count].min() < 0.5:
            fresh = _without(basis, fresh, product)
            lower = np.linalg.cholesky(product(fresh, fresh))
            fresh = combine(solve_triangular(lower, np.eye(count), lower=True), fresh)
        basis = np.concatenate([basis, fresh]) if len(basis) else fresh
        kept += waiting[alive[:count]].tolist()
        vectors, waiting = vectors[alive[count:]], waiting[alive[count:]]
    return basis, np.array(kept, dtype=np.int64)


def _without(basis: Floats, vectors: Floats, product: InnerProduct) -> Floats:
    return vectors - combine(product(basis, vectors).T, basis) if len(basis) else vectors
