"""Measure a reduced model's errors and speed-ups over the test sets, for every N."""

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wrom.base.arrays import FIELDS, Floats, Mask
from wrom.base.parallel import total
from wrom.job import schema
from wrom.online.model import TrainedModel
from wrom.online.names import BASES, EXCESS
from wrom.online.system import ReducedSystem, TruncatedSystem, calibrate
from wrom.pod.orthonormal import orthonormalize
from wrom.reduction.errors import ReductionErrors
from wrom.reduction.nested import SOLVED_APART, for_every_n
from wrom.reduction.quantity_errors import Truths, error_factor
from wrom.reduction.spaces import Bases
from wrom.sampling.rules import GREEDY
from wrom_hpc.run.replays import replayed_errors
from wrom_hpc.run.results import NO_SPACES, error_statistics
from wrom_hpc.run.stored import StoredSolves

_TIMED_CALLS, _TIMED_BATCH = 5, 100
_HOPELESS = 1e30  # the factor of an error at a point where the reduced solve fails
_ERRORS, _INDICATOR = slice(3), 3  # what is kept of each solution


class ModelTest:
    """A `ModelTest` compares a reduced model with full-order test solves, collectively."""

    def __init__(
        self,
        model: TrainedModel,
        bases: Bases,
        tests: Mapping[str, StoredSolves],
        checks: StoredSolves,
        block: int,
        settings: schema.Solver,
    ) -> None:
        """Run the test on `block` solutions at a time. The `settings` are those of their solver.

        The `checks` calibrate the errors: the job's test solves, any more in the law's region, and
        then the model's far points.
        """
        self._model, self._bases, self._tests = model, bases, tests
        self._tolerance, self._replayed = settings.tolerance, list[Floats]()
        if checks.discretization.problem.hard_limits:
            solvers = (TruncatedSystem(each, bases.levels) for each in model.systems)
            self._replayed = [replayed_errors(each, bases, checks, settings) for each in solvers]
        self._error_of: dict[tuple[str, str], ReductionErrors] = {}
        self._coordinates: dict[tuple[str, str], Floats] = {}  # by field and basis, in the frame
        for field in FIELDS:
            self._measure(field, block)

        self._world = tests["job"].discretization.index_map.comm
        found = [{name: self._tried(each, name) for name in tests} for each in model.systems]
        self.errors = [
            self._row({"method": system.method, "spaces": system.spaces}, name, 1 + level, *pair)
            for system, tables in zip(model.systems, found, strict=True)
            for level in range(bases.levels)
            for name, table in tables.items()
            for pair in zip(
                system.bases, table[level, _counted(system, table), _ERRORS].T, strict=True
            )
        ] + self._projection_errors()
        accuracy, truths = model.accuracy, None
        self._near = len(checks.keys) - len(accuracy.far)
        if accuracy.estimated:
            known = {name: accuracy.yardstick(name) for name in accuracy.measures}
            truths = checks.truths(block, known, accuracy.goals, bases.vectors)
        systems = [
            replace(
                system,
                calibration=self._calibration(
                    system, tables["job"], truths, self._replayed[k : k + 1]
                ),
            )
            for k, (system, tables) in enumerate(zip(model.systems, found, strict=True))
        ]
        self.calibrated = replace(model, systems=systems)
        self.speedups = [row for each in systems for row in self._speedups(each)]
        self.test_errors: list[float] = found[0]["job"][-1, :, _ERRORS].max(axis=1).tolist()
        solver, drawn = self.calibrated.truncated(), slice(len(tests["job"].keys))
        answers = solver.solve(checks.points)
        self.test_estimates: list[float] = answers.estimate[drawn].tolist()
        failed, self.unsolved = _failed(systems[0], answers.indicator), self._unsolved(found)
        self.quantity_errors, self.used = dict[str, float](), dict[str, float]()
        self.typical = truths.typical(answers, drawn) if truths else {}
        if truths:
            errors = _with_replays(truths, truths.errors(solver, answers), self._replayed[:1])
            held = np.arange(self._near if model.rule == GREEDY else drawn.stop)
            held = held if failed[held].all() else held[~failed[held]]
            self.quantity_errors = {
                k: float(v[held].max()) for k, v in truths.relative(errors).items()
            }
            self.used = {k: float(v[held].max()) for k, v in truths.used(errors).items()}

    def _unsolved(self, found: Sequence[Mapping[str, Floats]]) -> list[dict[str, Any]]:
        """List the test points at which a system's Newton method fails at its largest N."""
        model = self._model
        return [
            {"method": system.method, "spaces": system.spaces, "test_set": name}
            | {"parameters": dict(zip(model.parameters, point.tolist(), strict=True))}
            for system, tables in zip(model.systems, found, strict=True)
            for name, table in tables.items()
            for point in self._tests[name].points[_failed(system, table[-1, :, _INDICATOR])]
        ]

    def _measure(self, field: str, block: int) -> None:
        """Set up a field's errors, spread by node, in a frame that spans all its bases."""
        vectors, used = self._bases.vectors, [each.bases[field] for each in self._model.systems]
        product = self._tests["job"].discretization.functionals.products[field]
        frame = vectors[BASES["aggregated"][field]]
        for basis in sorted(set(used) - {"control"}) if field == "control" else ():
            frame, _ = orthonormalize(vectors[basis], product, frame)
        for name, solved in self._tests.items():
            truths = solved.snapshots(field, block)
            liftings = solved.liftings(truths.runs()) if field == "state" else None
            self._error_of[name, field] = errors = ReductionErrors(truths, frame, product, liftings)
        for basis in dict.fromkeys([field, *used]):
            self._coordinates[field, basis] = errors.coordinates_of(vectors[basis])

    def _tried(self, system: ReducedSystem, name: str) -> Floats:
        """Solve a test set for every N; return (N, points, errors + indicator)."""
        points = self._tests[name].points
        mine = np.arange(len(points))[self._world.rank :: self._world.size]  # spread by point
        table = np.zeros((self._bases.levels, len(points), 4))
        for each in for_every_n(system, points[mine]):
            coefficients, tests = each.solver.coefficients(each.answers), mine[each.points]
            errors = []
            for field, basis in system.bases.items():
                count = self._bases.sizes[basis][each.solver.modes - 1]
                found = coefficients[field][:, :count] @ self._coordinates[field, basis][:count]
                errors.append(self._error_of[name, field].errors(found, tests))
            kept = [*errors, each.answers.indicator]
            table[each.modes - 1, tests] = np.column_stack(kept)
        return total(self._world, table)

    def _calibration(
        self, system: ReducedSystem, tables: Floats, truths: Truths | None, replayed: list[Floats]
    ) -> Floats:
        """Return `ReducedSystem.calibration`, from the test set's `tables` and the `truths`."""
        fitted = [
            calibrate(k[:, _INDICATOR], k[:, _ERRORS].max(axis=1), self._tolerance) for k in tables
        ]
        if not truths:
            return np.pad(fitted, ((0, 0), (0, 1)))
        accuracy, world = self._model.accuracy, self._world
        mine = np.arange(len(truths.points))[world.rank :: world.size]
        found = np.zeros((len(tables), len(truths.points), 1 + len(truths.names)))
        for each in for_every_n(system, truths.points[mine]):
            errors = truths.errors(each.solver, each.answers, tests := mine[each.points])
            found[each.modes - 1, tests] = np.column_stack([each.answers.indicator, errors])
        rows, found = [], total(world, found)
        for own, table in zip(fitted, found, strict=True):
            # Only the largest N is replayed. With fewer modes its errors follow the indicator.
            grown = [each * table[:, 0] / (found[-1, :, 0] + 1e-300) for each in replayed]
            used, near = truths.used(_with_replays(truths, table[:, 1:], grown)), slice(self._near)
            factors = [
                error_factor(table[near, 0], used[k][near], covering=k in accuracy.goals)
                for k in accuracy.estimated
            ]
            far = np.array([used[k] / (table[:, 0] + 1e-300) for k in accuracy.estimated]).T
            factors += (
                np.nan_to_num(far[self._near :], nan=_HOPELESS).clip(max=_HOPELESS).ravel().tolist()
            )
            reach = np.nan_to_num(table[: self._near, 0]).max() if accuracy.goals else 0
            rows.append([*own, factors[0], reach or np.inf, *factors[1:]])
        return np.array(rows)

    def _speedups(self, system: ReducedSystem) -> list[dict[str, Any]]:
        """Time the first few N and then doublings of N, with power laws in between."""
        variant, most = {"method": system.method, "spaces": system.spaces}, self._bases.levels
        levels, world = np.arange(1, most + 1), self._world
        doublings = {most >> k for k in range(most.bit_length())}
        timed = [n for n in levels.tolist() if n <= SOLVED_APART or n in doublings]
        mine = {n: self._seconds(variant, n) for n in timed[world.rank :: world.size]}
        found = {n: pair for part in world.allgather(mine) for n, pair in part.items()}
        single, batched = (
            np.exp(np.interp(np.log(levels), np.log(timed), each)).tolist()
            for each in np.log([found[n] for n in timed]).T
        )
        full = self._tests["job"].mean_seconds()
        return [
            {"rule": self._model.rule, **variant, "modes": n, "full_seconds": full}
            | {"reduced_seconds": one, "speedup": full / one, "batched_seconds": share}
            for n, one, share in zip(levels.tolist(), single, batched, strict=True)
        ]

    def _seconds(self, variant: dict[str, str], modes: int) -> tuple[float, float]:
        """Return the seconds of one call, and the seconds per parameter point in a batch."""
        model, times = self.calibrated, []
        solver = model.truncated(modes, **variant)
        for point in model.space.box_sample(_TIMED_CALLS):
            with warnings.catch_warnings(action="ignore"):  # few modes may have no solution
                start = time.perf_counter()
                model.evaluate(point, modes, **variant)
                times.append(time.perf_counter() - start)
        single = float(np.median(times))
        # A batch gains little once a solve takes milliseconds.
        tests, count = self._tests["job"].points, _TIMED_BATCH if single < 2e-4 else _TIMED_CALLS
        points = np.resize(tests, (count, tests.shape[1]))
        solver.solve(points[:1])  # the first batch also prepares the system
        start = time.perf_counter()
        solver.solve(points)
        return single, (time.perf_counter() - start) / len(points)

    def _projection_errors(self) -> list[dict[str, Any]]:
        variant = {"method": "projection", "spaces": NO_SPACES}
        found = {
            (name, field): [*each.projection_errors(self._coordinates[field, field])]
            or [each.errors(0 * each.coordinates)]
            for (name, field), each in self._error_of.items()
        }
        return [
            self._row(variant, name, modes, field, errors[:modes][-1])
            for modes in range(1, self._bases.levels + 1)
            for (name, field), errors in found.items()
        ]

    def _row(
        self, variant: dict[str, str], test_set: str, modes: int, field: str, errors: Floats
    ) -> dict[str, Any]:
        labels = {"test_set": test_set, "modes": modes, "field": field}
        return {"rule": self._model.rule, **variant, **labels, **error_statistics(errors)}


def _with_replays(truths: Truths, errors: Floats, replayed: Sequence[Floats]) -> Floats:
    """Raise the errors (points, names) of the excess to those that any replay has found."""
    errors = errors.copy()
    for each in replayed:
        column = errors[:, truths.names.index(EXCESS)]
        np.fmax(column, each, out=column)
    return errors


def _failed(system: ReducedSystem, indicators: Floats) -> Mask:
    """Mark the points at which the reduced Newton method has failed."""
    return np.asarray(np.isnan(indicators) & system.is_nonlinear)


def _counted(system: ReducedSystem, table: Floats) -> Mask:
    """Mark the test points that the errors cover: those that the largest N solves, if any."""
    failed = _failed(system, table[-1, :, _INDICATOR])
    return failed if failed.all() else ~failed
