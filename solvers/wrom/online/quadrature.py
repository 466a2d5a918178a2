"""This module sums a reduced model's non-affine terms over a few space-time quadrature points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wrom.algebra.tape import Tape, TapeDerivatives
from wrom.base.arrays import Floats, Indices
from wrom.sampling.space import ParameterSpace

#: These slices locate the state's and the adjoint's unknowns, and so their equations.
type FieldSlices = tuple[slice, slice]


@dataclass(frozen=True)
class ReducedTerm:
    """A `ReducedTerm` is an `Integrand`, with the modes' channels at its quadrature points.

    A channel is a field's value or derivative. The tape takes the parameters, the continuation
    parameter, the data and the `reads`. It gives a factor for each of the `tests`, then the `sums`.
    """

    tape: Tape
    fields: Indices  # by channel: 0 for the state, 1 for the adjoint
    reads: Indices  # the channels that the integrand depends on
    tests: Indices
    sums: Indices  # the columns of the quantities' sums that it adds to
    channels: Floats  # (channels, quadrature points, modes)
    data: Floats  # (data, quadrature points)
    weights: Floats  # (2, quadrature points): the rule, and a coarser one to check it by

    @cached_property
    def by_reads(self) -> TapeDerivatives:
        count = len(self.tape.inputs)
        return self.tape.slopes(range(count - len(self.reads), count))

    @cached_property
    def by_parameters(self) -> TapeDerivatives:
        return self.tape.slopes(range(len(self.tape.inputs) - len(self.reads) - len(self.data) - 1))

    def reweighted(self, weights: Floats) -> "ReducedTerm":
        """Return the term with new weights, less the quadrature points that they do not use."""
        used = weights[0] > 0
        arrays = {"channels": self.channels, "data": self.data, "weights": weights}
        return replace(self, **{name: each[:, used] for name, each in arrays.items()})  # type: ignore[arg-type]

    def modes(self, channel: int, places: FieldSlices) -> tuple[slice, Floats]:
        """Return the slice of a channel's field, and its values (quadrature points, modes)."""
        place = places[self.fields[channel]]
        return place, self.channels[channel, :, : place.stop - place.start]

    def values(self, tape: Tape, point: Floats, unknowns: Floats, places: FieldSlices) -> Floats:
        """Evaluate a tape with this term's inputs, as (outputs, quadrature points)."""
        reads = (self.modes(channel, places) for channel in self.reads)
        inputs = [*point, np.float64(0), *self.data, *(each @ unknowns[k] for k, each in reads)]
        found = np.empty((len(tape.outputs), self.weights.shape[1]))
        for row, each in zip(found, tape.run(inputs), strict=True):
            row[:] = each
        return found

    def influences(self, duals: Floats, by_sums: Floats, places: FieldSlices) -> Floats:
        """Differentiate the quantities by the outputs: (outputs, quantities, quadrature points).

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
        """Add the term's Jacobian to the equations' `matrix` and `of_sums` (columns, unknowns)."""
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
    """An `EmpiricalQuadrature` holds the non-affine terms, and initial guesses for Newton."""

    space: ParameterSpace
    parts: Sequence[ReducedTerm]
    points: Floats
    starts: Floats  # (points, unknowns): the solutions at the parameter `points`

    @property
    def size(self) -> int:
        """Return the number of quadrature points."""
        return sum(part.weights.shape[1] for part in self.parts)
