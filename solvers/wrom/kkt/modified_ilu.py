"""A modified ILU takes from each row's diagonal what its factors drop (Gustafsson, 1978).

It is then nearly exact for smooth fields, whose errors would be carried through all time steps.
PETSc's ILU has no such option, so the dropped sums are measured on trial factors.
"""

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.stack import PETSc

_MOST = 0.2  # of the diagonal


def dropped_by_ilu(matrix: PETSc.Mat, fields: int, levels: int) -> Floats:
    """Return by owned row the share of the diagonal that ILU's errors sum to, in its own field.

    For factors LU = A + R and z = (LU)⁻¹ A 1, the errors give R z = A (1 - z).
    """
    own = matrix.getDiagonalBlock()  # without Schwarz's errors, which are of another kind
    factors = PETSc.PC().create(own.comm)
    factors.setOperators(own)
    factors.setType("ilu")
    factors.setFactorLevels(levels)
    (ones, load), smooth, diagonal = own.createVecs(), own.createVecRight(), own.getDiagonal()
    shares = np.zeros(ones.size)
    for field in (np.s_[k::fields] for k in range(fields)):
        ones.set(0.0)
        ones.array[field] = 1.0
        own.mult(ones, load)
        factors.apply(load, smooth)
        ones.axpy(-1.0, smooth)
        own.mult(ones, load)
        scale = smooth.array_r[field] * diagonal.array_r[field]
        np.divide(load.array_r[field], scale, out=shares[field], where=scale > 0)
    for each in (factors, ones, load, smooth, diagonal, own):
        each.destroy()
    return np.nan_to_num(shares).clip(0, _MOST)
