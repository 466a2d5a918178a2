"""A reduced model's pointwise terms: sums over a few sites, each at one step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wrom.algebra.tape import Tape, TapeDerivatives
from wrom.base.arrays import Floats, Indices
from wrom.sampling.space import ParameterSpace

#: Of the state's and the adjoint's coefficients among the unknowns, and so of their equations.
type FieldSlices = tuple[slice, slice]


@dataclass(frozen=True)
class ReducedTerm:
    """One `operators.integrands.Integrand`, with the modes' channels at its sites.

    The tape takes the parameters, an ease, the data and the `reads`. It gives a factor for each
    of the `tests`, and then the `sums`.
    """

    tape: Tape
    fields: Indices  # by channel: 0 for the state, 1 for the adjoint
    reads: Indices  # channels
    tests: Indices
    sums: Indices  # columns
    channels: Floats  # (channels, sites, modes)
    data: Floats  # (data, sites)
    weights: Floats  # (2, sites): the rule, and a coarser one to check it by

    @cached_property
    def by_reads(self) -> TapeDerivatives:
        count = len(self.tape.inputs)
        return self.tape.slopes(range(count - len(self.reads), count))

    @cached_property
    def by_parameters(self) -> TapeDerivatives:
        return self.tape.slopes(range(len(self.tape.inputs) - len(self.reads) - len(self.data) - 1))

    def reweighted(self, weights: Floats) -> "ReducedTerm":
        """Without the sites that the new rule does not use."""
        used = weights[0] > 0
        arrays = {"channels": self.channels, "data": self.data, "weights": weights}
        return replace(self, **{name: each[:, used] for name, each in arrays.items()})  # type: ignore[arg-type]

    def modes(self, channel: int, places: FieldSlices) -> tuple[slice, Floats]:
        """The place of a channel's field, and the channel of its modes: (sites, modes)."""
        place = places[self.fields[channel]]
        return place, self.channels[channel, :, : place.stop - place.start]

    def values(self, tape: Tape, point: Floats, unknowns: Floats, places: FieldSlices) -> Floats:
        """(outputs, sites), of its own tape or of one with the same inputs."""
        reads = (self.modes(channel, places) for channel in self.reads)
        inputs = [*point, np.float64(0), *self.data, *(each @ unknowns[k] for k, each in reads)]
        found = np.empty((len(tape.outputs), self.weights.shape[1]))
        for row, each in zip(found, tape.run(inputs), strict=True):
            row[:] = each
        return found

    def influences(self, duals: Floats, by_sums: Floats, places: FieldSlices) -> Floats:
        """(outputs, quantities, sites): what a unit of each output at a site adds to a quantity.

        A quantity falls by its dual times a residual, and rises by `by_sums` times the sums.
        """
        tested = (self.modes(channel, places) for channel in self.tests)
        shape = (len(duals), self.weights.shape[1])
        found = [-duals[:, place] @ each.T for place, each in tested]
        found += [np.broadcast_to(by_sums[:, [column]], shape) for column in self.sums]
        return np.array(found)

    def add_tangents(
        self, point: Floats, unknowns: Floats, places: FieldSlices, matrix: Floats, of_sums: Floats
    ) -> None:
        """To the equations' `matrix`, and to the sums' derivatives (columns, unknowns)."""
        slopes, tests = self.by_reads, len(self.tests)
        values = self.values(slopes.tape, point, unknowns, places) * self.weights[0]
        for output, read, factors in zip(slopes.of, slopes.by, values, strict=True):
            columns, trial = self.modes(self.reads[read], places)
            if output < tests:
                rows, test = self.modes(self.tests[output], places)
                matrix[rows, columns] += test.T * factors @ trial
            else:
                of_sums[self.sums[output - tests], columns] += factors @ trial


@dataclass(frozen=True)
class EmpiricalQuadrature:
    """With solutions at some `points`: Newton's method starts from the nearest."""

    space: ParameterSpace
    parts: Sequence[ReducedTerm]
    points: Floats
    starts: Floats  # (points, unknowns)

    @property
    def size(self) -> int:
        """The number of its sites."""
        return sum(part.weights.shape[1] for part in self.parts)
