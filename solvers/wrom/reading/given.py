"""This module reads a control that is given by a file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wrom.algebra.decomposition import check_term_count, joined
from wrom.algebra.expression import ONE, TIME, ZERO, Expr, add, apply, number, symbol
from wrom.base.arrays import Floats
from wrom.controls.given import GivenAmplitudes, GivenControl
from wrom.errors import InputError, located
from wrom.mesh.mesh import Facets, simplex_measures
from wrom.online.amplitudes import Schedule, amplitude_names
from wrom.problem.control_file import ControlTable, read_control_table
from wrom.problem.time import TimeGrid
from wrom.problem.values import Coefficient, Support, probes_of, simplices_of
from wrom.reading.values import ValueReader
from wrom.sampling.tables import columns_among, read_points

_KEY = "control.given"
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_UNCOVERED = 0.02  # two meshes of one curved domain may differ by this fraction
_ROUNDED = 1e-3  # the fraction of a step by which a file's times may be off
_PROBED = 20_000  # the most points at which an overlap is probed


def given_by_file(
    path: Path, shapes: Sequence[Coefficient], common: dict[str, Any], values: ValueReader
) -> GivenControl:
    """Read a field, or the amplitudes of actuators of these `shapes`. `Control` takes `common`."""
    where: Support = common["where"]
    if is_schedule := path.suffix.lower() in _TABLE_SUFFIXES:
        with located(f"{_KEY}.file"):
            table = _schedule(path, [part.name for part in common["pricing"].parts][: len(shapes)])
    with located(f"{_KEY}.file"), located(path):
        table = table if is_schedule else read_control_table(path)
        check_term_count(table.values.shape[1])
        table = replace(table, times=_on_the_grid(table.times, values.time))
        during = _indicators(table.times)
        if not len(table.corners):
            value = _of_actuators(table, during, shapes)
            schedule = Schedule(table.times, table.values)
            return GivenAmplitudes(value=value, schedule=schedule, replays=is_schedule, **common)
        if shapes:
            raise InputError("it holds a field, and the job's control has actuators")
        mesh, on_facets = values.mesh, isinstance(where, Facets)
        kind = (mesh.dimension + (not on_facets), mesh.dimension)
        if table.corners.shape[1:] != kind or not any(shares := _overlap(table, where, values)):
            raise InputError("its control acts in another place than the job's")
    if shares[0] < 1 - _UNCOVERED:
        values.remarks.append(
            f"{_KEY}: {path.name} covers only {shares[0]:.0%} of the place where the job's control "
            "acts, and the control is zero in the rest"
        )
    if shares[1] < 1 - _UNCOVERED:
        values.remarks.append(
            f"{_KEY}: only {shares[1]:.0%} of the place of the control in {path.name} lies in the "
            "job's, and the rest is not applied"
        )
    cells = np.isin(np.arange(len(mesh.cells)), probes_of(where, mesh).holders)
    terms = dict(zip(during, values.fields.add_table(table, cells), strict=True))
    return GivenControl(value=Coefficient(_KEY, joined(terms), terms), edges=table.times, **common)


def _on_the_grid(times: Floats, grid: TimeGrid) -> Floats:
    """Return the ends of the job's steps that a file's `times` stand for, as rounded text may."""
    edges = grid.edges
    nearest = np.rint(np.interp(times, edges, np.arange(len(edges)))).astype(int)
    spans = nearest[0] == 0 and nearest[-1] == grid.steps and np.diff(nearest).all()
    is_near = np.abs(edges[nearest] - times) <= _slack(times)
    if not (is_near.all() and (spans or grid.is_steady)):
        steps = f"{len(times) - 1} step(s) up to t = {times[-1]:g}"
        steps += f", from t = {times[0]:g}" * bool(times[0])
        span = steps if times[-1] != times[0] else "a steady problem"
        raise InputError(f"it is for {span}; the job may only divide such steps further")
    return np.asarray(edges[nearest])


def _slack(times: Floats) -> Floats:
    """Return how far each time may be off: a small fraction of the shorter step beside it."""
    lengths = np.pad(np.abs(np.diff(times)), 1, mode="edge")
    return np.asarray(_ROUNDED * np.minimum(lengths[:-1], lengths[1:]))


def _indicators(times: Floats) -> list[Expr]:
    """Return, for each step between the `times`, the function of t that is 1 on it alone."""
    begun = [ONE, *(apply(">=", symbol(TIME), number(each)) for each in times[1:-1])]
    lasts = [*(apply("<", symbol(TIME), number(each)) for each in times[1:-1]), ONE]
    return [a * b for a, b in zip(begun, lasts, strict=True)]


def _overlap(table: ControlTable, where: Support, values: ValueReader) -> tuple[float, float]:
    """Return the overlap of the job's and the file's control regions, as a fraction of each."""
    mesh = values.mesh
    probes = probes_of(where, mesh).thinned(_PROBED)
    sizes = simplex_measures(mesh.points[simplices_of(where, mesh)[1]])
    held = table.holds(values.fields.at(probes).points)
    share = float(np.average(held, weights=simplex_measures(mesh.points[probes.vertices])))
    return share, share * sizes.sum() / simplex_measures(table.corners).sum()


def _schedule(path: Path, stated: Sequence[str | None]) -> ControlTable:
    """Read a table as `--schedule` writes it, for actuators that may have `stated` names."""
    *numbered, further = amplitude_names((actuators := len(stated)) + 1)
    names = [own or other for own, other in zip(stated, numbered, strict=True)]
    if not actuators:
        raise InputError(f"{path}: a schedule needs control.actuators")
    if columns_among(path, [further]):
        raise InputError(f"{path}: it has a column {further}, and the job {actuators} actuator(s)")
    starts, ends, *rows = read_points(path, ["start", "end", *names]).T
    times = np.append(starts[0], ends)
    wrong = (np.abs(starts - times[:-1]) > _slack(times)[:-1]) | (np.diff(times) <= 0)
    if wrong.any() and (len(ends) > 1 or starts[0] or ends[0]):
        raise InputError(
            f"{path}: its rows must be steps in order, each starting where the last one "
            f"ends, and row {wrong.argmax() + 1} is not"
        )
    return ControlTable(times, np.array(rows), np.empty((0, 0, 0)), np.empty((0, 0), int), 1)


def _of_actuators(
    table: ControlTable, during: list[Expr], shapes: Sequence[Coefficient]
) -> Coefficient:
    if len(table.values) != len(shapes):
        held = f"it holds the amplitudes of {len(table.values)} actuator(s)"
        raise InputError(f"{held}, and the job has {len(shapes)}")
    terms: dict[Expr, Expr] = {}
    for row, actuator in zip(table.values.tolist(), shapes, strict=True):
        amplitude = add(each * value for each, value in zip(during, row, strict=True))
        for theta, shape in actuator.terms.items():
            if amplitude.is_number:  # as a steady one is: it then belongs to the shape
                terms[theta] = terms.get(theta, ZERO) + shape * amplitude
            else:
                terms[theta * amplitude] = terms.get(theta * amplitude, ZERO) + shape
    return Coefficient(_KEY, joined(terms), terms)
