"""Darcy flow, against exact flows in layers and round a well."""

import numpy as np
import pytest
from scipy.integrate import quad

from engineering import forward, line, values
from support import advice, write_job
from wrom import FullOrderModel, InputError
from wrom.base.stack import MPI
from wrom.fem.mixed import MixedDarcy
from wrom.mesh.cell_points import probing
from wrom.mesh.cell_polynomials import CellPolynomials

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ENDS = [{"on": "x == 0", "value": 105}, {"on": "x == 1000", "value": 100}]


def marked(mesh, flow, outputs, **tables):
    """Pose a flow whose water has the state 1 throughout, so that fluxes are those of water."""
    equation = {"diffusion": tables.pop("diffusion", 1e-6), "velocity": "flow"}
    walls = [{"on": "all", "value": 1}]
    return forward(mesh, equation, flow=flow, dirichlet=walls, outputs=outputs, **tables)


def aquifer(d, cells=4):
    return {"box": [[0] * d, [1000, 40, 10][:d]], "cells": [cells] * min(d, 2) + [1] * (d > 2)}


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 2, 3])
def test_layers_in_series_pass_the_harmonic_mean(d):
    layers = [{"region": "all", "value": 1e-3}, {"region": "x > 750", "value": "k"}]
    outputs = {
        "out": {"kind": "flux", "on": "x == 1000"},
        "v": {"field": "state", "weight": "flow_x"},
    }
    job = marked(aquifer(d), {"permeability": layers, "pressure": ENDS}, outputs)
    job["parameters"] = {"k": {"range": [1e-10, 1e-3], "distribution": "log-uniform"}}
    for k in (1e-10, 2e-5):
        found, speed = values(job, [k]), 5 / (750 / 1e-3 + 250 / k)
        assert found["v"] == pytest.approx(speed, rel=1e-6)
        assert found["out"] == pytest.approx(speed * [1, 40, 400][d - 1], rel=1e-5)


def test_layers_side_by_side_each_have_their_own_speed():
    layers = [{"region": "all", "value": 1e-4}, {"region": "y > 30", "value": "k"}]
    outputs = {f"at_{y}": {"field": "state", "weight": "flow_x", "at": [400, y]} for y in (5, 35)}
    job = marked(aquifer(2), {"permeability": layers, "pressure": ENDS}, outputs)
    found = values(job | {"parameters": {"k": {"range": [1e-6, 1e-2]}}}, [3e-3])
    assert [found["at_5"], found["at_35"]] == pytest.approx([5e-7, 1.5e-5], rel=1e-9)


def test_an_anisotropic_permeability_turns_the_flow():
    flow = {"permeability": [[2, "k"], ["k", 1]], "pressure": [{"on": "all", "value": "-x"}]}
    outputs = {axis: {"field": "state", "weight": f"flow_{axis}"} for axis in "xy"}
    job = marked(aquifer(2), flow, outputs, parameters={"k": {"range": [0, 1]}})
    found = values(job, [0.8])
    assert [found["x"], found["y"]] == pytest.approx([2, 0.8], rel=1e-9)


@pytest.mark.slow
def test_the_flow_round_a_well_meets_a_tolerance():
    """Thiem's flow has the speed Q / (2π r) outside the well, which is far smaller than a cell."""
    flow = {
        "permeability": 1e-4,
        "source": "-0.02/(pi*4)*(x^2 + y^2 < 4)",
        "pressure": [{"on": "all", "value": "0.02/(2*pi*1e-4)*log(hypot(x, y))"}],
    }
    outputs = {
        "near": {"field": "state", "weight": "flow_x", "at": [7, 3]},
        "all": {"kind": "flux", "on": "all"},
    }
    mesh = {"box": [[-500, -400], [600, 500]], "cells": [3, 3]}
    found = values(
        marked(
            mesh, flow, outputs, diffusion=1e-2, accuracy={"tolerance": 2e-3, "of": ["near", "all"]}
        )
    )
    assert found["near"] == pytest.approx(-0.02 / (2 * np.pi) * 7 / 58, rel=2e-3)
    assert found["all"] == pytest.approx(-0.02, rel=2e-3)


@pytest.mark.slow
def test_a_well_in_a_body_of_revolution_yields_thiems_rate():
    heads = [{"on": "x == 0.1", "value": 95}, {"on": "x == 200", "value": 100}]
    mesh = {"box": [[0.1, 0], [200, 10]], "cells": [4, 1], "axis": "y"}
    outputs = {"rate": {"kind": "flux", "on": "x == 0.1"}}
    job = marked(mesh, {"permeability": 1e-4, "pressure": heads}, outputs, diffusion=1)
    found = values(job | {"accuracy": {"tolerance": 1e-3, "of": ["rate"]}})
    assert found["rate"] == pytest.approx(2 * np.pi * 1e-4 * 10 * 5 / np.log(2000), rel=1e-3)


def test_water_ages_as_it_passes_a_random_column():
    """The flow's own error is all that there is, since the mean age is L over a uniform speed."""
    job = forward(
        line(2),
        {"diffusion": 1e-7, "velocity": "flow", "source": 1},
        parameters={"a": {"range": [0, 3]}},
        flow={"permeability": "exp(a*sin(20*x))", "pressure": [{"on": "all", "value": "1 - x"}]},
        dirichlet=[{"on": "x == 0", "value": 0}],
        outputs={"age": {"field": "state", "at": [0.9]}},
        accuracy={"tolerance": 1e-4, "of": ["age"]},
    )
    resistance = quad(lambda x: np.exp(-2.5 * np.sin(20 * x)), 0, 1, limit=200)[0]
    assert values(job, [2.5])["age"] == pytest.approx(0.9 * resistance, rel=1e-4)


