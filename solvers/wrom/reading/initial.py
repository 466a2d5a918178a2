"""This module reads the initial state: a value, or the last state of an earlier result."""

from functools import lru_cache
from pathlib import Path
from typing import cast

import numpy as np

from wrom.algebra.expression import ONE
from wrom.base.arrays import Mask
from wrom.base.files import stamp_of
from wrom.errors import InputError, located
from wrom.job import schema
from wrom.job.file import Job
from wrom.mesh.cell_points import CellPoints
from wrom.mesh.mesh import format_point
from wrom.mesh.saved_state import SavedState, read_saved_state
from wrom.problem.control import Control
from wrom.problem.control_file import ControlTable
from wrom.problem.values import Coefficient
from wrom.reading.values import ValueReader

_KEY = "time.initial"
_BEYOND = 0.3  # of a cell's size, as where two meshes of one curved domain differ


def read_initial(
    job: Job, values: ValueReader, inside: CellPoints, control: Control
) -> Coefficient:
    """Read the initial state, which is zero where a control takes its place."""
    stated = _stated(job, values, inside)
    if not (control.sets_initial and stated.terms):
        return stated
    if np.all(cast(Mask, control.where)):
        raise InputError(
            f'{_KEY}: with control.kind = "initial" this is the unknown; a first guess at it is '
            "control.nominal"
        )
    outside = values.fields.add_indicator(~np.asarray(control.where))
    return values.decompose(_KEY, stated.expression * outside, inside)


def _stated(job: Job, values: ValueReader, inside: CellPoints) -> Coefficient:
    value = job.tables.time.initial if job.tables.time else 0.0
    if isinstance(value, str) and value.endswith((".bp", ".xdmf", ".vtu", ".pvd")):
        raise InputError(f'{_KEY}: a file is stated as {{ file = "{value}" }}')
    if not isinstance(value, schema.FromFile):
        parsed = values.parsed(_KEY, value, inside, instant=values.time.start)
        return values.decompose(_KEY, parsed, inside)
    path = job.file(value.file)
    with located(f"{_KEY}.file"):
        saved, table = _saved(path, stamp_of(path))
        with located(path):
            _check_covers(table, values, inside)
    start, span = values.time.start, values.time.duration
    if (
        job.tables.time
        and job.tables.time.states("start")
        and saved.time
        and abs(saved.time - start) > 1e-6 * span
    ):
        values.remarks.append(
            f"{_KEY}: {path.name} ends at t = {saved.time:g}, and the job starts at {start:g}"
        )
    values.digests[_KEY] = f"a file of hash {saved.digest[:16]}"
    [state] = values.fields.add_table(table, np.ones(len(values.mesh.cells), dtype=bool))
    return Coefficient(_KEY, state, {ONE: state})


@lru_cache(2)  # each refined mesh builds its problem anew
def _saved(path: Path, _stamp: object) -> tuple[SavedState, ControlTable]:
    saved = read_saved_state(path)
    arrays = (saved.values[:, None], saved.corners, saved.nodes)
    return saved, ControlTable(np.zeros(2), *arrays, saved.degree, extends=True)


def _check_covers(table: ControlTable, values: ValueReader, inside: CellPoints) -> None:
    if (d := table.corners.shape[2]) != values.mesh.dimension:
        raise InputError(f"its mesh is {d}D, and the job's {values.mesh.dimension}D")
    probes = inside.thinned(5000)
    points = values.fields.at(probes).points
    gaps, sizes = table.distances(points)
    if (beyond := gaps > _BEYOND * np.maximum(sizes, values.mesh.diameters[probes.cells])).any():
        raise InputError(
            f"its mesh does not reach the point {format_point(points[beyond.argmax()])}; it must "
            "cover the job's mesh, before any [[geometry]] map"
        )
