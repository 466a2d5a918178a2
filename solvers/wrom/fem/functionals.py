"""This module assembles the inner products, the cost, the norms and the job's outputs."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from wrom.algebra import derivative
from wrom.algebra.expression import ONE, STATE, ZERO, Expr, substitute
from wrom.base.arrays import Floats
from wrom.base.parallel import total
from wrom.fem.accumulator import Accumulator
from wrom.fem.assembler import Assembler, Place
from wrom.fem.control import DiscreteControl
from wrom.fem.initial import interpolate_initial
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import IndexMap
from wrom.operators.samples import Samples
from wrom.operators.system import Functionals, InnerProduct, OutputFunctional, SquaredNorm
from wrom.problem.calculus import PHI, P, reference_grad
from wrom.problem.statement import Observation


def assemble_functionals(
    control: DiscreteControl,
    lifting: AffineSum,
    at_the_end: AffineSum,
    outputs: Mapping[str, OutputFunctional],
    samples: tuple[Samples | None, Samples | None],
) -> Functionals:
    """Assemble the functionals collectively. The last state is `at_the_end` plus unknowns.

    The `samples` are those of the readings and of the excess.
    """
    assembler, index_map = control.assembler, control.index_map
    problem, time = control.problem, control.problem.time
    reference_mass, mass = assembler.masses(problem.everywhere)
    h1, l2 = reference_mass + _reference_stiffness(assembler), control.masses[0]
    misfit = []
    for each in (k for k in problem.observations if k.instant is None):
        misfit += _misfit(assembler, each, at_the_end if each.final else lifting)
    squares = {
        "misfit": misfit + problem.control.own_cost(control),
        "state_l2": squared_norms("state", mass, index_map, lifting),
        "control_l2": control.squared_norm,
        "state": squared_norms("state", AffineSum.fixed(h1), index_map, lifting),
        "adjoint": squared_norms("adjoint", AffineSum.fixed(h1), index_map),
    }
    sobolev, lebesgue = (_product(control, time.mean_step * k) for k in (h1, l2))
    products = {"state": sobolev, "control": lebesgue, "adjoint": sobolev}
    initial = AffineSum()
    if any(each.sign and each.sees_start for each in problem.outputs.values()):
        initial = interpolate_initial(problem, index_map)
    applied = partial(problem.control.field, control, at_stages=True)
    return Functionals(
        lifting,
        control.nodal,
        control.masses[1],
        products,
        squares,
        outputs,
        initial,
        applied,
        problem.control.amplitude_map(control),
        *samples,
    )


def squared_norms(
    field: str, matrices: AffineSum, index_map: IndexMap, offset: AffineSum | None = None
) -> list[SquaredNorm]:
    """Return ‖field + offset‖² in the norm of each of the matrices."""
    offset, squares = offset or AffineSum(), []
    vectors = offset.stacked(len(index_map.owned))[:, :, None]
    for theta, entries in matrices:
        matrix = partial(index_map.multiply, entries)
        cross = matrix(vectors)
        gram = index_map.dots(vectors, cross)
        squares.append(SquaredNorm(field, theta, matrix, offset.thetas, cross[:, :, 0], gram))
    return squares


def linear_terms(vectors: AffineSum) -> list[SquaredNorm]:
    """Return twice the integral over time of vectors · adjoint, in the form of squared norms."""
    return [
        SquaredNorm("adjoint", theta, np.zeros_like, [ONE], each[None], np.zeros((1, 1)))
        for theta, each in vectors
    ]


def constant_terms(numbers: AffineSum, owned: int, root: Expr = ONE) -> list[SquaredNorm]:
    """Return the integral over time of root² times some numbers, in the form of squared norms."""
    return [
        SquaredNorm(
            "state", theta, np.zeros_like, [root], np.zeros((1, owned)), np.full((1, 1), each)
        )
        for theta, each in numbers
    ]


def squared_distance(
    assembler: Assembler, over: Place, weight: Expr, shift: Expr, offset: AffineSum
) -> Iterator[SquaredNorm]:
    """Give ∫ weight (state + offset + shift)², for each θ of the weight times the measure."""
    masses = defaultdict[Expr, Accumulator](Accumulator)
    crosses = defaultdict[Expr, Accumulator](Accumulator)
    products: dict[Expr, Floats | float] = defaultdict(float)
    index_map, owned = assembler.index_map, len(assembler.index_map.owned)
    for batch in assembler.batches(over):
        sampled, integrator = batch.evaluate(shift), batch.integrator
        values = sampled.stacked(len(batch.cell_points))
        for theta, shape in batch.evaluate(weight) * batch.measure:
            test = AffineSum.fixed(shape) * batch.operator()
            masses[theta] += integrator.matrix([(batch.operator(), test)])
            crosses[theta] += integrator.vector(sampled * test)
            products[theta] += (values * shape * integrator.counted_weights) @ values.T
    for theta, mass in masses.items():
        [own], data = squared_norms("state", mass.terms, index_map, offset), crosses[theta].terms
        cross = data.stacked(owned)
        mixed = index_map.dots(offset.stacked(owned), cross)
        gram = np.block([[own.gram, mixed], [mixed.T, total(index_map.comm, products[theta])]])
        thetas = [*own.data, *data.thetas]
        yield SquaredNorm("state", theta, own.matrix, thetas, np.vstack([own.cross, cross]), gram)


def stiffness_and_mass(control: DiscreteControl) -> tuple[InnerProduct, InnerProduct]:
    """Return the two parts of the H¹ product, summed over the steps as the equations are."""
    assembler = control.assembler
    mass, _ = assembler.masses(control.problem.everywhere)
    return _product(control, _reference_stiffness(assembler)), _product(control, mass)


def _reference_stiffness(assembler: Assembler) -> Floats:
    slopes = zip(reference_grad(PHI), reference_grad(P), strict=True)
    [(_, stiffness)] = assembler.reference_matrix(assembler.problem.everywhere, *slopes)
    return np.asarray(stiffness)


def _product(control: DiscreteControl, entries: Floats) -> InnerProduct:
    time = control.problem.time
    return InnerProduct(control.index_map, entries, time.scales if time.scale != ONE else None)


def _misfit(assembler: Assembler, observation: Observation, offset: AffineSum) -> list[SquaredNorm]:
    """Return twice the observation's misfit, as a completed square."""
    slope = derivative.partial(observation.misfit(), STATE)
    if (weight := derivative.partial(slope, STATE)) == ZERO:
        return []
    shift = substitute(slope, {STATE: 0.0}) / weight
    squares = squared_distance(assembler, observation.where, weight, shift, offset)
    share = assembler.problem.time.share_within(observation.during)
    return [replace(each, theta=each.theta * share, final=observation.final) for each in squares]
