"""The enriched space has the next degree on the same mesh, for dual-weighted residuals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wrom.accuracy.duals import DUAL_TOLERANCE, dual_loads
from wrom.accuracy.flow_error import FlowError
from wrom.accuracy.hard_limits import Replayed
from wrom.accuracy.point_estimate import Indicators, Probe
from wrom.accuracy.steps import state_errors, step_indicators
from wrom.accuracy.stretching import bending, directions
from wrom.accuracy.tracing import traced_together
from wrom.accuracy.transfer import interpolation
from wrom.base.arrays import Floats
from wrom.base.parallel import anywhere, concatenated, extremes, total
from wrom.errors import SolveError
from wrom.fem.discretization import Discretization
from wrom.fem.flow import with_flow_of_degree
from wrom.fem.sampled import SampledCoefficients
from wrom.kkt.solver import KKTSolver
from wrom.mesh.cell_points import centres
from wrom.mesh.dofmap import DofMap
from wrom.online.names import EXCESS
from wrom.operators.nonaffine import StateAdjoint
from wrom.operators.patch import Patch
from wrom.solving.replay import Replay
from wrom.solving.single import quantities_of

#: The finer solve has an error too. At a singularity or a half-resolved layer, that is up to this
#: multiple of the gap between the two.
_UNSEEN = 1.5
#: Where the gap cancels, it is below these shares of the residuals' sizes. The cost's are spread
#: over the whole domain, and cancel more than an output's.
_OF_RESIDUALS, _OF_COSTS_RESIDUALS = 0.8, 0.5
_MOST_CANCELLED = 1e5  # a gap that is smaller still is so by the problem's nature, not by chance
#: With all of δ, SUPG would smear a half-resolved layer nearly as far in both degrees. But in
#: 3D the incomplete factors need more of it.
_OF_DELTA = {1: 0.25, 2: 0.25, 3: 0.5}


class Enriched:
    """This measures the mesh's error, and traces it to the cells. All calls are collective."""

    def __init__(self, low: Discretization, damping: float) -> None:
        self._low, nodes = low, low.index_map.dofmap
        # A flow that needs damping gives up that, and would ring if it gave up δ too.
        share = 1 if low.stabilization.is_damped else _OF_DELTA[nodes.dimension]
        delta = share * low.scheme.delta
        scheme = replace(low.scheme, degree=nodes.degree + 1, delta=delta, damping=damping)
        comm = low.index_map.comm
        problem = with_flow_of_degree(low.problem, scheme.degree, comm)
        self.discretization = Discretization(
            problem, scheme, comm, duals=True, misguidance=low.misguidance
        )
        index_map = self.discretization.index_map
        self._comm, self._cells = index_map.comm, index_map.touched
        self._counted = index_map.owns(index_map.dofmap.of_cells[self._cells, 0])
        self._coarse, self._fine = Patch(low.index_map, self._cells), Patch(index_map, self._cells)
        coarse, fine, owned = self._coarse.dofmap, self._fine.dofmap, self._fine.owned
        self._up, self._down = interpolation(coarse, fine)[owned], interpolation(fine, coarse)
        self._hats = interpolation(DofMap(fine.cells, 1), fine)[owned]

    def measure(
        self, probe: Probe, solver: KKTSolver, goals: Sequence[str], replay: Replay | None
    ) -> None:
        """Add the mesh's errors to a probe. Only the first rank gets the indicators by cell."""
        rich, problem, found = self.discretization, self._low.problem, probe.found
        point, (state, adjoint) = found.point, probe.owned
        start = rich.unknowns_of(point, (self._raised(state), self._raised(adjoint)))
        residuals = solver.residual(point, start)
        better = solver.improve(point, start)
        if rich.scheme.damping < 1 and not problem.time.is_steady:
            moved = np.abs(better.state - start[0]).max(initial=0)
            if anywhere(self._comm, not moved <= np.ptp(extremes(self._comm, state))):
                raise SolveError("with less damping, errors outgrow the state")
        own, values = (better.state, better.adjoint), quantities_of(rich, point, better)
        replayed = None
        if replay:
            # The residual lacks the limits' multipliers, so those of the better solve stand in.
            residuals = residuals[0], residuals[1] - solver.residual(point, own)[1]
            replayed = Replayed.of(replay, probe, self._applied(probe), start[0])
        primal = (better.state + rich.lifting_at(point), better.adjoint)
        bends = [self._bending(each) for each in primal]
        apart = self._apart(probe, own, goals)
        gaps, traces = found.gaps(values), dict[str, float]()
        gaps |= probe.field_gaps(rich, apart, gaps)
        masses = self._capacities(point)
        flow = (
            FlowError(self._low, rich, self._cells[self._counted], point) if problem.flow else None
        )
        # The optimum is the cost's own dual, so that is traced even if it is no goal.
        wanted = [*dict.fromkeys([*goals, *["cost"] * problem.control.optimizes])]
        for traced in traced_together(wanted, found):
            name = next(iter(traced.weights))
            if name in apart:  # the square of a field's gap is linear in that gap
                norm = {f"{name}_l2": gaps[name]}
                new, old = (dual_loads(rich, f"{name}_l2", point, k, norm) for k in (own, start))
                loads = new[0] - old[0], new[1] - old[1]
            else:
                both = sum(
                    weight * np.array(dual_loads(rich, each, point, own, values))
                    for each, weight in traced.weights.items()
                )
                loads = np.asarray(both)[0], np.asarray(both)[1]
            weighed = residuals
            if is_optimum := name == "cost" and problem.control.optimizes:
                dual = (
                    primal[0] * problem.time.mean_step / 2,
                    primal[1] * problem.time.mean_step / 2,
                )
            elif name == EXCESS and replayed:
                weighed, dual, loads = replayed.traced()
            else:
                solved = solver.solve_linearized(
                    point, own, rich.at_free_nodes(loads), DUAL_TOLERANCE
                )
                dual = solved.state, solved.adjoint
            cells = self._traced(weighed, dual)
            by_flow = (
                flow.traced(self._in_cells(primal), self._in_cells(dual)) if flow else 0 * cells
            )
            cells = cells + by_flow
            trace = float(total(self._comm, cells.sum()))
            traces |= {each: share * trace for each, share in traced.of_cells.items()}
            if name not in goals:
                continue
            of_dual = bends if is_optimum else [self._bending(each) for each in dual]
            bent = directions((bends[0], of_dual[1]), (bends[1], of_dual[0]))
            share = (by_flow / (cells + 1e-300))[:, None, None]  # for that, a cell keeps its shape
            bent = (1 - share) * bent + share * np.eye(bent.shape[1]) / bent.shape[1]
            if name in apart:
                cells, bent = self._with_own_error(apart[name], gaps[name], cells, bent)
            if name in problem.outputs and problem.outputs[name].kind == "flux":
                steps = total(self._comm, state_errors(problem.time, masses, primal[0]))
            else:
                steps = total(
                    self._comm, step_indicators(problem.time, masses, primal, dual, loads)
                )
            by_cell = self._by_cell(cells), self._by_cell(bent)
            for each, multiple in traced.of_steps.items():
                found.indicators[each] = Indicators(*by_cell, multiple * steps)
        for name, gap in gaps.items():
            found.mesh[name] = _bound(name, gap, traces.get(name, 0))
        if replayed:
            bound = _bound(EXCESS, replayed.gap, traces.get(EXCESS, 0))
            found.mesh[EXCESS] = replayed.error(bound, found.mesh[EXCESS]) + max(replayed.margin, 0)
        found.mesh["cost"] += found.magnitudes["cost"].noise * (
            not found.magnitudes["cost"].vanishes
        )

    def _applied(self, probe: Probe) -> Floats:
        """Return a probe's control as the values of the enriched space."""
        if self._low.problem.control.amplitude_count:
            return probe.applied
        nodal = self._raised(self._low.applied_control(probe.found.point, probe.unknowns[1]))
        return concatenated(self._comm, nodal[self.discretization.control.controlled])

    def _capacities(self, point: Floats) -> Floats:
        """Return each owned node's share of the integral of the capacity, if there is time."""
        problem, nodes, cells = self._low.problem, self._fine.dofmap.of_cells, self._cells
        if problem.time.is_steady:
            return np.empty(0)
        on = SampledCoefficients(problem, centres(cells, problem.mesh.cells[cells]), point[None])
        by_cell = np.mean(on(problem.equation.capacity.expression) * on.volume_ratio, axis=0)
        shares = (by_cell * problem.mesh.volumes[cells] / nodes.shape[1]).repeat(nodes.shape[1])
        return np.asarray(np.bincount(nodes.ravel(), shares)[self._fine.owned])

    def _in_cells(self, fields: StateAdjoint) -> StateAdjoint:
        nodes = self._fine.dofmap.of_cells[self._counted]
        return self._fine(fields[0])[nodes], self._fine(fields[1])[nodes]

    def _raised(self, field: Floats) -> Floats:
        return np.asarray(self._up @ self._coarse(field))

    def _bending(self, field: Floats) -> Floats:
        return bending(self._fine.dofmap, self._fine(field))[self._counted]

    def _by_cell(self, own: Floats) -> Floats:
        """Join the values of each rank's counted cells, in the cells' order, on the first rank."""
        cells = concatenated(self._comm, self._cells[self._counted], root=0)
        return concatenated(self._comm, own, root=0)[np.argsort(cells)]

    def _apart(self, probe: Probe, own: StateAdjoint, goals: Sequence[str]) -> dict[str, Floats]:
        """Return how far the fields among the goals lie from the enriched ones."""
        names = probe.fields_among(goals)
        fields = self.discretization.fields(probe.found.point, *own) if names else {}
        return {k: fields[k] - self._raised(probe.fields[k]) for k in names}

    def _with_own_error(
        self, apart: Floats, gap: float, cells: Floats, bends: Floats
    ) -> tuple[Floats, Floats]:
        """Add to a field's indicators its error in each cell, which no residual need show."""
        problem, nodes = self._low.problem, self._fine.dofmap.of_cells[self._counted]
        squares = (self._fine(apart) ** 2 @ problem.time.lengths)[nodes].mean(axis=1)
        own = squares * problem.mesh.volumes[self._cells[self._counted]]
        own *= gap / (float(total(self._comm, own.sum())) or 1)
        share, bent = (own / (own + cells + 1e-300))[:, None, None], self._bending(apart)
        return cells + own, share * directions((bent, bent)) + (1 - share) * bends

    def _traced(self, residuals: StateAdjoint, dual: StateAdjoint) -> Floats:
        """Return by counted cell the residuals, tested with what the low degree lacks of the dual.

        Each vertex's hat function takes its share first, within which oscillations cancel.
        """
        state, adjoint = (z - self._up @ (self._down @ self._fine(z)) for z in dual)
        by_node = np.vecdot(residuals[0], adjoint) + np.vecdot(residuals[1], state)
        cells = self._fine.dofmap.cells[self._counted]
        valences = np.bincount(cells.ravel(), minlength=self._hats.shape[1])
        sums = self._fine.summed_at_vertices(np.column_stack([by_node @ self._hats, valences]))
        return np.asarray((np.abs(sums[:, 0]) / sums[:, 1])[cells].sum(axis=1))


def _bound(name: str, gap: float, trace: float) -> float:
    """Bound a quantity's error, from its gap to the enriched solve and its residuals' sizes."""
    least = _OF_COSTS_RESIDUALS if name == "cost" else _OF_RESIDUALS
    return gap + max(_UNSEEN * gap, min(least * trace, _MOST_CANCELLED * gap))
