"""A Darcy flow's departure is reduced to a few modes, by a POD of flows alone."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from wrom.algebra.expression import ZERO, Expr, is_spatial
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.base.eigen import eigenpairs
from wrom.base.hosts import made_once
from wrom.base.parallel import from_each_rank, total
from wrom.base.stack import MPI, Comm
from wrom.errors import SolveError
from wrom.fem.flow import Departure
from wrom.online.flow import ReducedFlow
from wrom.problem.darcy import FlowModes
from wrom.problem.interpolation import pivots
from wrom.problem.problem import Problem
from wrom.sampling.rules import QUADRATURE_STREAM

_FIRST, _GROWTH, _MOST_SAMPLES = 12, 1.4, 600
MOST_MODES = 200
_TRAINED, _PLACES, _MOST_POINTS = 900, 2500, 500  # for the resistance: samples, places and points
_OF_TOLERANCE = 0.5  # the resistance's largest error, relative to its small values
_CHUNK = 2000  # quadrature points whose products of modes are held at a time


class FlowReducer:
    """A flow reducer keeps its flows, so it may be asked again for less error, collectively."""

    def __init__(self, problem: Problem, world: Comm) -> None:
        self._problem, self._world = problem, world
        self._alone, self._shared = Departure(problem, MPI.COMM_SELF), Departure(problem, world)
        self._points = problem.space.tempered().draw(_MOST_SAMPLES, 2, QUADRATURE_STREAM)
        self._snapshots: list[Floats] = []  # on the first rank, each relative to its whole flow
        self._count = self._trained = 0

    def __call__(self, tolerance: float) -> FlowModes:
        """Return the fewest modes whose root-mean-square error on fresh flows is within that."""
        while True:
            if self._trained:
                found = made_once(self._world, partial(self._modes, tolerance))
                if found[1] <= tolerance or self._count == _MOST_SAMPLES or found[2]:
                    break
            self._trained = self._count
            self._solve_up_to(
                min(max(int(_GROWTH * self._count), self._count + _FIRST), _MOST_SAMPLES)
            )
        models = [self._model(part, each, tolerance) for part, each in enumerate(found[0])]
        return FlowModes(found[0], models, found[1], self._count)

    def _solve_up_to(self, count: int) -> None:
        world, found, failure = self._world, {}, None
        for k in range(self._count + world.rank, count, world.size):
            try:
                parts = self._alone(self._points[k])
            except SolveError as error:
                failure = f"the flow at {self._problem.space.describe(self._points[k])}: {error}"
                break
            factors = self._alone.factors(self._points[k])
            whole = parts + np.tensordot(factors, self._alone.central, 1)
            sizes = np.linalg.norm(self._weighted(whole), axis=1)
            found[k] = parts / np.where(sizes > 0, sizes, 1)[:, None, None, None]
        for each in filter(None, world.allgather(failure)):
            raise SolveError(each)
        gathered = {
            k: each for own in from_each_rank(world, found, root=0) for k, each in own.items()
        }
        self._snapshots += [gathered[k] for k in sorted(gathered)]
        self._count = count

    @cached_property
    def _roots(self) -> Floats:
        """Return each cell's Cholesky factor of the energy at the centre, made isotropic."""
        solver, space = self._alone.solver, self._problem.space
        mean = self._alone.flow.resistance_trace
        weights = solver.at(mean, space.named(space.box_sample(1)[0])).reshape(solver.weights.shape)
        masses = solver.shapes.T * (weights * solver.weights)[:, None] @ solver.shapes
        return np.linalg.cholesky(masses, upper=True)

    def _weighted(self, flows: Floats) -> Floats:
        size = self._roots[:, 0].size * flows.shape[3]
        return np.asarray(self._roots @ flows).reshape(len(flows), size)

    def _modes(self, tolerance: float) -> tuple[list[Floats], float, bool]:
        """Return each part's modes, their error, and whether there may be no more of them."""
        found, errors, trained = [], [], self._trained
        for part in range(len(self._alone.flow.parts)):
            flows = np.array([each[part] for each in self._snapshots])
            weighted = self._weighted(flows)
            gram = weighted @ weighted.T
            # The modes of the earlier flows tell, on the latest ones, how many are needed.
            mixes = _principal(gram[:trained, :trained])
            held = np.cumsum((mixes @ gram[:trained, trained:]) ** 2, axis=0).mean(axis=1)
            left = np.sqrt((gram.diagonal()[trained:].mean() - np.append(0, held)).clip(min=0))
            count = min(max(1, np.count_nonzero(left > tolerance)), len(mixes), MOST_MODES)
            found.append(np.tensordot(_principal(gram)[:count], flows, 1))
            errors.append(left[count])
        return found, float(max(errors)), max(map(len, found)) == MOST_MODES

    def _model(self, part: int, modes: Floats, tolerance: float) -> ReducedFlow:
        flow, space, solver = self._shared.flow, self._problem.space, self._shared.solver
        factors, count = [*flow.parts.values()][part], len(modes)
        used = [k for k, each in enumerate(factors) if each != ZERO]
        flows = np.concatenate(
            [modes[:, solver.cells], self._shared.central[used][:, solver.cells]]
        )
        blocks, data, entries = [], [], []
        names = sorted({k for each in flow.entries for k in each.symbols if is_spatial(k)})
        for number, (entry, places) in enumerate(flow.entries.items()):
            chosen, matrix, own = made_once(
                self._world, partial(self._interpolation, entry, names, tolerance)
            )
            given = space.named(np.vstack([space.box_sample(1), chosen]))
            sums = np.zeros((len(chosen) + 1, len(flows) * count))
            for weights, values in self._at_quadrature(entry, given, flows):
                products = sum(
                    values[:, :, i, None] * values[:, None, :count, j] for i, j in places
                )
                sums += weights @ np.reshape(products, (len(values), -1))
            sums = total(self._world, sums)
            blocks.append((sums[0], np.linalg.solve(matrix, sums[1:])))
            data.append(own)
            entries += [number] * len(chosen)
        central = np.sum([each for each, _ in blocks], axis=0).reshape(len(flows), count)[count:]
        whole = np.vstack([each for _, each in blocks]).reshape(len(entries), len(flows), count)
        resistance = Tape.record([*flow.entries], [*space.names, *names])
        own_factors = Tape.record([factors[k] for k in used], space.names)
        arrays = (whole[:, :count].copy(), whole[:, count:].copy(), central, np.eye(count))
        model = ReducedFlow(resistance, np.hstack(data), np.array(entries), own_factors, *arrays)
        return made_once(self._world, lambda: model)  # its name is a hash, on which all must agree

    def _at_quadrature(
        self, entry: Expr, given: dict[str, Floats], flows: Floats
    ) -> Iterator[tuple[Floats, Floats]]:
        """Give in runs an entry's weights (samples, points), and the flows (points, flows, d)."""
        solver = self._shared.solver
        points, each = solver.at.cell_points, solver.weights.shape[1]
        for first in range(0, len(solver.cells), step := _CHUNK // each):
            run = slice(first, first + step)
            own = replace(points, holders=points.holders[run], simplices=points.simplices[run])
            weights = self._problem.fields.at(own)(entry, given) * solver.weights[run].ravel()
            values = np.einsum("pn,fcnd->cpfd", solver.shapes, flows[:, run], optimize=True)
            yield weights, values.reshape(len(own), len(flows), -1)

    def _interpolation(
        self, entry: Expr, names: list[str], tolerance: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return the parameter points, the matrix and the spatial data that interpolate it."""
        problem, flow, space = self._problem, self._alone.flow, self._problem.space
        points, weights = self._alone.solver.at.cell_points, self._alone.solver.weights.ravel()
        random = np.random.default_rng(0)
        by_volume = random.choice(len(points), _PLACES, p=weights / weights.sum())
        at = problem.fields.at(
            points[np.union1d(by_volume, random.integers(len(points), size=_PLACES // 2))]
        )
        drawn = space.tempered().draw(_TRAINED * 2 // 3, 3, QUADRATURE_STREAM)
        samples = np.vstack([space.box_sample(_TRAINED // 3), drawn])
        values = at(entry, space.named(samples))
        sizes = at(flow.resistance_trace / len(flow.resistance), space.named(samples))
        # Each place and each sample is measured against its own size.
        sizes, scaled = sizes / sizes[0], values / sizes[0]
        means = np.exp(np.log(sizes).mean(axis=1, keepdims=True))
        allowed = _OF_TOLERANCE * tolerance * np.median((sizes / means).min(axis=1))
        chosen, places = pivots(np.ascontiguousarray(scaled / means), allowed, _MOST_POINTS)
        data = np.array([at.field(name)[places] for name in names]).reshape(len(names), len(places))
        return samples[chosen], values[np.ix_(chosen, places)], data


def _principal(gram: Floats) -> Floats:
    """Return the mixes (modes, snapshots) that give orthonormal modes, the largest first."""
    values, vectors = eigenpairs(MPI.COMM_SELF, gram, len(gram), prefix="pod_")
    kept = values[: len(vectors)] > 1e-14 * max(values[0], 1e-8)
    return np.asarray(vectors[kept] / np.sqrt(values[: len(vectors)][kept, None]))
