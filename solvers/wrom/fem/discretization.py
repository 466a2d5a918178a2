"""A problem's affine terms under a scheme, on a communicator."""

from functools import cached_property

import numpy as np

from wrom.algebra.expression import STEP, TIME, ZERO, substitute, symbol
from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.base.stack import Comm
from wrom.fem.control import ControlTerms
from wrom.fem.divergence import DivergenceDamping
from wrom.fem.forms import assemble_forms
from wrom.fem.functionals import assemble_functionals
from wrom.fem.initial import project_initial
from wrom.fem.kernels import compile_kernels
from wrom.fem.limits import limited_control, proximal_map_of
from wrom.fem.rests import equation_rests
from wrom.fem.scheme import Scheme, Tau
from wrom.mesh.dofmap import DofMap
from wrom.mesh.mesh import Facets
from wrom.online.names import SQUARES
from wrom.online.proximal_map import ProximalMap
from wrom.operators.affine import AffineSum, LoadEvaluator
from wrom.operators.index_map import IndexMap
from wrom.operators.nonaffine import NonAffineTerms, StateAdjoint
from wrom.operators.system import BLOCKS, Functionals, OptimalitySystem
from wrom.problem.flow import axes_by_flow
from wrom.problem.problem import Problem
from wrom.quantities.forms import amplitudes_of, schedule_of
from wrom.quantities.separation import TimeSeparation


