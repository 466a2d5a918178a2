"""Turn stored solves into POD modes, bases and reduced systems. All calls are collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wrom.base.arrays import Floats
from wrom.errors import WromError
from wrom.fem.discretization import Discretization
from wrom.fem.functionals import stiffness_and_mass
from wrom.online.names import CONSISTENT, RECTIFIED, VISCOUS
from wrom.online.system import ReducedSystem
from wrom.operators.affine import AffineSum
from wrom.pod.modes import Modes, Truncation, weighted_pod
from wrom.reduction.coefficients import coefficient_modes, coordinates_in
from wrom.reduction.inequalities import RowSelection
from wrom.reduction.peaks import with_peaks
from wrom.reduction.projection import UNKNOWNS, project
from wrom.reduction.quadrature import with_quadrature
from wrom.reduction.spaces import Bases, build_bases
from wrom.reduction.stabilizations import Projections, rectified, with_viscosity
from wrom.sampling.rules import TrainingSet
from wrom_hpc.run.flow import reducible
from wrom_hpc.run.progress import Progress
from wrom_hpc.run.record import RunRecord
from wrom_hpc.run.stored import StoredSolves
from wrom_hpc.run.study import Study


@dataclass(frozen=True)
class Reduction:
    """A `Reduction` holds one training set's POD modes, bases and reduced systems."""

    modes: dict[str, Modes]
    bases: Bases
    systems: list[ReducedSystem]  # one for each kind of spaces and, within that, each method
    misfit: float  # the error of the first system's empirical quadrature


def reduction_of(
    record: RunRecord,
    training: TrainingSet,
    solved: StoredSolves,
    truncations: Mapping[str, Truncation],
    methods: Sequence[str],
    kinds: Sequence[str],
    progress: Progress,
) -> Reduction:
    study, on = record.study, reducible(record, solved.store, progress)
    weights = training.pod_weights[solved.kept]
    with progress.stage("pod", training.rule), solved.store.keeping_open():
        block = study.forecast.pod_block
        modes, bases = _compress(solved, weights, truncations, block)
    with progress.stage("projection", training.rule), solved.store.keeping_open():
        return Reduction(
            modes, bases, *_projected(study, on, solved, weights, bases, methods, kinds)
        )


def _compress(
    solved: StoredSolves, weights: Floats, truncations: Mapping[str, Truncation], block: int
) -> tuple[dict[str, Modes], Bases]:
    """Run each field's POD, `block` snapshots at a time."""
    products = solved.discretization.functionals.products
    modes = {
        field: weighted_pod(solved.snapshots(field, block), weights, products[field], truncation)
        for field, truncation in truncations.items()
    }
    if not len(modes["state"].vectors) + len(modes["adjoint"].vectors):
        raise WromError("every snapshot is zero, so there is nothing to reduce; are all data zero?")
    vectors = {field: each.vectors for field, each in modes.items()}
    coefficients = None
    if space := solved.discretization.control.space:
        adjoints = solved.snapshots("adjoint", block)
        coefficients = coefficient_modes(
            space, solved.points, adjoints, weights, truncations["control"]
        )
    return modes, build_bases(vectors, products["state"], coefficients)


def _projected(
    study: Study,
    discretization: Discretization,
    solved: StoredSolves,
    weights: Floats,
    bases: Bases,
    methods: Sequence[str],
    kinds: Sequence[str],
) -> tuple[list[ReducedSystem], float]:
    truth = discretization.system
    functionals = discretization.functionals
    separation = discretization.separation
    systems = {
        method: truth if method == CONSISTENT else discretization.unstabilized()
        for method in methods
    }
    reduced: list[ReducedSystem] = []
    for spaces in kinds:
        reduced += project(truth, systems, functionals, bases, spaces, separation)
    found, misfits = [], []
    for each in reduced:
        modes = (bases.vectors[each.bases["state"]], bases.vectors[each.bases["adjoint"]])
        system, misfit, own = each, 0.0, systems[each.method]
        projections = partial(_unknowns, solved, bases, each, study.forecast.test_block)
        if each.method in (RECTIFIED, VISCOUS):
            known = Projections(solved.points, np.abs(weights), projections())
            system = _stabilized(each, known, modes, discretization)
        if truth.is_nonlinear:
            snapshots = (solved.points, projections())
            selection = RowSelection(each, own, (modes[0], bases.coefficients), snapshots)
            system = selection.added_to(each)
            if truth.nonaffine:
                space, tolerance = study.plan.space, study.plan.quadrature
                system, misfit = with_quadrature(
                    system, own.nonaffine, modes, space, snapshots, tolerance
                )
            system = selection.completed(system)
        found.append(with_peaks(system, own, functionals, modes, separation))
        misfits.append(misfit)
    return found, misfits[0]


def _stabilized(
    plain: ReducedSystem, known: Projections, modes: Sequence[Floats], on: Discretization
) -> ReducedSystem:
    if plain.method == RECTIFIED:
        return rectified(plain, known, on.index_map.comm)
    lifting = AffineSum(
        (factor, np.outer(values, profile))
        for theta, values in on.lifting
        for factor, profile in on.separation(theta)
    )
    return with_viscosity(plain, known, modes, stiffness_and_mass(on.control), lifting)


def _unknowns(solved: StoredSolves, bases: Bases, system: ReducedSystem, block: int) -> Floats:
    """Return the reduced unknowns of each snapshot's projection, with the control's times α."""
    discretization, blocks = solved.discretization, []
    for field, count in zip(UNKNOWNS, system.sizes[-1, :3], strict=True):
        product = discretization.functionals.products[field]
        snapshots = solved.snapshots(field, block)
        weighted = product.apply(bases.vectors[system.bases[field]][:count])
        runs = (product.index_map.dots(snapshots.read(run), weighted) for run in snapshots.runs())
        blocks.append(np.vstack(list(runs)))
    blocks[0] *= discretization.problem.alphas(solved.points)[:, None]
    if (space := discretization.control.space) and bases.coefficients is not None:
        adjoints = solved.snapshots("adjoint", block)
        blocks.append(coordinates_in(bases.coefficients, space, solved.points, adjoints))
    return np.hstack(blocks)
