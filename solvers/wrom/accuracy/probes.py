"""Probes are the parameter points at which a discretisation's error is measured."""

import numpy as np

from wrom.base.arrays import Floats
from wrom.sampling.rules import PROBE_STREAM
from wrom.sampling.space import ParameterSpace


def probe_points(space: ParameterSpace, count: int, draw: int = 0) -> Floats:
    """Draw a Latin hypercube of the tempered law, which reaches further into the law's tails."""
    random = np.random.default_rng([draw, PROBE_STREAM])
    strata = random.permuted(np.tile(np.arange(count), (len(space), 1)), axis=1).T
    return space.tempered().quantile((strata + random.uniform(0.25, 0.75, strata.shape)) / count)
