"""Builds a job's problem. Every rank does so for itself, and finds the same."""

import numpy as np

from wrom.algebra.parser import parse
from wrom.algebra.tree import COORDINATES, Node, symbol
from wrom.arrays import Floats
from wrom.errors import InputError, located
from wrom.mesh.box import box_mesh
from wrom.mesh.files import read_mesh
from wrom.mesh.mesh import Facets, Mesh
from wrom.mesh.sites import Sites, at_vertices, locate, probing
from wrom.online.names import COLUMNS
from wrom.problem import schema
from wrom.problem.checks import check_problem
from wrom.problem.geometry import Geometry, build_geometry
from wrom.problem.job import Job
from wrom.problem.parameters import parameter_space
from wrom.problem.problem import Dirichlet, Neumann, Output, Problem, Support, TimeGrid, corners_of
from wrom.problem.values import ValueReader
from wrom.sampling.space import ParameterSpace


def build_problem(job: Job) -> Problem:
    """Raises `InputError`, naming the file and the key, for anything that cannot be solved."""
    with located(job.path):
        problem = _build(job)
        check_problem(problem)
    return problem


def _build(job: Job) -> Problem:
    tables, equation, objective = job.tables, job.tables.equation, job.tables.objective
    space, mesh = parameter_space(tables), _mesh(job)
    time = TimeGrid(tables.time.steps, tables.time.end) if tables.time else TimeGrid()
    values = ValueReader(mesh, space, time, tables.interpolation)
    variance_kept = {}
    for name, field in tables.random_fields.items():
        with located(f"random_fields.{name}"):
            variance_kept[name] = values.add_random_field(name, field)
    with located("objective.region"):
        observed = values.places.cells(objective.region)
    with located("objective.alpha"):
        alpha = parse(objective.alpha, {name: symbol(name) for name in space.names})
    inside = probing(np.arange(len(mesh.cells)), mesh.cells)
    in_observed = probing(np.flatnonzero(observed), mesh.cells[observed])
    dirichlet = _dirichlet(tables, values)
    control = _control(tables.control, values, dirichlet)
    return Problem(
        mesh=mesh,
        space=space,
        fields=values.fields,
        geometry=_geometry(tables, values, space),
        time=time,
        diffusion=values.read("equation.diffusion", equation.diffusion, inside),
        velocity=values.read_vector("equation.velocity", equation.velocity, inside),
        reaction=values.read("equation.reaction", equation.reaction, inside),
        source=values.read("equation.source", equation.source, inside, timed=True),
        initial=values.read("time.initial", tables.time.initial if tables.time else 0, inside),
        dirichlet=dirichlet,
        neumann=_neumann(tables, values),
        control=control,
        observed=observed,
        target=values.read("objective.target", objective.target, in_observed, timed=True),
        alpha=alpha,
        delta=tables.stabilization.delta,
        outputs=_outputs(tables, values, control, space, time),
        approximations=values.approximations,
        variance_kept=variance_kept,
    )


def _mesh(job: Job) -> Mesh:
    table = job.tables.mesh
    if table.file is not None and table.box is None and table.cells is None:
        with located("mesh.file"):
            return read_mesh(job.file(table.file), job.file(table.tags) if table.tags else None)
    with located("mesh"):
        if table.file or table.tags or table.box is None or table.cells is None:
            raise InputError("give either file, or box and cells")
        return box_mesh(table.box, table.cells)


def _geometry(tables: schema.Tables, values: ValueReader, space: ParameterSpace) -> Geometry:
    mesh = values.fields.mesh
    names = {name: symbol(name) for name in (*COORDINATES[: mesh.dimension], *space.names)}
    map_of_cell = np.zeros(len(mesh.cells), dtype=np.int64)
    components: list[list[Node]] = []
    for index, part in enumerate(tables.geometry):
        with located(f"geometry[{index}].region"):
            cells = values.places.cells(part.region)
            if (earlier := map_of_cell[cells].max()) > 0:
                raise InputError(f"the region overlaps that of geometry[{earlier - 1}]")
            map_of_cell[cells] = index + 1
        with located(f"geometry[{index}].map"):
            if len(part.map) != (d := mesh.dimension):
                raise InputError(f"a {d}D mesh needs {d} components, not {len(part.map)}")
            components.append([parse(component, names) for component in part.map])
    return build_geometry(mesh, components, map_of_cell, space)


