"""The search for a shared control checks its hard limits at full order, in a few scenarios."""

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.base.parallel import extremes, on_root
from wrom.errors import SolveError
from wrom.shared.forward import ForwardProblem
from wrom.shared.optimizer import Minimum
from wrom.shared.reduced_misfit import ReducedMisfit
from wrom.shared.scenarios import ReducedLimits, Scenarios
from wrom.solving.replay import margin_of

_BINDING, _AT_RANDOM = 8, 4  # scenarios a round
_SURE = 5  # a limit is out of reach once it is passed by this multiple of the model's error


class LimitTrials:
    """These hold the scenarios and their latest reduced model. Calls are collective."""

    def __init__(self, forward: ForwardProblem, training: Scenarios, seed: int) -> None:
        self._forward, self._comm = forward, forward.index_map.comm
        self.scenarios = Scenarios.of(forward, training, seed)
        self.reduced: ReducedLimits | None = None

    def reduce(self, misfit: ReducedMisfit, states: Floats) -> None:
        """Project the limits on a misfit's basis. Some `states` give the range to judge by."""
        self.reduced, samples = None, self._forward.idle.functionals.excess  # the old one is large
        assert samples
        extent = np.median([np.ptp(extremes(self._comm, each)) for each in states])
        extent = max(extent, samples.largest(samples.gaps(self.scenarios.points[0], states[0])))
        self.reduced = ReducedLimits(self._forward, misfit, self.scenarios, float(extent) or 1.0)

    def picked(self, found: Minimum | None, seed: int) -> Indices:
        """Return the scenarios that bind a minimum the most, and a few others."""
        count = len(self.scenarios.points)
        if not self._forward.is_linear:
            return np.arange(count)
        drawn = np.random.default_rng(seed).permutation(count)[:_AT_RANDOM]
        if not (found and found.kept):
            return drawn
        return np.union1d(drawn, np.argsort(-found.kept.multipliers.sum(axis=0))[:_BINDING])

    def error(self, values: Floats, picked: Indices, states: Floats) -> float:
        """Return the largest error in those scenarios' gaps, over the range, where it matters."""
        reduced, points = self.reduced, self.scenarios.points[picked]
        assert reduced
        solved = zip(points, states, strict=True)
        exact = np.array([margin_of(self._forward.idle, *each) for each in solved])
        gaps = on_root(self._comm, lambda: reduced.worst(values, everywhere=True)[0])
        own = gaps[:, picked].max(axis=0)
        # Far from its limit, a scenario need only be known to lie on its side of it.
        errors = np.abs(own - exact) - np.minimum(np.abs(own), np.abs(exact)) / _SURE
        return float(errors.max(initial=0) / reduced.extent)

    def check(self, found: Minimum, error: float) -> None:
        """Raise `SolveError` if a limit is out of reach by more than the model's `error`."""
        if not (found.kept and self.reduced) or found.given_up is None:
            return
        excesses = np.where(found.given_up, -np.inf, found.kept.gaps).max(axis=1)
        for limit, excess in zip(self.reduced.limits, excesses, strict=True):
            if excess > max(self.reduced.tolerance, _SURE * error):
                how = f"with a probability of {limit.probability:g}"
                how = how if limit.probability < 1 else "at all parameters"
                raise SolveError(
                    f"{limit.key} cannot be met {how}: under the shared control that comes "
                    f"nearest, the state still passes it by {excess * self.reduced.extent:.3g}; "
                    "ease that limit, or the control's bounds or budget"
                )
