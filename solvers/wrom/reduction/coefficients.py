"""An explicit control's coefficients have a POD of their own, in the inner product of its norm."""

from collections.abc import Iterator

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import concatenated
from wrom.mesh.dofmap import DofMap
from wrom.operators.control_space import ControlSpace
from wrom.operators.index_map import IndexMap
from wrom.operators.system import InnerProduct
from wrom.pod.modes import Truncation, weighted_pod
from wrom.pod.snapshots import Snapshots


def coefficient_modes(
    space: ControlSpace,
    points: Floats,
    adjoints: Snapshots,
    weights: Floats,
    truncation: Truncation,
) -> Floats:
    """Return the modes (modes, unknowns, own steps), whole on every rank, collectively."""
    comm = space.index_map.comm
    # The ranks share out the unknowns as nodes that have no neighbours.
    rows = IndexMap(DofMap(np.arange(space.shape[0])[:, None], 1), comm)
    product = InnerProduct(rows, _masses(space)[rows.slice], space.lengths)
    changes = np.array([each[rows.slice].copy() for each in _changes(space, points, adjoints)])
    snapshots = Snapshots.in_memory(changes)
    return concatenated(comm, weighted_pod(snapshots, weights, product, truncation).vectors, axis=1)


def coordinates_in(
    modes: Floats, space: ControlSpace, points: Floats, adjoints: Snapshots
) -> Floats:
    """Return the snapshots' projections (snapshots, modes). The call is collective."""
    weighted = modes * np.outer(_masses(space), space.lengths)
    return np.array([np.tensordot(weighted, each) for each in _changes(space, points, adjoints)])


def _masses(space: ControlSpace) -> Floats:
    lumped = space.summed(space.integrals, space.problem.space.median, (space.signed.shape[0],))
    return np.asarray(lumped @ abs(space.signed))


def _changes(space: ControlSpace, points: Floats, adjoints: Snapshots) -> Iterator[Floats]:
    for run in adjoints.runs():
        yield from map(space.change, points[run], adjoints.read(run))
