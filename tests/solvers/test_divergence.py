"""Flows that are not quite free of divergence, and the maximum principle that they keep."""

import warnings

import meshio
import numpy as np
import pytest

from sampled_flows import sampled_flow
from support import faulty, write_job
from wrom import FullOrderModel

pytestmark = pytest.mark.filterwarnings("ignore:.*are split into simplices")
EDDY = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]


def overshoot(solution):
    return np.abs(solution.fields["state"] - 0.5).max() - 0.5


def solved(folder, tables, *overrides, **changes):
    with warnings.catch_warnings(action="ignore"):
        return FullOrderModel(write_job(folder, tables, **changes), overrides).solve()


def test_a_cavity_flow_at_the_nodes_keeps_the_state_between_its_data():
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = FullOrderModel(faulty("nodal-flow-blows-up")).solve([1])
    assert overshoot(solution) < 0.2 and 0.45 < solution.values["last"] < 0.55
    assert not any("maximum principle" in str(each.message) for each in caught)


# The later seeds need the limit on τ, or the damping of all cells round a source.
@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(12), 44, 122, 130, 350, 530])
def test_sampled_flows_stay_bounded_over_100_turnovers(tmp_path, seed):
    """`tests/validate.py` tries 200."""
    solution = solved(tmp_path, sampled_flow(seed, tmp_path), time={"steps": 300})
    assert overshoot(solution) < 0.6 and solution.values["stabilization_delta"] == 1


@pytest.mark.parametrize("seed", [0, 7, 13])
def test_the_papers_scheme_stays_bounded_too(tmp_path, seed):
    idle = {"control": None, "discretization": None, "objective": {"target": 0, "alpha": 1e14}}
    solution = solved(tmp_path, sampled_flow(seed, tmp_path), time={"steps": 200}, **idle)
    assert overshoot(solution) < 1.5


def test_an_expression_with_a_source_inside_an_eddy(tmp_path):
    velocity = [f"{EDDY[0]} - 0.1*sin(2*pi*x)*(1 + y)", f"{EDDY[1]} + 0.3*sin(pi*y)*cos(5*x)"]
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [7, 9]},
        "equation": {"diffusion": 1e-9, "velocity": velocity},
        "control": {"given": 0},
        "time": {"end": 1000, "steps": 400, "initial": "x"},
    }
    assert overshoot(solved(tmp_path, tables)) < 0.5


def test_a_line_of_sources_is_damped(tmp_path):
    tables = sampled_flow(4, tmp_path) | {"equation": {"diffusion": 1e-9, "velocity": ["x", 0]}}
    assert overshoot(solved(tmp_path, tables, time={"steps": 300})) < 0.3


@pytest.mark.parametrize("velocity", [["1 + 2*x", "y - 0.3"], ["x - y", "x + y/2 - 0.6"]])
def test_a_flow_that_carries_its_errors_out_is_not_damped(tmp_path, velocity):
    """Any diffusion would spoil this quadratic state."""
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [5, 4]},
        "equation": {
            "diffusion": 1e-9,
            "velocity": velocity,
            "source": f"2*x*({velocity[0]}) - 2e-9",
        },
        "dirichlet": [{"on": "all", "value": "x*x"}],
        "control": {"given": 0},
        "time": {"end": 50, "steps": 5, "initial": "x*x"},
    }
    solution = solved(tmp_path, tables)
    assert solution.fields["state"][-1] == pytest.approx(solution.points[:, 0] ** 2, abs=1e-8)


@pytest.mark.parametrize("seed", [2, 3])
def test_constants_are_exact_and_the_units_do_not_matter(tmp_path, seed):
    tables = sampled_flow(seed, tmp_path, turnovers=2)
    assert solved(tmp_path, tables, time={"initial": 300}).fields["state"] == pytest.approx(
        300, rel=1e-11
    )
    plain = solved(tmp_path, tables, time={"initial": "x"}).fields["state"]
    length, day = 5000, 86400
    mesh = meshio.read(path := tmp_path / tables["mesh"]["file"])
    mesh.points = mesh.points * length
    meshio.write(path, mesh)
    d = 3 if np.ptp(mesh.points[:, 2]) else 2
    scaled = solved(
        tmp_path, tables,
        equation={
            "diffusion": tables["equation"]["diffusion"] * length**2 / day,
            "velocity": [f"U_{axis}*{length}/{day}" for axis in "xyz"[:d]],
        },
        time={"end": tables["time"]["end"] * day, "initial": f"300 + x/{length}"},
    )  # fmt: skip
    assert scaled.fields["state"] - 300 == pytest.approx(plain, abs=1e-7)


