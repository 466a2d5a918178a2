"""Robin and flux inlets, Dirichlet lines that the flow crosses, and flows that hold the state."""

import warnings

import meshio
import numpy as np
import pytest
import sympy
from scipy.integrate import solve_bvp

from real_flows import with_a_line
from support import advice, faulty, write_job
from wrom import FullOrderModel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
x, y, z = sympy.symbols("x y z")


def test_danckwerts_inlet_has_its_closed_form():
    job, gamma = faulty("robin-inlet-first-order"), 1e-4
    exact = 2 / (1 + np.sqrt(1 + 4 * 2 * gamma))
    assert FullOrderModel(job).solve([1]).values["inlet"] == pytest.approx(exact, abs=1e-4)
    assert not advice(job)
    as_a_flux = ["robin=[]", "neumann=[{on='x == 0', value='mu*(1 - state)'}]"]
    assert FullOrderModel(job, as_a_flux).solve([1]).values["inlet"] == pytest.approx(
        exact, abs=1e-4
    )


def manufactured_error(folder, cells, degree, inlet, d=2):
    """The map stretches x by a, which is 1.5."""
    gamma, axes, stretch = 1e-5, (x, y, z)[:d], [1.5, 1, 1]
    state = sympy.exp(-x) * sympy.cos(2 * y) + x * (y + z * (d - 2))
    slopes = [state.diff(axis) / each for axis, each in zip(axes, stretch, strict=False)]
    second = sum(s.diff(k) / each for s, k, each in zip(slopes, axes, stretch, strict=False))
    flux = -gamma * slopes[0]
    walls = {
        "strong robin": {"robin": [{"coefficient": 1, "value": str(state + flux)}]},
        "weak robin": {"robin": [{"coefficient": "a/75", "value": str(state + 50 * flux)}]},
        "flux": {"neumann": [{"value": str(flux)}]},
        "nonlinear flux": {
            "neumann": [
                {"value": f"{flux} + 0.01*(({state})^3 - state^3) + 0.01*({state} - state)"}
            ]
        },
    }[inlet]
    tables = {
        "parameters": {"a": {"range": [1, 2]}},
        "mesh": {"box": [[0] * d, [1] * d], "cells": [cells] * d},
        "geometry": [{"map": ["a*x", "y", "z"][:d]}],
        "equation": {
            "diffusion": gamma,
            "velocity": [1, 0.3, 0][:d],
            "reaction": 2,
            "source": str(slopes[0] + 0.3 * slopes[1] + 2 * state - gamma * second),
        },
        "dirichlet": [{"on": "x > 0", "value": str(state)}],
        "control": {"given": 0},
        "discretization": {"degree": degree},
        **{kind: [part | {"on": "x == 0"}] for kind, [part] in walls.items()},
    }
    solution = FullOrderModel(write_job(folder, tables)).solve([1.5])
    exact = sympy.lambdify(axes, state)(*(solution.points / stretch[:d]).T)
    return np.sqrt(np.mean((solution.fields["state"][0] - exact) ** 2))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("inlet", ["strong robin", "weak robin", "nonlinear flux", "flux"])
def test_an_inlet_converges_at_the_schemes_order(tmp_path, inlet, degree):
    """A pure flux fixes only a derivative, which has the order of the degree."""
    coarse, fine = (manufactured_error(tmp_path, cells, degree, inlet) for cells in (12, 24))
    assert np.log2(coarse / fine) > degree + (-0.1 if inlet == "flux" else 0.5)


def test_a_weak_robin_inlet_in_3d(tmp_path):
    coarse, fine = (manufactured_error(tmp_path, n, 2, "weak robin", d=3) for n in (3, 6))
    assert np.log2(coarse / fine) > 2.5


@pytest.mark.parametrize("degree", [1, 2])
def test_a_flux_inlet_does_not_wiggle_for_ever(tmp_path, degree):
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [7, 7]},
        "equation": {"diffusion": 1e-7, "velocity": ["1 + y", 0.02]},
        "neumann": [{"on": "all", "value": 0}],
        "control": {"given": 0},
        "time": {"end": 200, "steps": 300, "initial": "sin(pi*y)^2*cos(x)"},
        "discretization": {"degree": degree},
    }
    state = FullOrderModel(write_job(tmp_path, tables)).solve().fields["state"]
    assert np.abs(state - 0.5).max() < 0.7


