"""This module finds Dirichlet data inside the domain that the flow crosses.

The state makes up its jump to such data in a thin layer upstream. Weak data cannot skip that
layer, since the two sides share their nodes: they would settle between the data and what the flow
brings, and pass that on. So these nodes are fixed.
"""

import numpy as np

from wrom.fem.sampled import SampledCoefficients
from wrom.mesh.cell_points import probing
from wrom.mesh.mesh import Facets
from wrom.problem.problem import Problem

_HIGHEST_PECLET = 1.0  # across a cell; up to here the diffusion's penalty holds weak data


def crossed_inner_facets(problem: Problem) -> list[Facets]:
    """Give the inner facets of each Dirichlet part if the flow crosses any, and else none."""
    mesh, inner = problem.mesh, []
    for part in problem.dirichlet:
        found = mesh.find_facets(part.facets.vertices)
        inner.append(mesh.facets[0][found[mesh.facets[1][found] == 2]])
    crossed = any(_is_crossed(problem, each) for each in inner if len(each))
    return inner if crossed else [mesh.no_facets] * len(inner)


def _is_crossed(problem: Problem, facets: Facets) -> bool:
    if problem.has_nonlinear_flow:
        return True  # nothing tells beforehand where it flows
    sides = problem.mesh.both_sides(facets)
    sampled = SampledCoefficients(problem, probing(sides.cells, sides.vertices))
    flow = np.abs(np.vecdot(sampled.velocity, sampled.inward_slopes))
    return bool((flow > _HIGHEST_PECLET * sampled.diffusion_along(sampled.inward_slopes)).any())
