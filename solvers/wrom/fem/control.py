"""This module discretises the control on the cells or facets where it acts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from wrom.algebra.expression import ONE, Expr
from wrom.base.arrays import Floats, Indices, Mask
from wrom.base.hosts import made_once
from wrom.base.parallel import concatenated
from wrom.fem.assembler import Assembler
from wrom.fem.batch import MappedPoints
from wrom.fem.variation import tested_with_one
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.mesh import Facets
from wrom.online.amplitudes import Schedule
from wrom.online.names import SQUARES
from wrom.online.proximal_map import ProximalMap
from wrom.operators.affine import AffineSum
from wrom.operators.control_space import ControlSpace
from wrom.operators.products import NodalControl
from wrom.operators.system import SquaredNorm
from wrom.problem.calculus import affine_part
from wrom.problem.outputs import Output
from wrom.problem.values import Coefficient, Support, at_nodes_of, common_facets


@dataclass(frozen=True)
class ControlBasis:
    """A control basis spans, at each step, the controls among which an optimum is sought."""

    loads: AffineSum  # of sparse matrices (owned nodes, values): each value's load on the state
    at_nodes: AffineSum  # likewise: each value's field
    masses: AffineSum  # of whole sparse matrices (values, values), on the physical domain
    to_values: Any  # a sparse matrix: from coefficients, which bound the control, to its values
    simplices: Indices  # on whose nodes the values lie. There are none for amplitudes


@dataclass(frozen=True)
class ControlOutput:
    """This is the part ∫ weight u of an output, which is then multiplied by its `scale`."""

    column: int  # among the sums of the non-affine terms
    where: Support | CellPoints
    weight: Expr  # a form
    scale: Expr
    step_weights: Floats


class DiscreteControl:
    """A discrete control assembles a control's terms. First uses of its parts are collective."""

    def __init__(self, assembler: Assembler, response: Expr, free: Mask) -> None:
        """Take the test function R(p) as `response`. `free` marks the nodes not fixed."""
        self.assembler = assembler
        self.problem, self.index_map = assembler.problem, assembler.index_map
        self.response = response
        self.free = free[self.index_map.slice]
        self.where = self.problem.control.where
        self._sizes: dict[int, Expr] = {}
        self._vectors: dict[tuple[Expr, Expr], AffineSum] = {}

    def vector(self, shape: Coefficient, test: Expr) -> AffineSum:
        """Return the vector ∫ shape · test over the cells or facets where the control acts."""
        if (shape.symbol, test) not in self._vectors:
            self._vectors[shape.symbol, test] = self.assembler.vector(self.where, test, shape)
        return self._vectors[shape.symbol, test]

    def scale_of(self, output: Output) -> Expr:
        """Return the factor of an output's integral: for a mean, one over its place's size."""
        if output.kind in ("integral", "flux"):
            return ONE
        if id(output.where) not in self._sizes:
            self._sizes[id(output.where)] = self.assembler.size(output.where)
        return self._sizes[id(output.where)] ** -1

    def part_of(self, column: int, output: Output) -> ControlOutput | None:
        """Return the part of an output that holds the control, if there is one."""
        where, weight = output.where, affine_part(output.weight.symbol)
        if output.kind == "flux" and isinstance(where, Facets) and isinstance(self.where, Facets):
            where = common_facets(where, self.where, self.problem.mesh)
            weight = -weight * tested_with_one(self.response)
        elif output.field != "control":
            return None
        scale = self.scale_of(output)
        return (
            ControlOutput(column, where, weight, scale, output.step_weights) if len(where) else None
        )

    @property
    def outputs(self) -> list[ControlOutput]:
        numbered = enumerate(self.problem.outputs.values(), len(SQUARES))
        return [part for each in numbered if (part := self.part_of(*each))]

    @cached_property
    def masses(self) -> tuple[Floats, AffineSum]:
        return self.assembler.masses(self.where)

    @cached_property
    def nodal(self) -> NodalControl:
        return self.problem.control.nodal(self)

    @cached_property
    def space(self) -> ControlSpace | None:
        return self.problem.control.space(self)

    def values(self, point: Floats, adjoint: Floats) -> Floats:
        """Return an optimum's amplitudes, or its values at all the control's nodes, by stage."""
        control = self.problem.control
        if (found := control.amplitudes(self, point, adjoint, at_stages=True)) is not None:
            return found
        nodal = control.field(self, point, adjoint, at_stages=True)
        return concatenated(self.index_map.comm, nodal[self.controlled])

    def schedule(self, point: Floats, adjoint: Floats) -> Schedule | None:
        """Return the amplitudes that are applied, if the control has actuators."""
        problem, control = self.problem, self.problem.control
        if (found := control.amplitudes(self, point, adjoint, at_stages=True)) is None:
            return problem.given_schedule
        return Schedule(problem.time.edges, found, control.names)

    @cached_property
    def squared_norm(self) -> list[SquaredNorm]:
        return self.problem.control.squared_norm(self)

    @cached_property
    def proximal_map(self) -> ProximalMap | None:
        return self.problem.control.proximal_map(self)

    def limited_field(self, point: Floats, adjoint: Floats, *, at_stages: bool) -> Floats:
        """Return the control's nodal values (owned nodes, steps), within its limits."""
        [values], time = self.nodal(point[None], adjoint[None]), self.problem.time
        values = values if at_stages else time.at_instants(values)
        times = time.times if at_stages else time.instants
        if not self.proximal_map:
            return np.asarray(values)
        return np.where(self.controlled[:, None], self.proximal_map(values, times, point), 0)

    @cached_property
    def nodes(self) -> Indices:
        """Return the nodes of all ranks at which the control exists."""
        comm, nodes = self.index_map.comm, self.index_map.dofmap
        return made_once(comm, lambda: np.flatnonzero(self.problem.controlled(nodes)))

    @cached_property
    def controlled(self) -> Mask:
        """Mark the owned nodes at which the control exists."""
        return np.isin(self.index_map.owned, self.nodes[self.index_map.owned_among(self.nodes)])

    def fields_at_nodes(self, names: Sequence[str]) -> Floats:
        """Return fields' values (names, owned nodes) where the control acts, and 0 elsewhere."""
        values = [self._spread(self._at_nodes.evaluator.field(name)) for name in names]
        return np.reshape(values, (len(names), len(self.controlled)))

    def at_nodes(self, value: Coefficient) -> AffineSum:
        return self._at_nodes.sample(value).map(self._spread)

    def _spread(self, values: Floats) -> Floats:
        nodal = np.zeros(len(self.controlled))
        nodal[self.controlled] = values
        return nodal

    @cached_property
    def _at_nodes(self) -> MappedPoints:
        everywhere = partial(at_nodes_of, self.where, self.problem.mesh, self.index_map.dofmap)
        owned = self.index_map.owned_among(self.nodes)
        mine = np.arange(owned.start, owned.stop)
        return MappedPoints(self.problem, made_once(self.index_map.comm, everywhere)[mine], 0)
