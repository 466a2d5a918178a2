"""Read stored solves as the POD and the tests need them: field by field, over all ranks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wrom.accuracy.point_estimate import field_norm
from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.fem.discretization import Discretization
from wrom.online.names import BASES, norm_of
from wrom.online.yardstick import Yardstick
from wrom.operators.index_map import flat
from wrom.pod.snapshots import Snapshots
from wrom.reduction.quantity_errors import FieldProducts, Truths
from wrom.solving.single import quantity_table
from wrom_hpc.run.study import Study
from wrom_hpc.store.snapshots import SnapshotStore

_PIECES = 16  # Making controls takes three more copies, so a block is converted piece by piece.


@dataclass(frozen=True)
class StoredSolves:
    """`StoredSolves` reads the solved points of a set; `kept` are their positions in the set."""

    store: SnapshotStore
    discretization: Discretization
    kept: np.ndarray
    points: Floats
    keys: list[str]

    @classmethod
    def among(
        cls, study: Study, store: SnapshotStore, points: Floats, wanted: np.ndarray | bool = True
    ) -> "StoredSolves":
        keys = study.plan.keys(points)
        kept = np.flatnonzero(np.array([key in store for key in keys]) & wanted)
        return cls(store, study.compressing, kept, points[kept], [keys[k] for k in kept])

    def snapshots(self, field: str, block: int) -> Snapshots:
        """Return one field's snapshots, read `block` at a time. The state lacks its lifting."""
        discretization, stored = self.discretization, "state" if field == "state" else "adjoint"

        def read(chosen: range) -> Floats:
            part = slice(chosen.start, chosen.stop)
            values = self.store.read(self.keys[part], stored, discretization.index_map.owned)
            if field == "control":
                points, length = self.points[part], 1 + len(values) // _PIECES
                for start in range(0, len(values), length):
                    piece = slice(start, start + length)
                    values[piece] = discretization.control.nodal(points[piece], values[piece])
            return values

        return Snapshots(len(self.keys), block, read)

    def liftings(self, runs: list[range]) -> Iterator[Floats]:
        for each in runs:
            yield np.stack([self.discretization.lifting_at(self.points[k]) for k in each])

    def quantities(self, block: int) -> dict[str, Floats]:
        """Compute the cost, norms and outputs collectively, up to `block` solves at a time."""
        states, adjoints = (self.snapshots(field, min(block, 16)) for field in ("state", "adjoint"))
        discretization = self.discretization
        tables = [
            quantity_table(discretization, self.points[run], states.read(run), adjoints.read(run))
            for run in states.runs()
        ]
        return {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}

    def truths(
        self,
        block: int,
        known: Mapping[str, Yardstick],
        goals: Sequence[str],
        bases: Mapping[str, Floats],
    ) -> Truths:
        """Return all that a model in these `bases` is compared with, collectively."""
        outputs, values = self.discretization.problem.outputs, self.quantities(block)
        fields = {}
        for name in (each for each in goals if norm_of(each, outputs) != each):
            units = self._units(name, values[norm_of(name, outputs)])
            fields[name] = {
                basis: self._products(name, bases[basis], block, units)
                for basis in dict.fromkeys([name, *(each[name] for each in BASES.values())])
            }
        return Truths(self.points, values, known, fields)

    def _units(self, field: str, norms: Floats) -> Floats:
        """Return the stated norms over the fields' own, which differ only for actuators."""
        on, adjoints = self.discretization, self.snapshots("adjoint", 1)
        if field != "control" or not on.problem.control.amplitude_count:
            return np.ones(len(norms))
        sizes = np.array(
            [
                field_norm(on, field, point, on.applied_control(point, adjoints.read(run)[0]))
                for point, run in zip(self.points, adjoints.runs(), strict=True)
            ]
        )
        pooled = norms.sum() / (sizes.sum() or 1)
        return np.asarray(np.divide(norms, sizes, out=np.full(len(norms), pooled), where=sizes > 0))

    def _products(self, field: str, modes: Floats, block: int, units: Floats) -> FieldProducts:
        discretization, snapshots = self.discretization, self.snapshots(field, block)
        index_map, functionals = discretization.index_map, discretization.functionals
        masses = [(each.theta, each.matrix) for each in functionals.squares["state_l2"]]
        if field == "control":
            masses = [
                (theta, partial(index_map.multiply, each))
                for theta, each in functionals.control_mass
            ]
        thetas = discretization.problem.space.table([theta for theta, _ in masses], self.points)
        lengths, grams = discretization.problem.time.lengths, []
        mixed, squares = np.zeros((len(self.keys), len(modes))), np.zeros(len(self.keys))
        for factors, (_, matrix) in zip(thetas.T, masses, strict=True):
            weighted = matrix(modes) * lengths
            grams.append(index_map.dots(modes, weighted))
            for run in snapshots.runs():
                truths = snapshots.read(run)
                mixed[run] += factors[run, None] * index_map.dots(truths, weighted)
                own = np.vecdot(flat(truths), flat(matrix(truths) * lengths))
                squares[run] += factors[run] * total(index_map.comm, own)
        return FieldProducts(thetas, np.array(grams), mixed, squares, units)

    def mean_seconds(self) -> float:
        return float(np.mean([self.store.record(key).seconds for key in self.keys]))
