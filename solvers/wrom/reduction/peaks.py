"""A model's peaks are sought only where those of many reduced solutions lie."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wrom.algebra.expression import ONE, Expr
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats, Indices, Mask
from wrom.base.parallel import extremes, on_root, total
from wrom.errors import InputError
from wrom.online.names import COEFFICIENTS, EXCESS, SQUARES
from wrom.online.peaks import InTime, ReducedPeak
from wrom.online.system import ReducedSystem, TruncatedSystem
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import combine
from wrom.operators.nonaffine import StateAdjoint
from wrom.operators.samples import Samples
from wrom.operators.system import Functionals, OptimalitySystem
from wrom.quantities.forms import TrialSpaces, gap_rows, output_rows
from wrom.quantities.peak_search import Sites
from wrom.quantities.peaks import Peak
from wrom.quantities.separation import TimeSeparation
from wrom.reduction.gaps import GapRows, sample_points

_SAMPLES, _FEWEST, _SITES = 1024, 192, 20_000  # solutions that are searched, and all their sites
_VALUES = 4_000_000  # of the fields that are searched at a time
_CLOSE = 2e-5  # of the peaks' range: a site serves each solution whose peak it gives so closely

type _Samples = tuple[TruncatedSystem, Floats, Floats]


def check_peaks(system: OptimalitySystem, functionals: Functionals) -> None:
    """Refuse a peak of what is not linear in the solution, which no model can give."""
    problem = functionals.control.problem
    summed = {column for part in system.nonaffine.lasting.parts for column in part.integrand.sums}
    for column, (name, output) in enumerate(problem.outputs.items(), len(SQUARES)):
        is_priced = (
            output.field == "control"
            and problem.control.optimizes
            and not problem.control.costs_its_norm
        )
        if output.is_peak and (column in summed or is_priced):
            raise InputError(
                f"outputs.{name}: a reduced model has no peak of a control that has bounds or "
                "more than alpha to its cost, nor of a flux that is not affine; a list of "
                "instants as its time works"
            )


def with_peaks(
    reduced: ReducedSystem,
    system: OptimalitySystem,
    functionals: Functionals,
    modes: StateAdjoint,
    separation: TimeSeparation,
) -> ReducedSystem:
    """Add the peaks to a reduced system with these `modes` of state and adjoint, collectively."""
    outputs = functionals.control.problem.outputs
    peaks = [
        Peak(system, functionals, name)
        for name, each in outputs.items()
        if each.is_peak and not each.is_excess
    ]
    if not (peaks or functionals.excess):
        return reduced
    ends = np.cumsum(reduced.sizes[-1])
    places = {"state": slice(*ends[:2]), "adjoint": slice(*ends[1:3]), "control": slice(*ends[1:3])}
    places[COEFFICIENTS] = slice(ends[2], ends[-1])
    bases = {"state": modes[0], "adjoint": modes[1], "control": modes[1]}
    expansion, found, thetas = TrialSpaces(bases, places), [], list[Expr]()
    for peak in peaks:
        starts = np.arange(len(peak.in_time.times))
        if peak.output.sign:
            count = int(np.clip(_SITES // len(peak.in_time.times), _FEWEST, _SAMPLES))
            samples = _samples(system, reduced, count)
            sites, times = _sites(peak, samples, modes)
            rows = _rows_at(peak, sites, times, expansion, separation)
            kept = _needed(peak, samples, rows, times)
            rows, starts = rows.map(lambda k: k[kept]), np.searchsorted(times[kept], starts)  # noqa: B023
        else:
            rows = _rows_in_time(peak, expansion, separation)
        rows = (
            rows
            if len(rows)
            else AffineSum.fixed(np.zeros((len(starts), expansion.width(separation))))
        )
        arrays = np.array([each for _, each in rows])
        found.append(ReducedPeak(peak.number, arrays, starts, peak.output.sign, peak.in_time))
        thetas += rows.thetas
    if functionals.excess:
        rows_of_excess = _excess(
            functionals.excess, _samples(system, reduced, _SAMPLES), expansion, separation
        )
        at_once = InTime(np.zeros(1), np.ones(1), 0, (0.0, 0.0))
        found.append(
            ReducedPeak(
                [*outputs].index(EXCESS), rows_of_excess[None], np.zeros(1, int), 1, at_once
            )
        )
        thetas.append(ONE)
    *others, alpha = reduced.quantities.thetas.expressions
    tape = Tape.record([*others, *thetas, alpha], system.space.names)
    return replace(reduced, quantities=replace(reduced.quantities, thetas=tape, peaks=found))


def _rows_in_time(peak: Peak, expansion: TrialSpaces, separation: TimeSeparation) -> AffineSum:
    """Return a linear output's rows (times, z)."""
    by_step, at_start = output_rows(
        peak.linear, peak.system, peak.functionals.lifting, expansion, separation
    )
    if not peak.has_start:
        return by_step
    rows = by_step.map(lambda each: np.pad(each, ((1, 0), (0, 0))))
    return rows + AffineSum.fixed(np.pad(at_start[None], ((0, peak.system.time.steps), (0, 0))))


def _samples(system: OptimalitySystem, reduced: ReducedSystem, count: int) -> _Samples:
    """Return the largest system's solver, some points, and its solutions at those."""
    solver = TruncatedSystem(replace(reduced, condensable=False), len(reduced.sizes))
    points = sample_points(system.space, count)
    unknowns = on_root(
        system.index_map.comm, lambda: solver.rectified(solver.solve(points).unknowns)
    )
    return solver, points, np.nan_to_num(unknowns, posinf=0, neginf=0)


