"""Draw a boundary control as a curve along its boundary or over time, and actuators' amplitudes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import csr_array

from wrom.algebra.expression import COORDINATES
from wrom.base.arrays import Floats, Indices
from wrom.mesh.dofmap import DofMap
from wrom.mesh.element import shape_values
from wrom.mesh.mesh import format_point
from wrom.online.amplitudes import Schedule
from wrom.problem.time import TimeGrid
from wrom_hpc.report.style import ACCENT, INK, WARNING, panels, styled

_SHARES = np.array([0, 0.25, 0.5, 0.75, 1])  # of a segment, at which it is sampled
_MOST_NAMED, _MOST_IN_LEGEND = 4, 12


class BoundaryTrace:
    """A boundary trace's `matrix` samples nodal values along facets; in 3D, on a plane's cut."""

    def __init__(
        self, points: Floats, nodes: DofMap, facets: Indices, named_steps: Mapping[int, str]
    ) -> None:
        self.steps: Sequence[int] = list(named_steps)
        self._names = list(named_steps.values())
        ends, plane = np.tile(np.eye(2), (len(facets), 1, 1)), ""
        if points.shape[1] == 3:
            facets, ends, plane = _cut(points, facets)
        places = ends @ points[facets]  # (segments, 2, d)
        rows, lengths, starts, done = [], list[float](), [], 0.0
        for piece in _pieces(places):
            starts.append(f"from {format_point(places[piece[0]])} at {done:.3g}")
            for segment, first in piece:
                size = float(np.linalg.norm(places[segment, 1] - places[segment, 0]))
                shares = 1 - _SHARES if first else _SHARES
                rows += [
                    (segment, (1 - s) * ends[segment, 0] + s * ends[segment, 1]) for s in shares
                ]
                lengths += [*(done + size * _SHARES)]
                done += size
            rows.append(rows[-1])
            lengths.append(np.nan)
        self.lengths = np.array(lengths)  # Arc length runs on over pieces, with NaN between.
        more = ", ..." * (len(starts) > _MOST_NAMED)
        self.label = f"length along the boundary{plane}: {', '.join(starts[:_MOST_NAMED])}{more}"
        shapes = shape_values(np.array([each for _, each in rows]), nodes.degree)
        columns = nodes.of(facets)[[segment for segment, _ in rows]]
        offsets = shapes.shape[1] * np.arange(len(rows) + 1)
        self.matrix = csr_array((shapes.ravel(), columns.ravel(), offsets), (len(rows), len(nodes)))

    def chart(self, full: Floats, reduced: Floats | None = None) -> Figure:
        """Plot the control along the boundary, with a curve for each step."""
        return _control_curves(self.lengths, self.label, self._names, full, reduced)


def _cut(points: Floats, facets: Indices) -> tuple[Indices, Floats, str]:
    """Cut the facets across their second longest extent; return those cut, ends and a label."""
    corners = points[facets]
    axis = int(np.argsort(np.ptp(corners, axis=(0, 1)), kind="stable")[1])
    middles = corners[:, :, axis].mean(axis=1)[np.ptp(corners[:, :, axis], axis=1) > 0]
    level = np.sort(middles)[len(middles) // 2] + 1e-7 * np.ptp(corners[:, :, axis])
    heights = corners[:, :, axis] - level
    following = np.roll(heights, -1, axis=1)
    facet, edge = np.nonzero((heights > 0) != (following > 0))
    share = (heights[facet, edge] / (heights - following)[facet, edge])[:, None]
    ends = (1 - share) * np.eye(3)[edge] + share * np.eye(3)[(edge + 1) % 3]
    return facets[facet[::2]], ends.reshape(-1, 2, 3), f" in {COORDINATES[axis]} = {level:.3g}"


def _pieces(places: Floats) -> list[list[tuple[int, int]]]:
    """Chain the segments as (segment, end entered) pairs. An open chain starts at an end."""
    keys = [[tuple(end) for end in each] for each in np.round(places / np.ptp(places), 9).tolist()]
    meeting: dict[tuple[float, ...], list[tuple[int, int]]] = defaultdict(list)
    for segment, both in enumerate(keys):
        for end, key in enumerate(both):
            meeting[key].append((segment, end))
    pieces, used = [], set()
    for key in sorted(meeting, key=lambda each: (len(meeting[each]) != 1, each)):
        piece = []
        while step := next((each for each in meeting[key] if each[0] not in used), None):
            used.add(step[0])
            piece.append(step)
            key = keys[step[0]][1 - step[1]]
        pieces += [piece] * bool(piece)
    return pieces


class PointTrace:
    """A point trace's `matrix` picks the nodes of a line at which a control acts, at all steps."""

    def __init__(self, points: Floats, nodes: DofMap, facets: Indices, time: TimeGrid) -> None:
        vertices = np.unique(facets)
        vertices = vertices[np.argsort(points[vertices, 0])]
        self._names, self._time = [f"x = {x:.6g}" for x in points[vertices, 0]], time
        self.steps: Sequence[int] = range(time.steps)
        entries = (np.arange(len(vertices)), nodes.of_vertices[vertices])
        self.matrix = csr_array((np.ones(len(vertices)), entries), (len(vertices), len(nodes)))

    @styled
    def chart(self, full: Floats, reduced: Floats | None = None) -> Figure:
        """Plot the control at each point over time, or as a bar if it is steady."""
        if not self._time.is_steady:
            others = None if reduced is None else reduced.T
            return _control_curves(self._time.instants, "t", self._names, full.T, others)
        shown = [("Control, at full order", full, ACCENT)]
        if reduced is not None:
            shown.append(("Reduced − full order", reduced - full, WARNING))
        height = 0.3 + 0.35 * min(len(self._names), _MOST_IN_LEGEND)
        figure, axes = panels(len(shown), 2, height)
        for ax, (title, [row], colour) in zip(axes, shown, strict=True):
            bars = ax.barh(range(len(row)), row, 0.5, color=colour, tick_label=self._names)
            ax.bar_label(bars, fmt="%.4g", padding=4)
            ax.axvline(0, color=INK, linewidth=0.4)
            reach = 1.7 * np.nan_to_num(np.abs(row)).max() or 1  # with room for the labels
            ax.set(title=title, xlim=(-reach, reach), ylim=(len(row) - 0.4, -0.6))
        return figure


