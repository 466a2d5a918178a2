"""This module reads a column of dates and clock times, and decides whether days or months lead."""

import re
from array import array
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone

import numpy as np

from wrom.base.arrays import Floats, Indices
from wrom.errors import InputError
from wrom.sampling.table_numbers import is_number

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?)\d\d(?:\d\d)?|\d{4}-\d\d"
    rf"|(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?:\d\d?(?:\.|st|nd|rd|th)?[-/ ]?{_MONTH}"
    rf"[-/, ]{{0,2}}\d\d(?:\d\d)?|{_MONTH}[- ]\d\d?(?:st|nd|rd|th)?[-, ]{{1,2}}\d{{4}})"
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?"
)
_ZONE = r"(?: ?(?:Z|CES?T|UTC|GMT)| ?(?:UTC|GMT)[-+]\d\d?(?::?\d\d)?| ?[-+]\d\d:?\d\d|[-+]\d\d)"
_NOON = r"\s?[ap]\.?m\.?"
_CLOCK = rf"(?:\d{{1,4}}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:{_NOON})?|\d\d?{_NOON}|(?<=T)\d\d){_ZONE}?"
_FLAGS = re.IGNORECASE
DAY, CLOCK = re.compile(_DAY, _FLAGS), re.compile(_CLOCK, _FLAGS)
STAMP = re.compile(rf"(?:({_DAY})(?:(?:T|_|,?\s+)(?=\d)|(?!\S)))?({_CLOCK})?(?<=\S)", _FLAGS)
_PACKED = re.compile(  # ISO 8601's basic form, such as 20240301T1300
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    rf"(?:[T _]?([01]\d|2[0-4])(?::?([0-5]\d)(?::?([0-5]\d))?)?({_ZONE})?)?",
    _FLAGS,
)
_CLOCK_PARTS = re.compile(r"(\d+)(?::(\d+))?(?::([\d.,]+))?\s?(?:([ap])\.?m\.?)? ?(.*)")
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2}
_ORDERS = ("dmy", "mdy", "ymd")
_SECOND = 1_000_000  # times are whole microseconds, so that their differences are exact
_WHOLE_DAY = 86_400 * _SECOND
_KEPT_CLOCKS = 200_000  # a day's seconds, in two zones


def is_date(cell: str) -> bool:
    """Tell whether a cell has the shape of a date, of a clock time, or of both."""
    return bool(STAMP.fullmatch(cell) or _PACKED.fullmatch(cell))


def is_datum(cell: str) -> bool:
    """Tell whether a cell is a number or a date."""
    return is_number(cell.strip("'")) or is_date(cell)


def written(moment: datetime) -> str:
    """Write a date as ISO 8601 does, with seconds only if it has any."""
    spec = "milliseconds" if moment.microsecond else "seconds" if moment.second else "minutes"
    return moment.isoformat(" ", spec)


@dataclass(frozen=True)
class _Day:
    """A day knows the first line that has it, and its ordinal in each order that gives a date."""

    line: int
    text: str
    readings: dict[str, int]


