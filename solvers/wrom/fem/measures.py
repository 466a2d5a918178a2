"""Assembles inner products, the cost, the norms and the job's outputs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from wrom.algebra.tape import Tape
from wrom.algebra.tree import ONE, TIME, ZERO, Node, apply
from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.errors import InputError
from wrom.fem.control import ControlTerms
from wrom.fem.patch import Patch, patches_on
from wrom.fem.totals import Total, summed
from wrom.operators.layout import Layout
from wrom.operators.products import outer_products
from wrom.operators.system import Functional, InnerProduct, Measures, Quadratic
from wrom.operators.terms import Terms
from wrom.problem.control import Observation
from wrom.problem.problem import Output, Problem
from wrom.problem.values import Coefficient


def assemble_measures(
    problem: Problem, layout: Layout, control: ControlTerms, lifting: Terms, at_the_end: Terms
) -> Measures:
    """`at_the_end` is what the unknowns lack of the last state. Collective."""
    plain, mass = _masses(patches_on(problem, layout))
    h1 = plain + _only(summed(map(_reference_stiffness, patches_on(problem, layout))))
    l2, control_mass = _masses(control.patches())
    misfit = [
        square
        for each in problem.observations
        for square in _misfit(each, problem, layout, at_the_end if each.final else lifting)
    ]
    effort = _effort(problem, layout, control, control_mass)
    if problem.control.given:
        misfit += [replace(each, theta=each.theta * problem.control.price) for each in effort]
        misfit += _sparsity_price(problem, layout, control, problem.control.given)
    squares = {
        "misfit": misfit,
        "state_l2": _squares("state", mass, layout, lifting),
        "control_l2": effort,
        "state": _squares("state", Terms.fixed(h1), layout, lifting),
        "adjoint": _squares("adjoint", Terms.fixed(h1), layout, Terms()),
    }
    sobolev, lebesgue = (InnerProduct(layout, problem.time.weight * each) for each in (h1, l2))
    return Measures(
        lifting,
        control.nodal,
        control_mass,
        {"state": sobolev, "control": lebesgue, "adjoint": sobolev},
        squares,
        {k: _functional(each, problem, layout, control) for k, each in problem.outputs.items()},
    )


def size_of(patches: Iterable[Patch], layout: Layout) -> Node:
    """Their physical volume or area. Collective."""
    sizes = Terms.sum(each.integral(Terms.fixed(1.0)) for each in patches)
    return sizes.map(lambda own: layout.comm.bcast(total(layout.comm, own))).as_node()


def _only(terms: Terms) -> Floats:
    [(_, array)] = terms
    return np.asarray(array)


def _masses(patches: Iterable[Patch]) -> tuple[Floats, Terms]:
    """On the mesh as given, and on the physical domain."""
    plain, physical = Total(), Total()
    for patch in patches:
        shares = patch.integrator.matrix([(patch.value, patch.value)])
        plain += shares
        physical += shares * patch.measure
    return _only(plain.terms), physical.terms


def _reference_stiffness(patch: Patch) -> Terms:
    return patch.integrator.matrix([(each, each) for each in patch.reference_gradient])


def _squares(field: str, matrices: Terms, layout: Layout, offset: Terms) -> list[Quadratic]:
    vectors = offset.stacked(len(layout.owned))[:, :, None]
    squares = []
    for theta, entries in matrices:
        matrix = partial(layout.multiply, entries)
        cross = matrix(vectors)
        gram = layout.dots(vectors, cross)
        squares.append(Quadratic(field, theta, matrix, offset.thetas, cross[:, :, 0], gram))
    return squares


def _effort(
    problem: Problem, layout: Layout, control: ControlTerms, mass: Terms
) -> list[Quadratic]:
    """‖α u‖², and for actuators the sum of their squared amplitudes."""
    if problem.control.is_limited:
        return []
    if problem.control.is_adjoint:
        return _squares("control", mass, layout, Terms())
    if (amplitudes := problem.control.amplitudes) is not None:
        return [_constant(ONE, ONE, (amplitudes**2).sum(axis=0).mean(), layout)]
    if given := problem.control.given:
        one = Coefficient(given.key, ONE, {ONE: ONE})
        return [
            replace(each, matrix=np.zeros_like, cross=0 * each.cross)
            for each in _distance(control.patches(), one, given, layout, Terms())
        ]
    if problem.control.actuators:
        nothing = ((), np.empty((0, len(layout.owned))), np.empty((0, 0)))
        products = outer_products(layout, control.sensors, control.sensors)
        return [Quadratic("adjoint", theta, each, *nothing) for theta, each in products]
    forms = (each.matrix([(control.response(each),) * 2]) for each in control.patches())
    return _squares("adjoint", summed(forms), layout, Terms())


def _sparsity_price(
    problem: Problem, layout: Layout, control: ControlTerms, given: Coefficient
) -> list[Quadratic]:
    """Twice the sparsity times ∫ |u|, for a given u."""
    if problem.control.sparsity == ZERO or not given.terms:
        return []
    if (amplitudes := problem.control.amplitudes) is not None:
        mean = np.abs(amplitudes).sum(axis=0).mean()
        return [_constant(problem.control.sparsity * 2, ONE, mean, layout)]
    thetas, size, times = list(given.terms), ONE, problem.time.times
    if any(theta.parameters for theta in thetas):
        if len(thetas) > 1:
            raise InputError(
                "objective.sparsity: this needs a given control that is free of parameters, or "
                "their function times a function of space"
            )
        size, table = apply("sqrt", apply("abs", thetas[0])), np.ones((1, 1))
    else:
        table = Tape.record(thetas, [TIME]).table(times[:, None])
    integrals = Terms()
    for patch in control.patches():
        values = table @ patch.sample(given).stacked(len(patch.sampler.sites))
        integrals += patch.integral(Terms.fixed(np.abs(values).mean(axis=0)))
    price = integrals.map(partial(total, layout.comm)) * problem.control.sparsity * 2
    return [_constant(theta, size, value, layout) for theta, value in price]


def _constant(theta: Node, root: Node, value: float, layout: Layout) -> Quadratic:
    """θ · root² · value, at each step."""
    cross = np.zeros((1, len(layout.owned)))
    return Quadratic("state", theta, np.zeros_like, [root], cross, np.full((1, 1), value))


def _misfit(
    observation: Observation, problem: Problem, layout: Layout, offset: Terms
) -> list[Quadratic]:
    patches = patches_on(problem, layout, observation.where)
    squares = _distance(patches, observation.weight, observation.target, layout, offset)
    return [replace(each, final=observation.final) for each in squares]


def _distance(
    patches: Iterator[Patch],
    weight: Coefficient,
    target: Coefficient,
    layout: Layout,
    offset: Terms,
) -> Iterator[Quadratic]:
    """∫ weight (state + offset - target)², for each θ of the weight times the measure."""
    masses, crosses = defaultdict[Node, Total](Total), defaultdict[Node, Total](Total)
    products: dict[Node, Floats | float] = defaultdict(float)
    for patch in patches:
        sampled, integrator = patch.sample(target) * -1, patch.integrator
        values = sampled.stacked(len(patch.sampler.sites))
        for theta, shape in patch.sample(weight) * patch.measure:
            test = Terms.fixed(shape) * patch.value
            masses[theta] += integrator.matrix([(patch.value, test)])
            crosses[theta] += integrator.vector(sampled * test)
            products[theta] += (values * shape * integrator.weights) @ values.T
    for theta, mass in masses.items():
        [own], data = _squares("state", mass.terms, layout, offset), crosses[theta].terms
        cross = data.stacked(len(layout.owned))
        mixed = layout.dots(offset.stacked(len(layout.owned)), cross)
        gram = np.block([[own.gram, mixed], [mixed.T, total(layout.comm, products[theta])]])
        thetas = [*own.data, *data.thetas]
        yield Quadratic("state", theta, own.matrix, thetas, np.vstack([own.cross, cross]), gram)


def _functional(
    output: Output, problem: Problem, layout: Layout, control: ControlTerms
) -> Functional:
    patches, field = partial(patches_on, problem, layout, output.where), output.field
    size = size_of(patches(), layout)
    if field == "control":
        weights, given = control.integral(patches(), output.weight)
        weights *= problem.alpha**-1
        field = field if problem.control.is_adjoint else "adjoint"
    else:
        weights = summed(each.vector(each.sample(output.weight) * each.value) for each in patches())
        given = Terms()
    return Functional(field, weights * size**-1, given * size**-1, output.step_weights)