@pytest.mark.parametrize("mesh", [{}, {"periodic": ["y"]}, {"axis": "x"}], ids=str)
def test_every_cell_conserves_mass_in_a_random_field(mesh):
    flow = {
        "permeability": "1e-5*exp(g)",
        "source": "1e-9*(x > 500)",
        "pressure": ENDS[1:],
        "inflow": [{"on": "x == 0", "value": "1e-7*y/40"}],
    }
    field = {"mean": 0, "variance": 4, "correlation_length": 100, "terms": 6}
    job = marked(
        aquifer(2, 8) | mesh,
        flow,
        {"out": {"kind": "flux", "on": "x == 1000"}},
        random_fields={"g": field},
    )
    model, point = FullOrderModel(job), [1.7, -1.5, 1, 1.6, -1.7, 0.5]
    area, moment = (np.pi * 1600, 2 / 3) if "axis" in mesh else (40, 1 / 2)
    assert model.solve(point).values["out"] == pytest.approx(
        area * (5e-7 + 1e-7 * moment), rel=1e-9
    )
    if not mesh:
        problem = model._assembled.problem
        [velocity] = MixedDarcy(problem.flow, problem.fields, None, MPI.COMM_SELF)(
            problem.space.named(np.array(point))
        )[:1]
        points = probing(np.arange(len(problem.mesh.cells)), problem.mesh.cells)
        at, x = CellPolynomials(problem.mesh, points), problem.fields.at(points).points[:, 0]
        divergence = at(velocity[..., 0], 0) + at(velocity[..., 1], 1)
        assert np.abs(divergence - 1e-9 * (x > 500)).max() < 1e-18


def test_wells_and_heads_may_follow_the_time_and_the_parameters():
    flow = {
        "permeability": [{"region": "all", "value": 1}, {"region": "x > 0.5", "value": "k"}],
        "source": "q*t*(x < 0.5)",
        "pressure": [{"on": "x == 0", "value": "sin(t)"}, {"on": "x == 1", "value": 0}],
    }
    outputs = {"out": {"kind": "flux", "on": "x == 1", "time": [0.25, 1.75]}}
    job = marked(line(4), flow, outputs, time={"end": 2, "steps": 4, "initial": 1})
    job["parameters"] = {"k": {"range": [0.1, 1]}, "q": {"range": [0, 2]}}
    found = values(job, {"k": 0.2, "q": 1.5})
    for t in (0.25, 1.75):
        assert found[f"out@{t}"] == pytest.approx((np.sin(t) + 1.5 * t / 8) / 3, rel=1e-8)


def test_a_dispersion_follows_each_points_own_flow():
    layers = [{"region": "all", "value": 1}, {"region": "x > 0.5", "value": "k"}]
    job = forward(
        line(40),
        {"diffusion": "0.01 + 0.2*abs(flow_x)", "velocity": "flow"},
        parameters={"k": {"range": [0.1, 2]}},
        flow={"permeability": layers, "pressure": [{"on": "all", "value": "1 - x"}]},
        dirichlet=[{"on": "all", "value": "x"}],
        outputs={"c": {"field": "state", "at": [0.8]}},
    )
    speed = 1 / (0.5 + 0.5 / 0.15)
    peclet = speed / (0.01 + 0.2 * speed)
    assert values(job, [0.15])["c"] == pytest.approx(
        np.expm1(0.8 * peclet) / np.expm1(peclet), rel=1e-5
    )


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ("flow.source=-(hypot(x - 300, y - 17) < 0.1)", "a well's rate is wrong or lost"),
        ("flow.source=1e-9*x - exp(-(x - 300)^2/50)", "a well's rate is wrong or lost"),
        ("equation.velocity=[0, 0]", "the flow is used nowhere"),
        ("flow.source=1e-9*(x > 500) + 1e-12*hypot(x, y, 1)", None),
    ],
)
def test_a_flow_that_is_lost_gets_a_warning(tmp_path, change, warning):
    job = write_job(tmp_path, marked(aquifer(2), {"permeability": 1, "pressure": ENDS}, {}))
    found = [each for each in advice(job, change) if "flow" in each.split()[1] or "flow." in each]
    assert [warning in each for each in found] == [True] * bool(warning)


def test_two_wells_may_balance_without_any_pressure():
    flow = {"permeability": 1, "source": "(x < 250) - (x > 750)"}
    outputs = {"v": {"field": "state", "weight": "flow_x", "at": [500, 20]}}
    assert values(marked(aquifer(2), flow, outputs))["v"] == pytest.approx(250, rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["flow.permeability=k - 0.5"], "flow.permeability: the value must be positive"),
        (["flow.permeability=1 + t", "time={end=1, steps=2}"], "flow.permeability: 't' needs"),
        (["flow.pressure=[]", "flow.source=1"], "no pressure is given"),
        (["flow.permeability=1 + abs(flow_x)"], "cannot use itself: flow uses flow"),
        (["objective.target=flow_x"], "objective.target: a flow whose permeability changes"),
        (["geometry=[{map=['k*x', 'y']}]"], r"flow: it does not go with \[\[geometry"),
        (["flow.pressure[0].on=x == 7"], r"flow.pressure\[0\].on: the place is empty"),
    ],
)
def test_mistakes_in_a_flow_are_named(changes, message):
    flow = {"permeability": "1 + k*x", "pressure": ENDS}
    job = marked(aquifer(2), flow, {}, parameters={"k": {"range": [0.1, 1]}})
    with pytest.raises(InputError, match=message):
        FullOrderModel(job, changes)
