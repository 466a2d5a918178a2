"""The excess is the most by which the state passes any limit, or else zero."""

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import concatenated, extremes
from wrom.operators.nonaffine import StateAdjoint
from wrom.operators.samples import Samples
from wrom.quantities.peaks import FoundPeak

_NEAR = 0.01  # of the gaps' range: rows so near to the largest may be the largest on another mesh
_BINDS = 0.03  # of that range: rows so near to a limit may reach it under another control


class Excess:
    """The excess is sought at sites between the nodes too. Calls are collective."""

    def __init__(self, samples: Samples) -> None:
        self._samples = samples

    def at(self, point: Floats, solution: StateAdjoint) -> FoundPeak:
        """Find the excess, with weights that spread over all the places that come near to it."""
        samples = self._samples
        gaps = samples.gaps(point, solution[0])
        least, most = extremes(samples.index_map.comm, gaps)
        nodal = self._weights(gaps, most - least)
        return FoundPeak(max(float(most), 0.0), np.ones(nodal.shape[1]), nodal)

    def pieces(self, point: Floats, state: Floats, count: int) -> list[Floats]:
        """Return the nodes' weights for so many parts of the time, or place, at which limits bind.

        Where none is reached, the first is that of the nearest approach, and the others are zero.
        """
        samples, comm = self._samples, self._samples.index_map.comm
        gaps, is_steady = samples.gaps(point, state), samples.problem.time.is_steady
        least, most = extremes(comm, gaps)
        along = samples.positions[samples.sites].sum(axis=1) if is_steady else samples.instants
        binds = gaps >= min(most, 0) - _BINDS * (most - least)
        stops = np.unique(concatenated(comm, np.unique(along[binds])))
        parts = np.array_split(
            stops, min(count, len(stops)) if most >= -_BINDS * (most - least) else 1
        )
        found = [
            self._weights(np.where(binds & np.isin(along, each), gaps, -np.inf), most - least)
            for each in parts
        ]
        return found + [0 * found[0]] * (count - len(found))

    def _weights(self, gaps: Floats, extent: float) -> Floats:
        most = self._samples.largest(gaps)
        shares = (gaps - most + _NEAR * extent).clip(min=0) + (gaps == most) * 1e-300
        return self._samples.transposed(shares / (self._samples.summed(shares) or 1))
