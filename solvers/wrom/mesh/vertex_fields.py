"""This module gives solutions as users get them: on the vertices, in the input mesh's order."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from wrom.base.arrays import FIELDS, Floats, Indices


@dataclass(frozen=True)
class Fields:
    """`Fields` hold a solution on the vertices that cells use, with the mesh and the times."""

    state: Floats  # (steps, vertices); many parameter points add a first axis to each field
    control: Floats
    adjoint: Floats
    points: Floats  # (vertices, d) on the deformed domain, with the same first axis
    cells: Indices  # (cells, d + 1)
    times: Floats


def in_given_order(
    values: Mapping[str, Floats], points: Floats, cells: Indices, times: Floats, positions: Indices
) -> Fields:
    """Reorder the vertices from wrom's order to that of their `positions` in the input mesh."""
    order = np.argsort(positions)
    state, control, adjoint = (values[name][..., order] for name in FIELDS)
    return Fields(state, control, adjoint, points[..., order, :], np.argsort(order)[cells], times)
