"""A discretization is a problem's optimality system and functionals under a scheme."""

from functools import cached_property

import numpy as np

from wrom.algebra.expression import STEP, TIME, ZERO, Expr, substitute, symbol
from wrom.base.arrays import Floats
from wrom.base.hosts import made_once
from wrom.base.parallel import extremes, on_root, total
from wrom.base.stack import Comm
from wrom.fem.assembler import Assembler
from wrom.fem.blocks import assemble_blocks
from wrom.fem.control import DiscreteControl
from wrom.fem.flow import Departure
from wrom.fem.functionals import assemble_functionals
from wrom.fem.initial import project_initial
from wrom.fem.kernels import compile_kernels
from wrom.fem.misguidance import Misguidance, is_misguided
from wrom.fem.outputs import OutputAssembler
from wrom.fem.remainder import remainder_terms
from wrom.fem.samples import Sampler
from wrom.fem.scheme import Scheme
from wrom.fem.soft_limits import soft_limit_terms
from wrom.fem.streamline import streamline_damping
from wrom.fem.supg import Stabilization
from wrom.fem.transposed import transposed_blocks, with_transpose
from wrom.mesh.dofmap import DofMap
from wrom.mesh.mesh import Facets
from wrom.online.names import SQUARES
from wrom.operators.affine import AffineSum, LoadEvaluator
from wrom.operators.index_map import IndexMap
from wrom.operators.nonaffine import NonAffineOperator, StateAdjoint
from wrom.operators.products import Actuation
from wrom.operators.samples import Samples
from wrom.operators.system import BLOCKS, Functionals, OptimalitySystem
from wrom.operators.unfolding import Unfolding
from wrom.problem.calculus import P, affine_part
from wrom.problem.flow import axes_by_flow
from wrom.problem.problem import Problem
from wrom.problem.statement import flux_integrals, lagrangian, misfit_integrals
from wrom.quantities.excess import Excess
from wrom.quantities.forms import smooth_quantities
from wrom.quantities.peaks import Peak
from wrom.quantities.separation import TimeSeparation

_EXCESS_DEGREE = 4  # limits are checked at the nodes of this degree, so between the state's too