@pytest.mark.parametrize("control", [{}, {"upper": 1}, {"actuators": [1]}], ids=str)
def test_a_flux_control_at_a_weak_robin_inlet(tmp_path, control):
    """In one dimension, the state is u exp(λ x) / (c - γ λ), and the cost is quadratic in u."""
    gamma, transfer, alpha = 1e-5, 0.05, 20
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [8, 3]},
        "equation": {"diffusion": gamma, "velocity": [1, 0], "reaction": 1},
        "robin": [{"on": "x == 0", "coefficient": transfer, "value": 0}],
        "control": {"on": "x == 0", **control},
        "objective": {"target": 1, "alpha": alpha},
        "outputs": {"effort": {"field": "control"}},
    }
    rate = (1 - np.sqrt(1 + 4 * gamma)) / (2 * gamma)
    gain = 1 / (transfer - gamma * rate)
    mean, square = gain * np.expm1(rate) / rate, gain**2 * np.expm1(2 * rate) / (2 * rate)
    best = mean / (square + alpha)
    solution = FullOrderModel(write_job(tmp_path, tables)).solve()
    assert solution.values["effort"] == pytest.approx(best, rel=2e-3)
    assert solution.values["cost"] == pytest.approx((1 - mean * best) / 2, rel=2e-3)
    assert solution.fields["control"].max() == pytest.approx(best, rel=0.05)


def test_a_flux_control_at_a_bare_inlet_has_its_true_size_and_a_warning(tmp_path):
    """The state is -u exp(λ x) / (γ λ), so a control of the size of γ suffices."""
    gamma = 1e-5
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [16, 16]},
        "equation": {"diffusion": gamma, "velocity": [1, 0], "reaction": 1},
        "control": {"on": "x == 0"},
        "objective": {"target": 1, "alpha": 1},
        "outputs": {"effort": {"field": "control"}},
        "discretization": {"scheme": "accurate"},
    }
    mean, square = -np.expm1(-1), -np.expm1(-2) / 2
    values = FullOrderModel(job := write_job(tmp_path, tables)).solve().values
    assert values["effort"] == pytest.approx(gamma * mean / square, rel=0.02)
    assert values["cost"] == pytest.approx((1 - mean**2 / square) / 2, rel=1e-3)
    assert "a diffusive flux alone" in " ".join(advice(job))
    for cure in ("control.kind=dirichlet", "robin=[{on='x == 0', coefficient=1, value=0}]"):
        assert "the flow enters" not in " ".join(advice(job, cure))
    assert "a diffusive flux alone" not in " ".join(advice(job, "control.on=y == 0"))


@pytest.mark.parametrize("transfer", [0, 0.05])
def test_an_inlet_and_a_line_do_not_depend_on_the_units(tmp_path, transfer):
    def state(length, day, zero):
        mesh = meshio.read(path := tmp_path / with_a_line(tmp_path)["file"])
        mesh.points = mesh.points * length
        meshio.write(path, mesh)
        speed, height = length / day, f"y/{length}"
        robin = {"on": "x == 0", "coefficient": transfer * speed, "value": f"{zero} + {height}"}
        tables = {
            "mesh": {"file": path.name},
            "equation": {"diffusion": 1e-4 * length * speed, "velocity": [speed, 0.2 * speed]},
            "dirichlet": [{"on": "y == 0", "value": zero}, {"on": 7, "value": zero + 1}],
            "robin": [robin] * bool(transfer),
            "neumann": [{"on": "x == 0", "value": f"1e-4*{speed}*{height}"}],
            "control": {"given": 0},
            "time": {"end": day, "steps": 6, "initial": f"{zero} + {height}"},
        }
        return FullOrderModel(write_job(tmp_path, tables)).solve().fields["state"] - zero

    assert state(5000, 86400, 300) == pytest.approx(state(1, 1, 0), abs=1e-6)


def test_a_heated_line_holds_its_value_to_the_tolerance():
    values = FullOrderModel(faulty("inner-dirichlet-halved")).solve([1]).values
    assert values["outlet"] == pytest.approx(1, abs=1e-8)
    assert abs(values["cost"] / 0.25 - 1) < values["cost_error"] < 0.01


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("speed", [-1, 0.7])
def test_a_line_holds_its_value_whichever_way_the_flow_crosses(tmp_path, speed, degree):
    tables = {
        "parameters": {"v": {"range": [-1, 1]}},
        "mesh": with_a_line(tmp_path),
        "equation": {"diffusion": 1e-7, "velocity": ["v", "v/2"]},
        "dirichlet": [{"on": "all", "value": 300}, {"on": 7, "value": 310}],
        "control": {"given": 0},
        "discretization": {"degree": degree},
    }
    solution = FullOrderModel(write_job(tmp_path, tables)).solve([speed])
    behind = (solution.points.sum(axis=1) - 1) * speed > -1e-9
    assert solution.fields["state"][0, behind] == pytest.approx(310, abs=0.01)


