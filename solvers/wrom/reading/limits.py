"""This module reads the limits on the state."""

from wrom.errors import InputError, located
from wrom.job import schema
from wrom.problem.statement import StateLimit
from wrom.problem.values import probes_of
from wrom.reading.outputs import read_place
from wrom.reading.time import read_window
from wrom.reading.values import ValueReader


def read_limits(tables: schema.Tables, values: ValueReader) -> list[StateLimit]:
    return [_limit(f"limit[{k}]", each, tables, values) for k, each in enumerate(tables.limit)]


def _limit(key: str, table: schema.Limit, tables: schema.Tables, values: ValueReader) -> StateLimit:
    if table.lower is None and table.upper is None:
        raise InputError(f"{key}: give lower, upper or both")
    if table.probability is not None:
        if table.weight is not None:
            raise InputError(f"{key}.probability: a soft limit, which has a weight, takes none")
        if not tables.control.shared and tables.control.given is None:
            raise InputError(
                f"{key}.probability: this needs control.shared = true; a control of each "
                "point's own keeps the limit at that point"
            )
    where = read_place(key, table, values)
    probes = probes_of(where, values.mesh)
    lower, upper, weight = (
        None
        if (stated := getattr(table, name)) is None
        else values.read(f"{key}.{name}", stated, probes)
        for name in ("lower", "upper", "weight")
    )
    with located(f"{key}.during"):
        during = read_window(table.during, values.time, lasts=weight is not None)
    return StateLimit(key, where, lower, upper, during, weight, table.probability or 1.0)
