"""This module builds a job's problem. One rank does so for all."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from wrom.algebra.expression import COORDINATES, ZERO, Expr
from wrom.errors import InputError, located
from wrom.fem.scheme import DirichletMethod
from wrom.job import schema
from wrom.job.file import Job
from wrom.mesh.cell_points import CellPoints, probing
from wrom.mesh.mesh import Facets, Mesh
from wrom.mesh.subdivision import Subdivision
from wrom.problem.checks import check_problem
from wrom.problem.features import Cutter
from wrom.problem.fields import FieldTable
from wrom.problem.geometry import Geometry, build_geometry
from wrom.problem.problem import Problem
from wrom.problem.statement import Boundary
from wrom.problem.values import Coefficient, Condition, Support
from wrom.reading.control import LeftOf, read_control
from wrom.reading.curves import read_curves
from wrom.reading.darcy import read_flow
from wrom.reading.definitions import promise_names
from wrom.reading.equation import EquationReader, range_of
from wrom.reading.initial import read_initial
from wrom.reading.limits import read_limits
from wrom.reading.mesh import check_seams_stay, prepared_mesh, read_circumference
from wrom.reading.observations import read_observations
from wrom.reading.outputs import read_outputs
from wrom.reading.parameters import advice_on_ranges, parameter_space
from wrom.reading.random_fields import read_random_field
from wrom.reading.time import read_time
from wrom.reading.values import ValueReader
from wrom.sampling.space import ParameterSpace
from wrom.schemes.choice import scheme_of


def build_problem(job: Job, mesh: Mesh | None = None) -> Problem:
    """Build the problem, on `mesh` if given, or raise an `InputError` naming the file and key."""
    followed: set[Expr] = set()
    with located(job.path):
        mesh, space = prepared_mesh(job, mesh), parameter_space(job)
        while True:
            conditions: list[Condition] = []
            try:
                return _build(job, mesh, space, conditions)
            except InputError as error:
                # A starting mesh may be too coarse for a place: it is then empty, or lacks a point.
                conditions = [each for each in conditions if each.expression not in followed]
                if not (job.tables.accuracy.asked_by and conditions):
                    advice = advice_on_ranges(job.tables, space, str(error))
                    raise InputError(f"{error}{advice}") from None
            followed |= {each.expression for each in conditions}
            mesh = _cut_to(mesh, conditions, job.tables.accuracy.fineness)


def _cut_to(mesh: Mesh, conditions: Sequence[Condition], fineness: float) -> Mesh:
    cutter = Cutter(Subdivision.of(mesh), FieldTable(mesh))
    cutter.keep("outer", mesh.facets[0].vertices[mesh.exterior])
    for each in (k for k in conditions if k.expression.symbols <= set(COORDINATES)):
        cutter.follow(each.expression, fineness, "outer" * each.on_facets)
    return replace(cutter.result().mesh(), remarks=mesh.remarks, arcs=mesh.arcs)


def _build(job: Job, mesh: Mesh, space: ParameterSpace, conditions: list[Condition]) -> Problem:
    """Build the problem. The list gains the places' `conditions`, as they are read."""
    tables = job.tables
    scheme = scheme_of(tables, mesh)
    time = read_time(tables.time, scheme.time_rule)
    values = ValueReader(mesh, space, time, tables)
    values.places.conditions = conditions
    promise_names(job, values)
    for name in tables.random_fields:
        values.names.promise(name, partial(_random_field, tables, name, values))
    if tables.flow:
        values.names.promise("flow", partial(read_flow, tables, values, scheme.degree), vector=True)
    inside = probing(np.arange(len(mesh.cells)), mesh.cells)
    geometry = _geometry(tables, values)
    check_seams_stay(geometry, values)
    circumference = read_circumference(tables.mesh, geometry, values)
    values.names.read_all()
    dirichlet = list(_dirichlet(tables, values, scheme.dirichlet))
    control = read_control(job, values, _left_of(dirichlet, scheme.dirichlet, mesh))
    if control.sets_value:
        controlled = Boundary(
            cast(Facets, control.where), Coefficient("control", ZERO, {}), is_controlled=True
        )
        rest = _left_of([controlled], scheme.dirichlet, mesh)
        dirichlet = [replace(each, facets=cast(Facets, rest(each.facets))) for each in dirichlet]
        dirichlet.append(controlled)
    left_of = _left_of(dirichlet, scheme.dirichlet, mesh)
    initial = read_initial(job, values, inside, control)
    observations, readings = read_observations(job, values, control)
    limits = read_limits(tables, values)
    data: list[tuple[Coefficient, Support | CellPoints]] = [(k.value, k.facets) for k in dirichlet]
    data += [(initial, inside)] * (not time.is_steady)
    aims = [(k.target, k.where) for k in observations]
    aims += [(bound, k.where) for k in limits for _, bound in k.sides]
    low, high = range_of(data or aims, values)
    # Without walls, a steady nonlinear term must fix the state's level, and at 0 it may not.
    reader = EquationReader(values, inside, *((low, high) if data or low or high else (1, 1)))
    equation = reader.equation(tables.equation)
    if control.sets_value and any(each.remainder != ZERO for each in equation.diffusion.entries):
        raise InputError(
            "control.kind: a Dirichlet control needs a diffusion with an affine decomposition"
        )
    neumann = _fluxes("neumann", tables.neumann, reader, left_of)
    robin = _fluxes("robin", tables.robin, reader, left_of)
    fluxes = [*neumann, *robin]
    if not any(each.expression.in_time for each in equation.transport):
        fluxes = [*map(reader.with_steady_guide, fluxes)]
    curves = read_curves(tables, values)
    problem = Problem(
        mesh=mesh,
        space=space,
        fields=values.fields,
        geometry=geometry,
        circumference=circumference,
        time=time,
        flow=values.flow,
        equation=equation,
        initial=initial,
        dirichlet=dirichlet,
        fluxes=fluxes,
        typical_state=reader.typical_state,
        control=control,
        observations=observations,
        readings=readings,
        limits=limits,
        conditions=tuple(conditions),  # all but the outputs' are read by now
        used_tags=frozenset(values.places.used_tags),
        curves=curves,
        fineness=tables.accuracy.fineness if tables.accuracy.asked_by else None,
        outputs={},
        remarks=values.remarks,
        approximations=values.approximations,
        variance_kept=values.variance_kept,
        digests=values.digests,
        mesh_fields=values.mesh_fields,
    )
    check_problem(problem)
    problem = replace(problem, time=replace(time, varies=bool(problem.operator_instants)))
    problem = scheme.adapt_to_data(problem, scheme.degree)
    return replace(problem, outputs=read_outputs(tables, values, problem))


