"""Read stored solves as the POD and the tests need them: field by field, over all ranks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wrom.base.arrays import Floats
from wrom.fem.discretization import Discretization
from wrom.pod.snapshots import Snapshots
from wrom.solving.single import quantity_table
from wrom_hpc.run.study import Study
from wrom_hpc.store.snapshots import SnapshotStore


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
                return discretization.control.nodal(self.points[part], values)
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

    def mean_seconds(self) -> float:
        return float(np.mean([self.store.record(key).seconds for key in self.keys]))