@styled
def _control_curves(
    places: Floats, label: str, names: Sequence[str], full: Floats, reduced: Floats | None
) -> Figure:
    """Plot controls (names, places) at full order, and any reduced ones with their errors."""
    figure, axes = panels(1 if reduced is None else 2, 1, 2.2)
    values, marker = axes[0], "o" if len(places) < 12 else None
    for k, name in enumerate(names):
        [line] = values.plot(places, full[k], label=name, marker=marker)
        if reduced is not None:
            values.plot(places, reduced[k], ":", color=INK, linewidth=1)
            axes[1].plot(places, reduced[k] - full[k], color=line.get_color(), marker=marker)
    for ax, quantity in zip(axes, ("control", "reduced − full order"), strict=False):
        ax.axhline(0, color=INK, linewidth=0.4)  # or a constant would be blown up to its rounding
        ax.ticklabel_format(axis="y", scilimits=(-2, 5))
        ax.set(ylabel=quantity)
    values.set(title="Control" if reduced is None else "Full order, and reduced (dotted)")
    axes[-1].set(xlabel=label)
    if any(names) and len(names) <= _MOST_IN_LEGEND:
        values.legend(ncols=4)
    return figure


@styled
def schedule_chart(full: Schedule, reduced: Schedule | None = None) -> Figure:
    """Draw the amplitudes that are applied, and how far a reduced model's are from them."""
    figure, axes = panels(2 if reduced else 1, 1, 2.2)
    shown = {"amplitude": full.values}
    if reduced:
        shown["reduced − full order"] = reduced.values - full.values
    numbers, steady = 1 + np.arange(len(full.values)), full.times[0] == full.times[-1]
    names = [each.replace("amplitude_", "actuator ") for each in full.names]
    for ax, (label, values) in zip(axes, shown.items(), strict=True):
        if steady:
            labels = [each.removeprefix("actuator ") for each in names]
            ax.bar(
                numbers, values[:, 0], tick_label=labels if len(names) <= _MOST_IN_LEGEND else None
            )
        for name, row in zip(names, values, strict=True) if not steady else ():
            ax.stairs(row, full.times, baseline=None, label=name, linewidth=1.5)
        ax.axhline(0, color=INK, linewidth=0.4)
        ax.set(ylabel=label)
    axes[-1].set(xlabel="actuator" if steady else "t")
    if not steady and len(numbers) <= _MOST_IN_LEGEND:
        axes[0].legend(ncols=4)
    return figure
