"""A hard limit holds against the PDE if it holds when the same control drives a finer equation.

A finer optimum would show nothing, as its control makes up for whatever the finer equation changes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from wrom.accuracy.duals import DUAL_TOLERANCE
from wrom.accuracy.point_estimate import Probe
from wrom.base.arrays import Floats
from wrom.fem.discretization import Discretization
from wrom.job import schema
from wrom.online.names import EXCESS
from wrom.operators.nonaffine import StateAdjoint
from wrom.solving.replay import Replay, margin_of


@contextmanager
def replaying(on: Discretization, settings: schema.Solver) -> Iterator[Replay | None]:
    """Yield a replay, collectively, if there are hard limits to check."""
    if not on.problem.hard_limits:
        yield None
        return
    with Replay(on, settings) as replay:
        yield replay


@dataclass(frozen=True)
class Replayed:
    """This is a probe's control in a finer equation. Its methods are collective."""

    replay: Replay
    probe: Probe
    values: Floats
    start: Floats  # the probe's state, in the finer unknowns
    state: Floats
    margin: float  # the probe's own, which is negative if no limit is reached
    gap: float  # how far the finer equation moves that margin

    @classmethod
    def of(cls, replay: Replay, probe: Probe, values: Floats, start: Floats) -> "Replayed":
        point = probe.found.point
        state = replay.state(point, values, start)
        margin = margin_of(probe.low, point, probe.unknowns[0])
        return cls(
            replay, probe, values, start, state, margin, abs(replay.margin(point, state) - margin)
        )

    def error(self, bound: float, otherwise: float) -> float:
        """Return the excess's error, from a `bound` on the margin's and that of any soft limit."""
        problem = self.replay.on.problem
        has_soft = len(problem.hard_limits) < len(problem.limits)
        return max(bound + min(self.margin, 0), otherwise * has_soft)

    def traced(self) -> tuple[StateAdjoint, StateAdjoint, StateAdjoint]:
        """Return the residuals of the probe's state, the margin's dual, and that dual's loads."""
        replay, point, zero = self.replay, self.probe.found.point, np.zeros(self.start.shape)
        residual = replay.solver.residual(point, (self.start, zero))[0] + replay.load(
            point, self.values
        )
        weights = replay.on.peaks[EXCESS].at(point, (self.state, zero)).node_weights
        assert weights is not None
        loads = replay.on.at_free_nodes((zero, weights))
        dual = replay.solver.solve_linearized(point, (self.state, zero), loads, DUAL_TOLERANCE)
        return (residual, zero), (dual.state, dual.adjoint), loads
