"""This module measures the velocity on a sample of the mesh."""

import numpy as np

from wrom.algebra.expression import STATE
from wrom.base.arrays import Floats, Indices
from wrom.mesh.cell_points import centres
from wrom.mesh.mesh import Facets, facet_normals
from wrom.problem.fields import FieldEvaluator
from wrom.problem.problem import Problem


def peclet_numbers(problem: Problem, points: Floats) -> Floats:
    """Return by parameter point the top cell Péclet number |η| h/(2 γ), with the reference h."""
    evaluator, widths = _some_cells(problem)
    rows = problem.transport_instants.rows(points, max(2, 16 // len(points)))
    numbers = np.empty(len(rows))
    for start in range(0, len(rows), 64):
        given = problem.transport_instants.named(rows[start : start + 64])
        diffusion = evaluator(problem.equation.diffusion.mean, given)
        cellwise = _speeds(problem, evaluator, given) * widths / (2 * diffusion)
        numbers[start : start + 64] = cellwise.max(axis=-1)
    return np.asarray(numbers.reshape(len(points), -1).max(axis=1))


def cell_speeds(problem: Problem, points: Floats) -> tuple[Floats, Floats]:
    """Return the speed (parameter points, cells) at some cells' centres, and their diameters."""
    evaluator, widths = _some_cells(problem)
    return np.atleast_2d(_speeds(problem, evaluator, problem.space.named(points))), widths


def axes_by_flow(problem: Problem) -> Indices:
    """Return the axes in rising order of the flow along them. Ties go by the mesh's extent."""
    evaluator, instants = _some_cells(problem)[0], problem.transport_instants
    given = instants.named(instants.rows(problem.space.box_sample(8), 2))
    speeds = [np.abs(each).mean() for each in _velocity(problem, evaluator, given)]
    return np.lexsort(np.array([np.ptp(problem.mesh.points, axis=0), speeds]))


def _some_cells(problem: Problem) -> tuple[FieldEvaluator, Floats]:
    """Return an evaluator at the centres of a sample of the cells, and those cells' diameters."""
    mesh = problem.mesh
    evaluator = problem.fields.at(centres(np.arange(len(mesh.cells)), mesh.cells).thinned(4000))
    return evaluator, mesh.diameters[evaluator.cell_points.cells]


def _velocity(problem: Problem, at: FieldEvaluator, given: dict[str, Floats]) -> list[Floats]:
    return [at(each.expression, given) for each in problem.equation.velocity]


def _speeds(problem: Problem, evaluator: FieldEvaluator, given: dict[str, Floats]) -> Floats:
    return np.asarray(np.sqrt(sum(each**2 for each in _velocity(problem, evaluator, given))))


def open_inflow(
    problem: Problem, among: Facets | None = None, point: Floats | None = None
) -> Floats | None:
    """Find a point in space where the flow clearly enters, and no condition holds the state.

    The flow is that at any time, for the parameters `point` or else the centre of their box.
    The result lies `among` any given facets.
    """
    mesh, point = problem.mesh, problem.space.box_sample(1)[0] if point is None else point
    facets = mesh.facets[0][mesh.exterior]
    if not len(facets):
        return None
    moved = problem.placement(point)
    corners = moved[facets.vertices]
    normals = facet_normals(corners)
    inward = moved[mesh.cells[facets.cells]].mean(axis=1) - corners[:, 0]
    normals *= np.sign(np.vecdot(normals, inward))[:, None]
    evaluator = problem.fields.at(centres(facets.cells, facets.vertices))
    instants = problem.transport_instants
    flow = np.stack(_velocity(problem, evaluator, instants.named(instants.rows(point[None]))), -1)
    entering = np.vecdot(flow, normals).max(axis=0) * ~problem.on_dirichlet()[facets.vertices].any(
        axis=1
    )
    for part in (k for k in problem.fluxes if k.transfer or STATE in k.value.remainder.symbols):
        entering[np.isin(mesh.exterior, mesh.find_facets(part.facets.vertices))] = 0
    if among is not None:
        entering *= np.isin(mesh.exterior, mesh.find_facets(among.vertices))
    clearly = entering.max() > 0.3 * np.linalg.norm(flow, axis=2).max()
    return evaluator.points[entering.argmax()] if clearly else None
