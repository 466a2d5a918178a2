"""This module chooses and reads the kind of control."""

from collections.abc import Callable
from typing import Any

from wrom.controls.actuators import Actuators
from wrom.controls.explicit import ExplicitActuators, ExplicitField, InitialState
from wrom.controls.free import FreeControl
from wrom.controls.given import GivenControl
from wrom.errors import InputError
from wrom.job import schema
from wrom.job.file import Job
from wrom.job.stated_keys import keys_for_an_explicit_control, keys_for_the_discrete_adjoint
from wrom.problem.control import Control
from wrom.problem.values import Support, probes_of
from wrom.reading.given import given_by_file
from wrom.reading.outputs import read_support
from wrom.reading.pricing import PricingReader
from wrom.reading.values import ValueReader

type LeftOf = Callable[[Support], Support]  # takes the Dirichlet parts out of a place


def read_control(job: Job, values: ValueReader, left_of: LeftOf) -> Control:
    tables, table = job.tables, job.tables.control
    _check_keys(tables)
    where, sets_value = read_support("control", table, values), table.kind == "dirichlet"
    where = where if sets_value else left_of(where)
    if not len(where):
        raise InputError("control: its place lies on a Dirichlet boundary, where it has no effect")
    probes, explicit = probes_of(where, values.mesh), bool(keys_for_an_explicit_control(tables))
    shapes = [
        values.read(f"control.actuators[{k}]", each.shape, probes)
        for k, each in enumerate(table.entries)
    ]
    reader = PricingReader(tables, values, probes, explicit=explicit)
    pricing = reader.pricing()
    if table.shared and pricing.budget is not None and pricing.budget.parameters:
        raise InputError("control.budget: a shared control's budget cannot depend on parameters")
    common: dict[str, Any] = {
        "where": where,
        "sets_value": sets_value,
        "alpha": reader.scale(pricing),
        "limits": reader.common.limits,
        "pricing": pricing,
        "shared_level": _shared_level(tables),
        "has_discrete_adjoint": bool(keys_for_the_discrete_adjoint(tables)),
    }
    if isinstance(table.given, schema.FromFile):
        return given_by_file(job.file(table.given.file), shapes, common, values)
    if table.given is not None:
        return GivenControl(value=values.read("control.given", table.given, probes), **common)
    if shapes:
        return (ExplicitActuators if explicit else Actuators)(shapes=shapes, **common)
    if table.kind == "initial":
        return InitialState(**common)
    return (ExplicitField if explicit else FreeControl)(**common)


def _check_keys(tables: schema.Tables) -> None:
    table, objective = tables.control, tables.objective
    if table.kind == "initial":
        if tables.time is None:
            raise InputError("control.kind: an initial state needs a [time] table")
        for name in [
            *filter(table.states, ("on", "actuators", "given")),
            *["shared"] * table.shared,
        ]:
            raise InputError(f'control.{name}: it does not go with control.kind = "initial"')
    elif table.states("kind") and table.on is None:
        raise InputError("control.kind: this needs control.on, the boundary that it acts on")
    is_written_out = table.given is not None and not isinstance(table.given, schema.FromFile)
    if is_written_out and table.actuators is not None:
        raise InputError("control.given: it does not go with control.actuators")
    if is_written_out and table.budget is not None:
        raise InputError("control.budget: a given control takes none")
    if table.actuators == []:
        raise InputError("control.actuators: the list is empty")
    is_priced = bool(table.actuators) and all(each.alpha is not None for each in table.entries)
    is_priced |= any(k is not None for k in (objective.alpha, objective.rate, objective.smoothness))
    if not is_priced and table.given is None:
        if tables.states("objective"):
            raise InputError("objective.alpha: this key is missing")
        raise InputError("objective: this table is missing")


def _shared_level(tables: schema.Tables) -> float | None:
    risk = tables.objective.risk
    if not tables.control.shared:
        if tables.objective.states("risk") and tables.control.given is None:
            raise InputError("objective.risk: this needs control.shared = true")
        return None
    if tables.control.given is not None:
        raise InputError("control.given: it does not go with control.shared")
    return risk.cvar if isinstance(risk, schema.Risk) else 0.0
