"""A view says where and when the report samples fields, and how it draws the samples."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import csr_array

from wrom.base.arrays import Floats, Indices
from wrom.mesh.dofmap import DofMap
from wrom.problem.time import TimeGrid
from wrom_hpc.report.curves import BoundaryTrace
from wrom_hpc.report.pictures import Frame, Panel, Raster, picture_grid
from wrom_hpc.report.style import rounded


@dataclass(frozen=True)
class Comparison:
    """A comparison holds one field's samples (steps, places) from several solves."""

    field: str
    full: Floats
    reduced: Floats
    others: Mapping[str, Floats]  # by title


#: This gives each field's mean and standard deviation, as samples (steps, places).
type Moments = Mapping[str, tuple[Floats, Floats]]


class Trace(Protocol):
    """A trace's `matrix` samples a control on its facets, at the ends of some `steps`."""

    matrix: csr_array
    steps: Sequence[int]

    def chart(self, full: Floats, reduced: Floats | None = None) -> Figure: ...


class View(ABC):
    """A view's `matrix` samples the values at all the mesh's nodes, those of twins included."""

    matrix: csr_array
    steps: Sequence[int]  # at whose ends the solutions are drawn
    moment_steps: Sequence[int]
    remark = ""  # for the page, on how to read the figures
    rows = 1  # of panels in a field's figure

    @abstractmethod
    def trace(self, points: Floats, nodes: DofMap, facets: Indices) -> Trace:
        """Return the way to show a control that lives on these facets."""

    @abstractmethod
    def solution(self, fields: Mapping[str, Floats]) -> Figure:
        """Draw these fields' samples (steps, places) of one solve."""

    @abstractmethod
    def compared(self, solves: Comparison) -> Figure:
        """Draw a field at full order and reduced, and the difference."""

    @abstractmethod
    def spread(self, moments: Moments) -> Figure:
        """Draw the fields' means and standard deviations."""

    @abstractmethod
    def marked(self, title: str, samples: Floats) -> Figure:
        """Draw where the samples are 1 and not 0."""


class PictureView(View):
    """A picture view draws in colours, on one `frame`."""

    frame: Frame

    @abstractmethod
    def images(self, samples: Floats, steps: Sequence[int]) -> list[tuple[str, Floats]]:
        """Make images of the samples at these steps, each with the ending of its title."""

    def solution(self, fields: Mapping[str, Floats]) -> Figure:
        rows = []
        for field, samples in fields.items():
            images = self.images(samples, self.steps)
            scale = np.array([image for _, image in images])
            rows.append([Panel(field.capitalize() + when, image, scale) for when, image in images])
        if len(rows[0]) == 1:
            rows = [[panel for [panel] in rows]]
        return picture_grid(rows, self.frame, large=True)

    def compared(self, solves: Comparison) -> Figure:
        rows, reduced = [], self.images(solves.reduced, self.steps)
        others = {title: self.images(each, self.steps) for title, each in solves.others.items()}
        for k, (when, full) in enumerate(self.images(solves.full, self.steps)):
            row = [
                Panel(f"{solves.field.capitalize()}{when}: full order", full),
                Panel("reduced", reduced[k][1], full),
                Panel("reduced − full order", reduced[k][1] - full, difference=True),
            ]
            rows.append(row + [Panel(title, each[k][1]) for title, each in others.items()])
        return picture_grid(rows, self.frame)

    def spread(self, moments: Moments) -> Figure:
        means, deviations = [], []
        for field, both in moments.items():
            [(when, mean)], [(_, deviation)] = (self.images(k, self.moment_steps) for k in both)
            means.append(Panel(f"Mean {field}{when}", mean))
            deviations.append(Panel(f"Standard deviation, {field}", deviation))
        return picture_grid([means, deviations] if means[1:] else [means + deviations], self.frame)

    def marked(self, title: str, samples: Floats) -> Figure:
        images = self.images(samples, self.steps)
        row = [Panel(title + when, np.round(image).clip(0, 1)) for when, image in images]
        return picture_grid([row], self.frame)


class PlaneView(PictureView):
    """A plane view pictures a 2D domain, or a plane through a 3D one, at a few instants."""

    def __init__(self, points: Floats, nodes: DofMap, time: TimeGrid, axis: str | None) -> None:
        self._raster, self._time = Raster(points, nodes, axis), time
        self.matrix, self.frame = self._raster.matrix, self._raster.frame
        # The adjoint all but vanishes at the last step, so the last picture comes a little before.
        self.steps = sorted({int(share * time.steps) for share in (0.1, 0.5, 0.9)})
        self.moment_steps, self.rows = [self.steps[len(self.steps) // 2]], len(self.steps)
        if self._raster.plane:
            self.remark = f"The pictures show the plane {self._raster.plane}."

    def trace(self, points: Floats, nodes: DofMap, facets: Indices) -> Trace:
        names = {k: self._when(k).removeprefix(", ") for k in self.steps}
        return BoundaryTrace(points, nodes, facets, names)

    def images(self, samples: Floats, steps: Sequence[int]) -> list[tuple[str, Floats]]:
        return [
            (self._when(k), self._raster.image(each))
            for k, each in zip(steps, samples, strict=True)
        ]

    def _when(self, step: int) -> str:
        start, instant = self._time.edges[[0, step + 1]]
        return "" if self._time.is_steady else f", t = {rounded(instant, instant - start)}"
