"""Draw images of fields, and make them of the deformed domain or of a plane through it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.sparse import csr_array

from wrom.algebra.expression import COORDINATES
from wrom.base.arrays import Floats
from wrom.mesh.dofmap import DofMap
from wrom.mesh.element import shape_values
from wrom_hpc.console import digits_for
from wrom_hpc.report.style import INK, WARNING, WIDTH, rounded, styled

_PIXELS = 260  # across a panel
_FLATTEST, _TALLEST = 0.1, 2.0  # heights over widths that are drawn to scale
_FLAT, _TALL = 0.25, 1.5  # those at which any others are drawn
_UNSEEN = 1e-4  # of a colour bar: an end nearer to 0 is labelled 0
_ON_THE_AXIS = 1e-6  # of the radial extent
AXIS_LINE: dict[str, Any] = {"color": WARNING, "linestyle": "-.", "linewidth": 1.3}

type Span = tuple[str, float, float]  # a coordinate's name, and its two ends


@dataclass(frozen=True)
class Frame:
    """A frame has the coordinates across and up a picture, and its height over its width."""

    spans: tuple[Span, Span]
    aspect: float
    notes: tuple[str, ...] = ()  # on what the picture does not show as it is
    axis: int | None = None  # the span along which an axis of revolution borders the picture

    @classmethod
    def of(cls, points: Floats, shown: Sequence[int], axis: str | None = None) -> "Frame":
        """Frame two coordinates of a domain, to scale unless that leaves too thin a strip."""
        across, up = ((COORDINATES[k], points[:, k].min(), points[:, k].max()) for k in shown)
        true, notes, along = (up[2] - up[1]) / (across[2] - across[1]), [], None
        aspect = _FLAT if true < _FLATTEST else _TALL if true > _TALLEST else true
        if aspect != true:
            name, factor = (up[0], aspect / true) if aspect > true else (across[0], true / aspect)
            notes.append(f"Not to scale: {name} is stretched {float(f'{factor:.2g}'):,g} times.")
        if axis:
            radius, inner, outer = up if axis == across[0] else across
            if inner <= _ON_THE_AXIS * (outer - inner):
                along = int(axis == up[0])
                notes.append("The red line is the axis of revolution.")
            else:
                notes.append(f"The axis of revolution, {radius} = 0, lies outside.")
        return cls((across, up), float(aspect), tuple(notes), along)


class Raster:
    """A `Raster` maps nodal values to pixels by its `matrix`. `points` are the vertices."""

    def __init__(self, points: Floats, nodes: DofMap, axis: str | None = None) -> None:
        cells = nodes.cells
        low, high = points.min(axis=0), points.max(axis=0)
        across, self.plane = [0, 1], ""
        anchor = (low + high) / 2
        if points.shape[1] == 3:
            normal = 2 - int(np.argmin((high - low)[::-1]))
            across = [k for k in range(3) if k != normal]
            level = anchor[normal]
            self.plane = f"{COORDINATES[normal]} = {level:.3g}"
            heights = points[cells, normal]
            cells = cells[(heights.min(axis=1) <= level) & (heights.max(axis=1) >= level)]
        self.frame, extent = Frame.of(points, across, axis), (high - low)[across]
        columns = round(_PIXELS * max(1, min(2, 0.7 / self.frame.aspect)))
        counts = np.array([columns, round(columns * self.frame.aspect)])
        self.shape = (int(counts[1]), int(counts[0]))

        # Try each pixel of each cell's bounding box.
        corners = points[cells]
        scaled = (corners[:, :, across] - low[across]) / extent * counts - 0.5
        first = np.ceil(scaled.min(axis=1) - 1e-9).astype(int).clip(0, counts - 1)
        sizes = (
            np.floor(scaled.max(axis=1) + 1e-9).astype(int).clip(0, counts - 1) - first + 1
        ).clip(min=0)
        tried = sizes.prod(axis=1)
        cell = np.repeat(np.arange(len(cells)), tried)
        offset = np.arange(len(cell)) - np.repeat(np.cumsum(tried) - tried, tried)
        pixel = first[cell] + np.column_stack(np.divmod(offset, sizes[cell, 1]))
        centres = np.tile(anchor, (len(cell), 1))
        centres[:, across] = low[across] + (pixel + 0.5) / counts * extent
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        local = np.einsum("sd,sdk->sk", centres - corners[cell, 0], inverse[cell])
        weights = np.column_stack([1 - local.sum(axis=1), local])
        hits = np.flatnonzero(weights.min(axis=1) > -1e-9)
        numbers, chosen = np.unique(pixel[hits, 1] * counts[0] + pixel[hits, 0], return_index=True)
        hits = hits[chosen]
        shapes = shape_values(weights[hits], nodes.degree)
        entries = (np.repeat(numbers, shapes.shape[1]), nodes.of(cells)[cell[hits]].ravel())
        self.matrix = csr_array((shapes.ravel(), entries), (counts.prod(), len(nodes)))
        self._outside = np.diff(self.matrix.indptr) == 0

    def image(self, pixels: Floats) -> Floats:
        return np.where(self._outside, np.nan, pixels).reshape(self.shape)


@dataclass(frozen=True)
class Panel:
    """A `Panel` is one titled picture of a field, or of a difference of fields."""

    title: str
    image: Floats
    scale_of: Floats | None = None  # the image whose colours this one shares
    difference: bool = False


class _Pixels(Artist):
    """`_Pixels` draws an image directly, as Matplotlib's axes and resampling are far slower."""

    def __init__(self, rgba: np.ndarray, left: int, bottom: int) -> None:
        super().__init__()
        self._placed = (left, bottom, rgba)

    def draw(self, renderer: RendererBase) -> None:
        renderer.draw_image(renderer.new_gc(), *self._placed)