def test_a_line_whose_data_move_in_time_is_exact_for_a_quadratic_state(tmp_path):
    state = "(x*x + x*y + 1)*(1 + t)"
    tables = {
        "mesh": with_a_line(tmp_path),
        "equation": {
            "diffusion": 1e-3,
            "velocity": [1, 0.5],
            "source": "x*x + x*y + 1 + (2.5*x + y - 2e-3)*(1 + t)",
        },
        "dirichlet": [{"on": ["all", 7], "value": state}],
        "control": {"actuators": [1, "x"]},
        "objective": {"target": state, "alpha": 0.01},
        "observation": [{"target": state, "time": "final"}],
        "time": {"end": 1, "steps": 5, "initial": "x*x + x*y + 1"},
    }
    solution = FullOrderModel(write_job(tmp_path, tables)).solve()
    a, b = solution.points.T
    exact = np.outer(1 + solution.times, a * a + a * b + 1)
    assert solution.fields["state"] == pytest.approx(exact, abs=1e-8)
    assert solution.values["cost"] == pytest.approx(0, abs=1e-12)


def test_burgers_flow_of_both_signs_is_stabilised():
    """Until it reaches the shock at x = ½, each value moves at its own speed."""
    with warnings.catch_warnings(action="error"):
        solution = FullOrderModel(faulty("burgers-without-supg")).solve()
    starts = np.linspace(0, 0.2, 2001)
    speeds = np.sin(2 * np.pi * starts)
    apart = solution.points[:, 0] - 0.5
    exact = -np.sign(apart) * np.interp(0.5 - np.abs(apart), starts + 0.5 * speeds, speeds)
    errors = np.abs(solution.fields["state"][-1] - exact)[np.abs(apart) > 0.06]
    assert errors.max() < 0.03 and np.abs(solution.fields["state"]).max() < 1.3


def test_walls_hold_where_only_the_state_makes_the_flow_enter(tmp_path):
    """The data take both signs, so the typical flow is none. SciPy resolves the shock."""
    tables = {
        "mesh": {"box": [[0, 0], [0.1, 1]], "cells": [1, 16]},
        "equation": {"diffusion": 1e-3, "velocity": [0, "state"], "reaction": 1},
        "dirichlet": [{"on": "y == 0", "value": 1}, {"on": "y == 1", "value": -1}],
        "control": {"given": 0},
    }
    solution = FullOrderModel(write_job(tmp_path, tables)).solve()
    grid = 0.5 - 0.5 * np.linspace(1, 0, 400) ** 3
    guess = (1 - grid) * np.tanh(250 * (0.5 - grid))
    exact = solve_bvp(
        lambda _, u: [u[1], (u[0] * u[1] + u[0]) / 1e-3], lambda a, b: [a[0] - 1, b[0]],
        grid, [guess, np.gradient(guess, grid)], max_nodes=20_000,
    )  # fmt: skip
    assert exact.success
    places = solution.points[:, 1]
    near = places < 0.3
    assert solution.fields["state"][0, near] == pytest.approx(exact.sol(places[near])[0], abs=5e-3)


@pytest.mark.parametrize(("std", "reverses"), [(0.3, True), (0.1, False)])
def test_a_flow_that_reverses_in_the_tail_of_its_law_is_warned_of(tmp_path, std, reverses):
    tables = {
        "parameters": {"speed": {"distribution": "normal", "mean": 1, "std": std}},
        "mesh": {"box": [[0], [1]], "cells": [16]},
        "equation": {"diffusion": 0.01, "velocity": ["speed"]},
        "dirichlet": [{"on": "x == 0", "value": 1}],
        "objective": {"target": 0, "alpha": 1},
        "discretization": {"scheme": "accurate"},
    }
    found = " ".join(advice(write_job(tmp_path, tables)))
    assert ("the flow enters at (1) at the low ends" in found) == reverses
