"""The accurate scheme has weak Dirichlet data, a bounded τ and the midpoint rule."""

from dataclasses import replace

import numpy as np

from wrom.base.arrays import Floats
from wrom.fem.scheme import Scheme
from wrom.job import schema
from wrom.mesh.mesh import Facets, format_point
from wrom.online.names import family_of
from wrom.problem.flow import open_inflow
from wrom.problem.problem import Problem
from wrom.problem.time import FILTERED_MIDPOINT, MIDPOINT
from wrom.problem.values import positions_of
from wrom.schemes.bounded_tau import BoundedTau
from wrom.schemes.inlets import InletTerms
from wrom.schemes.nitsche import WEAK
from wrom.schemes.ringing import Ringing, ringing

_DEFAULT_DEGREE = 2


def accurate_scheme(tables: schema.Tables) -> Scheme:
    degree = tables.discretization.degree or _DEFAULT_DEGREE
    return Scheme(
        name="accurate",
        summary=f"the accurate scheme (degree {degree}, weak Dirichlet data)",
        degree=degree,
        time_rule=MIDPOINT,
        dirichlet=WEAK,
        tau=BoundedTau,
        advice=_advice,
        adapt_to_data=_adapted_to_data,
        delta=tables.stabilization.delta,
        keeps_delta=tables.stabilization.states("delta"),
        holds_beyond_ranges=False,
        fingerprint_keys={"discretization": {"scheme": "accurate", "degree": degree}},
    )


def _adapted_to_data(problem: Problem, degree: int) -> Problem:
    mesh, control = problem.mesh, problem.control
    if isinstance(control.where, Facets) and not control.sets_value:
        inlets = mesh.find_facets(InletTerms(problem, degree).facets.vertices)
        at_inlet = np.isin(mesh.find_facets(control.where.vertices), inlets).any()
        problem = replace(problem, control=replace(control, at_inlet=bool(at_inlet)))
    if ringing(problem, degree) == Ringing.FILTERED:
        problem = replace(problem, time=replace(problem.time, rule=FILTERED_MIDPOINT))
    return problem


def _advice(problem: Problem, scheme: Scheme, _points: Floats) -> list[str]:
    remarks = _advice_on_inlets(problem)
    at_instants = [
        f"outputs.{name}"
        for name, output in problem.outputs.items()
        if output.field == "state" and not output.is_mean_in_time
    ]
    at_instants = [*dict.fromkeys(map(family_of, at_instants))]
    if at_instants and ringing(problem, scheme.degree) == Ringing.LEFT:
        remarks.append(
            f"the data jump, as an initial state does that does not fit its walls, and with such "
            f"long steps the state rings there; for {', '.join(at_instants)}, take more "
            "time.steps or state accuracy.tolerance"
        )
    walls = positions_of([part.facets for part in problem.dirichlet], problem.mesh)
    on_walls = [
        f"outputs.{name}"
        for name, output in problem.outputs.items()
        if isinstance(output.where, Facets)
        and output.field != "control"
        and output.kind != "flux"
        and np.isin(problem.mesh.find_facets(output.where.vertices), walls).any()
    ]
    if on_walls:
        remarks.append(
            f"{', '.join(on_walls)} {'are' if on_walls[1:] else 'is'} taken on a Dirichlet "
            "boundary, where the fields differ from their data if the mesh skips a layer"
        )
    return remarks


def _advice_on_inlets(problem: Problem) -> list[str]:
    cases = {
        "": None,  # a normal law with no range can also reverse a flow in its far tail
        " at the low ends of the parameters' ranges": problem.space.low,
        " at the high ends of the parameters' ranges": problem.space.high,
    }
    inlets = ((case, open_inflow(problem, point=point)) for case, point in cases.items())
    case, position = next((each for each in inlets if each[1] is not None), ("", None))
    if position is None:
        return []
    remarks = [
        f"the flow enters at {format_point(position)}{case}, where no Dirichlet or Robin condition "
        "gives the value that it brings; the answer is then very sensitive to the mesh there"
    ]
    control = problem.control
    where = control.where if control.at_inlet and control.optimizes else None
    if isinstance(where, Facets) and (position := open_inflow(problem, where)) is not None:
        remarks.append(
            f"the flow enters at {format_point(position)}, where the control is a diffusive flux "
            "alone; a tiny one moves the state far, so alpha hardly restrains it and the "
            'solve may fail. To control what enters, set control.kind = "dirichlet", or add '
            "a [[robin]] part there, with the flow's speed as its coefficient and the value 0"
        )
    return remarks
