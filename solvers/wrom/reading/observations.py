"""This module reads the observations: targets over places, and tables of readings."""

from hashlib import sha256
from pathlib import Path

import numpy as np

from wrom.algebra.expression import COORDINATES, TIME
from wrom.base import limits
from wrom.base.arrays import Floats, weighted_rows
from wrom.errors import InputError, located
from wrom.job import schema
from wrom.job.file import Job
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.mesh import Mesh, format_point
from wrom.problem.control import Control
from wrom.problem.control_file import ControlTable
from wrom.problem.statement import Observation, Readings
from wrom.problem.time import TimeGrid, Window
from wrom.problem.values import probes_of
from wrom.reading.outputs import read_place
from wrom.reading.time import read_instant, read_window
from wrom.reading.values import ValueReader
from wrom.sampling.tables import columns_among, read_points

_BEYOND = 0.02  # of a cell's size, as where a sensor on a wall has rounded coordinates


def read_observations(
    job: Job, values: ValueReader, control: Control
) -> tuple[list[Observation], list[Readings]]:
    """Read the observations and `[objective]`'s. A given control with no aim has the target 0."""
    tables, objective = job.tables, job.tables.objective
    keyed = {f"observation[{k}]": table for k, table in enumerate(tables.observation)}
    has_aim = bool(keyed or tables.limit)
    if objective.target is not None or not (has_aim or control.optimizes):
        own = schema.Observation(region=objective.region, target=objective.target or 0.0)
        keyed = {"objective": own} | keyed
    elif not has_aim:
        raise InputError(
            "objective.target: this key is missing, and there is no [[observation]] or [[limit]]"
        )
    elif objective.states("region"):
        raise InputError("objective.region: this needs objective.target")
    return (
        [_observation(key, k, values, control) for key, k in keyed.items() if k.file is None],
        [
            _readings(key, k, job.file(k.file), values)
            for key, k in keyed.items()
            if k.file is not None
        ],
    )


def _when(
    key: str, table: schema.Observation, time: TimeGrid
) -> tuple[float | None, Window | None]:
    """Return the one instant of an observation, or its window, or neither."""
    if table.during is not None and table.time != "all":
        raise InputError(f"{key}: give time or during, not both")
    with located(f"{key}.time"):
        instant = time.end if table.time == "final" and not time.is_steady else None
        instant = instant if isinstance(table.time, str) else read_instant(table.time, time)
    with located(f"{key}.during"):
        return instant, read_window(table.during, time, lasts=True)


def _observation(
    key: str, table: schema.Observation, values: ValueReader, control: Control
) -> Observation:
    if table.target is None:
        raise InputError(f"{key}.target: this key is missing; give it, or a file of readings")
    where = read_place(key, table, values)
    probes, (instant, during) = probes_of(where, values.mesh), _when(key, table, values.time)
    target, weight = (
        values.decompose(name, values.parsed(name, stated, probes, instant=instant), probes)
        for name, stated in ((f"{key}.target", table.target), (f"{key}.weight", table.weight))
    )
    if control.has_discrete_adjoint:
        return Observation(where, target, weight, during=during, instant=instant)
    return Observation(where, target, weight, during=during, final=instant is not None)


def _readings(key: str, table: schema.Observation, path: Path, values: ValueReader) -> Readings:
    for name in filter(table.states, ("target", "region", "on")):
        raise InputError(f"{key}.{name}: a file of readings gives its own places and values")
    with located(f"{key}.weight"):
        if isinstance(table.weight, list):
            raise InputError("beside a file, this is one factor of all the readings' weights")
        factor = values.of_parameters(table.weight)
    (instant, during), mesh, time = _when(key, table, values.time), values.mesh, values.time
    axes = list(COORDINATES[: mesh.dimension])
    with located(f"{key}.file"):
        optional = columns_among(path, ["value", TIME, "weight", *COORDINATES])
        names = list(dict.fromkeys(["value", *optional, *axes * (table.at is None)]))
        columns = dict(zip(names, read_points(path, names).T, strict=True))
        with located(path):
            _check_columns(columns, table, axes, time)
            count = len(columns["value"])
            if table.at is None:
                places, at = np.unique([columns[k] for k in axes], axis=1, return_inverse=True)
                where = _located(mesh, places.T)
    if table.at is not None:
        where = read_place(key, table, values)  # type: ignore[assignment]
        at = np.zeros(count, dtype=np.int64)
    times = columns.get(TIME, None if instant is None else np.full(count, instant))
    weights, kept = columns.get("weight", np.ones(count)), np.ones(count, dtype=bool)
    if times is not None:
        with located(f"{key}.file"), located(path):
            kept = kept if during is None else (during[0] <= times) & (times <= during[1])
            if not kept.any():
                raise InputError("none of its readings lies within `during`")
            with located(f"{TIME} (`during` leaves readings out)"):
                ends = [read_instant(each, time) for each in (times[kept].min(), times[kept].max())]
        times = times[kept].clip(*ends)
    content = np.array([columns[name] for name in sorted(columns)]) + 0.0
    values.digests[f"{key}.file"] = f"readings of hash {sha256(content.tobytes()).hexdigest()[:16]}"
    return Readings(
        where, at.ravel()[kept], times, columns["value"][kept], weights[kept], factor, during
    )


def _check_columns(
    columns: dict[str, Floats], table: schema.Observation, axes: list[str], time: TimeGrid
) -> None:
    rows = len(columns["value"]) * (1 if TIME in columns or table.time != "all" else time.steps)
    if rows > limits.READINGS:
        raise InputError(f"{rows:,} readings pass the limit of {limits.READINGS:,}")
    if TIME in columns and table.time != "all":
        raise InputError(f"it has a column {TIME}, so the observation takes no time")
    if TIME in columns and time.is_steady:
        raise InputError(f"it has a column {TIME}, and the job has no [time] table")
    for name in (each for each in COORDINATES if each in columns):
        if table.at is not None:
            raise InputError(f"it has a column {name}, so the observation takes no at")
        if name not in axes and np.ptp(columns[name]):
            raise InputError(f"its column {name} varies, and the mesh is {len(axes)}D")
    if (least := columns.get("weight", np.zeros(1)).min()) < 0:
        raise InputError(f"a weight must be at least 0, and one is {least:g}")


def _located(mesh: Mesh, points: Floats) -> CellPoints:
    corners = mesh.points[mesh.cells]
    cells, within = ControlTable(np.zeros(2), np.zeros((0, 1)), corners, mesh.cells, 1).nearest(
        points
    )
    gaps = np.linalg.norm(weighted_rows(within, corners[cells]) - points, axis=1)
    # A refined mesh has far smaller cells, and must still hold what the job's own held.
    allowed = np.maximum(_BEYOND * mesh.diameters[cells], 1e-4 * np.ptp(mesh.points, axis=0).max())
    if (beyond := gaps > allowed).any():
        raise InputError(
            f"the reading at {format_point(points[beyond.argmax()])} lies outside the mesh, in the "
            "coordinates of the reference domain"
        )
    return CellPoints(cells, mesh.cells[cells], within[:, None])
