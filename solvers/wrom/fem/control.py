"""The control as a function of the adjoint, in each of its forms.

The control enters the state's equation as ∫ u R(q): R(q) is q itself, D(q) where u is the
Dirichlet data, or an inlet's test function. So a free control is R(p)/α, and an actuator's
 amplitude is ∫ s_i R(p) / α.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from wrom.algebra.expression import ONE
from wrom.base.arrays import Floats, Mask
from wrom.base.parallel import concatenated, total
from wrom.fem.accumulator import summed
from wrom.fem.batch import Calculus, CellBatch, batches_on
from wrom.fem.scheme import DirichletTerms
from wrom.operators.affine import AffineSum, LoadEvaluator
from wrom.operators.index_map import IndexMap
from wrom.operators.products import AffineMap, NodalControl, outer_products
from wrom.problem.fields import FieldEvaluator
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient, at_nodes_of


class ControlTerms:
    """Each part is assembled on first use, which is collective."""

    def __init__(self, problem: Problem, index_map: IndexMap, dirichlet: DirichletTerms) -> None:
        self._problem, self._index_map, self._control = problem, index_map, problem.control
        self._dirichlet = dirichlet

    def batches(self) -> Iterator[CellBatch]:
        return batches_on(self._problem, self._index_map, self._control.where)

    def response(self, batch: CellBatch) -> AffineSum:
        """Give R(q), by which the control enters the state's equation."""
        if self._control.sets_value:
            return self._dirichlet.data_test(batch)
        return self._dirichlet.flux_test(batch) if self._control.at_inlet else batch.value

    def forms(
        self, batch: CellBatch, test: AffineSum, cells: Mask | None = None
    ) -> dict[str, AffineSum]:
        """Its part of the state's equation, for that equation's `test`. It acts in `cells`."""
        control = self._control
        if control.given:
            return {"state_load": batch.vector(batch.sample(control.given, cells) * test)}
        if control.actuators:
            shapes = (batch.sample(each, cells) for each in control.actuators)
            return {f"actuator {k}": batch.vector(each * test) for k, each in enumerate(shapes)}
        if control.is_limited:
            return {}
        inside = test if cells is None else batch.indicator(cells) * test
        return {"control": batch.matrix([(self.response(batch), inside)])}

    @cached_property
    def sensors(self) -> list[AffineSum]:
        """For each actuator, the vector whose product with p is α times its amplitude."""
        return [
            summed(each.vector(each.sample(shape) * self.response(each)) for each in self.batches())
            for shape in self._control.actuators
        ]

    def integral(
        self, batches: Iterator[CellBatch], weight: Coefficient
    ) -> tuple[AffineSum, AffineSum]:
        """∫ weight u: as a vector whose product with p/α gives it, and a number to add."""
        control = self._control
        if control.is_limited:
            return AffineSum(), AffineSum()
        if control.is_free:
            return summed(
                p.vector(p.sample(weight) * self.response(p)) for p in batches
            ), AffineSum()
        integrals = self.shape_integrals(batches, weight)
        if control.given:
            return AffineSum(), integrals[0]
        return AffineSum.sum(
            a * b for a, b in zip(integrals, self.sensors, strict=True)
        ), AffineSum()

    def shape_integrals(self, batches: Iterator[CellBatch], weight: Coefficient) -> list[AffineSum]:
        """Numbers: ∫ weight s, for each actuator's shape s, or for the given control."""
        shapes = [*self._control.actuators, *filter(None, [self._control.given])]
        integrals = [AffineSum() for _ in shapes]
        for batch in batches:
            factor = batch.sample(weight)
            for k, shape in enumerate(shapes):
                integrals[k] += batch.integral(factor * batch.sample(shape))
        return [each.map(partial(total, self._index_map.comm)) for each in integrals]

    @cached_property
    def nodal(self) -> NodalControl:
        control, given = self._control, AffineSum()
        maps: AffineMap = []
        if control.given:
            given = self.at_nodes(control.given)
        elif control.actuators:
            maps = outer_products(self._index_map, self.shapes, self.sensors)
        elif not control.is_adjoint:
            maps = self._projected_response()
        else:
            maps = [(ONE, partial(np.multiply, self.controlled[:, None]))]
        return NodalControl(self._problem, maps, given)

    @cached_property
    def controlled(self) -> Mask:
        """The owned nodes where it exists."""
        return self._problem.controlled(self._index_map.dofmap)[self._index_map.slice]

    def fields_at_nodes(self, names: Sequence[str]) -> Floats:
        """(names, owned nodes): spatial symbols where it exists, and 0 elsewhere."""
        values = [self._spread(self._node_evaluator.field(name)) for name in names]
        return np.reshape(values, (len(names), len(self.controlled)))

    def at_nodes(self, value: Coefficient) -> AffineSum:
        calculus = Calculus(self._node_evaluator, self._problem.geometry.maps[0])
        return calculus.sample(value).map(self._spread)

    @cached_property
    def shapes(self) -> list[AffineSum]:
        """The actuators, at the owned nodes."""
        return [*map(self.at_nodes, self._control.actuators)]

    def shapes_at(self, point: Floats) -> Floats:
        """(actuators, owned nodes)"""
        names, size = self._problem.space.names, len(self.controlled)
        return np.vstack([LoadEvaluator(k, size, names)(point) for k in self.shapes])

    def _spread(self, values: Floats) -> Floats:
        nodal = np.zeros(len(self.controlled))
        nodal[self.controlled] = values
        return nodal

    @cached_property
    def _node_evaluator(self) -> FieldEvaluator:
        cell_points = at_nodes_of(self._control.where, self._problem.mesh, self._index_map.dofmap)
        mine = self._index_map.owns(
            np.flatnonzero(self._problem.controlled(self._index_map.dofmap))
        )
        return self._problem.fields.at(cell_points[np.flatnonzero(mine)])

    def _projected_response(self) -> AffineMap:
        """R(p) jumps from facet to facet: its L² projection. A boundary's mass matrix is small."""
        from scipy.sparse.linalg import splu

        index_map, inside, comm = self._index_map, self.controlled, self._index_map.comm
        [(_, mass)] = summed(p.integrator.matrix([(p.value, p.value)]) for p in self.batches())
        mixed = summed(p.integrator.matrix([(self.response(p), p.value)]) for p in self.batches())
        nodes = np.flatnonzero(self._problem.controlled(index_map.dofmap))
        kept = np.isin(index_map.rows, nodes) & np.isin(index_map.columns, nodes)
        values, rows, columns = (
            concatenated(comm, each[kept]) for each in (mass, index_map.rows, index_map.columns)
        )
        factors = splu(csr_array((values, np.searchsorted(nodes, [rows, columns]))).tocsc())

        def project(entries: Floats, adjoints: Floats) -> Floats:
            result, loads = (
                np.zeros_like(adjoints),
                index_map.multiply(entries, adjoints)[:, inside],
            )
            whole = concatenated(comm, loads, axis=1)
            for projection, load in zip(result, whole, strict=True):
                projection[inside] = factors.solve(load)[index_map.owns(nodes)]
            return result

        return [(theta, partial(project, entries)) for theta, entries in mixed]
