"""The SUPG forms of the optimality system; docs/method.md gives them in the same symbols."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from wrom.base.arrays import Mask
from wrom.fem.accumulator import Accumulator
from wrom.fem.batch import CellBatch, batches_on, dot
from wrom.fem.control import ControlTerms
from wrom.fem.scheme import DirichletTerms, Tau
from wrom.mesh.mesh import Facets
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import IndexMap
from wrom.problem.control import Observation
from wrom.problem.problem import Problem

type Blocks = dict[str, AffineSum]


def assemble_forms(
    problem: Problem,
    index_map: IndexMap,
    boundary: DirichletTerms,
    control: ControlTerms,
    tau: Tau,
    *,
    adjoint: bool,
) -> defaultdict[str, AffineSum]:
    """The blocks of `OptimalitySystem` by name. They lack the Dirichlet data and the initial state."""
    totals = defaultdict[str, Accumulator](Accumulator)
    for blocks in _forms(problem, index_map, boundary, control, tau, adjoint):
        for name, shares in blocks.items():
            totals[name] += shares
    return defaultdict(AffineSum, {name: total.terms for name, total in totals.items()})


def _forms(
    problem: Problem,
    index_map: IndexMap,
    boundary: DirichletTerms,
    control: ControlTerms,
    tau: Tau,
    adjoint: bool,
) -> Iterator[Blocks]:
    """Within cells, a term is tested with SUPG's functions, and elsewhere with the plain ones."""
    acts, observations = problem.control.where, problem.observations
    if problem.control.given:
        observations = []  # they make the cost, and drive nothing
    for batch in batches_on(problem, index_map):
        equation = _Equation(problem, batch, tau(batch), index_map.dofmap.degree)
        yield equation.state()
        if adjoint:
            yield equation.adjoint()
        if not isinstance(acts, Facets):
            yield control.forms(batch, equation.state_test, acts)
        for each in observations:
            if isinstance(each.where, np.ndarray):
                yield _observed(each, batch, equation.adjoint_test, each.where)
    for flux in problem.fluxes:
        for batch in batches_on(problem, index_map, flux.facets):
            test = boundary.flux_test(batch)
            test = batch.sample(flux.transfer) * test if flux.transfer else test
            yield {"state_load": batch.vector(batch.sample(flux.value) * test)}
            if flux.transfer:
                yield {
                    "state_operator": batch.matrix([(batch.value, test)]),
                    "adjoint_operator": batch.matrix([(test, batch.value)]),
                }
    for batch in control.batches() if isinstance(acts, Facets) else ():
        yield control.forms(batch, control.response(batch))
    for each in observations:
        if not isinstance(each.where, np.ndarray):
            for batch in batches_on(problem, index_map, each.where):
                yield _observed(each, batch, batch.value)


def upwind(problem: Problem, batch: CellBatch, tau: AffineSum) -> AffineSum:
    """What SUPG adds to the state's test function, and takes from the adjoint's."""
    advection = dot([batch.sample(component) for component in problem.velocity], batch.gradient)
    return _upwind(tau, advection, batch.divergence_of(problem.velocity) * batch.value)


def _upwind(tau: AffineSum, advection: AffineSum, spreading: AffineSum) -> AffineSum:
    return tau * (advection + spreading * 0.5)


class _Equation:
    """The differential operator and its adjoint, on a patch of cells."""

    def __init__(self, problem: Problem, batch: CellBatch, tau: AffineSum, degree: int) -> None:
        self._problem, self._patch = problem, batch
        v, grad = batch.value, batch.gradient
        gamma, sigma = batch.sample_matrix(problem.diffusion), batch.sample(problem.reaction)
        div_eta = batch.divergence_of(problem.velocity)
        advection = dot([batch.sample(component) for component in problem.velocity], grad)
        flux = [dot(row, grad) for row in gamma]
        self._weak = [*zip(flux, grad, strict=True), (advection + sigma * v, v)]

        undirected = sigma * v - dot([*map(batch.divergence_of, problem.diffusion.rows)], grad)
        if degree > 1:
            undirected -= AffineSum.sum(map(dot, gamma, batch.hessian))
        self._strong = undirected + advection
        self._strong_adjoint = undirected - advection - div_eta * v
        self._upwind = _upwind(tau, advection, div_eta * v)
        self.state_test, self.adjoint_test = v + self._upwind, v - self._upwind

    def state(self) -> Blocks:
        batch = self._patch
        return {
            "state_operator": batch.matrix([*self._weak, (self._strong, self._upwind)]),
            "state_load": batch.vector(batch.sample(self._problem.source) * self.state_test),
            "state_mass": self._mass(self.state_test),
        }

    def adjoint(self) -> Blocks:
        transposed = [(test, trial) for trial, test in self._weak]
        form = [*transposed, (self._strong_adjoint, self._upwind * -1)]
        mass = self._mass(self.adjoint_test)
        return {"adjoint_operator": self._patch.matrix(form), "adjoint_mass": mass}

    def _mass(self, test: AffineSum) -> AffineSum:
        steady = self._problem.time.is_steady
        return AffineSum() if steady else self._patch.matrix([(self._patch.value, test)])


def _observed(
    observation: Observation, batch: CellBatch, test: AffineSum, cells: Mask | None = None
) -> Blocks:
    weighted = batch.sample(observation.weight, cells) * test
    matrix = batch.matrix([(batch.value, weighted)])
    load = batch.vector(batch.sample(observation.target, cells) * weighted)
    names = ("terminal", "terminal_load") if observation.final else ("observation", "adjoint_load")
    return dict(zip(names, (matrix, load), strict=True))
