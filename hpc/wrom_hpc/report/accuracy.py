"""Draw the adapted mesh, and how the error against the PDE fell as it was refined."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from matplotlib.figure import Figure

from wrom.accuracy.estimator import ErrorLevel
from wrom.accuracy.goal import AccuracyGoal
from wrom.algebra.expression import COORDINATES
from wrom.base.arrays import Floats
from wrom.mesh.mesh import Mesh
from wrom_hpc.report.style import ACCENT, INK, WARNING, decades, panels, shortened, styled


@styled
def mesh_and_convergence(mesh: Mesh, levels: Sequence[ErrorLevel], goal: AccuracyGoal) -> Figure:
    figure, (left, right) = panels(2, 2, 3.6)
    segments, axes, title = _edges(mesh)
    # One line with gaps draws far faster than a line for each edge.
    broken = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    left.plot(*broken.T, color=INK, linewidth=0.2)
    left.set(title=title, xlabel=axes[0], ylabel=axes[1], aspect="equal")
    left.margins(0)
    name, nodes = max(goal.of, key=levels[-1].error.__getitem__), [each.nodes for each in levels]
    right.plot(nodes, [each.from_mesh[name] for each in levels], "o-", color=ACCENT, label="mesh")
    if levels[-1].from_steps[name]:
        from_steps = [each.from_steps[name] for each in levels]
        right.plot(nodes, from_steps, "s-", color="#e69f00", label="steps")
        for steps, k in {each.steps: k for k, each in reversed(list(enumerate(levels)))}.items():
            right.annotate(f" {steps} steps", (nodes[k], from_steps[k]), fontsize=8, va="bottom")
    right.axhline(goal.tolerance, color=WARNING, linestyle=":", label="tolerance")
    title = f"Estimated error of {shortened(name)}"
    right.set(title=title, xlabel="nodes", xscale="log", yscale="log")
    right.grid(visible=True)
    right.legend()
    decades(right.xaxis)
    decades(right.yaxis)
    return figure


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
