"""Draw fields on the deformed domain, or on a plane through it in 3D."""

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
from wrom_hpc.report.style import INK, WIDTH, styled

_PIXELS = 260  # across a panel


class Raster:
    """A `Raster` maps nodal values to pixels by its `matrix`. `points` are the vertices."""

    def __init__(self, points: Floats, nodes: DofMap) -> None:
        cells = nodes.cells
        low, high = points.min(axis=0), points.max(axis=0)
        across, self.plane = [0, 1], ""
        anchor = (low + high) / 2
        if points.shape[1] == 3:
            normal = 2 - int(np.argmin((high - low)[::-1]))
            across = [axis for axis in range(3) if axis != normal]
            level = anchor[normal]
            self.plane = f"{COORDINATES[normal]} = {level:.3g}"
            heights = points[cells, normal]
            cells = cells[(heights.min(axis=1) <= level) & (heights.max(axis=1) >= level)]
        self.axes = [(COORDINATES[k], f"{low[k]:.3g}", f"{high[k]:.3g}") for k in across]
        extent = (high - low)[across]
        self.aspect = float(np.clip(extent[1] / extent[0], 0.12, 1.5))
        columns = round(_PIXELS * max(1, min(2, 0.7 / self.aspect)))
        counts = np.array([columns, round(columns * self.aspect)])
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
def picture_grid(rows: Sequence[Sequence[Panel]], raster: Raster) -> Figure:
    """Draw the panels, each above its colour bar. A flat domain gets fewer panels a line."""
    longest, aspect = max(map(len, rows)), raster.aspect
    columns = 2 if aspect < 0.3 else 3 if longest > 4 and aspect < 0.7 else longest
    lines = [row[k : k + columns] for row in rows for k in range(0, len(row), columns)]
    pitch = WIDTH / max(columns, 4 if aspect > 0.7 else 2)
    width, height = pitch - 0.55, (pitch - 0.55) * aspect
    figure = Figure((WIDTH, (height + 0.97) * len(lines)), dpi=100)
    inches, dpi = figure.dpi_scale_trans, figure.dpi

    def paint(values: Floats, colours: str, x: float, y: float, w: float, h: float) -> None:
        sizes = (round(h * dpi), round(w * dpi))
        picks = (np.arange(n) * have // n for n, have in zip(sizes, values.shape, strict=True))
        pixels = colormaps[colours](values[np.ix_(*picks)], bytes=True)
        figure.add_artist(_Pixels(pixels, round(x * dpi), round(y * dpi)))

    for index, line in enumerate(reversed(lines)):
        for column, panel in enumerate(line):
            x, y = 0.42 + column * pitch, index * (height + 0.97) + 0.64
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
            style: dict[str, Any] = {"transform": inches, "color": INK, "fontsize": 9}
            figure.text(x, y + height + 0.07, panel.title, **style)
            figure.text(x, y - 0.51, f"{low:.3g}", **style)
            figure.text(x + width, y - 0.51, f"{high:.3g}", ha="right", **style)
            _draw_axes(figure, raster, x, y, width, height)
    return figure


def _draw_axes(
    figure: Figure, raster: Raster, x: float, y: float, width: float, height: float
) -> None:
    """Draw a panel's axes, each with its name and its end values. Positions are in inches."""
    (across, left, right), (up, bottom, top) = raster.axes
    inches, tick = figure.dpi_scale_trans, 0.04
    xs = [x - tick, x, x, x - tick, x, x, x, x + width, x + width]
    ys = [y + height, y + height, y, y, y, y - tick, y, y, y - tick]
    figure.add_artist(Line2D(xs, ys, transform=inches, color=INK, linewidth=0.7))
    style: dict[str, Any] = {"transform": inches, "color": INK, "fontsize": 7.5}
    for share, below, beside in ((0, left, bottom), (0.5, across, up), (1, right, top)):
        figure.text(x + share * width, y - 0.06, below, ha="center", va="top", **style)
        figure.text(x - 0.06, y + share * height, beside, ha="right", va="center", **style)
