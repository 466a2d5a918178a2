"""Draw the adapted mesh and steps, and the error against the PDE: by level, and by parameter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import isqrt

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from wrom.accuracy.goal import AccuracyGoal
from wrom.accuracy.level import ErrorLevel
from wrom.algebra.expression import COORDINATES
from wrom.base.arrays import Floats, Mask
from wrom.base.stack import Comm
from wrom.mesh.mesh import Mesh
from wrom.online.model import TrainedModel
from wrom.online.names import error_key
from wrom.problem.problem import Problem
from wrom.sampling.space import ParameterSpace
from wrom_hpc.report.budget import Budget
from wrom_hpc.report.spread import SpreadSystem
from wrom_hpc.report.style import ACCENT, INK, WARNING, decades, panels, shortened, styled

_GRID, _COARSEST_GRID, _PROBES = 24, 4, 4
_STEPS_COLOUR = "#e69f00"


@styled
def mesh_and_steps(problem: Problem) -> Figure:
    time, (segments, names, title) = problem.time, _edges(problem.mesh)
    count = 2 if time.is_steady else 3
    figure, (whole, close, *rest) = panels(count, count, 3.4)
    low, high = _round_a_layer(segments)
    _draw_edges(whole, segments, 0.2)
    whole.set(title=title, xlabel=names[0], ylabel=names[1], aspect="equal")
    whole.plot(*(low + high) / 2, "o", color=WARNING, fillstyle="none", markersize=9)
    _draw_edges(close, segments[((segments.max(1) >= low) & (segments.min(1) <= high)).all(1)], 0.5)
    close.set(title="At the ring, with unequal scales", xlabel=names[0])
    close.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    close.locator_params(nbins=3)
    for axes in rest:
        axes.stairs(time.lengths, time.edges, baseline=None, color=_STEPS_COLOUR, linewidth=1.5)
        axes.set(title=f"The lengths of the {time.steps:,} steps", xlabel="t", yscale="log")
        axes.grid(visible=True)
        decades(axes.yaxis)
    return figure


@dataclass(frozen=True)
class _Shares:
    """These are a goal's shares of its tolerance, on a grid over one or two parameters."""

    shown: list[int]  # the parameters
    places: Floats  # (shown, grid points)
    values: Floats


def errors_against_the_pde(
    model: TrainedModel,
    levels: Sequence[ErrorLevel],
    goal: AccuracyGoal,
    budget: Budget,
    comm: Comm,
) -> Callable[[], Figure]:
    """Solve collectively for the chart of the goal that is worst off, and return its drawing."""
    used = levels[-1].used(goal)
    name = max(used, key=used.__getitem__)
    allowed = levels[-1].error[name] / used[name] if used[name] else None
    shares = _over_parameters(model, name, budget.for_the_map, comm)

    @styled
    def draw() -> Figure:
        figure, (left, right) = panels(2, 2, 3.4)
        _draw_levels(left, levels, name, allowed)
        _draw_over_parameters(right, model, shares)
        return figure

    return draw


def _draw_edges(axes: Axes, segments: Floats, width: float) -> None:
    # One line with gaps draws far faster than a line for each edge.
    broken = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    axes.plot(*broken.T, color=INK, linewidth=width)
    axes.margins(0)