class DateColumn:
    """These are a column's dates so far. Only the whole column shows the order of day and month.

    `heading` is the text above the column, which may state the order, as `dd/mm/yyyy` does.
    """

    def __init__(self, name: str, heading: str) -> None:
        self.remarks: list[str] = []
        self._name, self._orders = name, _stated_orders(heading)
        self._days: list[_Day] = []
        self._index: dict[str, int] = {}
        self._above = ""
        self._clocks: dict[str, tuple[int, int]] = {}  # by the text that follows the day
        self._day, self._clock, self._offset = array("q"), array("q"), array("q")
        self._form = (False, False)  # whether the cells have days, and whether they have zones

    def add(self, line: int, cell: str) -> None:
        """Add a cell, which must have a day and a zone just if the first has."""
        # Most cells join the day above and a clock time of an earlier day, and need no parsing.
        day = self._above
        if not (cell.startswith(day) and (known := self._clocks.get(cell[len(day) :]))):
            try:
                day, known = self._parse(line, cell)
            except InputError as error:
                raise InputError(f"line {line}, column {self._name}: {error}") from None
            self._above = day
            if cell.startswith(day) and len(self._clocks) < _KEPT_CLOCKS:
                self._clocks[cell[len(day) :]] = known
        self._day.append(self._index[day])
        self._clock.append(known[0])
        self._offset.append(known[1])

    def seconds(self, origin: str | None, per_row: int) -> tuple[Floats, datetime | None]:
        """Return the seconds since `origin` or the earliest cell, and that date if there is one.

        Of each row's `per_row` cells, the first is the one whose order counts.
        """
        orders = self._likely_orders(per_row)
        ordinals = np.array([day.readings[orders[0]] for day in self._days])
        offsets: Indices = np.asarray(self._offset)
        moments = ordinals[np.asarray(self._day)] * _WHOLE_DAY + np.asarray(self._clock) - offsets
        if origin is None:
            offset = int(offsets[moments.argmin()])
            local = int(moments.min()) + offset
        else:
            local, stated = self._origin(origin, orders)
            nearest = np.abs(moments + offsets - local).argmin()
            offset = int(offsets[nearest]) if stated is None else stated
        seconds = (moments - (local - offset)) / _SECOND
        if not self._form[0]:
            return seconds, None
        if not 1 <= local // _WHOLE_DAY <= date.max.toordinal():
            raise InputError("t = 0 lies outside the calendar")
        zone = timezone(timedelta(microseconds=offset)) if self._form[1] else None
        return seconds, datetime(1, 1, 1, tzinfo=zone) + timedelta(microseconds=local - _WHOLE_DAY)

    def _parse(self, line: int, cell: str) -> tuple[str, tuple[int, int]]:
        """Enter a cell's day, and return it with the clock time and the zone's offset."""
        day, clock, offset = _parts(cell)
        form = (bool(day), offset is not None)
        if not self._days:
            self._form = form
            self._remark(line, cell, day)
        elif form != self._form:
            self._refuse_form(cell, form, f"line {self._days[0].line}")
        if day not in self._index:
            self._index[day] = len(self._days)
            self._days.append(_Day(line, day, _readings(day)))
        return day, (clock, offset or 0)

    def _remark(self, line: int, cell: str, day: str) -> None:
        if cell.isdigit():
            self.remarks.append(f"times such as {cell} on line {line} are read as dates")
        elif re.fullmatch(r"\d\d/\d\d/\d\d", day) and self._orders == _ORDERS:
            self.remarks.append(f"in dates such as {day} on line {line}, the year is read last")

    def _refuse_form(self, cell: str, form: tuple[bool, bool], other: str) -> None:
        k = form[0] == self._form[0]
        has, other_has = ("a", "none") if form[k] else ("no", "one")
        raise InputError(
            f"{cell!r} has {has} {'time zone' if k else 'date'}, but {other} has {other_has}"
        )

    def _likely_orders(self, per_row: int) -> list[str]:
        """Return the orders that the column allows. They all give the same dates."""
        orders = list(self._orders)
        for day in self._days:
            orders = [order for order in orders if order in day.readings]
            if not orders:
                raise InputError(
                    f"line {day.line}, column {self._name}: {day.text!r} has its day and month in "
                    "another order than the lines above"
                )
        leading = np.unique(np.asarray(self._day)[::per_row])  # in the order they first appear
        readings = {order: [day.readings[order] for day in self._days] for order in orders}
        turns = {order: _turns(np.array(readings[order])[leading]) for order in orders}
        orders = [order for order in orders if turns[order] == min(turns.values())]
        for day in self._days:
            if len(ordinals := sorted({day.readings[order] for order in orders})) > 1:
                either = " or ".join(str(date.fromordinal(each)) for each in ordinals)
                raise InputError(
                    f"line {day.line}, column {self._name}: {day.text!r} is ambiguous, as it could "
                    f"be {either}; write the dates in that form, or state their order in the "
                    "header, as in 'date (dd/mm/yyyy)' or 'date (mm/dd/yyyy)'"
                )
        return orders

    def _origin(self, text: str, orders: list[str]) -> tuple[int, int | None]:
        """Return the origin on its own clock, and its zone's offset if it has one."""
        try:
            day, clock, offset = _parts(text.strip())
            form = (bool(day), offset is not None)
            if form[0] != self._form[0] or form[1] > self._form[1]:
                self._refuse_form(text, form, f"column {self._name}")
            readings = _readings(day)
            ordinals = {readings[k] for k in orders if k in readings} or set(readings.values())
            if len(ordinals) > 1:
                raise InputError(f"{text!r} is ambiguous; write it as year-month-day")
        except InputError as error:
            raise InputError(f"origin: {error}") from None
        return ordinals.pop() * _WHOLE_DAY + clock, offset


