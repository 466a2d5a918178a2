"""A free control may take any value at each point of the region or boundary where it acts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from wrom.algebra.derivative import along
from wrom.algebra.expression import ONE, STATE, ZERO, Expr, symbol
from wrom.base.arrays import Floats
from wrom.base.parallel import concatenated
from wrom.controls.actuators import weighted_integral
from wrom.controls.bases import field_basis
from wrom.controls.limits import control_cost, keys_of, limited, proximal_map
from wrom.fem.control import ControlBasis, ControlOutput, DiscreteControl
from wrom.fem.functionals import constant_terms, linear_terms, squared_norms
from wrom.fem.quadrature_symbols import QuadratureSymbols
from wrom.fem.variation import linear_form
from wrom.mesh.cell_points import CellPoints
from wrom.online.proximal_map import ProximalMap
from wrom.operators.affine import AffineSum
from wrom.operators.integrands import Integrand
from wrom.operators.nonaffine import NonAffineTerm
from wrom.operators.products import AffineOperator, NodalControl
from wrom.operators.system import SquaredNorm
from wrom.problem.calculus import P
from wrom.problem.control import Control
from wrom.problem.values import Coefficient


@dataclass(frozen=True, kw_only=True)
class FreeControl(Control):
    """A free control is u = nominal + R(p)/α at the optimum, or the proximal map of that."""

    has_few_modes = False

    @property
    def is_scaled_adjoint(self) -> bool:
        return not (self.sets_value or self.at_inlet or self.has_discrete_adjoint)

    @property
    def nominal(self) -> Coefficient | None:
        return next((part.nominal for part in self.pricing.parts), None)

    @property
    def acts_pointwise(self) -> bool:
        return isinstance(self.where, np.ndarray)

    def lagrangian(self, test: Expr) -> Expr:
        """Return the least value of α (u - nominal)²/2 - u R(p), or zero under limits."""
        nominal = self.nominal.symbol if self.nominal else ZERO
        return ZERO if self.limits else -(test**2) / 2 - nominal * test

    def nonaffine_terms(self, discrete: DiscreteControl, test: Expr) -> Iterator[NonAffineTerm]:
        if not self.limits:
            return
        problem, points = discrete.problem, QuadratureSymbols(discrete.assembler, self.where)
        u = limited(problem, self.limits, points.bind(discrete.response), self.nominal)
        tests = {
            along(STATE, k): -u * points.bind(each) * points.measure
            for k, each in linear_form(test).items()
        }
        cost = control_cost(problem, u, points.measure, self.nominal)
        yield points.term(Integrand(keys_of(self.limits), tests, cost))
        for output in discrete.outputs:
            points = QuadratureSymbols(discrete.assembler, output.where)
            u = limited(
                problem, self.limits, points.bind(self._response(discrete, output)), self.nominal
            )
            weighted = u * points.bind(output.weight) * points.measure * output.scale
            in_time = f"#step weight {output.column}"
            integrand = Integrand([], {}, {output.column: weighted * symbol(in_time)})
            yield points.term(integrand, by_step={in_time: output.step_weights})

    def proximal_map(self, discrete: DiscreteControl) -> ProximalMap | None:
        if not (self.limits or self.nominal):
            return None
        return proximal_map(discrete.problem, self.limits, discrete.fields_at_nodes, self.nominal)

    def nodal(self, discrete: DiscreteControl) -> NodalControl:
        restriction: AffineOperator = [(ONE, partial(np.multiply, discrete.controlled[:, None]))]
        maps = restriction if self.is_scaled_adjoint else _projected_response(discrete)
        return NodalControl(discrete.problem, maps, AffineSum())

    def squared_norm(self, discrete: DiscreteControl) -> list[SquaredNorm]:
        if self.limits:
            return []
        if self.is_scaled_adjoint:
            return squared_norms("control", discrete.masses[1], discrete.index_map)
        if not self.nominal:
            return self._of_response(discrete)
        crossed = discrete.vector(self.nominal, discrete.response) * self.alpha
        own = discrete.assembler.integral(self.where, self.nominal.symbol**2) * self.alpha**2
        squares = self._of_response(discrete) + linear_terms(crossed)
        return squares + constant_terms(own, len(discrete.free))

    def own_cost(self, discrete: DiscreteControl) -> list[SquaredNorm]:
        squares = self._of_response(discrete) if self.nominal and not self.limits else []
        return [replace(each, theta=each.theta / self.alpha) for each in squares]

    def integral(
        self, discrete: DiscreteControl, output: ControlOutput
    ) -> tuple[dict[str, AffineSum], AffineSum]:
        field = "control" if self.is_scaled_adjoint else "adjoint"
        if self.limits:
            return {field: AffineSum()}, AffineSum()
        vector = discrete.assembler.vector(
            output.where, output.weight * self._response(discrete, output)
        )
        given = weighted_integral(discrete, output, self.nominal) if self.nominal else AffineSum()
        return {field: vector * self.alpha**-1}, given

    def basis(self, discrete: DiscreteControl, test: Expr) -> ControlBasis:
        return field_basis(discrete, test)

    def _response(self, discrete: DiscreteControl, output: ControlOutput) -> Expr:
        """Return R(p) where an output is taken. SUPG's part of it has no value at a point."""
        return P if isinstance(output.where, CellPoints) else discrete.response

    def _of_response(self, discrete: DiscreteControl) -> list[SquaredNorm]:
        matrix = discrete.assembler.matrix(self.where, discrete.response, discrete.response)
        return squared_norms("adjoint", matrix, discrete.index_map)


def _projected_response(discrete: DiscreteControl) -> AffineOperator:
    """Project R(p), which jumps from facet to facet, in L². A boundary's mass matrix is small."""
    from scipy.sparse.linalg import splu

    index_map, comm = discrete.index_map, discrete.index_map.comm
    nodes, inside = discrete.nodes, discrete.controlled
    mixed = discrete.assembler.reference_matrix(discrete.where, (discrete.response, P))
    kept = np.isin(index_map.rows, nodes) & np.isin(index_map.columns, nodes)
    mass = (discrete.masses[0], index_map.rows, index_map.columns)
    values, rows, columns = (concatenated(comm, each[kept]) for each in mass)
    factors = splu(csr_array((values, np.searchsorted(nodes, [rows, columns]))).tocsc())

    def project(entries: Floats, adjoints: Floats) -> Floats:
        result, loads = np.zeros_like(adjoints), index_map.multiply(entries, adjoints)[:, inside]
        for projection, load in zip(result, concatenated(comm, loads, axis=1), strict=True):
            projection[inside] = factors.solve(load)[index_map.owns(nodes)]
        return result

    return [(theta, partial(project, entries)) for theta, entries in mixed]
