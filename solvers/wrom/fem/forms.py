"""The SUPG forms of the optimality system; docs/method.md gives them in the same symbols."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from wrom.base.arrays import Mask
from wrom.fem.control import ControlTerms
from wrom.fem.patch import Patch, dot, patches_on
from wrom.fem.scheme import DirichletTerms, Tau
from wrom.fem.totals import Total
from wrom.mesh.mesh import Facets
from wrom.operators.layout import Layout
from wrom.operators.terms import Terms
from wrom.problem.control import Observation
from wrom.problem.problem import Problem

type Blocks = dict[str, Terms]


def assemble_forms(
    problem: Problem,
    layout: Layout,
    boundary: DirichletTerms,
    control: ControlTerms,
    tau: Tau,
    *,
    adjoint: bool,
) -> defaultdict[str, Terms]:
    """The blocks of `System` by name. They lack the Dirichlet data and the initial state."""
    totals = defaultdict[str, Total](Total)
    for blocks in _forms(problem, layout, boundary, control, tau, adjoint):
        for name, shares in blocks.items():
            totals[name] += shares
    return defaultdict(Terms, {name: total.terms for name, total in totals.items()})


def _forms(
    problem: Problem,
    layout: Layout,
    boundary: DirichletTerms,
    control: ControlTerms,
    tau: Tau,
    adjoint: bool,
) -> Iterator[Blocks]:
    """Within cells, a term is tested with SUPG's functions, and elsewhere with the plain ones."""
    acts, observations = problem.control.where, problem.observations
    if problem.control.given:
        observations = []  # they make the cost, and drive nothing
    for patch in patches_on(problem, layout):
        equation = _Equation(problem, patch, tau(patch), layout.nodes.degree)
        yield equation.state()
        if adjoint:
            yield equation.adjoint()
        if not isinstance(acts, Facets):
            yield control.forms(patch, equation.state_test, acts)
        for each in observations:
            if isinstance(each.where, np.ndarray):
                yield _observed(each, patch, equation.adjoint_test, each.where)
    for flux in problem.fluxes:
        for patch in patches_on(problem, layout, flux.facets):
            test = boundary.flux_test(patch)
            test = patch.sample(flux.transfer) * test if flux.transfer else test
            yield {"state_load": patch.vector(patch.sample(flux.value) * test)}
            if flux.transfer:
                yield {
                    "state_operator": patch.matrix([(patch.value, test)]),
                    "adjoint_operator": patch.matrix([(test, patch.value)]),
                }
    for patch in control.patches() if isinstance(acts, Facets) else ():
        yield control.forms(patch, control.response(patch))
    for each in observations:
        if not isinstance(each.where, np.ndarray):
            for patch in patches_on(problem, layout, each.where):
                yield _observed(each, patch, patch.value)


def upwind(problem: Problem, patch: Patch, tau: Terms) -> Terms:
    """What SUPG adds to the state's test function, and takes from the adjoint's."""
    advection = dot([patch.sample(component) for component in problem.velocity], patch.gradient)
    return _upwind(tau, advection, patch.divergence_of(problem.velocity) * patch.value)


def _upwind(tau: Terms, advection: Terms, spreading: Terms) -> Terms:
    return tau * (advection + spreading * 0.5)


class _Equation:
    """The differential operator and its adjoint, on a patch of cells."""

    def __init__(self, problem: Problem, patch: Patch, tau: Terms, degree: int) -> None:
        self._problem, self._patch = problem, patch
        v, grad = patch.value, patch.gradient
        gamma, sigma = patch.sample_matrix(problem.diffusion), patch.sample(problem.reaction)
        div_eta = patch.divergence_of(problem.velocity)
        advection = dot([patch.sample(component) for component in problem.velocity], grad)
        flux = [dot(row, grad) for row in gamma]
        self._weak = [*zip(flux, grad, strict=True), (advection + sigma * v, v)]

        undirected = sigma * v - dot([*map(patch.divergence_of, problem.diffusion.rows)], grad)
        if degree > 1:
            undirected -= Terms.sum(map(dot, gamma, patch.hessian))
        self._strong = undirected + advection
        self._strong_adjoint = undirected - advection - div_eta * v
        self._upwind = _upwind(tau, advection, div_eta * v)
        self.state_test, self.adjoint_test = v + self._upwind, v - self._upwind

    def state(self) -> Blocks:
        patch = self._patch
        return {
            "state_operator": patch.matrix([*self._weak, (self._strong, self._upwind)]),
            "state_load": patch.vector(patch.sample(self._problem.source) * self.state_test),
            "state_mass": self._mass(self.state_test),
        }

    def adjoint(self) -> Blocks:
        transposed = [(test, trial) for trial, test in self._weak]
        form = [*transposed, (self._strong_adjoint, self._upwind * -1)]
        mass = self._mass(self.adjoint_test)
        return {"adjoint_operator": self._patch.matrix(form), "adjoint_mass": mass}

    def _mass(self, test: Terms) -> Terms:
        steady = self._problem.time.is_steady
        return Terms() if steady else self._patch.matrix([(self._patch.value, test)])


def _observed(
    observation: Observation, patch: Patch, test: Terms, cells: Mask | None = None
) -> Blocks:
    weighted = patch.sample(observation.weight, cells) * test
    matrix = patch.matrix([(patch.value, weighted)])
    load = patch.vector(patch.sample(observation.target, cells) * weighted)
    names = ("terminal", "terminal_load") if observation.final else ("observation", "adjoint_load")
    return dict(zip(names, (matrix, load), strict=True))
