"""This module computes the fields and statistics that the report shows of the best model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import csr_array

from wrom.base.arrays import FIELDS, Floats
from wrom.base.hosts import made_once
from wrom.base.parallel import extremes, total
from wrom.base.stack import MPI
from wrom.errors import WromError
from wrom.fem.discretization import Discretization
from wrom.kkt.solver import KKTSolver
from wrom.mesh.dofmap import DofMap
from wrom.mesh.mesh import Facets
from wrom.online.model import TrainedModel
from wrom.problem.control import Control
from wrom.problem.time import TimeGrid
from wrom_hpc.fields import Reconstruction
from wrom_hpc.report.answer import Answer
from wrom_hpc.report.curves import schedule_chart
from wrom_hpc.report.lines import CurveView, HistoryView
from wrom_hpc.report.views import Comparison, Moments, PlaneView, View
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.study import Study
from wrom_hpc.store.bases import StoredBases
from wrom_hpc.store.snapshots import SnapshotStore

_PICTURE_TOLERANCE, _AT_A_BOUND = 1e-4, 1e-6

type Samples = dict[str, Floats]  # by field, each (steps, places)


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
    control = discretization.problem.control
    if not any(part.limits for part in control.pricing.parts):
        return None, None
    if control.amplitude_count and (space := system.control_space):
        space.at(point)(adjoint)
        is_free = abs(space.signed) @ space.at(point).box.free.reshape(space.shape) > 0
        return float(np.mean(~is_free, axis=0) @ shares), None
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


def _view(points: Floats, nodes: DofMap, time: TimeGrid, axis: str | None) -> View:
    if nodes.dimension > 1:
        return PlaneView(points, nodes, time, axis)
    return (CurveView if time.is_steady else HistoryView)(points, nodes, time)


class TypicalSolution:
    """The typical solution is that at the answer's point. Creation is collective."""

    def __init__(
        self, study: Study, answer: Answer, store: SnapshotStore, progress: Progress
    ) -> None:
        self._study, problem, discretization = study, study.problem, study.compressing
        self.point, model, result = answer.point, answer.model, answer.result
        unfolded, axis = discretization.unfolded, study.job.tables.mesh.axis
        self.view = view = made_once(
            progress.world,
            lambda: _view(problem.placement(self.point), unfolded.nodes, problem.time, axis),
        )
        self.fields = _pictured(problem.control)
        sampler = _Sampler(discretization, view.matrix)

        [key], rows = study.plan.keys(self.point[None]), discretization.index_map.owned
        state, adjoint = (store.read([key], name, rows)[0] for name in ("state", "adjoint"))
        full = discretization.fields(self.point, state, adjoint)
        self._full = {f: sampler.of_unknowns(f, full[f], view.steps) for f in self.fields}
        stored = StoredBases.open(progress.folder.bases(result.rule), model.identity, verify=False)
        default = model.system()
        source = Reconstruction(stored, default.bases, unfolded.owned)
        self.control = self._control_chart(model, source, full["control"], adjoint)
        self.held, held = held_control(discretization, self.point, adjoint)
        if held is not None and "control" in self.fields:
            marks = sampler.of_unknowns("control", held, view.steps)
            self.control["held"] = partial(view.marked, "Held by its limits", marks)
        self._reduced = {}
        for method in study.plan.methods:
            choice = () if method == default.method else (None, default.spaces, method)
            solver = model.truncated(*choice)  # the default one is kept, and is slow to make
            series = source.series(solver, self.point, view.steps)
            self._reduced[method] = sampler.of_series(series, self.fields)

        self.quantities: dict[str, dict[str, Any]] = {}
        self.moments: Moments = {}
        if not answer.spread:
            return
        self.sample, sampled = answer.spread
        self.quantities = {name: sampled.quantities[name] for name in model.quantities}
        names = [f"{field}_{kind}" for field in self.fields for kind in ("mean", "variance")]
        series = source.moments(self.sample.solver, sampled, view.moment_steps)
        found = sampler.of_series(series, names)
        self.moments = {
            f: (found[f"{f}_mean"], np.sqrt(np.abs(found[f"{f}_variance"]))) for f in self.fields
        }

    def solution(self) -> Samples:
        """Return the state at full order, after the control unless a chart shows that better."""
        is_pictured = "control" in self.fields and "applied" not in self.control
        return {field: self._full[field] for field in ["control"] * is_pictured + ["state"]}

    def without_supg(self) -> Samples:
        """Sample a full-order solve with δ = 0, unless it fails. A group calls this together."""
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
        sampler = _Sampler(discretization, self.view.matrix)
        return {f: sampler.of_unknowns(f, fields[f], self.view.steps) for f in self.fields}

    def comparison(self, field: str, unstabilized: Samples) -> Comparison:
        (_, reduced), *rest = self._reduced.items()
        others = {"full order, no SUPG": unstabilized[field]} if unstabilized else {}
        others |= {f"reduced, {method}": each[field] for method, each in rest}
        return Comparison(field, self._full[field], reduced[field], others)

    def _control_chart(
        self, model: TrainedModel, source: Reconstruction, control: Floats, adjoint: Floats
    ) -> dict[str, Callable[[], Figure]]:
        """Return drawings of the amplitudes, and of the control on its boundary, if any.

        `applied` shows the first of those alone, without the reduced model's.
        """
        discretization, solver, drawings = self._study.compressing, model.truncated(), {}
        problem, unfolded = discretization.problem, discretization.unfolded
        if full := discretization.control.schedule(self.point, adjoint):
            drawings["applied"] = partial(schedule_chart, full)
            reduced = [model.schedule(self.point, solver)] if solver.amplitudes else []
            drawings["amplitudes"] = partial(schedule_chart, full, *reduced)
        if isinstance(problem.control.where, Facets):
            facets = problem.control.where.vertices
            trace = self.view.trace(source.points(self.point), unfolded.nodes, facets)
            along = trace.matrix[:, unfolded.owned.start : unfolded.owned.stop]
            solved = source.solve(solver, self.point[None])
            parts = (
                (along @ unfolded(control[:, trace.steps])).T,
                np.array([along @ source.field("control", solved, k)[0] for k in trace.steps]),
            )
            comm = discretization.index_map.comm
            both = [total(comm, each) for each in parts]
            drawings["control"] = partial(trace.chart, *both)
            drawings.setdefault("applied", partial(trace.chart, both[0]))
        return dict(drawings)


