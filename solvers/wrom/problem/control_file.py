"""This module holds a control as a table of values. docs/formats.md describes its file."""

import io
import zipfile
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from wrom.base.arrays import Floats, Indices, Mask, weighted_rows
from wrom.base.files import read_bytes, write_atomically
from wrom.errors import InputError
from wrom.mesh.dofmap import lattice
from wrom.mesh.element import shape_derivatives, shape_values

_FORMAT, _LARGEST = 2, 4_000_000_000
_NEAREST = (4, 40, 400)  # simplices tried for a point, in turn
_STRETCHED, _FEW = 4000, 2000  # a few points are sought further, as a long cell's centre is far
_INSIDE = 1e-6  # in barycentric coordinates
_OFF_A_FACET = 0.25  # of the facet's size, as on a curved wall of another mesh


@dataclass(frozen=True)
class ControlTable:
    """A control table holds a control's values on each step: without simplices, amplitudes."""

    times: Floats  # (steps + 1,): the start, and the steps' ends. Both are 0 if it is steady
    values: Floats  # (nodes or actuators, steps)
    corners: Floats  # (simplices, corners, d), on the reference domain
    nodes: Indices  # (simplices, nodes), in the order of `lattice`
    degree: int
    extends: bool = False  # whether a point outside takes the nearest value, as a state's must

    def at(self, points: Floats, axis: int | None = None) -> Floats:
        """Return the control (steps, points), or its slope along an axis. It is 0 outside."""
        if self.extends:
            simplex, weights = self.nearest(points)
            shapes = (
                shape_values(weights, self.degree)[:, None] if len(points) else weights[:, None, :1]
            )
            return np.asarray(
                (shapes * self.values[self.nodes[simplex]].swapaxes(1, 2)).sum(axis=2).T
            )
        found, left = np.zeros((self.values.shape[1], len(points))), np.arange(len(points))
        for count in _NEAREST:
            for run in np.array_split(left, 1 + len(left) * count // 200_000):
                inside, simplex, weights = self._located(points[run], count)
                shapes = shape_values(weights, self.degree)[:, None]
                if axis is not None:
                    slopes = shape_derivatives(weights, self.degree, 1).swapaxes(0, 1)
                    shapes = (
                        self._search[1][simplex, axis, None] @ slopes[:, : weights.shape[1] - 1]
                    )
                found[:, run[inside]] = (shapes @ self.values[self.nodes[simplex]])[:, 0].T
                left = np.setdiff1d(left, run[inside], assume_unique=True)
        return found

    def nearest(self, points: Floats) -> tuple[Indices, Floats]:
        """Return the cell that holds each point, or else a nearest one, and λ_i within it."""
        simplex = np.zeros(len(points), dtype=np.int64)
        weights = np.zeros((len(points), self.corners.shape[1]))
        left = np.arange(len(points))
        for count in (*_NEAREST, _STRETCHED):
            missed = np.zeros(len(points), dtype=bool)
            for run in np.array_split(left, 1 + len(left) * count // 200_000):
                near, own = self._candidates(points[run], count)
                outside, own = own.min(axis=2) < -_INSIDE, own.clip(min=0)
                own /= own.sum(axis=2, keepdims=True)
                feet = weighted_rows(own, self.corners[near])
                gaps = np.linalg.norm(feet - points[run, None], axis=2)
                best = (np.arange(len(run)), np.where(outside, gaps, -1).argmin(axis=1))
                simplex[run], weights[run], missed[run] = near[best], own[best], outside[best]
            left = np.flatnonzero(missed)
            if count > _NEAREST[1] and len(left) > _FEW:  # so many lie beyond the mesh
                break
        return simplex, weights

    def distances(self, points: Floats) -> tuple[Floats, Floats]:
        """Return how far points lie outside the table's cells, and the nearest cells' sizes."""
        simplex, weights = self.nearest(points)
        feet = weighted_rows(weights, self.corners[simplex])
        return np.linalg.norm(feet - points, axis=1), self._search[2][simplex]

    def holds(self, points: Floats) -> Mask:
        """Mark the points in space that lie in the table's simplices."""
        return self._located(points, _NEAREST[1])[0]

    def write(self, path: Path) -> None:
        buffer = io.BytesIO()
        arrays: Any = {name: getattr(self, name) for name in self.__dataclass_fields__}
        del arrays["extends"]
        end = float(self.times[-1])
        # Equal steps need only format 1, which earlier releases read too.
        if is_equal := np.array_equal(self.times, _equal_steps(end, self.values.shape[1])):
            del arrays["times"]
        np.savez(buffer, wrom_control_format=1 if is_equal else _FORMAT, end=end, **arrays)
        write_atomically(path, buffer.getvalue())

    @cached_property
    def _search(self) -> tuple[Any, Floats, Floats]:
        from scipy.spatial import KDTree

        edges = self.corners[:, 1:] - self.corners[:, :1]
        sizes = np.linalg.norm(edges, axis=2).max(axis=1, initial=0)
        # The end of a line has no size, so it takes one from its coordinate.
        sizes = np.where(sizes > 0, sizes, 1e-6 * np.abs(self.corners).max() + 1e-300)
        return KDTree(self.corners.mean(axis=1)), np.linalg.pinv(edges), sizes

    def _candidates(self, points: Floats, count: int) -> tuple[Indices, Floats]:
        """Return each point's `count` nearest simplices, and its λ_i in each of them."""
        tree, inverses, _ = self._search
        near = tree.query(points, [*range(1, 1 + min(count, len(inverses)))])[1]
        rest = weighted_rows(points[:, None] - self.corners[near, 0], inverses[near])
        return near, np.concatenate([1 - rest.sum(axis=2, keepdims=True), rest], axis=2)

    def _located(self, points: Floats, count: int) -> tuple[np.ndarray, Indices, Floats]:
        """Locate points in their `count` nearest simplices: return a mask, simplices and λ_i."""
        near, weights = self._candidates(points, count)
        feet, sizes = weighted_rows(weights, self.corners[near]), self._search[2]
        apart = np.linalg.norm(feet - points[:, None], axis=2) / sizes[near]
        outside = -weights.min(axis=2)
        # Beside a corner of a curved wall, a point has its foot on neither facet.
        fits = (outside < _INSIDE + apart) & (apart < _OFF_A_FACET)
        best = np.where(fits, apart + np.maximum(outside, 0), np.inf).argmin(axis=1)
        inside = fits.any(axis=1)
        return inside, near[inside, best[inside]], weights[inside, best[inside]]


def read_control_table(path: Path) -> ControlTable:
    data = read_bytes(path, _LARGEST)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(each.file_size for each in archive.infolist()) > _LARGEST:
                raise InputError(f"it unpacks to over {_LARGEST:,} bytes")
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            if (version := int(arrays["wrom_control_format"])) > _FORMAT:
                raise InputError(f"it has format {version}, newer than this wrom's {_FORMAT}")
            values, corners = (arrays[name].astype(float) for name in ("values", "corners"))
            nodes = arrays["nodes"].astype(np.int64, casting="safe")
            equal = _equal_steps(float(arrays["end"]), values.shape[-1])
            times = arrays["times"].astype(float) if version > 1 else equal
            table = ControlTable(times, values, corners, nodes, int(arrays["degree"]))
    except InputError:
        raise
    except (
        zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, OSError, EOFError,
        IndexError, RuntimeError, MemoryError,
    ):  # fmt: skip
        cause = "this is no control file as `wrom run` writes one, or it is damaged"
        raise InputError(cause) from None
    if not _is_sound(table):
        raise InputError("its arrays do not fit together, or are not finite")
    return table


def _equal_steps(end: float, steps: int) -> Floats:
    return end * np.arange(steps + 1) / max(1, steps)


def _is_sound(table: ControlTable) -> bool:
    times, values, corners, nodes = table.times, table.values, table.corners, table.nodes
    if (values.ndim, corners.ndim) != (2, 3) or table.degree not in (1, 2) or not values.size:
        return False
    if not all(np.isfinite(each).all() for each in (values, corners, times)):
        return False
    if times.shape != (values.shape[1] + 1,) or (len(times) > 2 and np.diff(times).min() <= 0):
        return False
    return not len(corners) or (
        1 <= corners.shape[1] <= 4
        and nodes.shape == (len(corners), len(lattice(corners.shape[1], table.degree)))
        and 0 <= int(nodes.min()) <= int(nodes.max()) < len(values)
    )