def _random_field(tables: schema.Tables, name: str, values: ValueReader) -> Expr:
    with located(f"random_fields.{name}"):
        refined = bool(tables.accuracy.asked_by)
        return read_random_field(values, name, tables.random_fields[name], refined=refined)


def _geometry(tables: schema.Tables, values: ValueReader) -> Geometry:
    map_of_cell = np.zeros(len(values.mesh.cells), dtype=np.int64)
    components: list[list[Expr]] = []
    for index, part in enumerate(tables.geometry):
        with located(f"geometry[{index}].region"):
            cells = values.places.cells(part.region)
            if (earlier := map_of_cell[cells].max()) > 0:
                raise InputError(f"the region overlaps that of geometry[{earlier - 1}]")
            map_of_cell[cells] = index + 1
        with located(f"geometry[{index}].map"):
            if len(part.map) != (d := values.mesh.dimension):
                raise InputError(f"a {d}D mesh needs {d} components, not {len(part.map)}")
            components.append([values.of_parameters(each, *COORDINATES[:d]) for each in part.map])
    return build_geometry(values.mesh, components, map_of_cell, values.space)


def _dirichlet(
    tables: schema.Tables, values: ValueReader, method: DirichletMethod
) -> Iterator[Boundary]:
    parts = _parts("dirichlet", tables.dirichlet, values, exterior_only=False)
    for k, cell_points in enumerate(method.cell_points(values.mesh, parts)):
        key, value = f"dirichlet[{k}].value", tables.dirichlet[k].value
        yield Boundary(parts[k], values.read(key, value, cell_points))


def _left_of(dirichlet: Sequence[Boundary], method: DirichletMethod, mesh: Mesh) -> LeftOf:
    return partial(method.leaves, mesh, [part.facets for part in dirichlet])


def _fluxes(
    kind: str, tables: Sequence[schema.Boundary], reader: EquationReader, left_of: LeftOf
) -> Iterator[Boundary]:
    for index, facets in enumerate(_parts(kind, tables, reader.values, exterior_only=True)):
        cell_points, left = probing(facets.cells, facets.vertices), cast(Facets, left_of(facets))
        yield from reader.fluxes(f"{kind}[{index}]", tables[index], cell_points, left)


def _parts(
    key: str, tables: Sequence[schema.Boundary], values: ValueReader, *, exterior_only: bool
) -> list[Facets]:
    """Return the facets of each boundary part. Of two parts that hold a facet, the later wins."""
    places = {f"{key}[{k}]": (each.on, exterior_only) for k, each in enumerate(tables)}
    return [*values.places.parts(places).values()]