@pytest.mark.parametrize("on", ["nodes", "cells"])
def test_a_sampled_eddy_converges_to_the_true_eddys_state(tmp_path, on):
    """The stream function is a steady state of the flow that was sampled."""
    errors = []
    for count in (12, 24):
        axis = np.linspace(0, 1, count + 1)
        points = np.stack(np.meshgrid(axis, axis, [0], indexing="ij"), axis=-1).reshape(-1, 3)
        first = np.arange(len(points)).reshape(count + 1, -1)[:-1, :-1].ravel()
        cells = first[:, None] + [0, count + 1, count + 2, 1]
        x, y, z = np.pi * (points if on == "nodes" else points[cells].mean(axis=1)).T
        flow = np.column_stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y), z])
        data = ({"U": flow}, {}) if on == "nodes" else ({}, {"U": [flow]})
        meshio.write(tmp_path / "eddy.vtu", meshio.Mesh(points, [("quad", cells)], *data))
        tables = {
            "mesh": {"file": "eddy.vtu"},
            "equation": {"diffusion": 1e-9, "velocity": "U"},
            "control": {"given": 0},
            "time": {"end": 40, "steps": 40, "initial": "sin(pi*x)*sin(pi*y)"},
        }
        solution = solved(tmp_path, tables)
        exact = np.sin(np.pi * solution.points).prod(axis=1)
        errors.append(np.sqrt(np.mean((solution.fields["state"][-1] - exact) ** 2)))
    assert errors[1] < {"nodes": 0.03, "cells": 0.15}[on] and errors[0] / errors[1] > 2, errors


@pytest.mark.slow
@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize("seed", [1, 4, 6, 7])
def test_the_estimate_covers_what_the_damping_costs(tmp_path, seed, steady):
    """The source makes `exact` the state in the sampled flow, with a square integral of 1/4."""
    exact = "cos(pi*x)*cos(pi*y)"
    carried = "pi*(U_x*sin(pi*x)*cos(pi*y) + U_y*cos(pi*x)*sin(pi*y))"
    solution = FullOrderModel(
        write_job(
            tmp_path,
            sampled_flow(seed, tmp_path),
            equation={
                "diffusion": 1e-4,
                "reaction": 0.02,
                "source": f"(0.02 + 2e-4*pi^2)*{exact} - {carried}",
            },
            discretization={"degree": 2},
            time=None if steady else {"end": 60, "steps": 30, "initial": exact},
            outputs={"kept": {"field": "state", "weight": exact}},
        )
    ).solve(estimate=True)
    kept, estimate = solution.values["kept"], solution.values["kept_error"]
    assert 0.005 < abs(kept - 0.25) < 0.8 * estimate * kept
    # In one steady flow, the estimate's undamped solve is itself far off.
    ceiling = 150 if steady and seed == 7 else 10
    assert estimate * kept < ceiling * abs(kept - 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [9, 14])
def test_an_estimate_is_given_where_less_damping_is_unstable(tmp_path, seed):
    job = write_job(tmp_path, sampled_flow(seed, tmp_path), time={"steps": 200})
    assert 1e-3 < FullOrderModel(job).solve(estimate=True).values["cost_error"] < 10


WIGGLY = {
    "mesh": {"box": [[0, 0], [1, 1]], "cells": [10, 2]},
    "equation": {"diffusion": 1e-3, "velocity": [1, 0]},
    "dirichlet": [{"on": "x == 0", "value": 300}, {"on": "x == 1", "value": 301}],
    "objective": {"target": 300, "alpha": 1e12},
    "control": {"on": "y == 0"},
    "stabilization": {"delta": 0},
}


def breaches(job, *overrides):
    with warnings.catch_warnings(record=True, action="always") as caught:
        FullOrderModel(job, overrides).solve()
    return [str(each.message) for each in caught if "maximum principle" in str(each.message)]


def test_a_gross_breach_of_the_maximum_principle_is_told(tmp_path):
    [told] = breaches(faulty("burgers-without-supg"), "stabilization.delta=0", "mesh.cells=[20, 1]")
    assert "above -1" in told or "below 1" in told
    [told] = breaches(
        write_job(tmp_path, WIGGLY, control=None, time={"end": 5, "steps": 5, "initial": 300})
    )
    assert "the PDE's above 300" in told
    assert not breaches(write_job(tmp_path, WIGGLY, stabilization=None))


@pytest.mark.slow
@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        {"equation": {"source": 50}},
        {"equation": {"source": "-50*x", "reaction": 1}},
        {"equation": {"reaction": 5}},
        {"equation": {"reaction": -1}},
        {"neumann": [{"on": "y == 1", "value": 30}]},
        {"robin": [{"on": "y == 1", "coefficient": 10, "value": 500}]},
        {"objective": {"target": 900, "alpha": 0.1}},
        {"objective": {"target": 0, "alpha": 0.1}, "control": {"on": "all", "kind": "dirichlet"}},
        {"objective": {"target": 900, "alpha": 0.1}, "control": {"on": "y == 0", "actuators": [1]}},
    ],
    ids=str,
)
def test_what_may_leave_the_range_of_the_data_is_no_breach(tmp_path, change, steady):
    tables = WIGGLY | {"stabilization": None, "discretization": {"degree": 2}}
    tables |= {"equation": {"diffusion": 0.05, "velocity": [1, 0]}}
    tables |= {"time": None if steady else {"end": 1, "steps": 8, "initial": 300}}
    job = write_job(tmp_path, tables, **change)
    assert not breaches(job)
    assert np.abs(solved(tmp_path, tables, **change).fields["state"] - 300.5).max() > 2
