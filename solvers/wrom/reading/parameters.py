"""This module reads the parameter space of a job."""

import math
import re

from wrom.algebra.parser import NAME, RESERVED
from wrom.base import limits
from wrom.errors import InputError, located
from wrom.job import schema
from wrom.online.names import COLUMNS
from wrom.sampling.distributions import Beta, Distribution, Normal, PowerLaw
from wrom.sampling.space import ParameterSpace

_LAW_KEYS = {"beta": {"shape"}, "normal": {"mean", "std"}}
_CUT = 3.0  # standard deviations
_UNIT_VARIANCE = Beta(-math.sqrt(3), math.sqrt(3))


def coefficient_names(field: str, terms: int) -> list[str]:
    """Return the names of the parameters that a random field adds."""
    return [f"{field}_{k}" for k in range(1, terms + 1)]


def parameter_space(tables: schema.Tables) -> ParameterSpace:
    laws: dict[str, Distribution] = {}
    for name, parameter in tables.parameters.items():
        with located(f"parameters.{name}"):
            check_name(name)
            laws[name] = _law(parameter)
    for name, field in tables.random_fields.items():
        with located(f"random_fields.{name}"):
            check_name(name)
            added = coefficient_names(name, field.terms)
            for each in (name, *added):
                if each in laws:
                    raise InputError(f"the name {each!r} is already a parameter's")
            laws |= dict.fromkeys(added, _coefficients_law(field))
    if len(laws) > limits.PARAMETERS:
        raise InputError(f"parameters: there are {len(laws)}; the limit is {limits.PARAMETERS}")
    return ParameterSpace(laws)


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


def _law(parameter: schema.Parameter) -> Distribution:
    kind, (low, high) = parameter.distribution, parameter.range
    if not low < high:
        raise InputError(f"range must go from a lower to a higher value, not [{low:g}, {high:g}]")
    for key in ("shape", "mean", "std"):
        needed = key in _LAW_KEYS.get(kind, ())
        if needed == (getattr(parameter, key) is None):
            raise InputError(f"a {kind} distribution {'needs' if needed else 'takes no'} {key}")
    if parameter.shape is not None:
        return Beta(low, high, parameter.shape[0], parameter.shape[1])
    if parameter.mean is not None and parameter.std is not None:
        if max(low - parameter.mean, parameter.mean - high) > 8 * parameter.std:
            raise InputError("the range lies over 8 standard deviations from the mean")
        return Normal(low, high, parameter.mean, parameter.std)
    if kind == "log-uniform":
        if low <= 0:
            raise InputError("a log-uniform distribution needs a positive range")
        return PowerLaw(low, high)
    return Beta(low, high)
