"""This module reads what a control costs, and the bounds and the budget that it must keep to."""

import re
from dataclasses import replace

import numpy as np

from wrom.algebra.expression import ZERO, Expr
from wrom.errors import InputError, located
from wrom.job import schema
from wrom.mesh.cell_points import CellPoints
from wrom.online.amplitudes import amplitude_names
from wrom.problem.control import ControlPart, Limits, Pricing
from wrom.problem.darcy import departures_in
from wrom.problem.values import Coefficient
from wrom.reading.values import ValueReader

_LEAST_ALPHA = 1e-6  # of what the rate and the smoothness cost the slowest change
_NAME, _OF_A_SCHEDULE = r"[^\W\d_](?:[\w \-]*\w)?", ("start", "end", "point")


class PricingReader:
    """A pricing reader reads `[control]` and `[objective]`, and what actuators change of it."""

    def __init__(
        self, tables: schema.Tables, values: ValueReader, probes: CellPoints, *, explicit: bool
    ) -> None:
        self._table, self._objective = tables.control, tables.objective
        self._values, self._probes, self._explicit = values, probes, explicit
        self._rate = self._scalar("objective.rate", tables.objective.rate)
        self._smoothness = self._scalar("objective.smoothness", tables.objective.smoothness)
        self._check_penalties()
        sparsity = self._scalar("objective.sparsity", tables.objective.sparsity)
        alpha = self._scalar("objective.alpha", tables.objective.alpha)
        blank = ControlPart("control", alpha, Limits(sparsity=sparsity))
        #: This is the field's part, or what an actuator has unless it states its own.
        self.common = self._part("control", self._table, blank)

    def pricing(self) -> Pricing:
        entries, common, budget = self._table.entries, self.common, self._table.budget
        keyed = {f"control.actuators[{k}]": each for k, each in enumerate(entries)}
        _check_names(keyed)
        parts = [
            replace(self._part(key, each, self._priced(key, each)), name=each.name)
            for key, each in keyed.items()
        ]
        # Without α, nothing would fix a constant that is added to the control.
        least = self._of_slowest_change * _LEAST_ALPHA
        parts = [replace(k, alpha=least) if k.alpha == ZERO else k for k in parts or [common]]
        most = None if budget is None else self._scalar("control.budget", budget)
        return Pricing(parts, self._rate, self._smoothness, most)

    def scale(self, pricing: Pricing) -> Expr:
        """Return the α by which the optimality system is scaled."""
        own = pricing.parts[0].alpha if self.common.alpha == ZERO else self.common.alpha
        return own + self._of_slowest_change

    @property
    def _of_slowest_change(self) -> Expr:
        size = float(np.linalg.norm(np.ptp(self._values.mesh.points, axis=0)))
        return self._rate / (self._values.time.duration or 1) ** 2 + self._smoothness / size**2

    def _check_penalties(self) -> None:
        table, objective = self._table, self._objective
        if objective.rate is not None and (self._values.time.is_steady or table.kind == "initial"):
            raise InputError("objective.rate: this needs a control that varies in time")
        if objective.smoothness is not None and table.actuators:
            raise InputError("objective.smoothness: the shapes of control.actuators are fixed")

    def _scalar(self, key: str, stated: schema.Scalar | None) -> Expr:
        with located(key):
            return ZERO if stated is None else self._values.of_parameters(stated)

    def _priced(self, key: str, table: schema.Actuator) -> ControlPart:
        if table.alpha is None:
            return self.common
        return replace(self.common, key=key, alpha=self._scalar(f"{key}.alpha", table.alpha))

    def _part(
        self, key: str, table: schema.Control | schema.Actuator, other: ControlPart
    ) -> ControlPart:
        lower, upper, nominal = (
            self._value(f"{key}.{name}", getattr(table, name))
            for name in ("lower", "upper", "nominal")
        )
        limits = replace(
            other.limits, lower=lower or other.limits.lower, upper=upper or other.limits.upper
        )
        is_own = isinstance(table, schema.Actuator) and self._explicit
        return ControlPart(
            key if is_own else other.key, other.alpha, limits, nominal or other.nominal
        )

    def _value(self, key: str, stated: schema.Value | None) -> Coefficient | None:
        if stated is None:
            return None
        table, values, is_bound = self._table, self._values, not key.endswith("nominal")
        if is_bound and table.given is not None and not isinstance(table.given, schema.FromFile):
            raise InputError(f"{key}: a given control takes no bounds; use min and max in it")
        instant = values.time.start if table.kind == "initial" else None
        parsed = values.parsed(key, stated, self._probes, instant=instant)
        if departures_in(parsed):
            raise InputError(f"{key}: a bound may not hold a flow that each point solves for")
        if table.actuators and parsed.in_space:
            what = "bounds" if is_bound else "is the nominal value of"
            raise InputError(f"{key}: it {what} the actuators' amplitudes, so cannot vary in space")
        if table.shared and parsed.parameters:
            what = "bounds" if is_bound else "nominal value"
            raise InputError(f"{key}: a shared control's {what} cannot depend on parameters")
        if is_bound and not (self._explicit and parsed.parameters):  # it is only ever evaluated
            return Coefficient(key, parsed, {})
        return values.decompose(key, parsed, self._probes)


def _check_names(actuators: dict[str, schema.Actuator]) -> None:
    """Refuse a name that could not head a column of its own in a schedule."""
    taken = {*_OF_A_SCHEDULE, *amplitude_names(len(actuators) + 1)}
    for key, name in ((key, k.name) for key, k in actuators.items() if k.name is not None):
        if not re.fullmatch(_NAME, name):
            raise InputError(
                f"{key}.name: a name starts with a letter, and holds only letters, digits, spaces, "
                "_ and -"
            )
        if name.casefold() in taken:
            raise InputError(f"{key}.name: the name {name!r} is taken")
        taken.add(name.casefold())
