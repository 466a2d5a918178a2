"""Assembles inner products, the cost, the norms and the job's outputs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from wrom.algebra.expression import ONE, TIME, ZERO, Expr, apply
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.errors import InputError
from wrom.fem.accumulator import Accumulator, summed
from wrom.fem.batch import CellBatch, batches_on
from wrom.fem.control import ControlTerms
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import IndexMap
from wrom.operators.products import outer_products
from wrom.operators.system import Functionals, InnerProduct, OutputFunctional, SquaredNorm
from wrom.problem.control import Observation
from wrom.problem.problem import Output, Problem
from wrom.problem.values import Coefficient


def assemble_functionals(
    problem: Problem,
    index_map: IndexMap,
    control: ControlTerms,
    lifting: AffineSum,
    at_the_end: AffineSum,
) -> Functionals:
    """`at_the_end` is what the unknowns lack of the last state. Collective."""
    plain, mass = _masses(batches_on(problem, index_map))
    h1 = plain + _only(summed(map(_reference_stiffness, batches_on(problem, index_map))))
    l2, control_mass = _masses(control.batches())
    misfit = [
        square
        for each in problem.observations
        for square in _misfit(each, problem, index_map, at_the_end if each.final else lifting)
    ]
    effort = _effort(problem, index_map, control, control_mass)
    if problem.control.given:
        misfit += [replace(each, theta=each.theta * problem.control.price) for each in effort]
        misfit += _sparsity_price(problem, index_map, control, problem.control.given)
    squares = {
        "misfit": misfit,
        "state_l2": _squares("state", mass, index_map, lifting),
        "control_l2": effort,
        "state": _squares("state", AffineSum.fixed(h1), index_map, lifting),
        "adjoint": _squares("adjoint", AffineSum.fixed(h1), index_map, AffineSum()),
    }
    time = problem.time
    scales = time.scales if time.scale != ONE else None
    sobolev, lebesgue = (
        InnerProduct(index_map, time.mean_step * each, scales) for each in (h1, l2)
    )
    return Functionals(
        lifting,
        control.nodal,
        control_mass,
        {"state": sobolev, "control": lebesgue, "adjoint": sobolev},
        squares,
        {k: _functional(each, problem, index_map, control) for k, each in problem.outputs.items()},
    )


def size_of(batches: Iterable[CellBatch], index_map: IndexMap) -> Expr:
    """Their physical volume or area. Collective."""
    sizes = AffineSum.sum(each.integral(AffineSum.fixed(1.0)) for each in batches)
    return sizes.map(lambda own: index_map.comm.bcast(total(index_map.comm, own))).as_node()


def _only(terms: AffineSum) -> Floats:
    [(_, array)] = terms
    return np.asarray(array)


def _masses(batches: Iterable[CellBatch]) -> tuple[Floats, AffineSum]:
    """On the mesh as given, and on the physical domain."""
    plain, physical = Accumulator(), Accumulator()
    for batch in batches:
        shares = batch.integrator.matrix([(batch.value, batch.value)])
        plain += shares
        physical += shares * batch.measure
    return _only(plain.terms), physical.terms


def _reference_stiffness(batch: CellBatch) -> AffineSum:
    return batch.integrator.matrix([(each, each) for each in batch.reference_gradient])


def _squares(
    field: str, matrices: AffineSum, index_map: IndexMap, offset: AffineSum
) -> list[SquaredNorm]:
    vectors = offset.stacked(len(index_map.owned))[:, :, None]
    squares = []
    for theta, entries in matrices:
        matrix = partial(index_map.multiply, entries)
        cross = matrix(vectors)
        gram = index_map.dots(vectors, cross)
        squares.append(SquaredNorm(field, theta, matrix, offset.thetas, cross[:, :, 0], gram))
    return squares


def _effort(
    problem: Problem, index_map: IndexMap, control: ControlTerms, mass: AffineSum
) -> list[SquaredNorm]:
    """‖α u‖², and for actuators the sum of their squared amplitudes."""
    if problem.control.is_limited:
        return []
    if problem.control.is_adjoint:
        return _squares("control", mass, index_map, AffineSum())
    if schedule := problem.given_schedule:
        mean = np.mean((schedule.values**2).sum(axis=0) * problem.time.scales)
        return [_constant(ONE, ONE, mean, index_map)]
    if given := problem.control.given:
        one = Coefficient(given.key, ONE, {ONE: ONE})
        return [
            replace(each, matrix=np.zeros_like, cross=0 * each.cross)
            for each in _distance(control.batches(), one, given, index_map, AffineSum())
        ]
    if problem.control.actuators:
        nothing = ((), np.empty((0, len(index_map.owned))), np.empty((0, 0)))
        products = outer_products(index_map, control.sensors, control.sensors)
        return [SquaredNorm("adjoint", theta, each, *nothing) for theta, each in products]
    forms = (each.matrix([(control.response(each),) * 2]) for each in control.batches())
    return _squares("adjoint", summed(forms), index_map, AffineSum())


def _sparsity_price(
    problem: Problem, index_map: IndexMap, control: ControlTerms, given: Coefficient
) -> list[SquaredNorm]:
    """Twice the sparsity times ∫ |u|, for a given u."""
    if problem.control.sparsity == ZERO or not given.terms:
        return []
    if schedule := problem.given_schedule:
        mean = np.mean(np.abs(schedule.values).sum(axis=0) * problem.time.scales)
        return [_constant(problem.control.sparsity * 2, ONE, mean, index_map)]
    thetas, size, times = list(given.terms), ONE, problem.time.times
    if any(theta.parameters for theta in thetas):
        if len(thetas) > 1:
            raise InputError(
                "objective.sparsity: this needs a given control that is free of parameters, or "
                "their function times a function of space"
            )
        size, table = apply("sqrt", apply("abs", thetas[0])), np.ones((1, 1))
    else:
        table = Tape.record(thetas, [TIME]).table(times[:, None]) * problem.time.scales[:, None]
    integrals = AffineSum()
    for batch in control.batches():
        values = table @ batch.sample(given).stacked(len(batch.evaluator.cell_points))
        integrals += batch.integral(AffineSum.fixed(np.abs(values).mean(axis=0)))
    price = integrals.map(partial(total, index_map.comm)) * problem.control.sparsity * 2
    return [_constant(theta, size, value, index_map) for theta, value in price]


def _constant(theta: Expr, root: Expr, value: float, index_map: IndexMap) -> SquaredNorm:
    """θ · root² · value, at each step."""
    cross = np.zeros((1, len(index_map.owned)))
    return SquaredNorm("state", theta, np.zeros_like, [root], cross, np.full((1, 1), value))


def _misfit(
    observation: Observation, problem: Problem, index_map: IndexMap, offset: AffineSum
) -> list[SquaredNorm]:
    batches = batches_on(problem, index_map, observation.where)
    squares = _distance(batches, observation.weight, observation.target, index_map, offset)
    return [replace(each, final=observation.final) for each in squares]


def _distance(
    batches: Iterator[CellBatch],
    weight: Coefficient,
    target: Coefficient,
    index_map: IndexMap,
    offset: AffineSum,
) -> Iterator[SquaredNorm]:
    """∫ weight (state + offset - target)², for each θ of the weight times the measure."""
    masses, crosses = (
        defaultdict[Expr, Accumulator](Accumulator),
        defaultdict[Expr, Accumulator](Accumulator),
    )
    products: dict[Expr, Floats | float] = defaultdict(float)
    for batch in batches:
        sampled, integrator = batch.sample(target) * -1, batch.integrator
        values = sampled.stacked(len(batch.evaluator.cell_points))
        for theta, shape in batch.sample(weight) * batch.measure:
            test = AffineSum.fixed(shape) * batch.value
            masses[theta] += integrator.matrix([(batch.value, test)])
            crosses[theta] += integrator.vector(sampled * test)
            products[theta] += (values * shape * integrator.weights) @ values.T
    for theta, mass in masses.items():
        [own], data = _squares("state", mass.terms, index_map, offset), crosses[theta].terms
        cross = data.stacked(len(index_map.owned))
        mixed = index_map.dots(offset.stacked(len(index_map.owned)), cross)
        gram = np.block([[own.gram, mixed], [mixed.T, total(index_map.comm, products[theta])]])
        thetas = [*own.data, *data.thetas]
        yield SquaredNorm("state", theta, own.matrix, thetas, np.vstack([own.cross, cross]), gram)


def _functional(
    output: Output, problem: Problem, index_map: IndexMap, control: ControlTerms
) -> OutputFunctional:
    batches, field = partial(batches_on, problem, index_map, output.where), output.field
    size = size_of(batches(), index_map)
    if field == "control":
        weights, given = control.integral(batches(), output.weight)
        weights *= problem.alpha**-1
        field = field if problem.control.is_adjoint else "adjoint"
    else:
        weights = summed(each.vector(each.sample(output.weight) * each.value) for each in batches())
        given = AffineSum()
    return OutputFunctional(field, weights * size**-1, given * size**-1, output.step_weights)
