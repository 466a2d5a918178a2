"""This module computes the fields and statistics that the report shows of the best model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wrom.base.arrays import FIELDS, Floats
from wrom.base.hosts import made_once
from wrom.base.parallel import total
from wrom.base.stack import MPI
from wrom.errors import WromError
from wrom.fem.discretization import Discretization
from wrom.kkt.solver import KKTSolver
from wrom.mesh.mesh import Facets
from wrom.online.model import TrainedModel
from wrom.problem.control import Control
from wrom_hpc.fields import Reconstruction
from wrom_hpc.report.budget import Budget
from wrom_hpc.report.curves import BoundaryTrace, control_curves, schedule_chart
from wrom_hpc.report.pictures import Panel, Raster, picture_grid
from wrom_hpc.report.sample import sampled_statistics
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.results import RuleResult
from wrom_hpc.run.study import Study
from wrom_hpc.store.bases import StoredBases
from wrom_hpc.store.snapshots import SnapshotStore

_PICTURE_TOLERANCE, _AT_A_BOUND = 1e-4, 1e-6

type Images = dict[tuple[str, int], Floats]  # by field and step


def _pictured(control: Control) -> list[str]:
    """List the fields that exist, and have values inside the domain."""
    lacking = ["adjoint"] * (not control.optimizes)
    is_zero = not control.optimizes and not any(each.terms for each in control.coefficients())
    if isinstance(control.where, Facets) or is_zero:
        lacking.append("control")
    return [field for field in FIELDS if field not in lacking]


def held_control(
    discretization: Discretization, point: Floats, adjoint: Floats
) -> tuple[float | None, Floats | None]:
    """Return the share of a control that its limits hold, and 1 where they do, collectively."""
    index_map = discretization.index_map
    time = discretization.problem.time
    system = discretization.system
    shares = time.scales / time.steps
    if proximal_map := system.actuation.proximal_map:
        unlimited = system.actuation.unlimited(point, adjoint)
        by_step = np.mean(proximal_map.slopes(unlimited, time.times, point) == 0, axis=0)
        return float(by_step @ shares), None
    if not (proximal_map := discretization.control.proximal_map):
        return None, None
    [free] = time.at_instants(discretization.control.nodal(point[None], adjoint[None]))
    # A given control reaches its bounds, and never passes them.
    slack = _AT_A_BOUND * index_map.comm.allreduce(np.abs(free).max(initial=0), op=MPI.MAX)
    held = np.any(
        [proximal_map.slopes(free + k * slack, time.instants, point) == 0 for k in (-1, 0, 1)],
        axis=0,
    )
    product = discretization.functionals.products["control"]
    masses = product.entries[index_map.diagonal]
    part, whole = total(index_map.comm, np.array([masses @ held @ shares, masses.sum()]))
    return float(part / whole), 1.0 * held * discretization.control.controlled[:, None]


class TypicalSolution:
    """The typical solution is that at the test point of median error. Creation is collective."""

    def __init__(
        self,
        study: Study,
        model: TrainedModel,
        result: RuleResult,
        store: SnapshotStore,
        budget: Budget,
        progress: Progress,
    ) -> None:
        self._study, problem, rows = study, study.problem, study.compressing.index_map.owned
        median = np.argsort(result.test_errors)[len(result.tested) // 2]
        self.point = np.array(result.tested)[median]
        # The adjoint all but vanishes at the last step, so the last picture comes a little before.
        self._steps = sorted({int(share * problem.time.steps) for share in (0.1, 0.5, 0.9)})
        nodes = study.compressing.index_map.dofmap
        self.raster = made_once(
            progress.world, lambda: Raster(problem.placement(self.point), nodes)
        )

        [key] = study.plan.keys(self.point[None])
        state, adjoint = (store.read([key], name, rows)[0] for name in ("state", "adjoint"))
        full = study.compressing.fields(self.point, state, adjoint)
        self._full = self._images({k: {f: full[f][:, k] for f in FIELDS} for k in self._steps})
        stored = StoredBases.open(progress.folder.bases(result.rule), model.identity, verify=False)
        default = model.system()
        source = Reconstruction(stored, default.bases, rows)
        self.control = self._control_chart(model, source, full["control"], adjoint)
        self.fields = _pictured(problem.control)
        self.held, held = held_control(study.compressing, self.point, adjoint)
        if held is not None and "control" in self.fields:
            images = self._images({k: {"held": held[:, k]} for k in self._steps})
            row = [
                Panel(f"Held by its limits{self._when(k)}", np.round(images["held", k]).clip(0, 1))
                for k in self._steps
            ]
            self.control["held"] = partial(picture_grid, [row], self.raster)
        self._reduced = {}
        for method in study.plan.methods:
            choice = () if method == default.method else (None, default.spaces, method)
            solver = model.truncated(*choice)  # the default one is kept, and is slow to make
            series = (fields for _, fields in source.series(solver, self.point, self._steps))
            self._reduced[method] = self._images(dict(zip(self._steps, series, strict=True)))

        self.quantities: dict[str, dict[str, Any]] = {}
        self._moments: Images = {}
        try:
            self.sample, sampled = sampled_statistics(model, result, budget, progress)
        except WromError as error:
            progress.console.warn(f"the report has no statistics: {error}")
            return
        self.quantities = {name: sampled.quantities[name] for name in model.quantities}
        self._middle = self._steps[len(self._steps) // 2]
        [(_, moments)] = source.moments(self.sample.solver, sampled, [self._middle])
        self._moments = self._images({self._middle: moments})

    @property
    def instants(self) -> int:
        """Count the instants that are pictured."""
        return len(self._steps)

    def without_supg(self) -> Images:
        """Picture a full-order solve with δ = 0, unless it fails. A group calls this together."""
        study, discretization = self._study, self._study.solving
        if not study.scheme.delta:
            return {}
        changes = {"tolerance": _PICTURE_TOLERANCE, "max_iterations": 100}
        settings = study.job.tables.solver.model_copy(update=changes)
        with KKTSolver(discretization.unstabilized(), settings, fallbacks=False) as solver:
            try:
                solution = solver.solve(self.point)
            except WromError:
                return {}
        fields = discretization.fields(self.point, solution.state, solution.adjoint)
        steps = {k: {f: fields[f][:, k] for f in FIELDS} for k in self._steps}
        return self._images(steps, discretization)

    def rows(self, field: str, unstabilized: Images) -> list[list[Panel]]:
        rows = []
        for k in self._steps:
            full, (reduced, *others) = self._full[field, k], self._reduced.values()
            row = [
                Panel(f"{field.capitalize()}{self._when(k)}: full order", full),
                Panel("reduced", reduced[field, k], full),
                Panel("reduced − full order", reduced[field, k] - full, difference=True),
            ]
            row += [Panel("full order, no SUPG", unstabilized[field, k])] if unstabilized else []
            rows.append(row + [Panel("reduced, offline-only", each[field, k]) for each in others])
        return rows

    def moment_rows(self) -> list[list[Panel]]:
        k = self._middle
        means = [
            Panel(f"Mean {f}{self._when(k)}", self._moments[f"{f}_mean", k]) for f in self.fields
        ]
        spreads = [
            Panel(f"Standard deviation, {f}", np.sqrt(np.abs(self._moments[f"{f}_variance", k])))
            for f in self.fields
        ]
        return [means, spreads]

    def _control_chart(
        self, model: TrainedModel, source: Reconstruction, control: Floats, adjoint: Floats
    ) -> dict[str, Callable[[], Figure]]:
        """Return drawings of the amplitudes, and of the control along its boundary, if any."""
        discretization, solver, drawings = self._study.compressing, model.truncated(), {}
        problem, index_map = discretization.problem, discretization.index_map
        if actuation := discretization.system.actuation:
            full = actuation.schedule(self.point, adjoint)
            reduced = model.schedule(self.point, solver)
            drawings["amplitudes"] = partial(schedule_chart, full, reduced)
        elif given := problem.given_schedule:
            drawings["amplitudes"] = partial(schedule_chart, given)
        if isinstance(problem.control.where, Facets):
            facets = problem.control.where.vertices
            trace = BoundaryTrace(source.points(self.point), index_map.dofmap, facets)
            along = trace.matrix[:, index_map.slice]
            series = source.series(solver, self.point, self._steps)
            lines = {
                self._when(k).removeprefix(", "): tuple(
                    total(index_map.comm, along @ each)
                    for each in (control[:, k], fields["control"])
                )
                for k, (_, fields) in zip(self._steps, series, strict=True)
            }
            drawings["control"] = partial(control_curves, trace, lines)
        return dict(drawings)

    def _when(self, step: int) -> str:
        time = self._study.problem.time
        return "" if time.is_steady else f", t = {time.instants[step]:.3g}"

    def _images(
        self, fields: dict[int, dict[str, Floats]], discretization: Discretization | None = None
    ) -> Images:
        discretization = discretization or self._study.compressing
        comm, images = discretization.index_map.comm, {}
        pixels = self.raster.matrix[:, discretization.index_map.slice]
        beyond = total(comm, abs(pixels) @ (1.0 - discretization.control.controlled)) > 0
        for step, named in fields.items():
            for name, values in named.items():
                shown = total(comm, pixels @ values)
                if name.startswith(("control", "held")):  # these jump, and degree 2 overshoots
                    low = comm.allreduce(values.min(initial=np.inf), op=MPI.MIN)
                    high = comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX)
                    shown = np.where(beyond, 0, shown.clip(low, high))
                images[name, step] = self.raster.image(shown)
        return images
