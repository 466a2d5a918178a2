"""A control with bounds or sparsity: its term in the state's equation, its price and its outputs.

The whole control is summed point by point, not just what the limits cut off. At a small α that
would be the difference of two large numbers, which no reduced quadrature could follow.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from wrom.algebra.derivative import AXIS_MARK, along, partial
from wrom.algebra.expression import (
    ADJOINT,
    STATE,
    TIME,
    Expr,
    add,
    apply,
    is_spatial,
    number,
    symbol,
)
from wrom.algebra.tape import Tape
from wrom.base.arrays import Floats
from wrom.fem.batch import batches_on
from wrom.fem.control import ControlTerms
from wrom.fem.forms import upwind
from wrom.fem.functionals import size_of
from wrom.fem.scheme import Tau
from wrom.fem.symbols import Symbols, applied
from wrom.mesh.mesh import Facets
from wrom.online.names import SQUARES
from wrom.online.proximal_map import ProximalMap
from wrom.operators.affine import AffineSum
from wrom.operators.index_map import IndexMap
from wrom.operators.integrands import EASE, EASIEST, Integrand
from wrom.operators.nonaffine import NonAffineTerm
from wrom.operators.quadrature_points import QuadraturePoints
from wrom.problem.control import Control
from wrom.problem.problem import Output, Problem

_UNLIMITED, _STEP_WEIGHT = "#unlimited", "#step weight"


def proximal_map_of(problem: Problem, control: ControlTerms | None = None) -> ProximalMap | None:
    """At the `control`'s owned nodes, or else for amplitudes. None if nothing limits it."""
    if not (problem.control.is_limited or problem.control.lower or problem.control.upper):
        return None
    if problem.control.amplitudes is not None:
        return None
    limited = _limited(problem, symbol(_UNLIMITED) * problem.alpha)
    spatial = sorted(filter(is_spatial, limited.symbols))
    inputs = [_UNLIMITED, TIME, EASE, *problem.space.names, *spatial]
    tape = Tape.record([limited, partial(limited, _UNLIMITED)], inputs)
    return ProximalMap(tape, control.fields_at_nodes(spatial) if control else np.empty((0, 1)))


def limited_control(
    problem: Problem,
    index_map: IndexMap,
    control: ControlTerms,
    tau: Tau,
    actuators: Sequence[AffineSum],
) -> Iterator[NonAffineTerm]:
    """`actuators` are their loads. Collective."""
    if not problem.control.is_limited:
        return
    if actuators:
        yield _amplitudes(problem, index_map, control, actuators)
        return
    cell_points = Symbols(problem, index_map, control.batches())
    test = response = cell_points.linear(control.response)
    if not isinstance(problem.control.where, Facets):
        test = cell_points.linear(lambda batch: batch.value + upwind(problem, batch, tau(batch)))
    u = _limited(problem, applied(response, ADJOINT))
    tests = {along(STATE, axes): -u * factor * cell_points.measure for axes, factor in test.items()}
    yield cell_points.part(
        Integrand(_keys(problem.control), tests, _price(problem, u, cell_points.measure))
    )
    for column, output in _outputs(problem):
        cell_points = Symbols(problem, index_map, batches_on(problem, index_map, output.where))
        u = _limited(problem, applied(cell_points.linear(control.response), ADJOINT))
        size = size_of(batches_on(problem, index_map, output.where), index_map)
        mean = u * output.weight.expression * cell_points.measure * symbol(_STEP_WEIGHT) / size
        by_step = {_STEP_WEIGHT: output.step_weights}
        yield cell_points.part(Integrand([], {}, {column: mean}), by_step=by_step)


def _amplitudes(
    problem: Problem, index_map: IndexMap, control: ControlTerms, actuators: Sequence[AffineSum]
) -> NonAffineTerm:
    """Each actuator is a site. Its channels are the affine terms of its sensor and its load."""
    shapes: dict[str, Floats] = {}
    data: dict[str, Floats] = {}

    def channels(field: str, vectors: Sequence[AffineSum]) -> dict[str, Expr]:
        names = {}
        for theta, rows in _by_theta(vectors, len(index_map.owned)):
            shapes[name := f"{field}{AXIS_MARK}{len(shapes)}"], names[name] = rows[None], theta
        return names

    sensed = add(symbol(name) * theta for name, theta in channels(ADJOINT, control.sensors).items())
    amplitude, by_step = _limited(problem, sensed), {TIME: problem.time.times}
    tests = {name: -amplitude * theta for name, theta in channels(STATE, actuators).items()}
    sums = _price(problem, amplitude, number(1))
    for column, output in _outputs(problem):
        batches = batches_on(problem, index_map, output.where)
        shares = []
        for theta, values in _by_theta(control.shape_integrals(batches, output.weight)):
            data[name := f"#{len(data)}"] = values[None]
            shares.append(theta * symbol(name))
        by_step[name := f"{_STEP_WEIGHT} {column}"] = output.step_weights
        size = size_of(batches_on(problem, index_map, output.where), index_map)
        sums[column] = amplitude * add(shares) * symbol(name) / size
    quadrature = QuadraturePoints(
        np.arange(len(index_map.owned))[None],
        lambda channel, chunk: shapes[channel][chunk],
        np.ones((1, len(actuators))),
        counted=np.array([index_map.comm.rank == 0]),
        labels=np.zeros(1, dtype=np.int64),
        entries=None,
        data=data,
    )
    return NonAffineTerm(Integrand(_keys(problem.control), tests, sums), quadrature, by_step)


def _by_theta(each: Sequence[AffineSum], *shape: int) -> Iterator[tuple[Expr, Floats]]:
    """Each θ with its arrays in all the sums, one above the other."""
    tables = [dict(terms) for terms in each]
    for theta in AffineSum.sum(each).thetas:
        yield theta, np.array([table.get(theta, np.zeros(shape)) for table in tables])


def _limited(problem: Problem, response: Expr) -> Expr:
    alpha = problem.alpha * number(EASIEST) ** symbol(EASE)
    return problem.control.limited(response / alpha, alpha)


def _price(problem: Problem, u: Expr, measure: Expr) -> dict[int, Expr]:
    """The cost is half of the misfit, and of ‖α u‖²/α."""
    weight = measure * problem.time.scale * problem.time.mean_step
    return {
        SQUARES.index("misfit"): apply("abs", u) * problem.control.sparsity * weight * 2,
        SQUARES.index("control_l2"): (problem.alpha * u) ** 2 * weight,
    }


def _outputs(problem: Problem) -> Iterator[tuple[int, Output]]:
    listed = enumerate(problem.outputs.values(), start=len(SQUARES))
    return ((column, output) for column, output in listed if output.field == "control")


def _keys(control: Control) -> list[str]:
    return [each.key for each in (control.lower, control.upper) if each] or ["objective.sparsity"]
