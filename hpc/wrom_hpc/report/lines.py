"""These views show a line's fields: as curves over x, or as pictures over x and t."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.sparse import csr_array

from wrom.base.arrays import Floats, Indices
from wrom.mesh.dofmap import DofMap
from wrom.mesh.element import shape_values
from wrom.problem.time import TimeGrid
from wrom_hpc.report.curves import PointTrace
from wrom_hpc.report.pictures import Frame
from wrom_hpc.report.style import ACCENT, BAND, INK, OTHERS, WARNING, panels, styled
from wrom_hpc.report.views import Comparison, Moments, PictureView, Trace, View

_CURVE_CELLS, _CURVE_POINTS, _FEWEST_IN_A_CELL = 1000, 600, 5
_INSIDE = 1e-6  # of a cell: its ends are sampled from within, as a control may jump there
_COLUMNS, _ROWS = 300, 240  # of a picture's pixels
_MOMENT_ROWS = 120  # fewer, as a limited control is sampled anew for each


class _Line:
    """A line holds a 1D mesh's cells from left to right."""

    def __init__(self, points: Floats, nodes: DofMap) -> None:
        ends = points[nodes.cells, 0]
        order = np.argsort(ends.min(axis=1))
        self._nodes, self._cells, self._ends = nodes, nodes.cells[order], ends[order]
        self.left, self.right = self._ends.min(axis=1), self._ends.max(axis=1)

    def evenly(self, count: int) -> tuple[Indices, Floats]:
        """Return the middles of so many equal parts, after the last cell to start before each."""
        x = self.left[0] + (np.arange(count) + 0.5) / count * (self.right[-1] - self.left[0])
        return np.searchsorted(self.left, x, side="right") - 1, x

    def sampling(self, cells: Indices, x: Floats) -> csr_array:
        """Return the matrix that takes nodal values to the places `x`, each in its cell."""
        first, second = self._ends[cells].T
        share = (x - first) / (second - first)
        shapes = shape_values(np.column_stack([1 - share, share]), self._nodes.degree)
        entries = (shapes.ravel(), self._nodes.of(self._cells[cells]).ravel())
        offsets = shapes.shape[1] * np.arange(len(x) + 1)
        return csr_array((*entries, offsets), (len(x), len(self._nodes)))