class _Sampler:
    """A sampler applies a view's matrix to the ranks' rows of fields. All of it is collective."""

    def __init__(self, discretization: Discretization, matrix: csr_array) -> None:
        self._comm, self._unfolded = discretization.index_map.comm, discretization.unfolded
        self._matrix = matrix[:, self._unfolded.owned.start : self._unfolded.owned.stop]
        uncontrolled = self._unfolded(np.where(discretization.control.controlled[:, None], 0.0, 1))
        self._beyond = total(self._comm, abs(self._matrix) @ uncontrolled[:, 0]) > 0

    def of_unknowns(self, name: str, values: Floats, steps: Sequence[int]) -> Floats:
        """Sample a field (owned nodes, all steps) in which periodic twins are one node."""
        return np.array([self._sampled(name, k) for k in self._unfolded(values[:, steps]).T])

    def of_series(
        self, series: Iterable[tuple[float, Mapping[str, Floats]]], names: Sequence[str]
    ) -> Samples:
        """Sample the fields that a reconstruction gives step by step."""
        by_step = [[self._sampled(name, fields[name]) for name in names] for _, fields in series]
        return dict(zip(names, np.swapaxes(by_step, 0, 1), strict=True))

    def _sampled(self, name: str, values: Floats) -> Floats:
        shown = total(self._comm, self._matrix @ values)
        if name.startswith("control"):  # it jumps, and degree 2 overshoots
            return np.where(self._beyond, 0, shown.clip(*extremes(self._comm, values)))
        return shown
