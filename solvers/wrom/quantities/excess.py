"""The excess is the most by which the state passes any limit, or else zero."""

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import extremes
from wrom.operators.nonaffine import StateAdjoint
from wrom.operators.samples import Samples
from wrom.quantities.peaks import FoundPeak

_NEAR = 0.01  # of the gaps' range: rows so near to the largest may be the largest on another mesh


class Excess:
    """The excess is sought at sites between the nodes too. Calls are collective."""

    def __init__(self, samples: Samples) -> None:
        self._samples = samples

    def at(self, point: Floats, solution: StateAdjoint) -> FoundPeak:
        """Find the excess, with weights that spread over all the places that come near to it."""
        samples = self._samples
        gaps = samples.gaps(point, solution[0])
        least, most = extremes(samples.index_map.comm, gaps)
        shares = (gaps - most + _NEAR * (most - least)).clip(min=0) + (gaps == most) * 1e-300
        nodal = samples.transposed(shares / (samples.summed(shares) or 1))
        return FoundPeak(max(float(most), 0.0), np.ones(nodal.shape[1]), nodal)
