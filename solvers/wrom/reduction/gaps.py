"""The gaps to a limit or a bound are linear in a model's unknowns, with a row for each place."""

from dataclasses import dataclass, replace

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.base.parallel import concatenated
from wrom.base.stack import Comm
from wrom.operators.affine import AffineSum
from wrom.operators.samples import Samples
from wrom.sampling.rules import QUADRATURE_STREAM
from wrom.sampling.space import ParameterSpace

_NUMBERS = 4_000_000  # gaps that are held at a time


def sample_points(space: ParameterSpace, count: int) -> Floats:
    """Return points at which a model's solutions are tried: in the box, and widely from the law."""
    if not count:
        return np.empty((0, len(space)))
    drawn = space.tempered().draw(count - count // 4, 1, QUADRATURE_STREAM)
    return np.vstack([space.box_sample(count // 4), drawn[: len(drawn) if len(space) else 0]])


@dataclass(frozen=True)
class GapRows:
    """Each rank holds its own rows, numbered in the ranks' order. Calls are collective."""

    space: ParameterSpace
    comm: Comm
    matrix: Floats  # (rows, modes)
    offsets: AffineSum  # of (rows,)
    owners: Indices

    @classmethod
    def of(cls, samples: Samples, modes: Floats) -> "GapRows":
        own = samples.counted
        matrix, offsets = samples(modes).T[own], samples.offsets.map(lambda each: each[own])
        return cls(
            samples.problem.space, samples.index_map.comm, matrix, offsets, samples.owners[own]
        )

    def runs(self, count: int) -> list[Indices]:
        """Divide so many points into runs whose gaps take little memory, alike on all ranks."""
        most = max(self.comm.allgather(len(self.matrix)))
        return np.array_split(np.arange(count), min(count, 1 + count * most // _NUMBERS))

    def gaps(self, points: Floats, unknowns: Floats) -> Floats:
        """Return this rank's gaps (points, rows). Ranks need not call together."""
        thetas = self.space.table(self.offsets.thetas, points)
        return np.asarray(
            unknowns @ self.matrix.T + thetas @ self.offsets.stacked(len(self.matrix))
        )

    def worst(
        self, points: Floats, unknowns: Floats, count: int, *, without: Indices | None = None
    ) -> tuple[Floats, Indices]:
        """Return each solution's largest gaps (points, count), and their rows, or -1 for none."""
        first, size = self._first, len(self.matrix)
        values, rows = np.full((len(points), count), -np.inf), np.full((len(points), count), -1)
        left_out = np.isin(np.arange(size) + first, () if without is None else without)
        for run in self.runs(len(points)):
            gaps = np.where(left_out, -np.inf, self.gaps(points[run], unknowns[run]))
            for k in range(min(count, size)):
                best = (np.arange(len(run)), gaps.argmax(axis=1))
                values[run, k], rows[run, k], gaps[best] = gaps[best], best[1] + first, -np.inf
        values = concatenated(self.comm, values, axis=1)
        rows = concatenated(self.comm, rows, axis=1)
        order = np.argsort(-values, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(values, order, 1), np.take_along_axis(rows, order, 1)

    def picked(self, rows: Indices) -> "GapRows":
        """Return some sorted rows, whole on every rank."""
        own = rows - self._first
        own = own[(own >= 0) & (own < len(self.matrix))]
        return replace(
            self,
            matrix=concatenated(self.comm, self.matrix[own]),
            offsets=self.offsets.map(lambda each: concatenated(self.comm, each[own])),
            owners=concatenated(self.comm, self.owners[own]),
        )

    @property
    def _first(self) -> int:
        return int(sum(self.comm.allgather(len(self.matrix))[: self.comm.rank]))
