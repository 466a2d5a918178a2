"""This module bounds how far a file's rounding may have moved the vertices of a mesh.

The precision is judged mainly by the corners of the mesh's convex hull. Refinement keeps those, so
a mesh, its refinements and their files are all judged alike.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from wrom.base.arrays import Floats
from wrom.mesh.mesh import Mesh

_SIX_DIGITS = 5e-6  # the relative error of printf's %g, which many text files are written with
_MOST_BY_SIX_DIGITS = 1e-5  # of the mesh's extent, since a short number may just be a round one
_DOUBLE = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Rounding:
    """A `Rounding` is the precision to which a mesh's coordinates seem to have been stored."""

    single_precision: bool
    by_six_digits: float  # the largest error put down to a short text; 0 if there is no sign of it

    @classmethod
    def of(cls, mesh: Mesh) -> "Rounding":
        values = _hull_coordinates(mesh.points)
        with np.errstate(over="ignore"):
            singles = np.array(values, np.float32).tolist()
        # A text gives a single with eight digits or more.
        fit = all(
            any(_rounded(single, digits) == value for digits in range(8, 18))
            for single, value in zip(singles, values, strict=True)
        )
        # Round numbers fit single precision too. In a file of doubles they are meant as they are.
        meant = mesh.double_precision and all(_rounded(x, 7) == x for x in values)
        single = fit and (not meant or _holds_long_singles(mesh.points))
        decimals = [float(str(np.float32(x))) for x in values] if single else values
        fit_six_digits = all(_rounded(x, 6) == x for x in decimals)
        short = fit_six_digits and any(_rounded(x, 4) != x and x % 1 != 0 for x in decimals)
        return cls(single, short * _MOST_BY_SIX_DIGITS * float(np.ptp(mesh.points, axis=0).max()))

    def errors(self, corners: Floats) -> Floats:
        """Bound the error (simplices, d) along each axis, for simplices (simplices, corners, d)."""
        sizes = np.abs(corners).max(axis=1)
        binary = np.spacing(sizes.astype(np.float32)) if self.single_precision else _DOUBLE * sizes
        return np.asarray(binary + np.minimum(_SIX_DIGITS * sizes, self.by_six_digits))


def _hull_coordinates(points: Floats) -> list[float]:
    """List the coordinates of the outermost vertices in some directions that no wall faces."""
    offsets, slopes = points - points[0], np.sqrt([2.0, 3, 5])[: points.shape[1]]
    directions = np.array(list(product((-1, 1), repeat=len(slopes)))) * slopes
    return [x for each in directions for x in points[(offsets @ each).argmax()].tolist()]


def _holds_long_singles(points: Floats) -> bool:
    """Say whether a coordinate is a single, such as 0.699999988079071, that no one would mean."""
    singles = np.unique(points[points.astype(np.float32) == points])
    return any(_rounded(x, 12) != x for x in singles[:: 1 + len(singles) // 1000].tolist())


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