@styled
def picture_grid(rows: Sequence[Sequence[Panel]], frame: Frame, *, large: bool = False) -> Figure:
    """Draw the panels, each above its colour bar. A flat domain gets fewer panels a line."""
    longest, aspect = max(map(len, rows)), frame.aspect
    columns = 2 if aspect < 0.3 else 3 if longest > 4 and aspect < 0.7 else longest
    columns = longest if large else columns
    lines = [row[k : k + columns] for row in rows for k in range(0, len(row), columns)]
    pitch = WIDTH / max(columns, 4 if aspect > 0.8 and not large else 3 if aspect > 0.7 else 2)
    margin = max(0.42, 0.1 + 0.066 * max(map(len, _end_labels(frame.spans[1]))))
    width = pitch - margin - 0.13
    height = width * aspect
    top = (height + 0.97) * len(lines)
    figure = Figure((WIDTH, top + 0.25 * bool(frame.notes)), dpi=100)
    inches, dpi = figure.dpi_scale_trans, figure.dpi
    style: dict[str, Any] = {"transform": inches, "color": INK, "fontsize": 9}
    figure.text(margin, top + 0.04, " ".join(frame.notes), style="italic", **style)

    def paint(values: Floats, colours: str, x: float, y: float, w: float, h: float) -> None:
        sizes = (round(h * dpi), round(w * dpi))
        picks = (np.arange(n) * have // n for n, have in zip(sizes, values.shape, strict=True))
        pixels = colormaps[colours](values[np.ix_(*picks)], bytes=True)
        figure.add_artist(_Pixels(pixels, round(x * dpi), round(y * dpi)))

    for index, line in enumerate(reversed(lines)):
        for column, panel in enumerate(line):
            x, y = margin + column * pitch, index * (height + 0.97) + 0.64
            image = panel.image
            reference = image if panel.scale_of is None else panel.scale_of
            finite = reference[np.isfinite(reference)]
            low, high = (finite.min(), finite.max()) if len(finite) else (0, 0)
            if panel.difference:
                low, high = -max(-low, high), max(-low, high)
            colours = "RdBu_r" if panel.difference else "viridis"
            constant = 0.5 if panel.difference else float(high > 0)  # zero keeps its usual colour
            shares = (image - low) / (high - low) if high > low else 0 * image + constant
            paint(shares, colours, x, y, width, height)
            paint(np.linspace(0, 1, 256)[None], colours, x, y - 0.35, width, 0.08)
            figure.text(x, y + height + 0.07, panel.title, **style)
            digits = digits_for(max(abs(low), abs(high)), high - low)
            ends = [each if abs(each) > _UNSEEN * (high - low) else 0 for each in (low, high)]
            figure.text(x, y - 0.51, f"{ends[0]:.{digits}g}", **style)
            figure.text(x + width, y - 0.51, f"{ends[1]:.{digits}g}", ha="right", **style)
            _draw_axes(figure, frame, x, y, width, height)
    return figure


def _draw_axes(
    figure: Figure, frame: Frame, x: float, y: float, width: float, height: float
) -> None:
    """Draw a panel's axes, each with its name and its end values. Positions are in inches."""
    (across, *_), (up, *_) = frame.spans
    (left, right), (bottom, top) = map(_end_labels, frame.spans)
    inches, tick = figure.dpi_scale_trans, 0.04
    xs = [x - tick, x, x, x - tick, x, x, x, x + width, x + width]
    ys = [y + height, y + height, y, y, y, y - tick, y, y, y - tick]
    figure.add_artist(Line2D(xs, ys, transform=inches, color=INK, linewidth=0.7))
    if frame.axis is not None:  # just outside the picture, whose colours would hide it
        gap = 0.025
        ends = ([x - gap] * 2, [y, y + height]) if frame.axis else ([x, x + width], [y - gap] * 2)
        figure.add_artist(Line2D(*ends, transform=inches, **AXIS_LINE))
    style: dict[str, Any] = {"transform": inches, "color": INK, "fontsize": 7.5}
    for share, below, beside in ((0, left, bottom), (0.5, across, up), (1, right, top)):
        aligned = "center" if len(below) < 5 else "right" if share else "left"
        figure.text(x + share * width, y - 0.06, below, ha=aligned, va="top", **style)
        figure.text(x - 0.06, y + share * height, beside, ha="right", va="center", **style)


def _end_labels(span: Span) -> list[str]:
    _, low, high = span
    return [rounded(each, high - low) for each in (low, high)]
