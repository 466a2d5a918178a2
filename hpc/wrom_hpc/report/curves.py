"""Draw a boundary control as a curve along its boundary, and actuators' amplitudes."""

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
from wrom_hpc.report.style import INK, panels, styled

_SHARES = np.array([0, 0.25, 0.5, 0.75, 1])  # of a segment, at which it is sampled
_MOST_NAMED = 4


class BoundaryTrace:
    """A boundary trace's `matrix` samples nodal values along facets; in 3D, on a plane's cut."""

    def __init__(self, points: Floats, nodes: DofMap, facets: Indices) -> None:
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


@styled
def control_curves(trace: BoundaryTrace, lines: Mapping[str, Sequence[Floats]]) -> Figure:
    """Plot controls and their errors. `lines` has full-order and reduced values by name."""
    figure, (values, gaps) = panels(2, 1, 2.2)
    marker = "o" if len(trace.lengths) < 12 else None
    for name, (full, reduced) in lines.items():
        [line] = values.plot(trace.lengths, full, label=name, marker=marker)
        values.plot(trace.lengths, reduced, ":", color=INK, linewidth=1)
        gaps.plot(trace.lengths, reduced - full, color=line.get_color(), marker=marker)
    for ax in (values, gaps):  # Without zero, a constant would be blown up to its rounding.
        ax.axhline(0, color=INK, linewidth=0.4)
    values.set(title="Full order, and reduced (dotted)", ylabel="control")
    gaps.set(xlabel=trace.label, ylabel="reduced − full order")
    if 1 < len(lines) <= 12:
        values.legend(ncols=4)
    return figure


@styled
def schedule_chart(full: Schedule, reduced: Schedule | None = None) -> Figure:
    """Draw the amplitudes that are applied, and how far a reduced model's are from them."""
    figure, axes = panels(2 if reduced else 1, 1, 2.2)
    shown = {"amplitude": full.values}
    if reduced:
        shown["reduced − full order"] = reduced.values - full.values
    numbers, steady = 1 + np.arange(len(full.values)), not full.times[-1]
    for ax, (label, values) in zip(axes, shown.items(), strict=True):
        if steady:
            ax.bar(numbers, values[:, 0])
        for k, row in zip(numbers, values, strict=True) if not steady else ():
            ax.stairs(row, full.times, baseline=None, label=f"actuator {k}", linewidth=1.5)
        ax.axhline(0, color=INK, linewidth=0.4)
        ax.set(ylabel=label)
    axes[-1].set(xlabel="actuator" if steady else "t")
    if not steady and len(numbers) <= 12:
        axes[0].legend(ncols=4)
    return figure
