"""A reduced model tells how likely each limit is to be broken, and where and when that happens."""

from typing import Any

import numpy as np

from wrom.base.arrays import Floats
from wrom.base.parallel import concatenated, extremes, on_root
from wrom.base.stack import MPI
from wrom.online.system import TruncatedSystem
from wrom.operators.index_map import combine
from wrom.operators.samples import Samples
from wrom.reduction.gaps import GapRows
from wrom.sampling.rules import STATISTICS_STREAM

_SAMPLES, _FEWEST = 10_000, 2000
_PRODUCTS = 2e10  # of modes, rows and samples
_MOST_SITES = 1500
_RANGED = 9  # the samples that give the state's range


def breaches(solver: TruncatedSystem, limits: Samples, modes: Floats) -> list[dict[str, Any]]:
    """Return an entry of the summary's `limits` for each limit, collectively.

    A sample at which the model has no answer, as where no control keeps a hard limit, breaks all.
    """
    problem, comm, own = limits.problem, limits.index_map.comm, limits.counted
    rows = GapRows.of(limits, modes[: solver.places[0].stop - solver.places[0].start])
    most = _FEWEST if solver.newton else _SAMPLES
    count = int(np.clip(_PRODUCTS / (1 + comm.allreduce(rows.matrix.size)), _FEWEST, most))
    points = problem.space.draw(count, 0, STATISTICS_STREAM, 5)
    states = on_root(
        comm, lambda: solver.rectified(solver.solve(points).unknowns)[:, solver.places[0]]
    )
    unanswered = np.isnan(states).any(axis=1)
    ranged = combine(states[~unanswered][:_RANGED], modes[: states.shape[1]])
    extents = [np.ptp(extremes(comm, each)) for each in ranged]
    # Where a limit binds a control, the state lies on it, up to the errors that are allowed.
    slack = problem.limit_tolerance * float(np.median(extents)) if extents else 0
    found = []
    for k, limit in enumerate(problem.limits):
        mine = np.flatnonzero(rows.owners == k)
        instants = np.unique(concatenated(comm, np.unique(limits.instants[own][mine])))
        when = np.searchsorted(instants, limits.instants[own][mine])
        places, where = np.unique(
            limits.positions[limits.sites[own][mine]], axis=0, return_inverse=True
        )
        by_instant, by_site = np.zeros((count, len(instants))), np.zeros(len(places))
        largest = np.where(unanswered, np.inf, 0)
        allowed = slack if any(limit is each for each in problem.hard_limits) else 0
        for run in rows.runs(count):
            gaps = rows.gaps(points[run], states[run])[:, mine]
            largest[run] = np.fmax(largest[run], gaps.max(axis=1, initial=0))
            sample, row = np.nonzero(gaps > allowed)
            by_instant[run[sample], when[row]] = 1
            broken = np.zeros((len(run), len(places)), dtype=bool)
            broken[sample, where.ravel()[row]] = True
            by_site += broken.sum(axis=0) / count
        comm.Allreduce(MPI.IN_PLACE, by_instant, op=MPI.MAX)
        comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        chance, in_time = float(np.mean(largest > allowed)), by_instant.mean(axis=0)
        places, by_site = concatenated(comm, places), concatenated(comm, by_site)
        order = np.lexsort(places.T[::-1])
        worst, shown = order[by_site[order].argmax()], order[:: -(-len(order) // _MOST_SITES)]
        found.append(
            {
                "limit": limit.key,
                "probability": None if limit.weight else limit.probability,
                "chance_of_breach": chance,
                "chance_beyond_tolerance": float(np.mean(largest > slack))
                if problem.space.table_law
                else None,
                "standard_error": (chance * (1 - chance) / count) ** 0.5,
                "samples": count,
                "place": places[worst].tolist() if in_time.any() else None,
                "time": float(instants[in_time.argmax()])
                if in_time.any() and len(instants) > 1
                else None,
                "by_place": np.column_stack([places, by_site])[np.append(shown, worst)].tolist(),
                "by_time": np.column_stack([instants, in_time]).tolist(),
            }
        )
    return found
