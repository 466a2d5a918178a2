"""Check a model's hard limits by putting its controls into the full-order equation.

Its own state keeps the limits whatever its error, so no comparison of answers could show a breach.
"""

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import concatenated, on_root
from wrom.errors import SolveError
from wrom.job import schema
from wrom.online.system import TruncatedSystem
from wrom.operators.index_map import combine
from wrom.reduction.spaces import Bases
from wrom.solving.replay import Replay, margin_of
from wrom_hpc.run.stored import StoredSolves


def replayed_errors(
    solver: TruncatedSystem, bases: Bases, solved: StoredSolves, settings: schema.Solver
) -> Floats:
    """Return by how much more the model's controls pass the limits than the solves' own do.

    The result is NaN where the model has no answer. The call is collective.
    """
    on, points = solved.discretization, solved.points
    answers = on_root(on.index_map.comm, lambda: solver.solve(points))
    states, errors = solved.snapshots("state", 1), np.full(len(points), np.nan)
    with Replay(on, settings) as replay:
        for k in np.flatnonzero(np.isfinite(answers.unknowns).all(axis=1)):
            point, [state] = points[k], states.read(range(k, k + 1))
            if solver.amplitudes:
                [values] = solver.amplitudes.applied(points[[k]], answers.unknowns[[k]])
            else:
                own = solver.coefficients(answers)["control"][[k]]
                [nodal] = combine(own, bases.vectors[solver.system.bases["control"]][: own.size])
                if proximal_map := on.control.proximal_map:
                    nodal = proximal_map(nodal, on.problem.time.times, point)
                values = concatenated(on.index_map.comm, nodal[on.control.controlled])
            try:
                margin = replay.margin(point, replay.state(point, values, state))
            except SolveError:
                margin = np.inf
            errors[k] = max(0.0, margin - max(0.0, margin_of(on, point, state)))
    return errors
