"""The control as a function of the adjoint, in each of its forms.

The control enters the state's equation as ∫ u R(q): R(q) is q itself, D(q) where u is the
Dirichlet data, or an inlet's test function. So a free control is R(p)/α, and an actuator's
 amplitude is ∫ s_i R(p) / α.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from wrom.algebra.tree import ONE
from wrom.base.arrays import Floats, Mask
from wrom.base.parallel import concatenated, total
from wrom.fem.patch import Calculus, Patch, patches_on
from wrom.fem.scheme import DirichletTerms
from wrom.fem.totals import summed
from wrom.operators.layout import Layout
from wrom.operators.products import AffineMap, NodalControl, outer_products
from wrom.operators.terms import Evaluator, Terms
from wrom.problem.fields import Sampler
from wrom.problem.problem import Problem
from wrom.problem.values import Coefficient, node_sites


class ControlTerms:
    """Each part is assembled on first use, which is collective."""

    def __init__(self, problem: Problem, layout: Layout, dirichlet: DirichletTerms) -> None:
        self._problem, self._layout, self._control = problem, layout, problem.control
        self._dirichlet = dirichlet

    def patches(self) -> Iterator[Patch]:
        return patches_on(self._problem, self._layout, self._control.where)

    def response(self, patch: Patch) -> Terms:
        """Give R(q), by which the control enters the state's equation."""
        if self._control.sets_value:
            return self._dirichlet.data_test(patch)
        return self._dirichlet.flux_test(patch) if self._control.at_inlet else patch.value

    def forms(self, patch: Patch, test: Terms, cells: Mask | None = None) -> dict[str, Terms]:
        """Its part of the state's equation, for that equation's `test`. It acts in `cells`."""
        control = self._control
        if control.given:
            return {"state_load": patch.vector(patch.sample(control.given, cells) * test)}
        if control.actuators:
            shapes = (patch.sample(each, cells) for each in control.actuators)
            return {f"actuator {k}": patch.vector(each * test) for k, each in enumerate(shapes)}
        if control.is_limited:
            return {}
        inside = test if cells is None else patch.indicator(cells) * test
        return {"control": patch.matrix([(self.response(patch), inside)])}

    @cached_property
    def sensors(self) -> list[Terms]:
        """For each actuator, the vector whose product with p is α times its amplitude."""
        return [
            summed(each.vector(each.sample(shape) * self.response(each)) for each in self.patches())
            for shape in self._control.actuators
        ]

    def integral(self, patches: Iterator[Patch], weight: Coefficient) -> tuple[Terms, Terms]:
        """∫ weight u: as a vector whose product with p/α gives it, and a number to add."""
        control = self._control
        if control.is_limited:
            return Terms(), Terms()
        if control.is_free:
            return summed(p.vector(p.sample(weight) * self.response(p)) for p in patches), Terms()
        integrals = self.shape_integrals(patches, weight)
        if control.given:
            return Terms(), integrals[0]
        return Terms.sum(a * b for a, b in zip(integrals, self.sensors, strict=True)), Terms()

    def shape_integrals(self, patches: Iterator[Patch], weight: Coefficient) -> list[Terms]:
        """Numbers: ∫ weight s, for each actuator's shape s, or for the given control."""
        shapes = [*self._control.actuators, *filter(None, [self._control.given])]
        integrals = [Terms() for _ in shapes]
        for patch in patches:
            factor = patch.sample(weight)
            for k, shape in enumerate(shapes):
                integrals[k] += patch.integral(factor * patch.sample(shape))
        return [each.map(partial(total, self._layout.comm)) for each in integrals]

    @cached_property
    def nodal(self) -> NodalControl:
        control, given = self._control, Terms()
        maps: AffineMap = []
        if control.given:
            given = self.at_nodes(control.given)
        elif control.actuators:
            maps = outer_products(self._layout, self.shapes, self.sensors)
        elif not control.is_adjoint:
            maps = self._projected_response()
        else:
            maps = [(ONE, partial(np.multiply, self.controlled[:, None]))]
        return NodalControl(self._problem, maps, given)

    @cached_property
    def controlled(self) -> Mask:
        """The owned nodes where it exists."""
        return self._problem.controlled(self._layout.nodes)[self._layout.slice]

    def fields_at_nodes(self, names: Sequence[str]) -> Floats:
        """(names, owned nodes): spatial symbols where it exists, and 0 elsewhere."""
        values = [self._spread(self._node_sampler.field(name)) for name in names]
        return np.reshape(values, (len(names), len(self.controlled)))

    def at_nodes(self, value: Coefficient) -> Terms:
        calculus = Calculus(self._node_sampler, self._problem.geometry.maps[0])
        return calculus.sample(value).map(self._spread)

    @cached_property
    def shapes(self) -> list[Terms]:
        """The actuators, at the owned nodes."""
        return [*map(self.at_nodes, self._control.actuators)]

    def shapes_at(self, point: Floats) -> Floats:
        """(actuators, owned nodes)"""
        names, size = self._problem.space.names, len(self.controlled)
        return np.vstack([Evaluator(k, size, names, np.zeros(1))(point) for k in self.shapes])

    def _spread(self, values: Floats) -> Floats:
        nodal = np.zeros(len(self.controlled))
        nodal[self.controlled] = values
        return nodal

    @cached_property
    def _node_sampler(self) -> Sampler:
        sites = node_sites(self._control.where, self._problem.mesh, self._layout.nodes)
        mine = self._layout.owns(np.flatnonzero(self._problem.controlled(self._layout.nodes)))
        return self._problem.fields.at(sites[np.flatnonzero(mine)])

    def _projected_response(self) -> AffineMap:
        """R(p) jumps from facet to facet: its L² projection. A boundary's mass matrix is small."""
        from scipy.sparse.linalg import splu

        layout, inside, comm = self._layout, self.controlled, self._layout.comm
        [(_, mass)] = summed(p.integrator.matrix([(p.value, p.value)]) for p in self.patches())
        mixed = summed(p.integrator.matrix([(self.response(p), p.value)]) for p in self.patches())
        nodes = np.flatnonzero(self._problem.controlled(layout.nodes))
        kept = np.isin(layout.rows, nodes) & np.isin(layout.columns, nodes)
        values, rows, columns = (
            concatenated(comm, each[kept]) for each in (mass, layout.rows, layout.columns)
        )
        factors = splu(csr_array((values, np.searchsorted(nodes, [rows, columns]))).tocsc())

        def project(entries: Floats, adjoints: Floats) -> Floats:
            result, loads = np.zeros_like(adjoints), layout.multiply(entries, adjoints)[:, inside]
            whole = concatenated(comm, loads, axis=1)
            for projection, load in zip(result, whole, strict=True):
                projection[inside] = factors.solve(load)[layout.owns(nodes)]
            return result

        return [(theta, partial(project, entries)) for theta, entries in mixed]
