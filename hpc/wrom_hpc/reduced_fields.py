"""This module is the public interface to a reduced model's fields. docs/python.md is its manual."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from wrom.base.arguments import as_count, as_path, as_text
from wrom.base.arrays import FIELDS, Floats
from wrom.errors import InputError
from wrom.mesh.vertex_fields import Fields, in_given_order
from wrom.online.file import find_model, read_model
from wrom.reduced import ReducedModel
from wrom_hpc.fields import open_bases

if TYPE_CHECKING:
    from wrom.fem.functions import FunctionBuilder


class ReducedFields:
    """This rebuilds the fields of `model`, a run folder or a model file in one, read only once."""

    def __init__(
        self,
        model: str | os.PathLike[str],
        modes: int | None = None,
        *,
        spaces: str | None = None,
        method: str | None = None,
        bases: str | os.PathLike[str] | None = None,
    ) -> None:
        if isinstance(model, ReducedModel):
            raise InputError(
                "give the path of the model or its run folder: the bases lie beside it"
            )
        modes = None if modes is None else as_count("modes", modes)
        spaces = None if spaces is None else as_text("spaces", spaces)
        method = None if method is None else as_text("method", method)
        bases = None if bases is None else as_path("bases", bases)
        path = find_model(as_path("model", model))
        self._model = read_model(path)
        self._solver = self._model.truncated(modes, spaces, method)
        self._source = open_bases(path, self._model, self._solver.system, bases)
        self._positions = self._source.stored.shared("input_vertices")

    def evaluate(self, parameters: Any) -> Fields:
        """Return the fields at one parameter point or many, given as to `ReducedModel.evaluate`."""
        return self._at(self._model.checked(parameters, stacklevel=3))

    def function(self, parameters: Any, field: str, step: int = -1) -> Any:
        """Return a field at one point and step as a `dolfinx.fem.Function` on this rank alone."""
        from wrom.fem.functions import check_request

        source, point = self._source, self._model.checked(parameters, stacklevel=3)
        check_request(field, step, len(source.times))
        if point.ndim != 1:
            raise InputError("a Function is made for one parameter point at a time")
        solved = source.solve(self._solver, point[None])
        self._model.warn_of_failures(self._solver, point[None], np.isnan(solved["state"]).any(1))
        [values] = source.field(field, solved, step)
        return self._functions(field, values, source.points(point), source.nodes, self._positions)

    @cached_property
    def _functions(self) -> "FunctionBuilder":
        from wrom.base.stack import MPI  # only Functions need MPI and DOLFINx
        from wrom.fem.functions import FunctionBuilder

        return FunctionBuilder(MPI.COMM_SELF)

    def _at(self, points: Floats) -> Fields:
        source, table = self._source, np.atleast_2d(points)
        if not len(table):
            raise InputError("there are no parameter points")
        solved, rows = source.solve(self._solver, table), source.nodes.of_vertices
        self._model.warn_of_failures(self._solver, table, np.isnan(solved["state"]).any(1))
        steps, taken = range(len(source.times)), 0 if points.ndim == 1 else slice(None)
        values = {
            name: np.stack([source.field(name, solved, k)[taken, rows] for k in steps], axis=-2)
            for name in FIELDS
        }
        moved = np.array([source.points(each) for each in table])[taken]
        return in_given_order(values, moved, source.nodes.cells, source.times, self._positions)


def load_fields(
    model: str | os.PathLike[str],
    parameters: Any,
    modes: int | None = None,
    *,
    spaces: str | None = None,
    method: str | None = None,
    bases: str | os.PathLike[str] | None = None,
) -> Fields:
    """Return the fields of the reduced solution at one parameter point."""
    fields = ReducedFields(model, modes, spaces=spaces, method=method, bases=bases)
    point = fields._model.checked(parameters, stacklevel=3)
    if point.ndim != 1:
        raise InputError(
            "fields are rebuilt for one parameter point at a time; ReducedFields takes many"
        )
    return fields._at(point)
