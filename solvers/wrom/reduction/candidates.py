"""The sites that a quadrature may choose from: a sample, dense where the integrand is large."""

from collections.abc import Sequence

import numpy as np

from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats, Indices
from wrom.base.parallel import concatenated, total
from wrom.online.quadrature import ReducedTerm
from wrom.operators.integrands import EASE, field_of
from wrom.operators.nonaffine import NonAffineTerm, NonAffineTerms, StateAdjoint

_CANDIDATES = 7000  # of each part
_EVEN = 0.3  # the share of them that is spread evenly


def candidates(
    nonaffine: NonAffineTerms,
    part: NonAffineTerm,
    modes: StateAdjoint,
    solutions: Sequence[tuple[Floats, StateAdjoint]],
) -> ReducedTerm:
    """With unbiased weights. `modes` and `solutions` have their ghosts. Collective."""
    quadrature, integrand, comm = part.quadrature, part.integrand, nonaffine.index_map.comm
    names = sorted({*integrand.reads, *integrand.tests})
    shape = (*quadrature.weights.shape, modes[0].shape[2])
    chances = np.broadcast_to(_chances(nonaffine, part, solutions)[:, None], shape)
    # Every rank reads a shared site, and the first one speaks for it.
    where = np.nonzero(np.ones(shape)) if quadrature.shared else _drawn(quadrature.labels, chances)
    simplex, site, step = where
    channels = np.zeros((len(names), len(site), max(map(len, modes))))
    for row, name in zip(channels, names, strict=True):
        own = modes[field_of(name)]
        row[:, : len(own)] = quadrature.pick(name, own, where)
    data = [each[simplex, site] for each in part.data.values()]
    data += [each[step] for each in part.by_step.values()]
    weights = quadrature.weights[simplex, site] / (1 if quadrature.shared else chances[where])
    arrays = [channels, np.array(data), np.array([weights, weights])]
    if quadrature.shared:
        arrays[0] = total(comm, channels)
    else:
        keys = concatenated(comm, np.array([step, site, quadrature.labels[simplex]]), axis=1)
        order = np.lexsort(keys)
        arrays = [concatenated(comm, each, axis=1)[:, order] for each in arrays]
    inputs = [*nonaffine.parameters, EASE, *part.data_names, *integrand.reads]
    return ReducedTerm(
        Tape.record(integrand.expressions, inputs),
        np.array([*map(field_of, names)], dtype=np.int64),
        np.array([*map(names.index, integrand.reads)], dtype=np.int64),
        np.array([*map(names.index, integrand.tests)], dtype=np.int64),
        np.array([*integrand.sums], dtype=np.int64),
        *arrays,
    )


def site_count(nonaffine: NonAffineTerms, part: NonAffineTerm, steps: int) -> int:
    """Over all ranks and steps. Collective."""
    own = int(part.quadrature.counted.sum()) * part.quadrature.weights.shape[1] * steps
    return int(nonaffine.index_map.comm.allreduce(own))


def _chances(
    nonaffine: NonAffineTerms, part: NonAffineTerm, solutions: Sequence[tuple[Floats, StateAdjoint]]
) -> Floats:
    """(simplices, steps): of each site there. It is 0 where another rank counts it."""
    quadrature, nodes, comm = part.quadrature, part.integrand.expressions, nonaffine.index_map.comm
    steps, counted = solutions[0][1][0].shape[1], quadrature.counted[:, None]
    if (count := site_count(nonaffine, part, steps)) <= _CANDIDATES:
        return counted * np.ones(steps)
    squares = np.zeros((len(nodes), len(counted), steps))
    for point, fields in solutions:
        for chunk, values in nonaffine.values(part, nodes, point, fields):
            for row, each in zip(squares, values, strict=True):
                row[chunk] += np.nan_to_num(each**2, posinf=0).sum(axis=1)
    sizes = np.sqrt(squares) * counted * quadrature.weights.sum(axis=1, keepdims=True)
    sums = total(comm, sizes.sum(axis=(1, 2)))
    shares = np.tensordot(1 / np.where(sums > 0, sums, np.inf), sizes, 1) / max(
        1, int((sums > 0).sum())
    )
    sites = quadrature.weights.shape[1]
    chances = (_EVEN / count + (1 - _EVEN) * shares / sites) * counted
    for _ in range(4):  # what a chance would have above 1 goes to the others
        chances = np.minimum(chances * _CANDIDATES / total(comm, sites * chances.sum()), 1)
    return np.asarray(chances)


def _drawn(labels: Indices, chances: Floats) -> tuple[Indices, ...]:
    """Each site's random number is a hash of its label and step, so no rank count changes it."""
    _, sites, steps = chances.shape
    found = []
    for step in range(steps):
        mixed = (
            labels[:, None].astype(np.uint64) * sites + np.arange(sites, dtype=np.uint64)
        ) * steps + step
        for odd in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93, 0xD6E8FEB86659FD93):
            mixed = (mixed ^ mixed >> 32) * odd + 1
        simplex, site = np.nonzero(mixed / 2.0**64 < chances[:, :, step])
        found.append([simplex, site, np.full(len(site), step)])
    return tuple(np.concatenate(each) for each in zip(*found, strict=True))