class CurveView(View):
    """A curve view draws steady fields cell by cell, so that no thin layer is passed over."""

    steps = moment_steps = (0,)

    def __init__(self, points: Floats, nodes: DofMap, time: TimeGrid) -> None:
        line, self._time = _Line(points, nodes), time
        by_number = np.linspace(0, len(line.left) - 1, _CURVE_CELLS).round().astype(int)
        drawn = np.union1d(by_number, line.evenly(_CURVE_CELLS)[0])
        count = max(_FEWEST_IN_A_CELL, min(40, _CURVE_POINTS // len(drawn)))
        shares = np.tile(np.linspace(_INSIDE, 1 - _INSIDE, count), len(drawn))
        cells = np.repeat(drawn, count)
        self.x = line.left[cells] + shares * (line.right - line.left)[cells]
        self.matrix = line.sampling(cells, self.x)
        gaps = np.flatnonzero(line.left[1:] > line.right[:-1])  # between a mesh's separate pieces
        self._breaks = np.searchsorted(cells, gaps, side="right")

    def trace(self, points: Floats, nodes: DofMap, facets: Indices) -> Trace:
        return PointTrace(points, nodes, facets, self._time)

    @styled
    def solution(self, fields: Mapping[str, Floats]) -> Figure:
        figure, axes = panels(len(fields), len(fields), 2.5)
        for ax, (field, samples) in zip(axes, fields.items(), strict=True):
            ax.plot(*self._curve(samples), color=ACCENT, linewidth=2)
            _finish(ax, field.capitalize())
        return figure

    @styled
    def compared(self, solves: Comparison) -> Figure:
        figure, (values, gaps) = panels(2, 2, 2.5, legend_rows=1)
        values.plot(*self._curve(solves.full), color=ACCENT, linewidth=2.4, label="full order")
        values.plot(*self._curve(solves.reduced), "--", color=OTHERS[0], label="reduced")
        for (title, samples), colour in zip(solves.others.items(), cycle(OTHERS[1:])):
            values.plot(*self._curve(samples), color=colour, linewidth=0.9, label=title, zorder=1.8)
        # An unstable solve must not flatten the one that matters.
        low, high = np.nanmin([solves.full, solves.reduced]), np.nanmax(solves.full)
        reach = max(high - low, np.nanmax(solves.reduced) - low)
        if reach > 0:
            values.set_ylim(*np.clip(values.get_ylim(), low - reach / 2, low + 1.5 * reach))
        gaps.plot(*self._curve(solves.reduced - solves.full), color=WARNING, linewidth=1.1)
        gaps.axhline(0, color=INK, linewidth=0.4)
        _finish(values, solves.field.capitalize())
        _finish(gaps, "Reduced − full order")
        figure.legend(handles=values.get_lines(), loc="lower center", ncols=4)
        return figure

    @styled
    def spread(self, moments: Moments) -> Figure:
        figure, axes = panels(len(moments), len(moments), 2.5, legend_rows=1)
        for ax, (field, both) in zip(axes, moments.items(), strict=True):
            (x, mean), (_, deviation) = map(self._curve, both)
            ax.plot(x, mean, color=ACCENT, label="mean")
            label = "± one standard deviation"
            ax.fill_between(x, mean - deviation, mean + deviation, color=BAND, lw=0, label=label)
            _finish(ax, field.capitalize())
        figure.legend(*axes[0].get_legend_handles_labels(), loc="lower center", ncols=2)
        return figure

    @styled
    def marked(self, title: str, samples: Floats) -> Figure:
        figure, [ax] = panels(1, 1, 0.5)
        ax.fill_between(*self._curve(np.round(samples).clip(0, 1)), color=ACCENT, linewidth=0)
        ax.set(ylim=(0, 1), yticks=[])
        _finish(ax, title)
        return figure

    def _curve(self, samples: Floats) -> tuple[Floats, Floats]:
        return np.insert(self.x, self._breaks, np.nan), np.insert(samples[0], self._breaks, np.nan)


def _finish(ax: Axes, title: str) -> None:
    ax.set(title=title, xlabel="x")
    ax.margins(x=0.01)
    ax.locator_params("x", nbins=5)
    ax.ticklabel_format(axis="y", scilimits=(-3, 5))
    ax.grid(visible=True)
    ax.set_axisbelow(True)


class HistoryView(PictureView):
    """A history view pictures an unsteady field over x and t, both to scale."""

    remark = (
        "Time runs upward. The pictures interpolate between the steps' ends, "
        "and show the first step's end for all of that step."
    )

    def __init__(self, points: Floats, nodes: DofMap, time: TimeGrid) -> None:
        line, self._time = _Line(points, nodes), time
        cells, x = line.evenly(_COLUMNS)
        self._outside = x > line.right[cells]
        self.matrix = line.sampling(cells, np.minimum(x, line.right[cells]))
        start, end = time.edges[[0, -1]]
        self.frame = Frame((("x", line.left[0], line.right[-1]), ("t", start, end)), 0.8)
        self.steps, self.moment_steps = map(self._steps_for, (_ROWS, _MOMENT_ROWS))

    def trace(self, points: Floats, nodes: DofMap, facets: Indices) -> Trace:
        return PointTrace(points, nodes, facets, self._time)

    def images(self, samples: Floats, steps: Sequence[int]) -> list[tuple[str, Floats]]:
        instants, times = self._time.instants[list(steps)], self._rows(_ROWS)
        image = np.column_stack([np.interp(times, instants, each) for each in samples.T])
        return [("", np.where(self._outside, np.nan, image))]

    def _rows(self, count: int) -> Floats:
        start, end = self._time.edges[[0, -1]]
        return np.asarray(start + (np.arange(count) + 0.5) / count * (end - start))

    def _steps_for(self, rows: int) -> list[int]:
        """List the steps that end just before and just after each of so many rows."""
        after = np.searchsorted(self._time.instants, self._rows(rows))
        return list(np.union1d(after, (after - 1).clip(min=0)).tolist())