def _round_a_layer(segments: Floats) -> tuple[Floats, Floats]:
    """Return the corners of a box that holds a few dozen vertices round a very short edge."""
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    ends = segments[np.argsort(lengths)[len(lengths) // 50]]
    points, extent = np.unique(segments.reshape(-1, 2), axis=0), np.ptp(segments, axis=(0, 1))
    beside = segments[(segments == ends[0]).all(axis=2).any(axis=1)]
    scales = np.ptp(beside, axis=(0, 1)) + 1e-9 * extent
    apart = np.sort((np.abs(points - ends[0]) / scales).max(axis=1))
    half = scales * apart[min(60, len(apart) - 1)]
    low, high = np.clip([ends[0] - half, ends[0] + half], points.min(axis=0), points.max(axis=0))
    return low, high


def _draw_levels(
    axes: Axes, levels: Sequence[ErrorLevel], name: str, allowed: float | None
) -> None:
    nodes = [each.nodes for each in levels]
    axes.plot(
        nodes, [each.from_mesh[name] or np.nan for each in levels], "o-", color=ACCENT, label="mesh"
    )
    if levels[-1].from_steps[name]:
        from_steps = [each.from_steps[name] for each in levels]
        axes.plot(nodes, from_steps, "s-", color=_STEPS_COLOUR, label="steps")
        for steps, k in {each.steps: k for k, each in reversed(list(enumerate(levels)))}.items():
            axes.annotate(f" {steps} steps", (nodes[k], from_steps[k]), fontsize=8, va="bottom")
    axes.axhline(allowed or 1, color=WARNING, linestyle=":", label="tolerance")
    axes.set_xlim(nodes[0] / 1.2, nodes[-1] * 1.2)
    axes.set(
        title=f"Estimated error of {shortened(name)}", xlabel="nodes", xscale="log", yscale="log"
    )
    axes.grid(visible=True)
    axes.legend()
    decades(axes.xaxis)
    decades(axes.yaxis)


def _by_decade(space: ParameterSpace) -> Mask:
    return np.asarray(space.wide & (space.median < 0.8 * space.low + 0.2 * space.high))


def _over_parameters(model: TrainedModel, name: str, seconds: float, comm: Comm) -> _Shares:
    """Sample a goal's share of its tolerance along the two parameters that change it most."""
    space, solver = model.space, SpreadSystem(model.truncated(), comm)
    middle, by_decade = space.scaled(space.median), _by_decade(space)
    solver.probe(space.box_sample(_PROBES))
    affordable = int(seconds / solver.seconds_each)

    def placed(varied: Sequence[int], places: Floats) -> Floats:
        unit, points = np.tile(middle, (len(places), 1)), np.tile(space.median, (len(places), 1))
        unit[:, varied] = places
        spread = np.where(by_decade, space.unscaled(unit), space.uniform().quantile(unit))
        points[:, varied] = spread[:, varied]
        return points

    def used(points: Floats) -> Floats:
        answers = solver.solve(points)
        found = [*answers.values.T, *model.errors(solver, points, answers)]
        columns = dict(zip(model.keys, found, strict=True))
        shares = columns[error_key(name)] / model.accuracy.limits(columns, model.outputs)[name]
        return np.asarray(np.nan_to_num(shares, nan=10).clip(1e-3, 1e3))

    shown = list(range(min(len(space), max(2, affordable // 6))))
    if len(shown) > 2:
        ends = np.vstack([placed([k], np.array([[0], [0.5], [1]])) for k in shown])
        spreads = np.ptp(np.log(used(ends)).reshape(-1, 3), axis=1)
        shown = sorted(np.argsort(spreads)[-2:].tolist())
    side = int(np.clip(np.sqrt(affordable), _COARSEST_GRID, _GRID))
    line = np.linspace(0, 1, side if len(shown) == 2 else side**2)
    points = placed(shown, np.stack(np.meshgrid(*[line] * len(shown)), -1).reshape(side**2, -1))
    return _Shares(shown, points[:, shown].T, used(points))


def _draw_over_parameters(axes: Axes, model: TrainedModel, found: _Shares) -> None:
    space, shown, shares = model.space, found.shown, found.values
    probes = np.reshape(model.accuracy.probes, (-1, len(space)))[:, shown].T
    if len(shown) == 1:
        [values] = found.places
        axes.plot(values, shares, color=ACCENT)
        axes.plot(probes[0], np.interp(probes[0], values, shares), "x", color=INK)
        axes.axhline(1, color=WARNING, linestyle=":")
        axes.set_ylim(bottom=0)
    else:
        side = isqrt(len(shares))
        grid = (*found.places.reshape(2, side, side), shares.reshape(side, side))
        image = axes.pcolormesh(*grid, norm=LogNorm(0.1, 10), cmap="RdBu_r", shading="gouraud")
        axes.figure.colorbar(image, ticks=[0.1, 1, 10], format="%g").minorticks_off()
        axes.plot(*probes, "x", color=INK, clip_on=False)
    for axis, set_scale, k in zip(
        (axes.xaxis, axes.yaxis), (axes.set_xscale, axes.set_yscale), shown, strict=False
    ):
        axis.set_label_text(shortened(space.names[k]))
        if _by_decade(space)[k]:
            set_scale("log")
            decades(axis)
    axes.set_title("Its share of the tolerance; × marks the probes")


def _edges(mesh: Mesh) -> tuple[Floats, list[str], str]:
    """Return the edges (count, 2, 2), axes and title. In 3D, cut at the middle plane."""
    corners, title = mesh.points[mesh.facets[0].vertices], f"{len(mesh.cells):,} cells"
    if mesh.dimension == 2:
        return corners, list(COORDINATES[:2]), title
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    normal = 2 - int(np.argmin((high - low)[::-1]))
    level = low[normal] + 0.500_1 * (high - low)[normal]  # off the vertices of a regular mesh
    heights, across = corners[:, :, normal] - level, [axis for axis in range(3) if axis != normal]
    first, second = np.array(list(combinations(range(3), 2))).T
    facet, edge = np.nonzero((heights[:, first] > 0) != (heights[:, second] > 0))
    a, b = corners[facet, first[edge]], corners[facet, second[edge]]
    below, above = heights[facet, first[edge]], heights[facet, second[edge]]
    cuts = a + (b - a) * (below / (below - above))[:, None]
    plane = f"{title}, cut at {COORDINATES[normal]} = {level:.3g}"
    return cuts[:, across].reshape(-1, 2, 2), [COORDINATES[axis] for axis in across], plane
