"""This module reads the true shape of the walls and the interfaces."""

from functools import partial

import numpy as np

from wrom.algebra.derivative import derivative
from wrom.algebra.expression import COORDINATES
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.errors import InputError, located
from wrom.job import schema
from wrom.mesh.curves import Curve, curve_of_arcs
from wrom.mesh.mesh import format_point
from wrom.mesh.tags import OWN_TAG
from wrom.reading.values import ValueReader

_FURTHEST = 0.05  # from its curve that a vertex may lie, as a share of its facet's size
_NEWTON_STEPS = 12


def read_curves(tables: schema.Tables, values: ValueReader) -> list[Curve]:
    """Return the job's curves, and then that of a mesh of a higher order on the other facets."""
    mesh, curves = values.mesh, []
    axes, left = COORDINATES[: mesh.dimension], np.ones(len(mesh.facets[0]), dtype=bool)
    for index, table in reversed(list(enumerate(tables.curve))):  # the later one wins
        with located(f"curve[{index}].on"):
            chosen = values.places.facets(table.on, exterior_only=False)
        facets, left[chosen] = mesh.facets[0].vertices[chosen[left[chosen]]], False
        with located(f"curve[{index}].where"):
            gap = values.of_parameters(table.where, *axes)
            if gap.parameters or not gap.in_space:
                raise InputError("it must depend on the coordinates, and on no parameter")
            slopes = (derivative(gap, axis) for axis in range(mesh.dimension))
            nearest = partial(_on_zeros, Tape.record([gap, *slopes], axes))
            curve = Curve(f"{OWN_TAG}curve {index}", facets, nearest)
            if len(facets) and curve.tag not in mesh.facet_tags:
                _check_passes_by(curve, mesh.points[facets])
        curves += [curve] * bool(len(facets))
    if own := curve_of_arcs(mesh):
        chosen = np.intersect1d(mesh.find_facets(own.facets), left.nonzero())
        facets = mesh.facets[0].vertices[chosen]
        curves += [Curve(own.tag, facets, own.nearest)] * bool(len(facets))
    return curves


def _on_zeros(tape: Tape, points: Floats) -> Floats:
    """Follow the gradient to a function's zeros. The tape gives the function and its gradient."""
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            values, slopes = np.split(tape.table(points), [1], axis=1)
            points = points - values * slopes / np.vecdot(slopes, slopes)[:, None]
    return points


def _check_passes_by(curve: Curve, corners: Floats) -> None:
    points = corners.reshape(-1, corners.shape[2])
    sizes = np.linalg.norm(np.ptp(corners, axis=1), axis=1).repeat(corners.shape[1])
    apart = np.linalg.norm(curve.nearest(points) - points, axis=1)
    for k in np.flatnonzero(~(apart <= _FURTHEST * sizes))[:1]:
        found = f"its zeros are {apart[k]:.3g} away" if np.isfinite(apart[k]) else "it has no slope"
        raise InputError(
            f"it must be zero on these facets, but at {format_point(points[k])} {found}"
        )
