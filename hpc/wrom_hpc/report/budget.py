"""Size a report's solves by the time that their sizes predict, so that no clock changes a result.

The seconds here are those of one nominal core. More ranks shorten a report, and do not change it.
"""

from dataclasses import dataclass

import numpy as np

from wrom.online.system import TruncatedSystem
from wrom_hpc.run.record import RunRecord

_FLOP, _STREAMED, _TAPE_STEP, _TAPE_CALL = 4e-11, 7e-10, 3e-9, 2e-6  # seconds for one
_CACHED_NUMBERS = 500_000
_NEWTON_STEPS = 6
_FULL_ORDER = 3e-6  # the least seconds of a full-order solve, for each node and step
_UNSTABILIZED = 5  # the solves that one without SUPG is worth, with its assembly and no warm start
_SHARE = 0.05  # of the run's full-order solves, for each part of the report
#: The upper limit also keeps the report short where a run finds all its solves stored.
_LEAST_SECONDS, _MOST_SECONDS = 1.6, 3.0
_FEWEST_POLICY_POINTS, _MOST_POLICY_POINTS = 4, 40


@dataclass(frozen=True)
class Budget:
    """A budget says how much solving each part of a report may do."""

    for_statistics: float  # seconds
    without_supg: bool  # whether to picture one more full-order solve
    policy_points: int = 0  # at which a shared control is compared with other policies

    @property
    def for_the_map(self) -> float:
        """Return the seconds for the chart of the error over the parameters."""
        return self.for_statistics / 3

    @classmethod
    def of(cls, record: RunRecord) -> "Budget":
        study, sharing = record.study, record.sharing
        solve = _FULL_ORDER * study.compressing.index_map.size * study.problem.time.steps
        run = solve * study.plan.count
        seconds = float(np.clip(_SHARE * run, _LEAST_SECONDS, _MOST_SECONDS))
        without_supg = _UNSTABILIZED * solve <= max(2 * _SHARE * run, _LEAST_SECONDS)
        if not sharing or sharing.own.problem.hard_limits:  # other policies would break those
            return cls(seconds, without_supg)
        run += solve * sharing.record()["full_order_solves"]
        # A point takes three forward solves, and an optimal control, which may need iterations.
        own = sharing.own.problem
        iterates = own.control.is_held or not own.has_quadratic_misfit
        optimum = (2 if own.time.is_steady else 6) * (5 if iterates else 1)
        points = int(max(2 * _SHARE * run, _LEAST_SECONDS) / (solve * (3 + optimum)))
        points = min(points, _MOST_POLICY_POINTS) * (points >= _FEWEST_POLICY_POINTS)
        return cls(seconds, without_supg, points)


def seconds_a_point(solver: TruncatedSystem) -> float:
    """Predict the time of one reduced solve in a batch."""
    size, summed = len(solver.used), solver.matrices.size
    seconds = summed * (_STREAMED if summed > _CACHED_NUMBERS else 3 * _FLOP)
    seconds += 2 * _FLOP * (solver.loads.size + solver.quantities.squares.size)
    seconds += _TAPE_STEP * (len(solver.system.thetas.steps) + 20 * size)
    step = _FLOP * (size**3 + 50 * size**2)
    if not solver.newton:
        return seconds + step
    for part in solver.newton.parts:
        at_a_site = _FLOP * len(part.tests) * size**2 / 2 + _TAPE_STEP * len(part.tape.steps)
        step += part.weights.shape[1] * at_a_site
    return seconds + _NEWTON_STEPS * step


def seconds_a_batch(solver: TruncatedSystem) -> float:
    """Predict the time that a batch of reduced solves takes however few they are."""
    return _TAPE_CALL * (500 + len(solver.system.thetas.steps))