def _dirichlet(tables: schema.Tables, values: ValueReader) -> list[Dirichlet]:
    mesh = values.fields.mesh
    part_of_vertex = np.full(len(mesh.points), -1)
    for index, part in enumerate(tables.dirichlet):
        with located(f"dirichlet[{index}].on"):
            facets = values.places.facets(part.on, exterior_only=False)
        part_of_vertex[mesh.facets[0].vertices[facets]] = index
    if (part_of_vertex >= 0).all():
        raise InputError("dirichlet: every vertex is fixed, so nothing is left to solve for")
    parts = []
    for index, part in enumerate(tables.dirichlet):
        vertices = np.flatnonzero(part_of_vertex == index)
        sites = at_vertices(mesh, vertices)
        value = values.read(f"dirichlet[{index}].value", part.value, sites, timed=True)
        parts.append(Dirichlet(vertices, value))
    return parts


def _neumann(tables: schema.Tables, values: ValueReader) -> list[Neumann]:
    """As with Dirichlet parts, the later of two that hold a facet wins."""
    all_facets = values.fields.mesh.facets[0]
    part_of_facet = np.full(len(all_facets), -1)
    for index, part in enumerate(tables.neumann):
        with located(f"neumann[{index}].on"):
            part_of_facet[values.places.facets(part.on)] = index
    parts = []
    for index, part in enumerate(tables.neumann):
        facets = all_facets[part_of_facet == index]
        sites = probing(facets.cells, facets.vertices)
        value = values.read(f"neumann[{index}].value", part.value, sites, timed=True)
        parts.append(Neumann(facets, value))
    return parts


def _support(key: str, table: schema.Control | schema.Output, values: ValueReader) -> Support:
    if table.on is None:
        with located(f"{key}.region"):
            return values.places.cells("all" if table.region is None else table.region)
    if table.region is not None:
        raise InputError(f"{key}: give region or on, not both")
    with located(f"{key}.on"):
        return values.fields.mesh.facets[0][values.places.facets(table.on)]


def _control(table: schema.Control, values: ValueReader, dirichlet: list[Dirichlet]) -> Support:
    support = _support("control", table, values)
    corners = corners_of(support, values.fields.mesh)
    if np.isin(corners, [vertex for part in dirichlet for vertex in part.vertices]).all():
        raise InputError("control: its place lies on a Dirichlet boundary, where it has no effect")
    return support


def _outputs(
    tables: schema.Tables,
    values: ValueReader,
    control: Support,
    space: ParameterSpace,
    time: TimeGrid,
) -> dict[str, Output]:
    outputs = {}
    for name, table in tables.outputs.items():
        key = f"outputs.{name}"
        if not name.strip() or name in COLUMNS or name in space.names:
            raise InputError(f"{key}: the name {name!r} is taken or empty")
        if table.at is not None and (table.region is not None or table.on is not None):
            raise InputError(f"{key}: give only one of region, on and at")
        support = _support(key, table, values)
        with located(key):
            if table.field == "control":
                support = _within_control(support, control, table)
            where: Support | Sites = support
            if table.at is not None and isinstance(support, np.ndarray):
                if len(table.at) != (d := values.fields.mesh.dimension):
                    raise InputError(f"at needs {d} coordinates, not {len(table.at)}")
                where = locate(values.fields.mesh, np.array(table.at), np.flatnonzero(support))
            outputs[name] = Output(table.field, where, _step_weights(table.time, time))
    return outputs


def _within_control(where: Support, control: Support, table: schema.Output) -> Support:
    """The part of an output's place where the control exists."""
    if not isinstance(control, Facets):
        where = where[control[where.cells]] if isinstance(where, Facets) else where & control
    elif isinstance(where, Facets):
        held = set(map(tuple, control.vertices))
        where = where[np.array([tuple(each) in held for each in where.vertices])]
    elif table.region is None and table.at is None:
        where = control
    else:
        raise InputError("a boundary control has values only on the boundary: use on")
    if not (len(where) if isinstance(where, Facets) else where.any()):
        raise InputError("the place is empty: the control acts nowhere in it")
    return where


def _step_weights(when: str | float, time: TimeGrid) -> Floats:
    if when == "mean" or time.is_steady:
        return np.full(time.steps, 1 / time.steps)
    instant = time.end if isinstance(when, str) else when
    if not time.weight * (1 - 1e-9) <= instant <= time.end:
        raise InputError(f"time must lie between the first step, {time.weight:g}, and {time.end:g}")
    weights = np.clip(1 - np.abs(time.times - instant) * time.rate, 0, None)
    return np.asarray(weights / weights.sum())
