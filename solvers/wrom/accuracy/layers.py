"""Thin cells are laid along the walls before the first solve, as no estimate sees a skipped layer.

Next to a wall with data, a control or a sensor, the state relaxes like exp(-distance/ε), where
γ/ε² - (η·n)/ε = σ. The adjoint does the same with the flow reversed, and the control adds 1/√α
to σ. Time adds the capacity over the time scale. A flow along the wall makes a layer of the width
√(γ L/|η|). A thin source or liner makes the same layers beside it.
"""

import numpy as np

from wrom.algebra.expression import ZERO
from wrom.base.arrays import Floats, Indices, Mask
from wrom.fem.sampled import CHUNK, SampledCoefficients
from wrom.mesh.cell_points import centres, probing
from wrom.mesh.merging import merged
from wrom.mesh.mesh import Facets, Mesh
from wrom.mesh.subdivision import Subdivision, in_falling_order
from wrom.mesh.swapping import kinds_of_cells
from wrom.problem.features import EDGES
from wrom.problem.problem import Problem

_FIRST, _LAST = 3.0, 9.0  # in widths: the first cell's thickness, and where a layer has died away
_VISIBLE = 0.3  # a layer of cells that would take more than this share of an edge is not laid
_SHEET = 20  # a sheet is so many times thinner than the cells beside it
#: The least thickness over the edge's length, by dimension. Along the edge between two walls, a
#: tetrahedron is that thin in two directions.
_THINNEST = {1: 1e-8, 2: 1e-8, 3: 3e-5}


def with_wall_layers(problem: Problem, points: Floats, growth: float) -> Subdivision:
    """Lay cells along the walls whose thickness grows by the factor `growth`.

    They resolve the layers of the parameter `points`.
    """
    whole, walls = Subdivision.of(problem.mesh_with_fields()), _walls(problem)
    if not len(walls):
        return whole
    mesh = problem.mesh
    thinnest, thickest = _widths(problem, walls, points)
    heights = _heights(mesh, walls)
    thin = _FIRST * thinnest < _VISIBLE * heights
    if not thin.any():
        return whole
    facets, slopes = whole.renumbered(walls.vertices[thin]), mesh.inward_slopes(walls[thin])
    normals = slopes * heights[thin, None]
    whole = whole.bisect(_across_corners(whole, facets))
    first, last = np.full(len(whole.points), np.inf), np.zeros(len(whole.points))
    np.minimum.at(first, facets, _FIRST * thinnest[thin, None])
    np.maximum.at(last, facets, _LAST * thickest[thin, None])
    on_wall = np.isfinite(first)
    leaving = whole.edges[on_wall[whole.edges].sum(axis=1) == 1]
    foot, tip = np.where(on_wall[leaving[:, :1]], leaving, leaving[:, ::-1]).T
    depths = _depths(whole.points, foot, tip, facets, normals)
    return _cut(whole, foot, tip, first[foot] / depths, last[foot] / depths, growth)


def _heights(mesh: Mesh, facets: Facets) -> Floats:
    """Return the height of each facet's cell above it."""
    return np.asarray(1 / np.linalg.norm(mesh.inward_slopes(facets), axis=1))


def _walls(problem: Problem) -> Facets:
    fluxes = (each for each in problem.fluxes if each.transfer or each.value.expression != ZERO)
    aims = [each.where for each in problem.observations] + [each.where for each in problem.limits]
    sensors = aims if problem.control.optimizes else []
    places = [*(k.facets for k in (*problem.dirichlet, *fluxes)), problem.control.where, *sensors]
    facets = Facets.joined([problem.mesh.no_facets, *(k for k in places if isinstance(k, Facets))])
    walls = problem.mesh.both_sides(facets) if len(facets) else facets
    return Facets.joined([walls, _beside_sheets(problem.mesh), _round_the_control(problem)])


def _round_the_control(problem: Problem) -> Facets:
    """Return both sides of the facets at which a source that is optimised ends."""
    mesh, where = problem.mesh, problem.control.where
    if isinstance(where, Facets) or where.all() or not problem.control.optimizes:
        return mesh.no_facets
    inside, outside = (np.isin(np.arange(len(mesh.points)), mesh.cells[k]) for k in (where, ~where))
    every = mesh.facets[0]
    sides = mesh.both_sides(every[(inside & outside)[every.vertices].all(axis=1)])
    facet = _numbered(sides)
    parts = (np.bincount(facet) == 2) & (np.bincount(facet, where[sides.cells]) == 1)
    return sides[parts[facet]]


def _numbered(sides: Facets) -> Indices:
    """Give the two sides of a facet one number."""
    return np.asarray(np.unique(np.sort(sides.vertices), axis=0, return_inverse=True)[1].ravel())


def _beside_sheets(mesh: Mesh) -> Facets:
    """Return the outer sides of the thin sheets that data were cut to, which act like walls."""
    if not len(edges := mesh.facet_tags.get(EDGES, ())):
        return mesh.no_facets
    sides = mesh.both_sides(mesh.facets[0][mesh.find_facets(np.asarray(edges))])
    facet, heights = _numbered(sides), _heights(mesh, sides)
    spans, sheets = np.isin(mesh.cells[sides.cells], edges).all(axis=1), np.full(len(sides), np.inf)
    np.minimum.at(sheets, facet[spans], heights[spans])
    return sides[heights > _SHEET * sheets[facet]]


