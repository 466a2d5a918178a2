"""A shared control keeps its hard limits in scenarios: parameter points that follow the law."""

from dataclasses import dataclass

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.base.parallel import concatenated, total
from wrom.reduction.gaps import GapRows
from wrom.sampling.region import Region
from wrom.sampling.rules import SCENARIO_STREAM
from wrom.sampling.space import ParameterSpace
from wrom.shared.forward import ForwardProblem
from wrom.shared.reduced_misfit import ReducedMisfit
from wrom.shared.reduced_states import ReducedStates

_FEWEST, _MOST, _BREACHES = 1024, 8192, 50  # scenarios, of which so many should break a limit
_OF_THE_BOX, _OF_THE_RIM = 64, 256
_NUMBERS = 4_000_000


@dataclass(frozen=True)
class Scenarios:
    """Scenarios are parameter points with their probabilities."""

    points: Floats
    weights: Floats

    @classmethod
    def of(cls, forward: ForwardProblem, training: "Scenarios", seed: int) -> "Scenarios":
        """Draw a scrambled Sobol sequence, with the law's extremes if a limit must always hold.

        A table that is not too long is taken whole. A nonlinear problem is solved at every
        scenario, so it has the `training` points alone.
        """
        from scipy.stats import qmc

        space, chances = forward.problem.space, [k.probability for k in forward.problem.hard_limits]
        if not (forward.is_linear and len(space)):
            return training
        is_affine = not forward.idle.system.nonaffine  # or else each scenario is assembled
        fewest = _FEWEST // (1 if is_affine else 2)
        wanted = [_BREACHES * fewest / _FEWEST / (1 - each) for each in chances if each < 1]
        power = int(np.ceil(np.log2(np.clip(max(wanted, default=0), fewest, _MOST))))
        if whole := space.all_rows(_MOST if is_affine or 1 in chances else 2**power):
            return cls(*whole)
        sobol = qmc.Sobol(len(space), rng=np.random.default_rng([seed, SCENARIO_STREAM]))
        corners = _extremes(space) if 1 in chances else np.empty((0, len(space)))
        points = np.vstack([space.quantile(sobol.random_base2(power)), corners])
        return cls(points, (np.arange(len(points)) < 2**power) / 2**power)


def _extremes(space: ParameterSpace) -> Floats:
    """Sample the box, but for dependent parameters, which keep to the rim of their own law."""
    points = space.box_sample(_OF_THE_BOX)
    if space.joint:
        points = np.resize(points, (_OF_THE_RIM, len(space)))
        for joint in space.joint:
            own = ParameterSpace({name: space.laws[name] for name in joint.names}, [joint])
            rim = Region.of(own, 1.0).corners(_OF_THE_RIM, 0, SCENARIO_STREAM)
            points[:, space.columns_of(joint)] = rim
    return np.unique(points, axis=0)


class ReducedLimits:
    """These give each scenario's gaps to the hard limits, as affine functions of the control.

    Creation is collective, and leaves all to the first rank. `extent` is the state's typical range.
    """

    def __init__(
        self, forward: ForwardProblem, misfit: ReducedMisfit, scenarios: Scenarios, extent: float
    ) -> None:
        comm, basis, samples = forward.index_map.comm, misfit.basis, forward.idle.functionals.excess
        assert samples
        self.limits, self.weights = forward.problem.hard_limits, scenarios.weights
        self.extent = extent
        self.tolerance, states = forward.problem.limit_tolerance, misfit.states
        if forward.is_linear:
            states = ReducedStates(forward, misfit.system, basis, scenarios.points, None)
        arrays = (states.inverses, states.loads, states.of_control)
        self._inverses, self._loads, self._of_control = (
            concatenated(comm, k, root=0) for k in arrays
        )
        pulled = (
            (np.array([matrix.T @ each for each in basis]) * profile)
            for matrix, profile in zip(forward.matrices, forward.profiles, strict=True)
        )
        self._pushes = np.array([total(comm, each) for each in pulled]).reshape(
            len(forward.matrices), len(basis), -1
        )
        gaps = GapRows.of(samples, basis)
        self._thetas = forward.problem.space.table(gaps.offsets.thetas, scenarios.points)
        self._rows = concatenated(comm, gaps.matrix, root=0)
        self._offsets = concatenated(comm, gaps.offsets.stacked(len(gaps.matrix)).T, root=0)
        owners = concatenated(comm, gaps.owners, root=0)
        keys = [each.key for each in forward.problem.limits]
        self._of_limit = [np.flatnonzero(owners == keys.index(each.key)) for each in self.limits]
        #: These rows have been the worst in some scenario. Most searches look at no others.
        self._pool = [each[:1] for each in self._of_limit]

    def worst(self, values: Floats, *, everywhere: bool) -> tuple[Floats, Indices]:
        """Return the largest gaps (limits, scenarios) under a control's values, and their rows."""
        loads = self._loads + self._of_control @ (self._pushes @ values.ravel())
        states = (self._inverses @ loads[:, :, None])[:, :, 0]
        gaps = np.empty((len(self.limits), len(states)))
        rows = np.empty((len(self.limits), len(states)), int)
        for k, among in enumerate(self._of_limit if everywhere else self._pool):
            matrix, offsets = self._rows[among].T, self._offsets[among].T
            for run in np.array_split(
                np.arange(len(states)), 1 + len(states) * len(among) // _NUMBERS
            ):
                own = states[run] @ matrix + self._thetas[run] @ offsets
                gaps[k, run], rows[k, run] = own.max(axis=1), among[own.argmax(axis=1)]
            self._pool[k] = np.union1d(self._pool[k], rows[k])
        return gaps, rows

    def linear(self, scenarios: Indices, rows: Indices) -> tuple[Floats, Floats]:
        """Return some gaps' slopes (gaps, values · steps), and their values under no control."""
        duals = (self._rows[rows, None] @ self._inverses[scenarios])[:, 0]
        by_term = (self._of_control[scenarios, :, None] * duals[:, None]).reshape(len(rows), -1)
        offsets = np.vecdot(duals, self._loads[scenarios])
        offsets += np.vecdot(self._thetas[scenarios], self._offsets[rows])
        return by_term @ self._pushes.reshape(by_term.shape[1], -1), offsets
