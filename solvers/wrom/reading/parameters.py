"""This module reads the parameter space of a job."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from wrom.algebra.parser import NAME, RESERVED
from wrom.base import limits
from wrom.base.files import stamp_of
from wrom.errors import InputError, located
from wrom.job import schema
from wrom.job.file import Job
from wrom.online.names import COLUMNS
from wrom.reading.laws import LOST, UNBOUNDED, copulas, law_of_column, own_law, stated_range
from wrom.sampling.distributions import Beta, Distribution, Normal
from wrom.sampling.joint import TableLaw
from wrom.sampling.space import ParameterSpace
from wrom.sampling.tables import columns_among
from wrom.sampling.weighted_rows import read_weighted_rows

_CUT = 3.0  # standard deviations
_UNIT_VARIANCE = Beta(-math.sqrt(3), math.sqrt(3))


def coefficient_names(field: str, terms: int) -> list[str]:
    """Return the names of the parameters that a random field adds."""
    return [f"{field}_{k}" for k in range(1, terms + 1)]


def parameter_space(job: Job) -> ParameterSpace:
    tables = job.tables
    for name in tables.parameters:
        with located(f"parameters.{name}"):
            check_name(name)
    of_fields = _laws_of_fields(tables)
    if (count := len(tables.parameters) + len(of_fields)) > limits.PARAMETERS:
        raise InputError(f"parameters: there are {count}; the limit is {limits.PARAMETERS}")
    with located("law.samples"):
        table = _table(job, [*tables.parameters, *of_fields])
    columns = dict(zip(table.names, table.rows.T, strict=True)) if table else {}
    cuts = sum(_is_cut(each) for name, each in tables.parameters.items() if name not in columns)
    laws: dict[str, Distribution] = {}
    for name, each in tables.parameters.items():
        with located(f"parameters.{name}"):
            laws[name] = (
                law_of_column(columns[name], stated_range(each))
                if name in columns
                else own_law(each, max(cuts, 1))
            )
    for name, law in of_fields.items():  # a calibrated coefficient may pass the field's own range
        laws[name] = (
            law_of_column(np.append(columns[name], [law.low, law.high]), None)
            if name in columns
            else law
        )
    joint = copulas(tables.law.correlations, laws, list(columns)) if tables.law.correlations else ()
    return ParameterSpace(laws, (*joint, *filter(None, [table])))


def remarks_on_law(tables: schema.Tables, space: ParameterSpace) -> Iterator[str]:
    """Say which parameters a table gives, and where wrom has cut an unbounded law."""
    tabled = space.table_law.names if space.table_law else ()
    if table := space.table_law:
        others = ", ".join(name for name in space.names if name not in tabled)
        yield (
            f"the law of {', '.join(tabled)} is that of {len(table.rows):,} distinct rows"
            + f"; the table has no column for {others}, drawn independently" * bool(others)
        )
    for name, law in space.laws.items():
        if name in tables.parameters and name not in tabled and _is_cut(tables.parameters[name]):
            yield (
                f"the law of {name} is cut to the range [{law.low:.6g}, {law.high:.6g}]; all cuts "
                f"together lose {LOST:g} of the probability"
            )


def advice_on_ranges(tables: schema.Tables, space: ParameterSpace, message: str) -> str:
    """Explain a refusal at values that the job does not state, and its law may seldom take."""
    named = [name for name in tables.parameters if re.search(rf"\b{name} = ", message)]
    if space.table_law and set(named) & set(space.table_law.names):
        return "; the job must be valid over the whole box of the ranges, and not at the rows alone"
    for name in named:
        if (each := tables.parameters[name]).range is None:
            law = space.laws[name]
            return (
                f"; {name} has no range, so its law reaches from {law.low:.6g} to {law.high:.6g}. "
                "State a range" + ", or take a log-normal law" * (each.distribution == "normal")
            )
    return ""


def _is_cut(parameter: schema.Parameter) -> bool:
    if parameter.range is None:
        return parameter.distribution in UNBOUNDED
    return parameter.distribution == "log-normal" and parameter.range[0] <= 0


def _laws_of_fields(tables: schema.Tables) -> dict[str, Distribution]:
    laws: dict[str, Distribution] = {}
    for name, field in tables.random_fields.items():
        with located(f"random_fields.{name}"):
            check_name(name)
            added = coefficient_names(name, field.terms)
            for each in (name, *added):
                if each in laws or each in tables.parameters:
                    raise InputError(f"the name {each!r} is already a parameter's")
            laws |= dict.fromkeys(added, _coefficients_law(field))
    return laws


def _table(job: Job, names: Sequence[str]) -> TableLaw | None:
    """Read `law.samples`. Only a parameter that states its distribution may lack a column."""
    if job.tables.law.samples is None:
        return None
    if not names:
        raise InputError("name the table's columns in [parameters], each as NAME = {}")
    path, stated = job.file(job.tables.law.samples), job.tables.parameters
    found = columns_among(path, names)
    needed = [name for name in stated if not stated[name].states("distribution")]
    if not found or not set(needed) <= set(found):
        missing = ", ".join(name for name in (needed if found else names) if name not in found)
        advice = "; to draw a parameter independently of the table, state its distribution"
        raise InputError(f"{path}: there is no column named {missing}{advice * bool(found)}")
    return _table_law(path, tuple(found), stamp_of(path))


@lru_cache(1)  # each refined mesh builds its problem anew
def _table_law(path: Path, names: tuple[str, ...], _stamp: object) -> TableLaw:
    return TableLaw.of(names, *read_weighted_rows(path, names))


def check_name(name: str) -> None:
    if not re.fullmatch(NAME, name):
        raise InputError("a name is letters, digits and '_', and does not start with a digit")
    if name in RESERVED or name in COLUMNS:
        raise InputError(f"the name {name!r} is reserved")


def _coefficients_law(field: schema.RandomField) -> Distribution:
    """Return the distribution of a random field's coefficients, with mean 0 and variance 1."""
    if field.smoothness is not None and field.covariance != "matern":
        raise InputError('smoothness needs covariance = "matern"')
    if field.distribution == "uniform":
        if field.cut is not None:
            raise InputError('cut needs distribution = "normal"')
        return _UNIT_VARIANCE
    cut = field.cut or _CUT
    lost = cut * math.sqrt(2 / math.pi) * math.exp(-(cut**2) / 2) / math.erf(cut / math.sqrt(2))
    std = (1 - lost) ** -0.5  # widened by the variance that the cut takes
    return Normal(-cut * std, cut * std, 0.0, std)