def _excess(
    limits: Samples, samples: _Samples, expansion: TrialSpaces, separation: TimeSeparation
) -> Floats:
    """Return rows (candidates, z) whose largest value is the excess. The first is zero."""
    solver, points, unknowns = samples
    states, every = unknowns[:, solver.places[0]], GapRows.of(limits, expansion.bases["state"])
    largest, rows = every.worst(points, states, 1)
    candidates = every.picked(np.unique(rows))
    values = candidates.gaps(points, states)
    close = _CLOSE * max(
        np.ptp(values), np.ptp(extremes(every.comm, every.gaps(points[:1], states[:1])))
    )
    kept = every.comm.bcast(_covering(values >= largest - close))
    offsets = candidates.offsets.map(lambda each: each[kept])
    found = gap_rows(candidates.matrix[kept], offsets, expansion, separation)
    return np.pad(found, ((1, 0), (0, 0)))


def _covering(serves: Mask) -> list[int]:
    """Pick few columns, greedily, so that each row which any column serves is served."""
    kept = []
    while serves.any():
        kept.append(best := int(serves.sum(axis=0).argmax()))
        serves = serves[~serves[:, best]]
    return kept


def _sites(peak: Peak, samples: _Samples, modes: StateAdjoint) -> tuple[Sites, Indices]:
    """Return the sites of the samples' peaks, and each one's time, in the order of the times."""
    solver, points, unknowns = samples
    size = peak.system.index_map.size * peak.system.time.steps
    found, wanted = [], int(peak.output.field != "state")
    runs = min(len(points), 1 + len(points) * size // _VALUES)
    for run in np.array_split(np.arange(len(points)), runs):
        fields = combine(unknowns[run, solver.places[wanted]], modes[wanted])
        found.append(vars(peak.sites(points[run], fields, fields)).values())
    values, nodes, shapes = (
        np.concatenate(each).swapaxes(0, 1) for each in zip(*found, strict=True)
    )
    times, width = np.arange(len(values)).repeat(len(points)), nodes.shape[-1]
    return Sites(values.ravel(), nodes.reshape(-1, width), shapes.reshape(-1, width)), times


def _rows_at(
    peak: Peak, sites: Sites, times: Indices, expansion: TrialSpaces, separation: TimeSeparation
) -> AffineSum:
    """Return the rows (sites, z) that give the field at some sites, each at its time."""
    index_map, functionals, output = peak.system.index_map, peak.functionals, peak.output
    matrix = sites.matrix(index_map)
    steps = times - peak.has_start
    width = expansion.width(separation)
    entries = matrix.tocoo()

    def in_time(by_step: Floats) -> Floats:
        """Take (steps, columns) to each site's time."""
        if peak.blend is not None:
            return np.broadcast_to(peak.blend @ by_step, (len(times), by_step.shape[1]))
        return np.asarray(by_step[steps] * (steps >= 0)[:, None])

    def of_modes(theta: Expr, modes: Floats, field: str) -> Iterator[tuple[Expr, Floats]]:
        for a, profile in separation(theta):
            if peak.blend is not None:
                own = matrix @ (modes @ (peak.blend * profile)).T
            else:
                own = np.zeros((len(times), len(modes)))
                np.add.at(
                    own, entries.row, (modes[:, entries.col, steps[entries.row]] * entries.data).T
                )
                own *= in_time(profile[:, None])
            rows = np.zeros((len(times), width))
            rows[:, expansion.places[field]] = total(index_map.comm, np.ascontiguousarray(own))
            yield a, rows

    def of_data(terms: AffineSum, share: Floats | None = None) -> Iterator[tuple[Expr, Floats]]:
        for (_, nodal), profile in zip(terms, separation.profiles(terms.thetas), strict=True):
            own = in_time(profile) if share is None else share[:, None] * profile[0]
            own = own * total(index_map.comm, matrix @ nodal)[:, None]
            yield ONE, np.pad(own, ((0, 0), (expansion.size, 0)))

    if output.field == "control":
        control, adjoints = functionals.control, expansion.bases["adjoint"]
        maps = (
            (theta / peak.system.alpha, linear(adjoints)) for theta, linear in control.of_adjoint
        )
        terms = [each for pair in maps for each in of_modes(*pair, "adjoint")]
        return AffineSum([*terms, *of_data(control.given)])
    terms = [*of_modes(ONE, expansion.bases[output.field], output.field)]
    if output.field == "state":
        terms += of_data(functionals.lifting)
    if output.sees_start:
        share = (
            (steps < 0).astype(float)
            if peak.has_start
            else np.full(len(times), output.start_weight)
        )
        terms += of_data(functionals.initial, share)
    return AffineSum(terms)


def _needed(peak: Peak, samples: _Samples, rows: AffineSum, times: Indices) -> Indices:
    """Pick at each time, greedily, few sites that give all the samples' peaks."""
    solver, points, unknowns = samples
    z = solver.quantities.factors(points, unknowns)[0]
    thetas = peak.system.space.table(rows.thetas, points)
    kept, count = [], len(points)
    for first in range(0, len(times), count):
        values = np.zeros((count, count))
        for theta, (_, each) in zip(thetas.T, rows, strict=True):
            values += peak.output.sign * z * theta[:, None] @ each[first : first + count].T
        peaks = values.max(axis=1, keepdims=True)
        spread = max(np.ptp(values), 1e-6 * np.abs(peaks).max())
        serves = values >= peaks - _CLOSE * np.minimum(np.abs(peaks), spread)
        kept += [first + each for each in _covering(serves)]
    return np.asarray(peak.system.index_map.comm.bcast(np.sort(kept)))
