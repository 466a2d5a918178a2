"""The amplitudes of a control's actuators follow from the unknowns of a reduced model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.online.proximal_map import ProximalMap


@dataclass(frozen=True)
class Schedule:
    """A schedule applies the amplitude `values[..., i, j]` from `times[j]` to `times[j + 1]`.

    A steady problem has one step, from 0 to 0. Many parameter points add a first axis to `values`.
    """

    times: Floats  # (steps + 1,)
    values: Floats  # (actuators, steps)
    names: tuple[str, ...] = ()  # of the actuators

    def __post_init__(self) -> None:
        names = self.names or amplitude_names(self.values.shape[-2])
        object.__setattr__(self, "names", tuple(names))

    def on(self, times: Floats) -> "Schedule":
        """Return the same amplitudes on the steps between `times`, which divide these steps."""
        held = np.searchsorted(self.times[1:-1], (times[:-1] + times[1:]) / 2)
        return Schedule(times, self.values[..., held], self.names)


def amplitude_names(actuators: int) -> list[str]:
    """Name the columns of actuators that the job has not named."""
    return [f"amplitude_{k + 1}" for k in range(actuators)]


@dataclass(frozen=True)
class AmplitudeMap:
    """This map takes parameter points and their reduced unknowns to the actuators' amplitudes."""

    thetas: Tape
    rows: Floats  # (terms, instants, unknowns)
    owners: Floats  # (terms, actuators): 1 where a term belongs to one
    instants: Floats  # the steps' ends; a steady problem has the one instant 0
    proximal_map: ProximalMap | None = None
    start: float = 0.0
    names: tuple[str, ...] = ()

    def restricted(self, restrict: Callable[[Floats], Floats]) -> "AmplitudeMap":
        return replace(self, rows=restrict(self.rows))

    def __call__(self, points: Floats, unknowns: Floats) -> Floats:
        """Give the values (points, actuators, instants). A steady problem lacks the last axis."""
        found = self._limited(self._unlimited(points, unknowns), self.instants, points)
        return found if self.instants[-1] != self.start else found[:, :, 0]

    def applied(self, points: Floats, unknowns: Floats) -> Floats:
        """Give the values that hold over the steps: (points, actuators, steps)."""
        middles = self.instants - np.diff(self.instants, prepend=self.start) / 2
        return self._limited(self.at_stages(points, unknowns), middles, points)

    def at_stages(self, points: Floats, unknowns: Floats) -> Floats:
        """Give the values (points, actuators, steps) at the stages, before any limits.

        Actuators come with the midpoint rule, and this undoes its `TimeGrid.at_instants`.
        """
        stages = self._unlimited(points, unknowns)
        lengths = np.diff(self.instants, prepend=self.start)
        if len(lengths) > 1:
            stages[..., -1] = stages[..., -2:].mean(axis=-1)
        for j in reversed(range(len(lengths) - 1)):
            stages[..., j] += (stages[..., j] - stages[..., j + 1]) * lengths[j] / lengths[j + 1]
        return stages

    def _unlimited(self, points: Floats, unknowns: Floats) -> Floats:
        by_term = (self.rows @ unknowns.T).T * self.thetas.table(points)[:, None, :]
        return np.asarray(by_term @ self.owners).swapaxes(1, 2)

    def _limited(self, values: Floats, times: Floats, points: Floats) -> Floats:
        return self.proximal_map(values, times, points) if self.proximal_map else values