def _widths(problem: Problem, walls: Facets, points: Floats) -> tuple[Floats, Floats]:
    """Return by facet the least and the largest width of a layer, on the reference domain."""
    mesh, found = problem.mesh, []
    extent = float(np.ptp(mesh.points, axis=0).max())
    for chunk in np.array_split(np.arange(len(walls)), 1 + len(walls) * 4 // CHUNK):
        facets = walls[chunk]
        on = SampledCoefficients(problem, probing(facets.cells, facets.vertices), points)
        holders = on.cell_points.cells
        inside = SampledCoefficients(problem, centres(holders, mesh.cells[holders]), points)
        heights = _heights(mesh, facets)
        slopes = on.inward_slopes * np.repeat(heights, mesh.dimension + 1)[:, None]
        diffusion, outflow = on.diffusion_along(slopes), -np.vecdot(on.velocity, slopes)
        rate = np.abs(on(problem.equation.reaction.expression))
        rate = rate + np.linalg.norm(inside.velocity, axis=2) / extent
        if problem.control.optimizes:
            outflow = np.abs(outflow)
            rate = rate + problem.feedback_rate(on.points)[:, None]
        capacity, shape = on(problem.equation.capacity.expression), (len(on.rows), len(chunk), -1)
        thin, thick = (
            _width(diffusion, outflow, rate + capacity / each).reshape(shape).min(axis=2)
            for each in _time_scales(problem)
        )
        found.append([thin.min(axis=0), thick.max(axis=0)])
    thinnest, thickest = np.hstack(found)
    return thinnest, thickest


def _width(diffusion: Floats, outflow: Floats, rate: Floats) -> Floats:
    root = np.sqrt(outflow**2 + 4 * diffusion * rate)
    with np.errstate(divide="ignore", invalid="ignore"):
        widths = np.where(outflow > 0, 2 * diffusion / (root + outflow), np.inf)
        widths = np.fmin(widths, (root - outflow) / (2 * rate))
    return np.asarray(np.nan_to_num(widths, nan=np.inf, posinf=np.inf))


def _time_scales(problem: Problem) -> tuple[float, float]:
    """Return the shortest and the longest time over which something spreads from a wall."""
    time = problem.time
    if time.is_steady:
        return np.inf, np.inf
    varies = any(each.expression.in_time for each, _ in problem.data())
    return float(time.lengths.min()) if varies else time.duration, time.duration


def _across_corners(whole: Subdivision, facets: Indices) -> Mask:
    """Mark the edges that join two vertices of the walls, but do not lie in one."""
    on_wall = np.zeros(len(whole.points), dtype=bool)
    on_wall[facets] = True
    marked = on_wall[whole.edges].all(axis=1)
    marked[whole.find_edges(facets)] = False
    return np.asarray(marked)


def _depths(
    points: Floats, foot: Indices, tip: Indices, facets: Indices, normals: Floats
) -> Floats:
    """Return how far each edge's tip lies from the walls that meet at its foot."""
    from scipy.sparse import csr_array

    holders = np.repeat(np.arange(len(facets)), facets.shape[1])
    around = csr_array((np.ones(facets.size), (facets.ravel(), holders)))[foot].tocoo()
    vectors = points[tip] - points[foot]
    lengths = np.linalg.norm(vectors, axis=1)
    along = np.abs(np.vecdot(vectors[around.row], normals[around.col]))
    depths = np.zeros(len(foot))
    np.maximum.at(depths, around.row, along)
    return np.asarray(np.maximum(depths, 1e-3 * lengths))


def _cut(
    whole: Subdivision, foot: Indices, tip: Indices, first: Floats, last: Floats, growth: float
) -> Subdivision:
    """Cut each edge at the shares `first`, `first` × `growth` and so on, until past `last`.

    The edges that leave one vertex are cut close together. So each layer's new vertices are merged
    into that on the steepest edge, which leaves one column of them.
    """
    lengths = np.linalg.norm(whole.points[tip] - whole.points[foot], axis=1)
    steepest = np.lexsort((tip, np.log(first * lengths).round(6), foot))
    steepest = steepest[np.searchsorted(foot[steepest], foot)]
    rounding = 1e-9 * np.abs(whole.points[foot]).max(axis=1, initial=0) / lengths
    share = first = np.maximum(first, np.maximum(_THINNEST[whole.points.shape[1]], rounding))
    passed, kinds = np.zeros(len(foot)), kinds_of_cells(whole.source)
    while (wanted := (share < _VISIBLE) & (passed < np.maximum(last, first)) & (foot >= 0)).any():
        edges, own = np.full(len(foot), -1), (share - passed) / (1 - passed.clip(max=_VISIBLE))
        edges[wanted] = whole.find_edges(np.column_stack([foot, tip])[wanted])[:, 0]
        order = in_falling_order(np.flatnonzero(wanted), lengths)
        whole, added = whole.split(edges[order], np.where(foot < tip, own, 1 - own)[order])
        foot, passed, share = np.full(len(foot), -1), share, share * growth
        foot[order], into = added, np.arange(len(whole.points))
        both = (foot >= 0) & (foot[steepest] >= 0)
        into[foot[both]] = foot[steepest[both]]
        whole, numbers = merged(whole, into, kinds)
        foot = np.where(foot >= 0, numbers[foot], -1)
    return whole