class Discretization:
    """A discretization assembles a problem's parts on first use. All of that is collective."""

    def __init__(
        self,
        problem: Problem,
        scheme: Scheme,
        comm: Comm,
        *,
        duals: bool = False,
        misguidance: Misguidance | None = None,
    ) -> None:
        """Set up collectively. Only with `duals` has a given control an adjoint equation.

        Another discretization of the problem on this mesh may lend its `misguidance`.
        """
        control = problem.control
        places = [control.where, *(each.where for each in problem.observations)]
        places += [each.where for each in problem.outputs.values()]
        places += [each.where for each in problem.limits]
        on_facets = bool(problem.fluxes) or any(isinstance(each, Facets) for each in places)
        on_facets |= scheme.dirichlet.integrates
        d, interior = problem.mesh.dimension, problem.may_jump_on_faces
        compile_kernels(comm, d, scheme.degree, facets=on_facets, interior=interior)
        self.problem, self.scheme = problem, scheme
        nodes = made_once(
            comm, lambda: DofMap(problem.mesh.cells, scheme.degree, problem.mesh.seams)
        )
        self.index_map = IndexMap(nodes, comm)
        if not misguidance and is_misguided(problem):
            misguidance = made_once(comm, lambda: Misguidance(problem))
        self.misguidance = misguidance
        self.departure = Departure(problem, comm) if problem.flow and problem.flow.parts else None
        self._boundary = boundary = scheme.dirichlet.terms(problem, self.index_map, misguidance)
        self.free, self.lifting = boundary.free, boundary.lifting
        self.stabilization = Stabilization(problem, scheme, comm, misguidance)
        operands = {**boundary.operands(), **self.stabilization.operands()}
        self._assembler = Assembler(problem, self.index_map, operands, self.departure)
        flux_test = boundary.flux_test if control.at_inlet else P
        response = boundary.data_test if control.sets_value else flux_test
        response = affine_part(response)
        if control.has_discrete_adjoint:
            response += self._upwind_of_control(scheme.delta)
        self.control = DiscreteControl(self._assembler, response, self.free)
        self._has_adjoint = duals or control.optimizes
        self._systems: dict[float, OptimalitySystem] = {}

    def of_variant(self, problem: Problem) -> "Discretization":
        """Discretise, collectively, this problem with another form of its flow."""
        return Discretization(
            problem, self.scheme, self.index_map.comm, misguidance=self.misguidance
        )

    @property
    def unknowns(self) -> int:
        """Count the unknowns as the paper does: three fields at every node and step."""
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

    def control_test(self, delta: float) -> Expr:
        """Return the test function of the control in the state's equation, with SUPG's part."""
        has_upwind = self.problem.control.has_discrete_adjoint
        return self.control.response + (ZERO if has_upwind else self._upwind_of_control(delta))

    def _upwind_of_control(self, delta: float) -> Expr:
        on_facets = isinstance(self.problem.control.where, Facets)
        return ZERO if on_facets else self.stabilization.upwind(delta)

    @cached_property
    def functionals(self) -> Functionals:
        outputs = self._outputs.functionals(self._initial)
        samples = (self._readings, self._sampler.limits(self.problem.limits, _EXCESS_DEGREE))
        at_the_end = self._known_at_the_end
        return assemble_functionals(self.control, self.lifting, at_the_end, outputs, samples)

    @cached_property
    def peaks(self) -> dict[str, Peak | Excess]:
        excess, outputs = self.functionals.excess, self.problem.outputs.items()
        return {
            name: Excess(excess)
            if excess and k.is_excess
            else Peak(self.system, self.functionals, name)
            for name, k in outputs
            if k.is_peak
        }

    @cached_property
    def separation(self) -> TimeSeparation:
        """Separate time from the parameters, or raise `InputError` if that takes too many terms."""
        return TimeSeparation(self.system, self.functionals)

    @cached_property
    def unfolded(self) -> Unfolding:
        return Unfolding(self.index_map)

    def lifting_at(self, point: Floats) -> Floats:
        """Return the lifting (owned nodes, stages), which is the state less the unknowns."""
        return self._lifting_evaluator(point).T

    def unknowns_of(self, point: Floats, fields: StateAdjoint) -> StateAdjoint:
        """Take the lifting out of a state and an adjoint that are given at the owned nodes."""
        return self.at_free_nodes((fields[0] - self.lifting_at(point), fields[1]))

    def at_free_nodes(self, fields: StateAdjoint) -> StateAdjoint:
        """Set the rows of the fixed nodes to zero."""
        free = self.free[self.index_map.slice, None]
        return fields[0] * free, fields[1] * free

    def fields(self, point: Floats, state: Floats, adjoint: Floats) -> dict[str, Floats]:
        """Return a solution's three fields (owned nodes, instants). The call is collective."""
        return {
            "state": self.problem.time.state_at_instants(state + self.lifting_at(point)),
            "control": self.problem.control.field(self.control, point, adjoint, at_stages=False),
            "adjoint": self.problem.time.at_instants(adjoint),
        }

    def applied_control(self, point: Floats, adjoint: Floats) -> Floats:
        """Return the control (owned nodes, stages) of the state's equation, collectively."""
        return self.problem.control.field(self.control, point, adjoint, at_stages=True)

    def _system(self, delta: float) -> OptimalitySystem:
        problem, index_map, time = self.problem, self.index_map, self.problem.time
        assembler, boundary, adjoint = self._assembler, self._boundary, self._has_adjoint
        upwind, control_test = self.stabilization.upwind(delta), self.control_test(delta)
        transposes = adjoint and problem.control.has_discrete_adjoint
        derives, observed = adjoint and not transposes, [*misfit_integrals(problem)]
        integrals = [
            *lagrangian(problem, boundary.flux_test, self.control.response),
            *observed * derives,
            *boundary.integrals(),
            *self.stabilization.integrals(),
        ]
        integrals, observed = (
            [k.revolved(problem.circumference) for k in each] for each in (integrals, observed)
        )
        blocks = assemble_blocks(assembler, integrals, upwind, adjoint=derives)
        if transposes:
            blocks |= transposed_blocks(blocks, index_map)
            blocks |= assemble_blocks(assembler, observed, ZERO, adjoint=True)
        if not time.is_steady:
            initial = index_map.multiply_terms(blocks["state_mass"], self._initial_rate)
            blocks["state_load"] += initial
            known = index_map.multiply_terms(blocks["terminal"], self._known_at_the_end)
            weight = time.final_weight / time.mean_step
            blocks["adjoint_load"] += (blocks["terminal_load"] - known) * weight
        blocks |= boundary.impose(blocks)
        if not adjoint:
            blocks["adjoint_operator"] = AffineSum.fixed(index_map.diagonal * 1.0)
        terms = [
            *remainder_terms(assembler, integrals, upwind, self.lifting, adjoint=derives),
            *boundary.nonlinear_terms(assembler, adjoint=derives),
        ]
        damping = []
        if delta and problem.has_nonlinear_flow:
            damping.append(streamline_damping(assembler, delta, self.lifting, adjoint=derives))
        if transposes:
            terms, damping = [*map(with_transpose, terms)], [*map(with_transpose, damping)]
        terms += [
            *self._outputs.nonaffine_terms(self.lifting),
            *problem.control.nonaffine_terms(self.control, control_test),
            *damping,
            *soft_limit_terms(assembler, self.lifting),
        ]
        places = problem.mesh.points[index_map.dofmap.parents[index_map.slice]].mean(axis=1)
        sums = len(SQUARES) + len(problem.outputs)
        start = problem.typical_state * problem.is_nonlinear
        actuation = problem.control.actuation(self.control, control_test)
        terms = [each.on(time) for each in terms]
        return OptimalitySystem(
            index_map,
            problem.space,
            time,
            free=self.free,
            downwind=np.lexsort(places.T[on_root(index_map.comm, lambda: axes_by_flow(problem))]),
            alpha=problem.alpha,
            actuation=actuation or Actuation(problem, index_map),
            nonaffine=NonAffineOperator(index_map, problem.space.names, terms, sums, start),
            is_transposed=transposes,
            control_space=self.control.space,
            readings=self._readings if problem.control.optimizes else None,
            limits=self._hard_limits,
            sizes=self._sizes if problem.hard_limits else None,
            **{name: self._without_zeros(blocks[name]) for name in BLOCKS},
        )

    def _sizes(self, point: Floats, fields: StateAdjoint) -> tuple[float, float]:
        """Return the cost of some unknowns, and the range of their state."""
        state, adjoint = fields
        table = smooth_quantities(
            self.system, self.functionals, point[None], state[None], adjoint[None]
        )
        ends = extremes(self.index_map.comm, state + self.lifting_at(point))
        return table["cost"].item(), float(np.ptp(ends))

    @cached_property
    def _sampler(self) -> Sampler:
        has_samples = self.problem.control.has_discrete_adjoint and not self.problem.time.is_steady
        return Sampler(self._assembler, self.lifting, self._carried if has_samples else AffineSum())

    @cached_property
    def _readings(self) -> Samples | None:
        return self._sampler.readings()

    @cached_property
    def _hard_limits(self) -> Samples | None:
        return self._sampler.limits(self.problem.hard_limits, self.scheme.degree)

    @cached_property
    def _outputs(self) -> OutputAssembler:
        boundary = self._boundary
        walls = [*flux_integrals(self.problem, boundary.flux_test), *boundary.integrals()]
        return OutputAssembler(self.control, walls)

    def _without_zeros(self, terms: AffineSum) -> AffineSum:
        held_here = np.array([array.any() for _, array in terms], dtype=float)
        held = total(self.index_map.comm, held_here)
        return AffineSum(term for term, count in zip(terms, held, strict=True) if count)

    @cached_property
    def _lifting_evaluator(self) -> LoadEvaluator:
        problem, owned = self.problem, len(self.index_map.owned)
        return LoadEvaluator(self.lifting, owned, problem.space.names, problem.time.symbols)

    @cached_property
    def _initial(self) -> AffineSum:
        return project_initial(self.problem, self.index_map)

    @property
    def _carried(self) -> AffineSum:
        """Return the initial state at the free nodes, which the rule carries from step to step."""
        return self._initial * AffineSum.fixed(self.free[self.index_map.slice])

    @property
    def _initial_rate(self) -> AffineSum:
        """Return what the initial state takes from each step's time derivative."""
        time, carried = self.problem.time, self._carried
        rate = carried * time.initial_share * time.rate
        if self.free.all():
            return rate
        return rate + (self._initial - carried) * (ZERO ** symbol(STEP) / time.mean_step)

    @property
    def _known_at_the_end(self) -> AffineSum:
        """Return the part of the last state that is not made of the unknowns."""
        time = self.problem.time
        lifting = AffineSum((substitute(a, {TIME: time.end}), values) for a, values in self.lifting)
        return self._carried * time.rule.carry**time.steps + lifting
