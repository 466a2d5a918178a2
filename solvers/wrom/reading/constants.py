"""This module reads the job's named numbers."""

from collections.abc import Collection

from wrom.algebra.expression import Expr
from wrom.algebra.parser import parse
from wrom.errors import InputError, located
from wrom.job import schema
from wrom.reading.parameters import check_name


def read_constants(tables: schema.Tables, taken: Collection[str]) -> dict[str, Expr]:
    """Read the constants, each from those before. Parameters and fields have the `taken` names."""
    constants: dict[str, Expr] = {}
    for name, value in tables.constants.items():
        with located(f"constants.{name}"):
            check_name(name)
            if name in taken:
                raise InputError(f"the name {name!r} is already a parameter's or a field's")
            constants[name] = parse(value, constants)
    return constants
