"""Check a few of a folder's solves against the problem itself. All calls are collective."""

from collections.abc import Iterator

import numpy as np

from wrom.base.arrays import Floats
from wrom.kkt.solver import KKTSolver
from wrom.operators.nonaffine import StateAdjoint
from wrom.solving.maximum_principle import breach_of_maximum_principle
from wrom_hpc.run.study import Study
from wrom_hpc.store.snapshots import SnapshotStore

_CHECKED = 4
_MARGIN, _ROUND_OFF = 10.0, 1e-9  # beyond the relative residual that a solve was stored with


class OutdatedSolvesError(Exception):
    """This error says that the stored solves belong to another discretisation of the job."""


def check_still_solutions(study: Study, store: SnapshotStore) -> None:
    """Raise `OutdatedSolvesError` if stored solves fail the equations, as after a scheme's fix."""
    if not list(store):
        return
    with (
        KKTSolver(study.compressing.system, study.job.tables.solver) as solver,
        store.keeping_open(),
    ):
        outdated = any(
            not solver.relative_residual(point, fields)
            <= _MARGIN * store.record(key).residual + _ROUND_OFF
            for key, point, fields in _some_solves(study, store)
        )
    if outdated:
        raise OutdatedSolvesError


def first_breach(study: Study, store: SnapshotStore) -> str | None:
    """Describe a stored state that grossly breaks the maximum principle, if one is found."""
    found = (
        breach_of_maximum_principle(study.compressing, point, *fields)
        for _, point, fields in _some_solves(study, store)
    )
    with store.keeping_open():
        return next(filter(None, found), None)


def _some_solves(study: Study, store: SnapshotStore) -> Iterator[tuple[str, Floats, StateAdjoint]]:
    """Yield a few stored solves far apart, since a fault often shows at one end of a range."""
    keys, rows = sorted(store), study.compressing.index_map.owned
    points = np.array([store.record(key).point for key in keys])
    scaled = study.problem.space.scaled(points) if keys else points
    distances = np.linalg.norm(scaled - 0.5, axis=-1)
    for count in range(min(_CHECKED, len(keys))):
        k = int(distances.argmax())
        state, adjoint = (store.read([keys[k]], name, rows)[0] for name in ("state", "adjoint"))
        yield keys[k], points[k], (state, adjoint)
        apart = np.linalg.norm(scaled - scaled[k], axis=1)
        distances = np.minimum(distances, apart) if count else apart
