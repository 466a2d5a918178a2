"""Damping where the flow enters through a boundary for which the job gives no condition.

The absence of a flux holds the state there, but the weak form feels it only as strongly as γ. Where
the flow dominates, wiggles along that boundary would grow without bound. So both equations gain

    ½ ∫ H² max(-η·n, 0) ∇y·∇q

over those facets, with H the spacing of the nodes across them. It fades out below a Péclet
number |η·n| H/γ of 3 and is gone below 1, so it is no part of a resolved problem.
"""

import numpy as np

from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.fem.accumulator import Accumulator
from wrom.fem.batch import Calculus, along
from wrom.fem.sampled import fade_in
from wrom.mesh.cell_points import probing
from wrom.mesh.mesh import Facets
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import IndexMap
from wrom.problem.problem import Problem
from wrom.schemes.inflow import batches_with_inflow, outflow_of


def open_inflow_damping(problem: Problem, index_map: IndexMap, facets: Facets) -> AffineSum:
    """A symmetric matrix. `facets` are the exterior ones without any condition."""
    degree, damping = index_map.dofmap.degree, Accumulator()
    cell_points = probing(facets.cells, facets.vertices)
    shares = np.zeros(len(cell_points))
    for index, mapping in enumerate(problem.geometry.maps):
        moved = np.flatnonzero(problem.geometry.map_of_cell[cell_points.cells] == index)
        shares[moved] = _share(
            problem, Calculus(problem.fields.at(cell_points[moved]), mapping), degree
        )
    entered = facets[shares.reshape(len(facets), problem.mesh.dimension + 1).any(axis=1)]
    for _, batch, bound in batches_with_inflow(problem, index_map, [entered]):
        spacing = batch.heights / degree
        weight = bound(outflow_of(problem, batch)) * AffineSum.fixed(
            _share(problem, batch, degree) * spacing**2 / 2
        )
        damping += batch.matrix([(weight * each, each) for each in batch.reference_gradient])
    return damping.terms


def _across(problem: Problem, calculus: Calculus) -> AffineSum:
    """The diffusion along the normal of the mesh as given."""
    return along(calculus.sample_matrix(problem.diffusion), calculus.normal)


def _share(problem: Problem, calculus: Calculus, degree: int) -> Floats:
    """At each site, from its largest Péclet number over the parameter box."""
    cell_points, box_sample = len(calculus.evaluator.cell_points), problem.space.box_sample(64)
    outflow, diffusion = (
        Tape.record(terms.thetas, problem.space.names).table(box_sample)
        @ terms.stacked(cell_points)
        for terms in (outflow_of(problem, calculus), _across(problem, calculus))
    )
    peclet = (-outflow / diffusion).max(axis=0) * calculus.heights / degree
    return fade_in(peclet)
