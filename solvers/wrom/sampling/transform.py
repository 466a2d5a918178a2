"""A grid needs independent variables, and reaches other laws through a transform.

Correlated parameters are images of standard normal variables, and a log-normal one of its
logarithm. The transform carries probability along, so a quadrature keeps its weights.
"""

import numpy as np

from wrom.base.arrays import Floats
from wrom.sampling.distributions import LogNormal, Normal
from wrom.sampling.joint import GaussianCopula
from wrom.sampling.space import ParameterSpace

_STANDARD_NORMAL = Normal(-5.0, 5.0)  # which loses 6e-7


def independent_variables(space: ParameterSpace) -> ParameterSpace:
    laws = {
        k: law.of_logarithm if isinstance(law, LogNormal) else law for k, law in space.laws.items()
    }
    return ParameterSpace(laws | {name: _STANDARD_NORMAL for k in space.joint for name in k.names})


def parameters_of(space: ParameterSpace, variables: Floats) -> Floats:
    """Map points of the `independent_variables` to the parameters."""
    points = variables.copy()
    for k, law in enumerate(space.laws.values()):
        if isinstance(law, LogNormal):
            points[:, k] = np.exp(variables[:, k]).clip(law.low, law.high)
    for joint in space.joint:
        assert isinstance(joint, GaussianCopula)
        columns = space.columns_of(joint)
        points[:, columns] = joint.of_normals(variables[:, columns])
    return points
