"""This module reads the job's outputs, and the places that they and the control act on."""

from dataclasses import replace

import numpy as np

from wrom.algebra.expression import ONE, ZERO
from wrom.base import limits
from wrom.errors import InputError, located
from wrom.job import schema
from wrom.mesh.cell_points import CellPoints, locate
from wrom.mesh.mesh import Facets, Mesh
from wrom.online.names import AMPLITUDES, COLUMNS, EXCESS
from wrom.problem.outputs import SIGNS, Output
from wrom.problem.problem import Problem
from wrom.problem.time import TimeGrid
from wrom.problem.values import Coefficient, Support, probes_of, simplices_of
from wrom.reading.time import read_instant
from wrom.reading.values import ValueReader


def read_support(key: str, table: schema.Control | schema.Located, values: ValueReader) -> Support:
    if table.on is None:
        with located(f"{key}.region"):
            return values.places.cells("all" if table.region is None else table.region)
    if table.region is not None:
        raise InputError(f"{key}: give region or on, not both")
    with located(f"{key}.on"):
        return values.mesh.facets[0][values.places.facets(table.on)]


def read_place(key: str, table: schema.Located, values: ValueReader) -> Support | CellPoints:
    return _narrowed(key, table, read_support(key, table, values), values.mesh)


def _narrowed(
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
    """Read the outputs. One whose time is a list gives an output NAME@TIME for each instant."""
    outputs: dict[str, Output] = {}
    for name, table in tables.outputs.items():
        key, control = f"outputs.{name}", problem.control
        taken = (*COLUMNS, *problem.space.names, *[EXCESS] * bool(problem.limits))
        if not name.strip() or name in taken:
            raise InputError(f"{key}: the name {name!r} is taken or empty")
        if control.optimizes and control.amplitude_count and name == AMPLITUDES:
            raise InputError(f"{key}: the name {name!r} is taken by the actuators")
        timeless = _in_space(key, table, values, problem)
        with located(key):
            for own, when in _named_times(name, table, problem.time):
                if own in outputs or (own != name and own in tables.outputs):
                    raise InputError(f"the name {own!r} would stand for two outputs")
                outputs[own] = _in_time(timeless, when, problem)
                if len(outputs) > limits.OUTPUTS and own != name:
                    raise InputError(
                        f"with each instant there are over {limits.OUTPUTS:,} outputs, the limit"
                    )
    for part in problem.control.pricing.parts:
        if part.name in (*COLUMNS, EXCESS, AMPLITUDES, *problem.space.names, *tables.outputs):
            raise InputError(f"{part.key}.name: the name {part.name!r} is taken")
    for limit in problem.limits[:1]:
        if EXCESS in problem.space.names:
            raise InputError(f"parameters.{EXCESS}: a result has this name; choose another")
        one = Coefficient(EXCESS, ONE, {ONE: ONE})
        in_time = problem.time.scales / problem.time.steps
        outputs[EXCESS] = Output("state", "excess", limit.where, one, in_time, ())
    return outputs


def _in_space(key: str, table: schema.Output, values: ValueReader, problem: Problem) -> Output:
    control, known = problem.control, len(values.places.conditions)
    support = read_support(key, table, values)
    with located(key):
        _check_kind(table)
        if table.field == "adjoint" and not (control.optimizes and control.shared_level is None):
            kind = "shared" if control.optimizes else "given"
            raise InputError(f"with a {kind} control there is no adjoint")
        if table.field == "control":
            support = _within_control(support, control.where, table)
            if control.sets_value and table.at is not None:
                raise InputError("a Dirichlet control has no value at a point: use on")
    where = _narrowed(key, table, support, problem.mesh)
    probes = probes_of(where, problem.mesh)
    parsed = values.parsed(f"{key}.weight", table.weight, probes)
    weight = values.decompose(f"{key}.weight", parsed, probes, may_flow=table.field != "control")
    kind = "mean" if table.at is not None else table.kind  # a point's peak is its value
    return Output(table.field, kind, where, weight, np.ones(0), values.places.conditions[known:])


def _check_kind(table: schema.Output) -> None:
    if table.kind == "flux" and (table.on is None or table.field != "state"):
        advice = "give on" if table.field == "state" else 'for a control, take kind = "integral"'
        raise InputError(f'a flux is that of field = "state" through a boundary: {advice}')
    if table.kind == "integral" and table.at is not None:
        raise InputError("a point has no integral: give region or on")
    if table.kind in SIGNS and table.states("weight") and table.at is None:
        raise InputError("a peak in space is that of the field itself, and takes no weight")


def _named_times(name: str, table: schema.Output, time: TimeGrid) -> list[tuple[str, str | float]]:
    if not isinstance(table.time, list):
        return [(name, table.time)]
    if time.is_steady:
        raise InputError("a list of instants needs a [time] table")
    if not table.time:
        raise InputError("the list of instants is empty")
    return [(f"{name}@{each + 0.0:.12g}", each) for each in table.time]


def _in_time(output: Output, when: str | float, problem: Problem) -> Output:
    time, has_start = problem.time, output.field == "state" and output.kind != "flux"
    has_start &= output.weight.remainder == ZERO and not problem.control.sets_initial
    if when == "mean" or time.is_steady:
        instant = None if isinstance(when, str) else when
        return replace(
            output, step_weights=time.scales / time.steps, is_mean_in_time=True, instant=instant
        )
    if when in SIGNS:
        in_time = {"extreme": SIGNS[str(when)], "start_weight": float(has_start)}
        return replace(output, step_weights=np.ones(time.steps), **in_time)  # type: ignore[arg-type]
    instant = time.end if isinstance(when, str) else read_instant(when, time)
    slack = 1e-9 * time.duration
    weights = (time.state_weights_at if output.field == "state" else time.weights_at)(instant)
    if output.field == "control" and any(k.limits.bounds for k in problem.control.pricing.parts):
        weights = weights.clip(min=0)  # to extrapolate could leave the bounds
        weights /= weights.sum()
    start_weight = 0.0
    if has_start and instant < time.times[0] - slack:
        share = max(0.0, (instant - time.start) / (time.times[0] - time.start))
        weights, start_weight = share * (np.arange(time.steps) == 0), 1 - share
    stated = None if isinstance(when, str) else when
    return replace(output, step_weights=weights, instant=stated, start_weight=start_weight)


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