class Discretization:
    """Assembles each part on first use. Creation and those first uses are collective."""

    def __init__(
        self, problem: Problem, scheme: Scheme, comm: Comm, *, duals: bool = False
    ) -> None:
        """With a given control, it has an adjoint's equation only for the sake of `duals`."""
        supports = [problem.control.where, *(each.where for each in problem.observations)]
        supports += [output.where for output in problem.outputs.values()]
        on_facets = bool(problem.fluxes) or any(isinstance(each, Facets) for each in supports)
        on_facets |= scheme.dirichlet.integrates
        compile_kernels(comm, problem.mesh.dimension, scheme.degree, facets=on_facets)
        self.problem, self.scheme = problem, scheme
        self.index_map = IndexMap(DofMap(problem.mesh.cells, scheme.degree), comm)
        self._dirichlet = scheme.dirichlet.terms(problem, self.index_map)
        self.free, self.lifting = self._dirichlet.free, self._dirichlet.lifting
        self.control = ControlTerms(problem, self.index_map, self._dirichlet)
        self._has_adjoint = duals or problem.control.given is None
        self._systems: dict[float, OptimalitySystem] = {}

    @property
    def unknowns(self) -> int:
        """Counted as the paper does: three fields at every node and step."""
        return 3 * self.index_map.size * self.problem.time.steps

    @property
    def system(self) -> OptimalitySystem:
        return self.system_with(self.scheme.delta)

    def unstabilized(self) -> OptimalitySystem:
        return self.system_with(0)

    def system_with(self, delta: float) -> OptimalitySystem:
        if delta not in self._systems:
            self._systems[delta] = self._system(delta)
        return self._systems[delta]

    @cached_property
    def functionals(self) -> Functionals:
        return assemble_functionals(
            self.problem, self.index_map, self.control, self.lifting, self._known_at_the_end
        )

    def lifting_at(self, point: Floats) -> Floats:
        """Give what the unknowns (owned nodes, stages) lack of the state."""
        return self._lifting_evaluator(point).T

    @cached_property
    def _lifting_evaluator(self) -> LoadEvaluator:
        problem, owned = self.problem, len(self.index_map.owned)
        return LoadEvaluator(self.lifting, owned, problem.space.names, problem.time.symbols)

    def unknowns_of(self, point: Floats, fields: StateAdjoint) -> StateAdjoint:
        """Take the lifting out of a state and an adjoint that are given at the owned nodes."""
        return self.at_free_nodes((fields[0] - self.lifting_at(point), fields[1]))

    def at_free_nodes(self, fields: StateAdjoint) -> StateAdjoint:
        """Set the rows of the fixed nodes to zero."""
        free = self.free[self.index_map.slice, None]
        return fields[0] * free, fields[1] * free

    @cached_property
    def separation(self) -> TimeSeparation:
        """Raises `InputError` for data whose reduced form would be too large."""
        return TimeSeparation(self.system, self.functionals)

    def fields(self, point: Floats, state: Floats, adjoint: Floats) -> dict[str, Floats]:
        """A solution's three fields (owned nodes, instants), with the lifting. Collective."""
        problem = self.problem
        [control] = self.control.nodal(point[None], adjoint[None])
        time = problem.time
        fields = {
            "state": time.state_at_instants(state + self.lifting_at(point)),
            "control": time.at_instants(control),
            "adjoint": time.at_instants(adjoint),
        }
        if self.proximal_map:
            limited = self.proximal_map(fields["control"], problem.time.instants, point)
            fields["control"] = np.where(self.control.controlled[:, None], limited, 0)
        elif (amplitudes := self.limited_amplitudes(point, adjoint)) is not None:
            fields["control"] = self.control.shapes_at(point).T @ amplitudes
        return fields

    def applied_control(self, point: Floats, adjoint: Floats) -> Floats:
        """Give the control (owned nodes, stages), as the state's equation has it. Collective."""
        if schedule := schedule_of(self.system, point, adjoint):
            return np.asarray(self.control.shapes_at(point).T @ schedule.values)
        [control] = self.control.nodal(point[None], adjoint[None])
        if not self.proximal_map:
            return np.asarray(control)
        limited = self.proximal_map(control, self.problem.time.times, point)
        return np.where(self.control.controlled[:, None], limited, 0)

    @cached_property
    def proximal_map(self) -> ProximalMap | None:
        """Of the control's nodal values. Actuators have their `OptimalitySystem`'s."""
        return (
            None if self.problem.control.actuators else proximal_map_of(self.problem, self.control)
        )

    def limited_amplitudes(self, point: Floats, adjoint: Floats) -> Floats | None:
        """(actuators, instants), if they have limits. Collective."""
        if not self.system.proximal_map:
            return None
        found = np.asarray(amplitudes_of(self.system, point, adjoint))
        return found.reshape(-1, self.problem.time.steps)

    def tau(self, delta: float) -> Tau:
        if not delta:
            return lambda _: AffineSum()
        return lambda batch: self.damping.limited(self._unit_tau(batch), batch) * delta

    @cached_property
    def damping(self) -> DivergenceDamping:
        return DivergenceDamping(self.problem, self.scheme.degree)

    @property
    def is_damped(self) -> bool:
        """Tell whether the equations have the term that damps the flow's sources.

        A job with δ = 0 is plain Galerkin. Any other keeps the term when SUPG is taken away.
        """
        return bool(self.scheme.delta and self.scheme.damping and self.damping)

    @cached_property
    def _unit_tau(self) -> Tau:
        return self.scheme.tau(self.problem, self.scheme.degree)

    def _system(self, delta: float) -> OptimalitySystem:
        problem, index_map, time, tau = (
            self.problem,
            self.index_map,
            self.problem.time,
            self.tau(delta),
        )
        boundary, adjoint = self._dirichlet, self._has_adjoint
        blocks = assemble_forms(problem, index_map, boundary, self.control, tau, adjoint=adjoint)
        damping = self.damping.matrix(index_map) if self.is_damped else AffineSum()
        for name in ("state_operator", "adjoint_operator"):
            blocks[name] += damping * self.scheme.damping
        for name in (
            "state_operator",
            "control",
            "state_load",
            "adjoint_operator",
            "observation",
            "adjoint_load",
        ):
            blocks[name] *= time.scale
        if not time.is_steady:
            blocks["state_load"] += index_map.multiply_terms(
                blocks["state_mass"], self._initial_rate
            )
            known = index_map.multiply_terms(blocks["terminal"], self._known_at_the_end)
            at_end = blocks["terminal_load"] - known
            blocks["adjoint_load"] += at_end * (time.final_weight / time.mean_step)
        blocks |= self._dirichlet.impose(blocks)
        if not self._has_adjoint:
            blocks["adjoint_operator"] = AffineSum.fixed(
                (index_map.rows == index_map.columns) * 1.0
            )
        places = problem.mesh.points[index_map.dofmap.parents[index_map.slice]].mean(axis=1)
        actuators = [blocks[f"actuator {k}"] for k in range(len(problem.control.actuators))]
        parts = [
            *equation_rests(problem, index_map, boundary, tau, delta, adjoint=adjoint),
            *boundary.rests(adjoint=adjoint),
            *limited_control(problem, index_map, self.control, tau, actuators),
        ]
        sums, start = (
            len(SQUARES) + len(problem.outputs),
            problem.typical_state * problem.is_nonlinear,
        )
        return OptimalitySystem(
            index_map,
            problem.space,
            time,
            free=self.free,
            downwind=np.lexsort(places.T[axes_by_flow(problem)]),
            alpha=problem.alpha,
            actuators=actuators,
            nonaffine=NonAffineTerms(
                index_map, problem.space.names, [each.on(time) for each in parts], sums, start
            ),
            proximal_map=proximal_map_of(problem) if actuators else None,
            sensors=self.control.sensors,
            **{name: self._without_zeros(blocks[name]) for name in BLOCKS},
        )

    def _without_zeros(self, terms: AffineSum) -> AffineSum:
        held = total(
            self.index_map.comm, np.array([array.any() for _, array in terms], dtype=float)
        )
        return AffineSum(term for term, count in zip(terms, held, strict=True) if count)

    @cached_property
    def _initial(self) -> AffineSum:
        return project_initial(self.problem, self.index_map)

    @property
    def _carried(self) -> AffineSum:
        """The initial state at the free nodes, which the time rule carries from step to step."""
        return self._initial * AffineSum.fixed(self.free[self.index_map.slice])

    @property
    def _initial_rate(self) -> AffineSum:
        """What the initial state takes from each step's time derivative."""
        time, carried = self.problem.time, self._carried
        rate = carried * time.initial_share * time.rate
        if self.free.all():
            return rate
        return rate + (self._initial - carried) * (ZERO ** symbol(STEP) / time.mean_step)

    @property
    def _known_at_the_end(self) -> AffineSum:
        """The part of the last state that is not made of the unknowns."""
        time = self.problem.time
        lifting = AffineSum((substitute(a, {TIME: time.end}), values) for a, values in self.lifting)
        return self._carried * time.rule.carry**time.steps + lifting