def _turns(ordinals: Indices) -> int:
    """Count the steps that go against most others."""
    steps = np.diff(ordinals)
    return int(min((steps > 0).sum(), (steps < 0).sum()))


def _stated_orders(heading: str) -> tuple[str, ...]:
    stated = re.search(r"\b([dmy])\1*[-/.]([dmy])\2*[-/.]([dmy])\3*\b", heading.lower())
    order = "".join(stated.groups()) if stated else ""
    return (order,) if order in _ORDERS else _ORDERS


def _parts(cell: str) -> tuple[str, int, int | None]:
    """Split a cell into its day's text, its clock time, and its zone's offset if it has one."""
    if stamp := STAMP.fullmatch(cell):
        day, clock = stamp.groups("")
    elif packed := _PACKED.fullmatch(cell):
        fields = packed.groups("00")
        day, clock = "-".join(fields[:3]), ":".join(fields[3:6]) + (packed[7] or "")
    elif cell:
        raise InputError(f"{cell[:40]!r} is not a date such as 2024-03-01 13:00")
    else:
        raise InputError("the time is missing")
    time, offset = _clock(clock) if clock else (0, None)
    # Without a day, hours may count on. But 45:10 is more likely minutes and seconds.
    if time > _WHOLE_DAY and (day or clock.count(":") < 2):
        raise InputError(f"{clock!r} is not a time of day; write hours:minutes:seconds")
    return day, time, offset


def _clock(text: str) -> tuple[int, int | None]:
    parts = _CLOCK_PARTS.fullmatch(text.lower())
    assert parts
    hours, minutes, seconds = int(parts[1]), int(parts[2] or 0), parts[3] or "0"
    micro = round(float(seconds.replace(",", ".")) * _SECOND)
    if minutes > 59 or micro > 60 * _SECOND or (parts[4] and hours > 12):
        raise InputError(f"{text!r} is not a time of day")
    if parts[4]:
        hours = hours % 12 + 12 * (parts[4] == "p")
    return (hours * 60 + minutes) * 60 * _SECOND + micro, _offset(parts[5]) if parts[5] else None


def _offset(zone: str) -> int:
    if shift := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        minutes = int(shift[2]) * 60 + int(shift[3] or 0)
        if minutes >= 24 * 60:
            raise InputError(f"{zone!r} is not a time zone")
        return int(f"{shift[1]}{minutes}") * 60 * _SECOND
    return _ZONE_HOURS[zone] * 3600 * _SECOND


def _readings(text: str) -> dict[str, int]:
    """Return a day's ordinal in each order that gives a date. A plain day is the same in all."""
    if not text:
        return dict.fromkeys(_ORDERS, 0)
    fields = re.findall(r"\d+", text)
    if named := re.search(_MONTH, text.lower()):
        month = str(_MONTHS.index(named[0][:3]) + 1)
        year, day = fields if len(fields[0]) == 4 else fields[::-1]
        forms = dict.fromkeys(_ORDERS, (year, month, day))
    elif len(fields[0]) == 4:
        forms = dict.fromkeys(_ORDERS, (fields[0], fields[1], [*fields, "1"][2]))
    else:
        a, b, c = fields
        forms = {"dmy": (c, b, a)} if "." in text else {"dmy": (c, b, a), "mdy": (c, a, b)}
        if "-" in text and len(a) == len(c) == 2:
            forms["ymd"] = (a, b, c)
    readings = {}
    for order, (year, month, day) in forms.items():
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900  # as POSIX has it
        with suppress(ValueError):
            readings[order] = date(century + int(year), int(month), int(day)).toordinal()
    if not readings:
        raise InputError(f"{text!r} is not a day of the calendar")
    return readings
