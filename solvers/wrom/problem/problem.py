"""This module holds a control problem as frozen data, which `reading.build` makes from a job."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wrom.algebra.expression import ONE, STATE, Expr
from wrom.base.arrays import Floats, Mask
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.curves import Curve
from wrom.mesh.dofmap import DofMap
from wrom.mesh.mesh import Facets, Mesh
from wrom.online.amplitudes import Schedule
from wrom.problem.control import Control
from wrom.problem.darcy import DarcyFlow
from wrom.problem.features import jumps_between_vertices
from wrom.problem.fields import FieldTable
from wrom.problem.geometry import Geometry, Placement
from wrom.problem.instants import TellingInstants
from wrom.problem.interpolation import Approximation
from wrom.problem.outputs import Output
from wrom.problem.statement import Boundary, Equation, Observation, Readings, StateLimit
from wrom.problem.time import TimeGrid
from wrom.problem.values import (
    Coefficient,
    Condition,
    Diffusion,
    Support,
    positions_of,
    probes_of,
)
from wrom.sampling.space import ParameterSpace

_LIMIT_TOLERANCE = 1e-3  # if the job states none


@dataclass(frozen=True, eq=False)
class Problem:
    """A problem is a parametrised optimal control problem: its domain, equation and cost."""

    mesh: Mesh
    space: ParameterSpace
    fields: FieldTable
    geometry: Geometry
    circumference: Coefficient | None  # 2πr, by which a body of revolution weighs its section
    time: TimeGrid
    flow: DarcyFlow | None
    equation: Equation
    initial: Coefficient
    dirichlet: Sequence[Boundary]
    fluxes: Sequence[Boundary]
    control: Control
    observations: Sequence[Observation]
    readings: Sequence[Readings]
    limits: Sequence[StateLimit]
    typical_state: float  # Newton starts from it, and SUPG takes the velocity at it
    outputs: Mapping[str, Output]
    approximations: Sequence[Approximation]
    remarks: Sequence[str]  # warnings on what the job may not have meant
    variance_kept: Mapping[str, float]  # by random field
    digests: Mapping[str, str]  # by key, of what the job's other files hold
    mesh_fields: Mapping[str, Floats]  # what a refined mesh must hold for this to stay one problem
    used_tags: frozenset[str]  # the mesh tags of any place but the outputs'
    conditions: Sequence[Condition]  # that pick those places
    curves: Sequence[Curve]
    fineness: float | None  # the relative error that refinement first aims at, if there is any

    @property
    def alpha(self) -> Expr:
        """Return the α of the optimality system, which is 1 if there is nothing to optimise."""
        return self.control.alpha if self.control.optimizes else ONE

    @property
    def hard_limits(self) -> list[StateLimit]:
        """Return the limits that the control must keep. A given one is only measured by them."""
        return [each for each in self.limits if not each.weight and self.control.optimizes]

    @property
    def limit_tolerance(self) -> float:
        """Return the share of the state's range by which a hard limit may be passed."""
        return self.fineness or _LIMIT_TOLERANCE

    @property
    def switches(self) -> list[float]:
        """List the instants at which an observation or a limit starts, ends or is taken."""
        windows = [each.during for each in self.observations]
        windows += [each.during for each in self.readings] + [each.during for each in self.limits]
        instants = [each.instant for each in self.observations if each.instant is not None]
        return [*instants, *(t for each in windows for t in each or ())]

    @cached_property
    def everywhere(self) -> Mask:
        return np.ones(len(self.mesh.cells), dtype=bool)

    @cached_property
    def placement(self) -> Placement:
        return self.geometry.placement(self.mesh, self.space.names)

    def measured(self) -> "Problem":
        """Return this problem with what it caches by cell, as `Mesh.measured` does."""
        _ = self.mesh.measured(), self.everywhere, self.placement, self.may_jump_on_faces
        return self

    def alphas(self, points: Floats) -> Floats:
        return self.space.table([self.alpha], points)[:, 0]

    @cached_property
    def transport_instants(self) -> TellingInstants:
        """Return the instants by which stabilising terms are sized."""
        values = (each.expression for each in self.equation.transport)
        return TellingInstants.of(values, self.space, self.time)

    @cached_property
    def operator_instants(self) -> TellingInstants:
        """Return the instants that stand for all the equation's matrices."""
        values = [*self.equation.transport, self.equation.reaction]
        values += [each.transfer for each in self.fluxes if each.transfer]
        values += [each.weight for each in self.observations]
        return TellingInstants.of((each.expression for each in values), self.space, self.time)

    @property
    def is_plain(self) -> bool:
        """Tell whether it lies in a plane or in space, with steady transport and a capacity of 1.

        Such a problem's τ holds 1/√α whatever its control, as stored results rest on that.
        """
        mesh, equation = self.mesh, self.equation
        is_special = mesh.dimension == 1 or mesh.periodic or self.circumference or self.flow
        if is_special or self.control.has_discrete_adjoint or self.transport_instants:
            return False
        return equation.capacity.expression == ONE

    @property
    def response_rate(self) -> Expr:
        """Return the rate at which the control answers a misfit in one cell, which bounds τ."""
        if self.is_plain:
            return self.control.response_rate
        centre, weight = self.space.box_sample(1), 0.0
        for each, final in self._weights(centre) if self.control.acts_pointwise else ():
            weight = max(weight, each.item() / (self.time.duration if final else 1))
        return self.control.response_rate * math.sqrt(weight)

    def feedback_rate(self, points: Floats, *, final: bool = True) -> Floats:
        """Return √(weight/α) by point: the reaction as which a source answers a misfit."""
        rates = np.zeros(len(points))
        if not self.control.optimizes or isinstance(self.control.where, Facets):
            return rates
        gains = (1 if self.is_plain else self.control.gain(self)) / self.alphas(points)
        for weights, is_final in self._weights(points):
            # An observation at the end acts over a time α/weight.
            rates = np.maximum(
                rates, final * weights * gains if is_final else np.sqrt(weights * gains)
            )
        return rates

    def _weights(self, points: Floats) -> Iterator[tuple[Floats, bool]]:
        """Give each observed region's largest weight by point, and whether it is a final one."""
        instants = self.operator_instants
        for each in (k for k in self.observations if isinstance(k.where, np.ndarray)):
            rows = instants.rows(points, None if each.weight.expression.in_time else 1)
            evaluator = self.fields.at(probes_of(each.where, self.mesh).thinned(500))
            weights = evaluator(each.weight.expression, instants.named(rows))
            yield weights.reshape(len(points), -1).max(axis=1).clip(min=0), each.is_once

    def data(self) -> Iterator[tuple[Coefficient, Support | CellPoints]]:
        """Give each coefficient but the outputs' weights, with the place where it is used."""
        for each in (*self.equation.coefficients(), self.initial):
            yield each, self.everywhere
        if flow := self.flow:
            yield from ((each, self.everywhere) for each in (*flow.permeability, flow.source))
            yield from (*flow.pressures, *flow.inflows)
        if self.circumference:
            yield self.circumference, self.everywhere
        for observed in self.observations:
            yield from ((each, observed.where) for each in (observed.target, observed.weight))
        for limit in self.limits:
            yield from ((k, limit.where) for k in (limit.lower, limit.upper, limit.weight) if k)
        for part in (*self.dirichlet, *self.fluxes):
            yield from ((each, part.facets) for each in (part.value, part.transfer) if each)
        yield from ((each, self.control.where) for each in self.control.coefficients())

    @cached_property
    def coefficients(self) -> dict[str, tuple[Coefficient, Support | CellPoints]]:
        """Return `data` and the outputs' weights, by the names under which forms hold them."""
        weights = ((each.weight, each.where) for each in self.outputs.values())
        return {each.symbol.name: (each, where) for each, where in (*self.data(), *weights)}

    @cached_property
    def may_jump_on_faces(self) -> bool:
        """Tell whether data may jump on the faces of tetrahedra, where no quadrature may sample."""
        if self.mesh.dimension < 3 or self.fineness:  # a tolerance cuts the cells at every jump
            return self.mesh.dimension == 3
        values = [*(k for k, _ in self.data()), *(k.weight for k in self.outputs.values())]
        return any(jumps_between_vertices(each.expression, self.mesh) for each in values)

    @property
    def is_nonlinear(self) -> bool:
        """Tell whether the state's equation is nonlinear."""
        return any(STATE in value.remainder.symbols for value, _ in self.data())

    @property
    def has_quadratic_misfit(self) -> bool:
        """Tell whether the misfit is a quadratic function of the control."""
        return not (self.is_nonlinear or any(each.weight for each in self.limits))

    @property
    def has_nonlinear_flow(self) -> bool:
        """Tell whether the velocity depends on the state."""
        return any(STATE in each.remainder.symbols for each in self.equation.velocity)

    @property
    def given_schedule(self) -> Schedule | None:
        """Return the amplitudes of a control that has fixed ones, on this problem's steps."""
        fixed = self.control.fixed_schedule
        return fixed and replace(fixed.on(self.time.edges), names=self.control.names)

    def with_flow(self, flow: DarcyFlow, fields: Mapping[str, Floats]) -> "Problem":
        """Return the problem with another form of its flow, and that one's piecewise `fields`."""
        table = replace(self.fields, piecewise={**self.fields.piecewise, **fields})
        return replace(self, flow=flow, fields=table)

    def with_coefficients(self, change: Callable[[Coefficient], Coefficient]) -> "Problem":
        """Return the problem with a `change` to each value that may have a non-affine remainder."""
        known: dict[int, Coefficient] = {}

        def new(old: Coefficient) -> Coefficient:
            return known.get(id(old)) or known.setdefault(id(old), change(old))

        old = self.equation
        diffusion = Diffusion([[*map(new, row)] for row in old.diffusion.rows])
        equation = Equation(
            old.capacity, diffusion, [*map(new, old.velocity)], new(old.reaction), new(old.source)
        )
        fluxes = [
            replace(k, value=new(k.value), transfer=k.transfer and new(k.transfer))
            for k in self.fluxes
        ]
        outputs = {
            name: replace(each, weight=new(each.weight)) for name, each in self.outputs.items()
        }
        return replace(self, equation=equation, fluxes=fluxes, outputs=outputs)

    def mesh_with_fields(self) -> Mesh:
        """Return the mesh with `mesh_fields`. On it, refined or not, the job is this problem."""
        return self.mesh.with_fields(self.mesh_fields)

    def on_dirichlet(self) -> Mask:
        """Mark the vertices of the Dirichlet facets."""
        marked = np.zeros(len(self.mesh.points), dtype=bool)
        for part in self.dirichlet:
            marked[part.facets.vertices] = True
        return marked

    def open_facets(self) -> Facets:
        """Give the exterior facets that have no Dirichlet data."""
        fixed = positions_of([part.facets for part in self.dirichlet], self.mesh)
        return self.mesh.facets[0][np.setdiff1d(self.mesh.exterior, fixed)]

    def flux_facets(self) -> Facets:
        """Give the facets that have Neumann or Robin data, or a control of the flux."""
        parts, control = [part.facets for part in self.fluxes], self.control
        if isinstance(control.where, Facets) and not control.sets_value:
            parts.append(control.where)
        held = positions_of(parts, self.mesh)
        return self.mesh.facets[0][np.intersect1d(self.mesh.exterior, held)]

    def controlled(self, nodes: DofMap) -> Mask:
        """Mark the nodes at which the control exists."""
        where, marked = self.control.where, np.zeros(len(nodes), dtype=bool)
        marked[nodes.of(where.vertices) if isinstance(where, Facets) else nodes.of_cells[where]] = 1
        return marked
