"""Tells whether the midpoint rule will ring.

It turns the sign of a stiff mode at each step, and hardly damps it. Data that jump excite such
modes: an initial state that does not fit its walls or jumps itself, and walls that are switched.
"""

import numpy as np

from wrom.algebra.tree import TIME, Node, substitute
from wrom.base.arrays import Indices
from wrom.fem.sampled import SampledCoefficients
from wrom.mesh.sites import centres, probing
from wrom.problem.fields import jumps_in_space, jumps_in_time
from wrom.problem.problem import Boundary, Problem

_MISFIT = 0.01  # of the range of the data
_STIFFEST = 10  # a cell's fastest rate of decay, over k² Σ_i ∇λ_iᵀ γ ∇λ_i
_SITES = 4000


def rings(problem: Problem, degree: int) -> bool:
    """Tell whether the data excite a mode that lasts until the end, for some parameters."""
    mesh, time = problem.mesh, problem.time
    if time.is_steady:
        return False
    walls = [*problem.dirichlet, *(each for each in problem.fluxes if each.transfer)]
    excited = [_excited_cells(problem, each) for each in walls if len(each.facets)]
    excited += [np.arange(len(mesh.cells))] * jumps_in_space(problem.initial.expression)
    cells = np.concatenate([np.empty(0, dtype=np.int64), *excited])
    sampled = SampledCoefficients(problem, centres(cells, mesh.cells[cells]).thinned(_SITES))
    rate = _STIFFEST * degree**2 * sampled.diffusion_across_cells.sum(axis=0).max(initial=0)
    # After N steps, a mode of the rate λ keeps about exp(-4 N / (λ Δt)) of its size.
    return bool(rate * time.weight > 2 * time.steps)


def _excited_cells(problem: Problem, wall: Boundary) -> Indices:
    facets, value, initial = wall.facets, wall.value.expression, problem.initial.expression
    if problem.control.sets_value and wall is problem.dirichlet[-1]:
        return facets.cells[:0]  # the optimiser's values are not known yet
    sampled = SampledCoefficients(problem, probing(facets.cells, facets.vertices).thinned(_SITES))
    first = sampled(substitute(value, {TIME: 0.0}))
    misfit = np.abs(first - sampled(initial)) > _MISFIT * _range(problem, initial, first)
    if wall.transfer:  # it acts as Dirichlet data where its Biot number across a cell is over 1
        slopes = sampled.inward_slopes
        holds = sampled.transfer * np.linalg.norm(slopes, axis=2) > sampled.diffusion_along(slopes)
    else:
        holds = np.ones_like(misfit)
    return np.asarray(sampled.sites.cells[((misfit | jumps_in_time(value)) & holds).any(axis=0)])


def _range(problem: Problem, initial: Node, on_wall: np.ndarray) -> np.ndarray:
    """Give the range of the initial state and a wall's data, for each point of the sample."""
    cells = problem.mesh.cells
    inside = SampledCoefficients(problem, centres(np.arange(len(cells)), cells).thinned(_SITES))
    both = np.hstack([inside(initial), on_wall])
    return np.asarray(np.ptp(both, axis=1, keepdims=True) + 1e-9 * np.abs(both).max())
