"""This module finds the sites and the instants at which readings and limits sample the state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from wrom.algebra.tape import evaluate
from wrom.base.arrays import Floats, Indices, Mask
from wrom.base.parallel import total
from wrom.fem.assembler import Assembler, Place
from wrom.fem.batch import joined_points
from wrom.fem.initial import interpolate_initial
from wrom.fem.tabulated import over_time, tabulated
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.dofmap import lattice
from wrom.mesh.element import shape_values
from wrom.mesh.mesh import Facets, simplex_measures
from wrom.operators.affine import AffineSum, end_to_end
from wrom.operators.samples import Samples
from wrom.problem.statement import Observation, Readings, StateLimit

_SAME = 1e-9  # of a step: an instant so near to its stage is that stage


@dataclass(frozen=True)
class _Sites:
    """These are a rank's sites: the points at which a shape function of its own is not zero."""

    matrix: Any  # sparse, (sites, owned nodes and ghosts)
    points: CellPoints
    counted: Mask
    chosen: Indices  # their places among the points that were offered


class Sampler:
    """A sampler builds the `Samples` of a discretization. Calls are collective."""

    def __init__(self, assembler: Assembler, lifting: AffineSum, carried: AffineSum) -> None:
        """Take the `lifting`, and the initial state that the time rule `carried` at free nodes."""
        self._assembler, self._lifting, self._carried = assembler, lifting, carried
        self._problem, self._index_map = assembler.problem, assembler.index_map

    def readings(self) -> Samples | None:
        """Return the observations at an instant and the tables' rows, with the misfit's weights."""
        parts = [*map(self._of_table, self._problem.readings)]
        for each in self._problem.observations:
            if each.instant is not None:
                parts.append(self._at_instant(each, each.instant))
        return Samples.joined(parts)

    def limits(self, limits: Sequence[StateLimit], degree: int) -> Samples | None:
        """Return limits at the nodes of a `degree`. The weights are shares of place and window."""
        return Samples.joined([part for each in limits for part in self._of_limit(each, degree)])

    def _of_table(self, table: Readings) -> Samples:
        time, sites = self._problem.time, self._sites(table.places)
        rows = np.flatnonzero(np.isin(table.at, sites.chosen))
        if table.times is None:
            shares = evaluate(time.share_within(table.during), time.symbols.__getitem__)
            times, rows, when = (
                time.times,
                rows.repeat(time.steps),
                np.tile(np.arange(time.steps), len(rows)),
            )
            weights = table.weights[rows] * (shares * time.lengths)[when]
        else:
            times, when = np.unique(table.times, return_inverse=True)
            when, weights = when[rows], table.weights[rows]
        found = self._state(sites, times, np.searchsorted(sites.chosen, table.at[rows]), when)
        offsets = found.offsets - AffineSum.fixed(table.values[rows])
        return replace(found, offsets=offsets, weights=AffineSum([(table.factor, weights)]))

    def _at_instant(self, observation: Observation, instant: float) -> Samples:
        """Return an observation at its quadrature points."""
        points, parts = [], []
        for batch in self._assembler.batches(observation.where):
            weights = batch.sample(observation.weight) * batch.measure
            points.append(batch.cell_points)
            parts.append(weights * AffineSum.fixed(batch.integrator.weights.ravel()))
        # Ranks may have unlike numbers of batches, so those are joined before any message is sent.
        weights, sites = end_to_end(parts, [*map(len, points)]), self._sites(joined_points(points))
        times, every = np.array([instant]), np.arange(len(sites.chosen))
        found = self._state(
            sites, times, every, 0 * every, is_final=instant == self._problem.time.end
        )
        target = tabulated(self._problem, observation.target, sites.points, times).map(np.ravel)
        return replace(
            found, offsets=found.offsets - target, weights=weights.map(lambda k: k[sites.chosen])
        )

    def _of_limit(self, limit: StateLimit, degree: int) -> Iterator[Samples]:
        time, (sites, shares) = self._problem.time, self._lattice(limit.where, degree)
        times, lengths = time.times, np.ones(1)
        if not time.is_steady:
            ends, slack = limit.during or (time.start, time.end), _SAME * time.lengths
            inside = (ends[0] + slack < times) & (times < ends[1] - slack)
            lengths = time.lengths[inside] / (time.lengths[inside].sum() or 1)
            times = np.append(times[inside], np.unique(ends))
            lengths = np.append(lengths, np.ones(len(times) - len(lengths)))
        site, when = np.divmod(np.arange(len(shares) * len(times)), len(times))
        found = self._state(sites, times, site, when)
        number = [each.key for each in self._problem.limits].index(limit.key)
        for sign, bound in limit.sides:
            values = tabulated(self._problem, bound, sites.points, times).map(np.ravel)
            yield replace(
                found,
                in_time=sign * found.in_time,
                offsets=(found.offsets - values) * sign,
                weights=AffineSum.fixed(shares[site] * lengths[when]),
                owners=found.owners + number,
            )

    def _lattice(self, where: Place, degree: int) -> tuple[_Sites, Floats]:
        """Return the nodes of a degree in a place, each with its share of the place."""
        if isinstance(where, CellPoints):
            sites = self._sites(where)
            return sites, np.ones(len(sites.chosen))
        mesh, index_map = self._problem.mesh, self._index_map
        if isinstance(where, Facets):
            mine = where[np.flatnonzero(np.isin(where.cells, index_map.touched))]
            cells, simplices = mine.cells, mine.vertices
        else:
            cells = index_map.touched[where[index_map.touched]]
            simplices = mesh.cells[cells]
        counts = lattice(corners := simplices.shape[1], degree)
        local = np.array([np.repeat(np.arange(corners), each) for each in counts])
        parents = np.sort(simplices[:, local], axis=2).reshape(-1, degree)
        _, first, same = np.unique(parents, axis=0, return_index=True, return_inverse=True)
        sizes = np.bincount(
            same.ravel(), simplex_measures(mesh.points[simplices]).repeat(len(counts))
        )
        sites = self._sites(CellPoints(cells, simplices, counts[None] / degree)[first])
        sizes = sizes[sites.chosen]
        # The points move inward, as a bound may be undefined beyond its place.
        inward = (sites.points.barycentric - 1 / corners) * (1 - 1e-9) + 1 / corners
        sites = replace(sites, points=replace(sites.points, barycentric=inward))
        return sites, sizes / total(index_map.comm, float(sizes @ sites.counted))

    def _sites(self, offered: CellPoints) -> _Sites:
        index_map, points = self._index_map, offered[np.arange(len(offered))]
        nodes = index_map.dofmap.of(points.simplices)
        shapes = np.zeros(nodes.shape)
        if len(points):
            shapes = shape_values(points.barycentric[:, 0], index_map.dofmap.degree)
        is_read = np.abs(shapes) > 1e-12
        chosen = np.flatnonzero((is_read & index_map.owns(nodes)).any(axis=1))
        nodes, shapes, is_read = nodes[chosen], shapes[chosen], is_read[chosen]
        entries = (shapes[is_read], (np.nonzero(is_read)[0], index_map.local(nodes[is_read])))
        matrix = sparse.csr_array(entries, (len(chosen), len(index_map.local_nodes)))
        first = np.where(is_read, nodes, index_map.size).min(axis=1)
        return _Sites(matrix, points[chosen], index_map.owns(first), chosen)

    def _state(
        self, sites: _Sites, times: Floats, site: Indices, when: Indices, *, is_final: bool = False
    ) -> Samples:
        """Return the state itself, in a row for each `site` and its number among the `times`."""
        time = self._problem.time
        rules = [self._in_time(each, is_final=is_final) for each in times]
        weights = sparse.csr_array(np.array([each for each, _ in rules]))[when].tocoo()
        places = (weights.row, site[weights.row] * time.steps + weights.col)
        in_time = sparse.csr_array(
            (weights.data, places), (len(site), len(sites.chosen) * time.steps)
        )

        def known(terms: AffineSum, shares: Floats) -> AffineSum:
            if not shares.any():
                return AffineSum()
            owned = terms.stacked(len(self._index_map.owned))[:, :, None]
            at_sites = sites.matrix @ self._index_map.with_ghosts(owned)[:, :, 0].T
            return AffineSum(
                (a, values[site] * (profile * shares)[when])
                for theta, values in zip(terms.thetas, at_sites.T, strict=True)
                for a, profile in over_time(theta, times)
            )

        carried = np.array([each for _, each in rules])
        is_start = carried == 1 if time.is_steady else (times == time.start) & (carried == 1)
        offsets = known(self._lifting, 1.0 * ~is_start) + known(self._carried, carried * ~is_start)
        if is_start.any():  # its projection would overshoot at a jump
            offsets += known(self._initial, 1.0 * is_start)
        stages = np.array([self._stage_at(each) for each in times], dtype=np.int64)
        return Samples(
            self._problem,
            self._index_map,
            sites.matrix,
            in_time,
            offsets,
            AffineSum.fixed(np.ones(len(site))),
            self._problem.fields.at(sites.points).points,
            site,
            times[when],
            stages[when],
            sites.counted[site],
            0 * site,
        )

    def _stage_at(self, instant: float) -> int:
        time = self._problem.time
        step = int(np.abs(time.times - instant).argmin())
        return step if abs(time.times[step] - instant) <= _SAME * time.lengths[step] else -1

    def _in_time(self, instant: float, *, is_final: bool) -> tuple[Floats, float]:
        """Return the weights of the running sums, and of the initial state, for an instant.

        A control bends the state at the steps' ends, so it is the rule's own values there that are
        joined. But stiff modes ring in those, which an unknown initial state would make use of.
        """
        time, is_unknown = self._problem.time, self._problem.control.sets_initial
        rule = time.rule
        if (stage := self._stage_at(instant)) >= 0:
            stages = 1.0 * (np.arange(time.steps) == stage)
        elif is_unknown or (rule.filtered and not is_final and instant > time.times[0]):
            stages = time.state_weights_at(instant)
        else:
            position = np.interp(instant, time.edges, numbers := np.arange(time.steps + 1))
            ends = (1 - np.abs(numbers - round(position, 9))).clip(min=0)
            return ends[1:] / rule.stage, float(ends @ rule.carry**numbers)
        return stages - rule.carry * np.append(stages[1:], 0), 0.0

    @cached_property
    def _initial(self) -> AffineSum:
        return interpolate_initial(self._problem, self._index_map)
