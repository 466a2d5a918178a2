"""This module converts parsed TOML to the schema, with one message in the job's own terms."""

import re
from contextlib import suppress
from copy import copy
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from wrom.algebra.expression import Expr
from wrom.algebra.parser import parse
from wrom.errors import InputError, located, unknown
from wrom.job.schema import Tables

_AS_TABLES = {"objective.risk": ["{ cvar = 0.9 }"]}  # choices that are no plain word
_EXPECTED = {
    "float_type": "a number",
    "int_type": "a whole number",
    "string_type": "a string",
    "bool_type": "true or false",
    "list_type": "a list",
    "dict_type": "a table",
    "model_type": "a table",
}


def to_tables(document: dict[str, Any]) -> Tables:
    """Validate a job's document. An expression of its constants may stand for any number."""
    while True:
        try:
            return Tables.model_validate(document)
        except ValidationError as failure:
            errors = [(_path(document, error), error) for error in failure.errors()]
        # A key may be missing only because of a wrong choice beside it, so that comes first.
        table = errors[0][0][:-1]
        beside = [k for k, error in errors if k[:-1] == table and error["type"] == "literal_error"]
        first = beside[0] if beside and errors[0][1]["type"] == "missing" else errors[0][0]
        # A union fails once for each of its members: the one that got furthest tells the cause.
        path = max((each for each, _ in errors if each[: len(first)] == first), key=len)
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)[1:]
        own = [error for each, error in errors if each == path]
        with located(key):
            document = _replaced(document, path, _number_meant(document, key, own))


def _number_meant(document: dict[str, Any], key: str, errors: list[ErrorDetails]) -> float:
    """Evaluate text that stands in a number's place. Raise `InputError` for any other mistake."""
    kinds, text = {each["type"] for each in errors}, errors[0]["input"]
    constants = document.get("constants", {})
    if isinstance(text, str) and kinds & {"float_type", "int_type"} and isinstance(constants, dict):
        known: dict[str, Expr] = {}
        for name, value in constants.items():
            with suppress(InputError, TypeError, OverflowError):  # it is refused in its own turn
                known[name] = parse(value, known)
        try:
            number = parse(text, known).value
        except InputError as error:
            if "literal_error" not in kinds:
                cause = f"{_cause(key, errors)}; an expression of constants will do, but"
                raise InputError(f"{cause}: {error}") from None
        else:
            return int(number) if "int_type" in kinds and number.is_integer() else number
    raise InputError(_cause(key, errors))


def _replaced(holder: Any, path: list[str | int], value: float) -> Any:
    changed = copy(holder)
    changed[path[0]] = _replaced(holder[path[0]], path[1:], value) if path[1:] else value
    return changed


def _path(document: Any, error: ErrorDetails) -> list[str | int]:
    """Return the keys that lead to the error in the file, without the names of union members."""
    path = []
    for part in error["loc"]:
        in_list = isinstance(document, list) and isinstance(part, int)
        if in_list or (isinstance(document, dict) and part in document):
            document = document[part]
            path.append(part)
    if error["type"] == "unknown_key":
        path.append(error["ctx"]["key"])
    return [*path, error["loc"][-1]] if error["type"] == "missing" else path


def _cause(key: str, errors: list[ErrorDetails]) -> str:
    error = next((each for each in errors if each["type"] not in _EXPECTED), errors[0])
    kind, value = error["type"], error["input"]
    if kind == "missing":
        return "this key is missing" if "." in key else "this table is missing"
    if kind == "unknown_key":
        return error["msg"]
    if kind == "literal_error":
        choices = re.findall(r"'(.*?)'", error["ctx"]["expected"])
        choices += ["or a number for an instant"] * any(k["type"] == "float_type" for k in errors)
        name = "distribution" if key.endswith(".distribution") else "choice"
        return str(unknown(name, value, choices + _AS_TABLES.get(key, [])))
    if kind == "model_type" and re.fullmatch(r"control\.(lower|upper)\[\d+\]", key):
        return (
            "a bound is one value, which holds for every actuator; to bound each on its own, "
            "state it as { shape, lower, upper }"
        )
    if kind == "list_type" and isinstance(value, dict) and "." not in key:
        return f"write [[{key}]], with two pairs of brackets"
    if kind == "too_long" and key.endswith("actuators"):
        return f"there are {len(value)}; the limit is {error['ctx']['max_length']}"
    if kind in ("too_short", "too_long"):
        wanted = error["ctx"].get("min_length") or error["ctx"]["max_length"]
        return f"expected {wanted} entries, not {len(value)}"
    if kind in _EXPECTED:
        expected = " or ".join(dict.fromkeys(_EXPECTED[each["type"]] for each in errors))
        return f"expected {expected}, not {value!r:.80}"
    return f"{error['msg'].replace('Input should', 'the value must')}, not {value!r:.80}"
