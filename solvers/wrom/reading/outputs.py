"""This module reads the job's outputs, and the places that they and the control act on."""

import numpy as np

from wrom.base.arrays import Floats
from wrom.errors import InputError, located
from wrom.job import schema
from wrom.mesh.cell_points import CellPoints, locate
from wrom.mesh.mesh import Facets, Mesh
from wrom.online.names import AMPLITUDES, COLUMNS
from wrom.problem.problem import Output, Problem
from wrom.problem.time import TimeGrid
from wrom.problem.values import Support, probes_of, simplices_of
from wrom.reading.values import ValueReader


def read_support(key: str, table: schema.Control | schema.Located, values: ValueReader) -> Support:
    if table.on is None:
        with located(f"{key}.region"):
            return values.places.cells("all" if table.region is None else table.region)
    if table.region is not None:
        raise InputError(f"{key}: give region or on, not both")
    with located(f"{key}.on"):
        return values.mesh.facets[0][values.places.facets(table.on)]


def read_place(
    key: str, table: schema.Located, support: Support, mesh: Mesh
) -> Support | CellPoints:
    """Return the support itself, or the point in it that the table names by `at`."""
    if table.at is None:
        return support
    with located(key):
        if table.region is not None or table.on is not None:
            raise InputError("give only one of region, on and at")
        if len(table.at) != mesh.dimension:
            raise InputError(f"at needs {mesh.dimension} coordinates, not {len(table.at)}")
        return locate(mesh, np.array(table.at), simplices_of(support, mesh)[0])


def read_outputs(tables: schema.Tables, values: ValueReader, problem: Problem) -> dict[str, Output]:
    mesh, control = problem.mesh, problem.control
    has_adjoint = control.optimizes and control.shared_level is None
    outputs = {}
    for name, table in tables.outputs.items():
        key = f"outputs.{name}"
        if not name.strip() or name in COLUMNS or name in problem.space.names:
            raise InputError(f"{key}: the name {name!r} is taken or empty")
        if control.optimizes and control.amplitude_count and name == AMPLITUDES:
            raise InputError(f"{key}: the name {name!r} is taken by the actuators")
        known = len(values.places.conditions)
        support = read_support(key, table, values)
        with located(key):
            if table.field == "adjoint" and not has_adjoint:
                kind = "shared" if control.optimizes else "given"
                raise InputError(f"with a {kind} control there is no adjoint")
            if table.field == "control":
                support = _within_control(support, control.where, table)
                if control.sets_value and table.at is not None:
                    raise InputError("a Dirichlet control has no value at a point: use on")
            step_weights = _step_weights(table, problem.time)
            if table.field == "control" and control.limits.bounds:
                step_weights = step_weights.clip(min=0)  # to extrapolate could leave the bounds
                step_weights /= step_weights.sum()
        where = read_place(key, table, support, mesh)
        weight = values.read(f"{key}.weight", table.weight, probes_of(where, mesh), timed=True)
        conditions = values.places.conditions[known:]
        instant = None if isinstance(table.time, str) else table.time
        outputs[name] = Output(table.field, where, weight, step_weights, conditions, instant)
    return outputs


def _within_control(where: Support, control: Support, table: schema.Output) -> Support:
    """Return the part of an output's cells or facets where the control exists."""
    if not isinstance(control, Facets):
        where = where[control[where.cells]] if isinstance(where, Facets) else where & control
    elif isinstance(where, Facets):
        held = set(map(tuple, control.vertices))
        where = where[np.array([tuple(each) in held for each in where.vertices])]
    elif table.region is None and table.at is None:
        where = control
    else:
        raise InputError("a boundary control has values only on the boundary: use on")
    if not (len(where) if isinstance(where, Facets) else where.any()):
        raise InputError("the place is empty: the control acts nowhere in it")
    return where


def _step_weights(table: schema.Output, time: TimeGrid) -> Floats:
    if (when := table.time) == "mean" or time.is_steady:
        return time.scales / time.steps
    instant = time.end if isinstance(when, str) else when
    if not (first := time.instants[0]) * (1 - 1e-9) <= instant <= time.end:
        raise InputError(f"time must lie between the first step, {first:g}, and {time.end:g}")
    return (time.state_weights_at if table.field == "state" else time.weights_at)(instant)
