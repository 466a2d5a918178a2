"""This module holds what is known of a solve's errors at one parameter point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from wrom.accuracy.duals import weighed
from wrom.accuracy.magnitudes import Magnitude
from wrom.base.arrays import Floats
from wrom.fem.discretization import Discretization
from wrom.online.names import norm_of
from wrom.operators.nonaffine import StateAdjoint


@dataclass(frozen=True)
class Indicators:
    """Indicators say where an error arises, in shares that need not sum to it.

    Those by cell are empty on all ranks but the first, which refines the mesh.
    """

    cells: Floats
    bends: Floats  # (cells, d, d), as `stretching.directions` gives them
    steps: Floats


@dataclass
class PointEstimate:
    """An estimate holds the quantities at one parameter point, and their absolute errors."""

    point: Floats
    values: dict[str, float]  # a field's is its norm
    magnitudes: dict[str, Magnitude]
    balance: float  # as `KKTSolver.balance`
    mesh: dict[str, float] = field(default_factory=dict)
    steps: dict[str, float] = field(default_factory=dict)
    shape: dict[str, float] = field(default_factory=dict)  # from the curves' chords
    solver: dict[str, float] = field(default_factory=dict)  # for each unit of relative residual
    indicators: dict[str, Indicators] = field(default_factory=dict)  # of the goals
    signed: dict[str, float] = field(default_factory=dict)  # the sum of all `gaps`, with signs

    def gaps(self, better: Mapping[str, float], scale: float = 1.0) -> dict[str, float]:
        """Return how far other values lie from these, times a `scale`, and note to which side."""
        apart = {name: scale * (each - self.values[name]) for name, each in better.items()}
        self.signed |= {name: self.signed.get(name, 0) + each for name, each in apart.items()}
        return {name: abs(each) for name, each in apart.items()}


@dataclass(frozen=True)
class Probe:
    """A probe is a solve whose errors are being estimated. Its properties are collective."""

    low: Discretization
    unknowns: StateAdjoint
    found: PointEstimate

    @cached_property
    def owned(self) -> StateAdjoint:
        """Return the state, with its lifting, and the adjoint at the owned nodes."""
        return self.unknowns[0] + self.low.lifting_at(self.found.point), self.unknowns[1]

    @cached_property
    def fields(self) -> dict[str, Floats]:
        return self.low.fields(self.found.point, *self.unknowns)

    @cached_property
    def applied(self) -> Floats:
        """Return the control's `DiscreteControl.values`."""
        return self.low.control.values(self.found.point, self.unknowns[1])

    def fields_among(self, goals: Sequence[str]) -> list[str]:
        return [name for name in goals if norm_of(name, self.low.problem.outputs) != name]

    def field_gaps(
        self, on: Discretization, apart: Mapping[str, Floats], gaps: Mapping[str, float]
    ) -> dict[str, float]:
        """Return the sizes of differences in the state or the control, in their norms' units.

        `gaps` are those of the quantities, between the same two solves.
        """
        point = self.found.point
        found = {name: field_norm(on, name, point, each) for name, each in apart.items()}
        if "control" in found and self.low.problem.control.amplitude_count:
            # The norm of actuators is that of their amplitudes, whatever the scale of their shapes.
            size = field_norm(self.low, "control", point, self.fields["control"])
            amplitudes = self.found.values["control_l2"]
            found["control"] = found["control"] * amplitudes / size if size else gaps["control_l2"]
        return found


def field_norm(on: Discretization, name: str, point: Floats, field: Floats) -> float:
    """Return the L² norm of a state or of a control's field, collectively."""
    return float(np.sqrt(abs(on.index_map.dot(field, weighed(on, f"{name}_l2", point, field)))))
