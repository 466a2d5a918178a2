"""Samples of the state at places and instants serve both the readings and the limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from wrom.base.arrays import Floats, Indices, Mask
from wrom.base.parallel import anywhere, from_each_rank, total
from wrom.mesh.mesh import format_point
from wrom.operators.affine import AffineSum, LoadEvaluator, end_to_end
from wrom.operators.index_map import IndexMap, flat
from wrom.problem.problem import Problem


@dataclass(frozen=True)
class Samples:
    """Each row gives a gap: the state at a site and an instant, less what it is compared with.

    For a limit the sign is such that a positive gap breaks it. A rank holds the rows that read any
    of its nodes, and one rank counts each. Calls are collective.
    """

    problem: Problem
    index_map: IndexMap
    in_space: Any  # a sparse matrix (sites, owned nodes and ghosts)
    in_time: Any  # a sparse matrix (rows, sites · steps), on the time rule's running sums
    offsets: AffineSum  # of (rows,): the gaps where all unknowns are zero
    weights: AffineSum  # of (rows,)
    positions: Floats  # (sites, d)
    #: These have an entry for each row.
    sites: Indices
    instants: Floats
    stages: Indices  # the step whose stage alone it reads, or -1
    counted: Mask
    owners: Indices  # its place among the problem's limits

    def __len__(self) -> int:
        return len(self.counted)

    def __bool__(self) -> bool:
        return True  # other ranks may have rows

    @staticmethod
    def joined(parts: Sequence["Samples"]) -> "Samples | None":
        if len(parts) < 2:
            return next(iter(parts), None)
        lengths = [*map(len, parts)]
        firsts = np.cumsum([0, *(len(each.positions) for each in parts)])
        names = ("positions", "instants", "stages", "counted", "owners")
        arrays: dict[str, Any] = {
            k: np.concatenate([getattr(each, k) for each in parts]) for k in names
        }
        return replace(
            parts[0],
            in_space=sparse.vstack([each.in_space for each in parts], "csr"),
            in_time=sparse.block_diag([each.in_time for each in parts], "csr"),
            offsets=end_to_end([each.offsets for each in parts], lengths),
            weights=end_to_end([each.weights for each in parts], lengths),
            sites=np.concatenate([each.sites + k for each, k in zip(parts, firsts, strict=False)]),
            **arrays,
        )

    def __call__(self, states: Floats) -> Floats:
        """Take unknowns (vectors, owned nodes, steps) to their part (vectors, rows) of the gaps."""
        return self.of_local(self.index_map.with_ghosts(states), slice(None))

    def of_local(self, states: Floats, nodes: Indices | slice) -> Floats:
        """Do as a call does, for unknowns at some `nodes` that hold all those which it reads."""
        count, _, steps = states.shape
        at_sites = self.in_space[:, nodes] @ flat(states.swapaxes(0, 1))
        sums = self.problem.time.rule.sums(at_sites.reshape(-1, count, steps).T)
        return np.asarray(self.in_time @ sums.transpose(2, 0, 1).reshape(-1, count)).T

    def transposed(self, values: Floats) -> Floats:
        """Take the rows' values to a load (owned nodes, steps). Ranks need not call together."""
        time = self.problem.time
        at_sites = (self.in_time.T @ values).reshape(-1, time.steps)
        return np.asarray(self._to_owned @ time.rule.sums(at_sites.T[::-1])[::-1].T)

    def at(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the offsets and the weights at a parameter point."""
        offsets, weights = (each(point)[0] for each in self._evaluators)
        return offsets, weights

    def gaps(self, point: Floats, state: Floats) -> Floats:
        return np.asarray(self(state[None])[0] + self.at(point)[0])

    def summed(self, values: Floats) -> float:
        return float(total(self.index_map.comm, float(values @ self.counted)))

    def from_counted(self, values: Floats) -> Floats:
        """Take the values of all ranks' counted rows, in the ranks' order, to this rank's rows."""
        comm, found = self.index_map.comm, np.zeros(len(self))
        first = sum(comm.allgather(int(self.counted.sum()))[: comm.rank])
        found[self.counted] = values[first : first + self.counted.sum()]
        # Only a point's rows, which are few, read the nodes of several ranks.
        spans = np.diff(self.in_space.indptr)[self.sites] > 1
        keys = np.column_stack([self.owners, self.instants, self.in_time.sum(axis=1)])[spans]
        pairs = zip(map(tuple, keys), found[spans], self.counted[spans], strict=True)
        parts = from_each_rank(comm, {key: each for key, each, own in pairs if own})
        shared = {key: each for part in parts for key, each in part.items()}
        found[spans] = [shared[tuple(key)] for key in keys]
        return found

    def largest(self, values: Floats) -> float:
        return float(max(self.index_map.comm.allgather(values.max(initial=-np.inf))))

    def describe(self, gaps: Floats) -> tuple[str, str]:
        """Return the key of the limit that is passed the most, and words for where and when."""
        found = []
        for row in np.argsort(-gaps)[:1]:
            when = f" and t = {self.instants[row]:.6g}" * (not self.problem.time.is_steady)
            place = format_point(self.positions[self.sites[row]]) + when
            found.append((gaps[row], self.problem.limits[self.owners[row]].key, place))
        _, key, place = max(k for each in from_each_rank(self.index_map.comm, found) for k in each)
        return key, place

    @cached_property
    def is_local(self) -> bool:
        """Tell, collectively, whether each row reads one stage alone."""
        return not anywhere(self.index_map.comm, bool((self.stages < 0).any()))

    def by_step(self, stiffness: Floats) -> Floats:
        """Return the matrices (entries, steps) of Σ stiffness gap², over the rows of one stage."""
        found, own = np.zeros((len(self.positions), self.problem.time.steps)), self.stages >= 0
        np.add.at(found, (self.sites[own], self.stages[own]), stiffness[own])
        return np.asarray(self._products @ found)

    def on_sums(self, stiffness: Floats) -> Any:
        """Return the matrix (owned nodes · steps, all nodes · steps) of that sum over all rows."""
        steps, index_map = self.problem.time.steps, self.index_map
        rows = self.in_time[np.flatnonzero(stiffness)]
        middle = rows.T @ sparse.diags_array(stiffness[stiffness != 0]) @ rows
        own = self.in_space.tocoo()
        places = (own.row, index_map.local_nodes[own.col])
        everywhere = sparse.csr_array((own.data, places), (own.shape[0], index_map.size))
        left, right = (
            sparse.kron(k, sparse.eye_array(steps), "csr") for k in (self._to_owned, everywhere)
        )
        return left @ middle @ right

    @cached_property
    def _to_owned(self) -> Any:
        return self.in_space[:, : len(self.index_map.owned)].T.tocsr()

    @cached_property
    def _products(self) -> Any:
        """Return the entries (entries, sites) of each site's outer product with itself."""
        index_map = self.index_map
        tests = self._to_owned.tocoo()
        trials = self.in_space[tests.col].tocoo()
        rows = tests.row[trials.row] + np.int64(index_map.owned.start)
        entries = index_map.position(rows, index_map.local_nodes[trials.col])
        values = tests.data[trials.row] * trials.data
        shape = (len(index_map.rows), len(self.positions))
        return sparse.csr_array((values, (entries, tests.col[trials.row])), shape)

    @cached_property
    def _evaluators(self) -> list[LoadEvaluator]:
        names = self.problem.space.names
        return [LoadEvaluator(each, len(self), names) for each in (self.offsets, self.weights)]
