"""This module defines the parameter box and its joint law."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from wrom.algebra.expression import Expr
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats, Indices, Mask
from wrom.errors import InputError, unknown
from wrom.sampling.distributions import Beta, Distribution
from wrom.sampling.joint import JointLaw, TableLaw


@dataclass(frozen=True)
class ParameterSpace:
    """A `ParameterSpace` is a box with a law. Points are (count, parameters), as in `names`.

    A parameter follows its own of the `laws` independently, unless one of the `joint` laws has it.
    """

    laws: Mapping[str, Distribution]
    joint: Sequence[JointLaw] = ()

    def __len__(self) -> int:
        return len(self.laws)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.laws)

    @cached_property
    def low(self) -> Floats:
        return np.array([law.low for law in self.laws.values()], dtype=float)

    @cached_property
    def high(self) -> Floats:
        return np.array([law.high for law in self.laws.values()], dtype=float)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {name: (law.low, law.high) for name, law in self.laws.items()}

    def columns_of(self, joint: JointLaw) -> list[int]:
        return [self.names.index(name) for name in joint.names]

    @cached_property
    def dependent(self) -> Mask:
        return np.isin(self.names, [name for each in self.joint for name in each.names])

    @cached_property
    def groups(self) -> dict[str, Mask]:
        """Mark each group of parameters that is independent of the rest, named as in `a+b`."""
        together = {name: each.names for each in self.joint for name in each.names}
        groups = (together.get(name, (name,)) for name in self.names)
        return {"+".join(each): np.isin(self.names, each) for each in groups}

    @property
    def table_law(self) -> TableLaw | None:
        return next((each for each in self.joint if isinstance(each, TableLaw)), None)

    def all_rows(self, most: int) -> tuple[Floats, Floats] | None:
        """Return points and their probabilities, if the whole law is at most so many rows."""
        table = self.table_law
        if table and table.names == self.names and len(table.rows) <= most:
            return table.rows, table.weights
        return None

    @property
    def digests(self) -> dict[str, str]:
        """Describe each joint law, for the records that depend on it."""
        return {"+".join(each.names): each.digest for each in self.joint}

    @property
    def median(self) -> Floats:
        point = self.quantile(np.full((1, len(self)), 0.5))[0]
        for joint in self.joint:
            point[self.columns_of(joint)] = joint.median
        return np.asarray(point)

    def uniform(self) -> "ParameterSpace":
        return ParameterSpace({name: Beta(law.low, law.high) for name, law in self.laws.items()})

    def reaching(self, point: Floats) -> "ParameterSpace":
        """Return uniform laws on the least box that holds this one and `point`."""
        ends = zip(np.minimum(self.low, point), np.maximum(self.high, point), strict=True)
        laws = {name: Beta(*each) for name, each in zip(self.names, ends, strict=True)}
        return ParameterSpace(laws)

    def tempered(self) -> "ParameterSpace":
        laws = {name: law.tempered() for name, law in self.laws.items()}
        return ParameterSpace(laws, [each.tempered() for each in self.joint])

    def density(self, points: Floats) -> Floats:
        factors = [law.density(points[:, k]) for k, law in self._independent]
        factors += [each.density(points[:, self.columns_of(each)]) for each in self.joint]
        return np.asarray(np.prod(factors, axis=0))

    def quantile(self, unit_points: Floats) -> Floats:
        """Map points of the unit box so that uniform ones follow the law."""
        points = np.empty_like(unit_points)
        for k, law in self._independent:
            points[:, k] = law.quantile(unit_points[:, k])
        for joint in self.joint:
            columns = self.columns_of(joint)
            points[:, columns] = joint.quantile(unit_points[:, columns])
        return points

    @cached_property
    def _independent(self) -> list[tuple[int, Distribution]]:
        return [(k, law) for k, law in enumerate(self.laws.values()) if not self.dependent[k]]

    @property
    def wide(self) -> Mask:
        """Mark the ranges over a decade, on which distances are taken logarithmically."""
        return np.asarray((self.low > 0) & (self.high > 10 * self.low))

    def scaled(self, points: Floats) -> Floats:
        """Map points to the unit box for distances."""
        low, high, points = map(self._logarithms, (self.low, self.high, points))
        return np.asarray((points - low) / (high - low))

    def unscaled(self, unit_points: Floats) -> Floats:
        low, high = map(self._logarithms, (self.low, self.high))
        found = low + unit_points * (high - low)
        return np.where(self.wide, np.exp(found * self.wide), found).clip(self.low, self.high)

    def nearest(self, points: Floats, among: Floats) -> Indices:
        """Return for each point the position of the nearest one `among` others."""
        from scipy.spatial import KDTree

        return np.asarray(KDTree(self.scaled(among)).query(self.scaled(points))[1])

    def _logarithms(self, points: Floats) -> Floats:
        return np.where(self.wide, np.log(np.maximum(points, 1e-300)), points)

    def draw(self, count: int, *seed: int) -> Floats:
        """Draw random points. A larger count extends a smaller, so stored solves stay useful."""
        return self.quantile(np.random.default_rng(seed).random((count, len(self))))

    def named(self, points: Floats) -> dict[str, Any]:
        """Return one point's values by name, or those of many points as columns (points, 1)."""
        values = points.T[:, :, None] if points.ndim > 1 else points
        return dict(zip(self.names, values, strict=True))

    def table(self, thetas: Sequence[Expr], points: Floats) -> Floats:
        """Evaluate functions of the parameters, as a table (points, thetas)."""
        return Tape.record(thetas, self.names).table(points)

    def box_sample(self, count: int, seed: int = 0) -> Floats:
        """Sample the whole parameter box: its centre, corners, faces and every decade.

        The points depend on the ranges alone, so the discrete problem is the same under any laws.
        """
        random = np.random.default_rng([seed, 7])
        u = random.random((count, len(self)))
        corners = count // 8
        u[:corners] = u[:corners].round()
        faces = u[corners : 2 * corners]
        faces[:] = np.where(random.random(faces.shape) < 0.5, faces.round(), faces)
        u[0] = 0.5
        points = self.uniform().quantile(u)
        for k in np.flatnonzero(self.wide):
            by_decade = self.low[k] * (self.high[k] / self.low[k]) ** u[1::2, k]
            points[1::2, k] = np.minimum(by_decade, self.high[k])
        return points if len(self) else points[:1]

    def points(self, given: Any) -> Floats:
        """Read one point (parameters,) or many (count, parameters) from a mapping or an array."""
        if isinstance(given, Mapping):
            for name in given:
                if name not in self.laws:
                    raise unknown("parameter", name, self.names)
            if len(given) < len(self):
                missing = ", ".join(name for name in self.names if name not in given)
                raise InputError(f"no value is given for {missing}")
        try:
            if isinstance(given, Mapping):
                columns = [given[name] for name in self.names]
                if not all(isinstance(column, float | int) for column in columns):
                    columns = list(np.broadcast_arrays(*columns))
                points = np.array(columns, dtype=float).T
            else:
                points = np.asarray(given, dtype=float)
                if len(self) == 1 and points.ndim < 2 and points.shape != (1,):
                    points = points[..., None]
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(
                f"parameters must be numbers, in columns of one length: {error}"
            ) from None
        if points.ndim not in (1, 2) or points.shape[-1] != len(self):
            raise InputError(
                f"expected one value for each of {', '.join(self.names)}, or rows of such "
                f"values, but got the shape {points.shape}"
            )
        return points

    def outside(self, points: Floats) -> str | None:
        """Return a remark on any values beyond their ranges, and refuse those not finite."""
        inside: Mask = (points >= self.low) & (points <= self.high)
        if inside.all():
            return None
        points, inside = np.atleast_2d(points, inside)
        if not np.isfinite(points).all():
            row, k = np.argwhere(~np.isfinite(points))[0]
            raise InputError(f"{self.names[k]} = {points[row, k]} is not a finite number")
        row, k = np.unravel_index(inside.argmin(), inside.shape)
        count = np.count_nonzero(~inside.all(axis=1))
        return (
            f"{self.names[k]} = {points[row, k]:g} lies outside its range "
            f"[{self.low[k]:g}, {self.high[k]:g}]"
            + (f"; {count:,} of {len(points):,} points are outside" if len(points) > 1 else "")
        )

    def describe(self, point: Floats) -> str:
        return ", ".join(f"{n} = {value:.6g}" for n, value in zip(self.names, point, strict=True))
