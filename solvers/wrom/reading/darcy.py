"""This module reads the job's `[flow]` table, and solves for the central flow."""

from collections.abc import Iterator, Sequence

import numpy as np

from wrom.algebra.decomposition import exact_decomposition
from wrom.algebra.expression import (
    COORDINATES,
    ONE,
    ZERO,
    Expr,
    add,
    apply,
    is_spatial,
    substitute,
    symbol,
)
from wrom.base.stack import MPI
from wrom.errors import InputError, SolveError, located
from wrom.fem.flow import central_flow
from wrom.job import schema
from wrom.mesh.cell_points import CellPoints, in_simplices, probing
from wrom.mesh.element import quadrature
from wrom.mesh.mesh import Facets, simplex_measures
from wrom.mesh.soundness import pieces_of
from wrom.problem.checks import check_sign
from wrom.problem.darcy import DarcyFlow
from wrom.problem.geometry import Matrix, inverse
from wrom.problem.instants import box_rows, named_rows
from wrom.problem.values import Coefficient, Diffusion, simplices_of
from wrom.reading.values import ValueReader

_SCALE_POINTS, _AGREED = 12, 0.95
_DOUBTFUL, _UNBALANCED = 1e-3, 0.1  # of all that enters and leaves
_DENSE = {0: 1, 1: 60, 2: 30, 3: 12}  # degrees of quadrature, by dimension


def read_flow(tables: schema.Tables, values: ValueReader, degree: int) -> list[Expr]:
    """Give the `values` their flow, and return its components."""
    table, mesh = tables.flow, values.mesh
    assert table
    if tables.geometry:
        raise InputError("flow: it does not go with [[geometry]]")
    inside = probing(np.arange(len(mesh.cells)), mesh.cells)

    def entry(key: str, value: schema.Value) -> Coefficient:
        parsed = values.parsed(key, value, inside)
        with located(key):
            return Coefficient(key, values.checked(parsed, timed=False), {})

    permeability = values.tensor("flow.permeability", table.permeability, entry)
    for each, words in permeability.positive():
        check_sign(
            "flow.permeability", each, inside, words, values.fields, values.space, values.time
        )
    scale, resistance = _scaled_resistance(permeability, values, inside)
    parts = values.places.parts(
        {f"flow.inflow[{k}]": (each.on, True) for k, each in enumerate(table.inflow)}
        | {f"flow.pressure[{k}]": (each.on, False) for k, each in enumerate(table.pressure)}
    )
    read = [
        (values.read(f"{key}.value", each.value, probing(facets.cells, facets.vertices)), facets)
        for (key, facets), each in zip(parts.items(), [*table.inflow, *table.pressure], strict=True)
    ]
    source, count = values.read("flow.source", table.source, inside), len(table.inflow)
    flow = DarcyFlow(
        permeability.entries, scale, resistance, source, read[count:], read[:count], degree
    )
    width = (
        None if tables.mesh.axis is None else symbol(COORDINATES[tables.mesh.radial]) * (2 * np.pi)
    )
    values.remarks += _check_balance(flow, values, width or ONE)
    if not tables.accuracy.asked_by and _misses_a_well(flow, values):
        values.remarks.append(
            "flow.source: the cells are too coarse for it, so a well's rate is wrong or lost; "
            "refine the mesh there, or state accuracy.tolerance"
        )
    try:
        values.fields.piecewise |= central_flow(
            flow, values.fields, width, values.space, MPI.COMM_SELF
        )
    except SolveError as error:
        raise InputError(f"flow: {error}") from None
    values.flow = flow
    return flow.velocity


def _scaled_resistance(
    permeability: Diffusion, values: ValueReader, inside: CellPoints
) -> tuple[Expr, Matrix]:
    """Return a scale κ(μ) of the permeability K, which is 1 at the centre, and (K/κ)⁻¹."""
    centre = values.space.named(values.space.box_sample(1)[0])
    rows, scale = [[each.expression for each in row] for row in permeability.rows], ONE
    terms = [exact_decomposition(each.expression) for each in permeability.entries]
    if None not in terms and len({theta for each in terms for theta in each or ()}) == 1:
        [theta] = terms[0] or [ONE]
        scale = theta / substitute(theta, centre)
        rows = [[substitute(k, centre) for k in row] for row in rows]
    else:  # the geometric mean over a few points
        at, mean = values.fields.at(inside.thinned(_SCALE_POINTS)), permeability.mean
        names = sorted(filter(is_spatial, mean.symbols))
        own = [
            substitute(mean, {k: at.field(k)[i] for k in names}) for i in range(len(at.cell_points))
        ]
        scale = apply("exp", add(apply("log", k / substitute(k, centre)) for k in own) / len(own))
        rows = [[each / scale for each in row] for row in rows]
    if permeability.is_isotropic:
        return scale, [[each if each == ZERO else each**-1 for each in row] for row in rows]
    return scale, inverse(rows)


def _misses_a_well(flow: DarcyFlow, values: ValueReader) -> bool:
    """Tell whether a summand of the source is nowhere seen, or two rules disagree on its size."""
    mesh, shapes = values.mesh, flow.source.terms.values()
    wells = [k for each in shapes for k in (each.args if each.op == "+" else [each]) if k.in_space]
    sizes = []
    for degree in (2 * flow.degree + 2, 2 * flow.degree + 5) if wells else ():
        places, weights = quadrature(mesh.dimension, degree, mesh.dimension == 3)
        at = values.fields.at(in_simplices(np.arange(len(mesh.cells)), mesh.cells, places))
        sizes.append([np.abs(at(k)) @ np.outer(mesh.volumes, weights).ravel() for k in wells])
    return bool(wells) and not (np.min(sizes, axis=0) > _AGREED * np.max(sizes, axis=0)).all()


def _check_balance(flow: DarcyFlow, values: ValueReader, width: Expr) -> Iterator[str]:
    """Refuse sources and inflows that do not cancel in a piece of the mesh with no pressure."""
    mesh, (count, piece) = values.mesh, pieces_of(values.mesh)
    held = [piece[facets.vertices[:, 0]] for _, facets in flow.pressures]
    times = values.time.at_shares((np.arange(8) + 0.5) / 8)
    given = named_rows(values.space, box_rows(values.space, times))
    for loose in np.setdiff1d(np.arange(count), np.concatenate([np.empty(0, int), *held])):
        inside, net, gross = piece[mesh.cells[:, 0]] == loose, np.zeros(8), np.zeros(8)
        data: Sequence[tuple[Coefficient, np.ndarray | Facets]]
        data = [(flow.source, inside), *((each, k[inside[k.cells]]) for each, k in flow.inflows)]
        for value, where in data:
            cells, simplices = simplices_of(where, mesh)
            d = simplices.shape[1] - 1
            places, weights = quadrature(d, _DENSE[d] if len(cells) < 2000 else 5, d == 3)
            found = values.fields.at(in_simplices(cells, simplices, places))(
                value.expression * width, given
            )
            weights = np.outer(simplex_measures(mesh.points[simplices]), weights).ravel()
            net, gross = net + found @ weights, gross + np.abs(found) @ weights
        share = (np.abs(net) / np.where(gross > 0, gross, 1)).max()
        cause = f"no pressure is given, and the sources and inflows fail to cancel by {share:.2%}"
        if share > _UNBALANCED:
            raise InputError(f"flow: {cause}; add a [[flow.pressure]] where the water may leave")
        if share > _DOUBTFUL:
            yield f"flow: {cause}, which is spread over the domain"
