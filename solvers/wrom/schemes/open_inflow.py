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
from wrom.fem.patch import Calculus, along
from wrom.fem.sampled import fade_in
from wrom.fem.totals import Total
from wrom.mesh.mesh import Facets
from wrom.mesh.sites import probing
from wrom.operators.layout import Layout
from wrom.operators.terms import Terms
from wrom.problem.problem import Problem
from wrom.schemes.inflow import outflow_of, patches_with_inflow


def open_inflow_damping(problem: Problem, layout: Layout, facets: Facets) -> Terms:
    """A symmetric matrix. `facets` are the exterior ones without any condition."""
    degree, damping = layout.nodes.degree, Total()
    sites = probing(facets.cells, facets.vertices)
    shares = np.zeros(len(sites))
    for index, mapping in enumerate(problem.geometry.maps):
        moved = np.flatnonzero(problem.geometry.map_of_cell[sites.cells] == index)
        shares[moved] = _share(problem, Calculus(problem.fields.at(sites[moved]), mapping), degree)
    entered = facets[shares.reshape(len(facets), problem.mesh.dimension + 1).any(axis=1)]
    for _, patch, bound in patches_with_inflow(problem, layout, [entered]):
        spacing = patch.heights / degree
        weight = bound(outflow_of(problem, patch)) * Terms.fixed(
            _share(problem, patch, degree) * spacing**2 / 2
        )
        damping += patch.matrix([(weight * each, each) for each in patch.reference_gradient])
    return damping.terms


def _across(problem: Problem, calculus: Calculus) -> Terms:
    """The diffusion along the normal of the mesh as given."""
    return along(calculus.sample_matrix(problem.diffusion), calculus.normal)


def _share(problem: Problem, calculus: Calculus, degree: int) -> Floats:
    """At each site, from its largest Péclet number over the parameter box."""
    sites, survey = len(calculus.sampler.sites), problem.space.survey(64)
    outflow, diffusion = (
        Tape.record(terms.thetas, problem.space.names).table(survey) @ terms.stacked(sites)
        for terms in (outflow_of(problem, calculus), _across(problem, calculus))
    )
    peclet = (-outflow / diffusion).max(axis=0) * calculus.heights / degree
    return fade_in(peclet)
