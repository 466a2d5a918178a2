"""Observations, controls and terms of the equation, against published and independent optima."""

import numpy as np
import pytest

from linear_problems import NAMES, drawn, problem
from minimiser import Minimiser, lagrange
from support import CHANNEL, advice, write_job
from wrom import FullOrderModel, InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
_FLOW = {"diffusion": 0.1, "velocity": [-1, -2], "reaction": 1, "source": 1}
_WAVES = {"diffusion": 1, "source": "10*sin(2*pi*x)*sin(2*pi*y)"}
#: The problems of multiphenicsx's tutorial 06, with the least cost and that of u = 0.
PUBLISHED = {
    "2a": (_FLOW, "all", {}, {}, 0.02559, 0.37987),
    "3a": (_FLOW, "x == 1", {"on": "x == 0"}, {}, 0.210393, 0.23059),
    "4a": (_WAVES, "x == 1", {"on": "x == 0", "kind": "dirichlet"}, {}, 0.1281225, 0.50390),
    "4b": (_WAVES, "x == 1", {"on": "x == 0"}, {"on": "x == 0"}, 8.07703e-6, 0.52954),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_costs(tmp_path, name):
    equation, wall, control, observed, least, idle = PUBLISHED[name]
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [16, 16]},
        "equation": equation,
        "dirichlet": [{"on": wall, "value": 0}],
        "control": control,
        "objective": {"alpha": 1e-5},
        "observation": [observed | {"target": 1}],
        "accuracy": {"tolerance": 0.004},
    }
    job = write_job(tmp_path, tables)
    assert FullOrderModel(job).solve().values["cost"] == pytest.approx(least, rel=0.005)
    given = FullOrderModel(job, ["control.given=0"]).solve()
    assert given.values["cost"] == pytest.approx(idle, rel=0.005)
    assert not given.fields["adjoint"].any()


def assert_converges(folder, names, d, unsteady):
    tables = problem(names, d, unsteady)
    # Data that jump at t = 0 ring in the last state, which then converges with order 1.
    rate = 16 if {"final", "dirichlet", "given"} <= set(names) else 2
    truth = Minimiser(tables, {"m": 1.2}, *((6, 14) if d == 2 else (3, 7)))
    job, errors = write_job(folder, tables), []
    for n in (2, 12) if d == 2 else (2, 6):
        finer = [f"mesh.cells={[n] * d}", *[f"time.steps={rate * n}"] * unsteady]
        found = FullOrderModel(job, finer).solve([1.2]).values
        errors.append(abs(found["cost"] / truth.cost - 1))
    # A point's adjoint is singular, for the minimiser too.
    allowed = 0.002 * (1 + 4 * (d == 3) + 4 * any("point" in name for name in names))
    assert errors[1] < allowed and errors[1] < max(errors[0] / 2, allowed / 2)
    for name, output in tables.get("outputs", {}).items():
        assert found[name] == pytest.approx(truth.mean(output), rel=0.02, abs=0.003)
    # The minimiser's lumped mass lets a wall's last value alone change the observed last state.
    if "actuators" in names and not {"final", "dirichlet"} <= set(names):
        amplitudes = np.reshape(found["amplitudes"], (2, -1))
        effort = np.sqrt(truth.durations @ (truth.amplitudes**2).sum(axis=1))
        assert found["control_l2"] == pytest.approx(effort, rel=0.02)
        times = 0.8 * np.arange(1, 2 * n + 1) / (2 * n) if unsteady else [0]
        middle = len(times) // 2
        expected = (
            lagrange(truth.times, times[middle])[0] @ truth.amplitudes
            if unsteady
            else truth.amplitudes[0]
        )
        assert amplitudes[:, middle] == pytest.approx(expected, abs=0.04 * effort)


@pytest.mark.slow
@pytest.mark.parametrize("unsteady", [False, True], ids=["steady", "unsteady"])
@pytest.mark.parametrize("name", NAMES)
def test_each_addition_alone(tmp_path, name, unsteady):
    assert_converges(tmp_path, [name], 2, unsteady)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_additions_together(tmp_path, seed):
    assert_converges(tmp_path, *drawn(seed))


@pytest.mark.parametrize("unsteady", [False, True], ids=["steady", "unsteady"])
@pytest.mark.parametrize("choice", ["method=direct", "blocks=iterative"])
def test_every_solver_takes_actuators_and_a_last_state(tmp_path, choice, unsteady):
    job = write_job(tmp_path, problem(["actuators", "final", "final point"], 2, unsteady))
    found, expected = (FullOrderModel(job, k).solve([1]).values for k in ([f"solver.{choice}"], []))
    assert found["cost"] == pytest.approx(expected["cost"], rel=1e-10)
    assert found["iterations"] == 1 or choice != "method=direct"


@pytest.mark.parametrize("scheme", ["paper", "accurate"])
def test_a_control_fixes_the_constant_that_no_boundary_does(tmp_path, scheme):
    tables = {
        "constants": {"price": 0.01, "k": "100*price*pi"},
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [25, 25]},
        "equation": {"diffusion": 1},
        "objective": {"target": "cos(k*x)", "alpha": "price"},
        "discretization": {"scheme": scheme},
    }
    job, stiffness = write_job(tmp_path, tables), 0.01 * np.pi**4
    cost = FullOrderModel(job).solve().values["cost"]
    assert cost == pytest.approx(stiffness / (1 + stiffness) / 4, rel=3e-3)
    with pytest.raises(InputError, match="singular"):
        FullOrderModel(job, ["control.given=0", "discretization.scheme=accurate"])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"periodic": [{"on": "x == 0"}]}, "periodic: periodic sides are stated as mesh.periodic"),
        ({"objective": {"state_upper": 1}}, "bounds on the state are stated as"),
        ({"objective": {"h1": 1}}, "objective.h1: the control's penalties are"),
        ({"equation": {"diffusion": [[1, 0.2], [0.1, 1]]}}, "must be symmetric"),
        ({"equation": {"diffusion": [[1, "length"], ["length", 1]]}}, "positive definite"),
        ({"equation": {"diffusion": [[1, 0]]}}, "2 rows of 2"),
        ({"objective": {"target": "state"}}, "objective.target: .*state"),
        ({"constants": {"length": 1}}, "constants.length: .* already"),
        ({"constants": {"a": "b", "b": 1}}, "constants.a: unknown"),
        ({"control": {"given": 0, "actuators": [1]}}, "does not go with control.actuators"),
        ({"control": {"kind": "dirichlet"}}, "needs control.on"),
        ({"control": {"actuators": ["t"]}}, r"control.actuators\[0\]"),
        ({"control": {"given": 0}, "outputs": {"p": {"field": "adjoint"}}}, "no adjoint"),
        ({"observation": [{"target": 1, "weight": "x - 1"}]}, "weight: .* at least 0"),
        ({"observation": [{"target": 1, "at": [3, 0]}]}, r"observation\[0\]: .* outside"),
        ({"observation": [{"target": 1, "at": [1, 0], "on": "all"}]}, "only one of"),
        ({"robin": [{"on": "x == 2", "value": 0}]}, r"robin\[0\].coefficient: this key is missing"),
        ({"control": {"given": 0}, "discretization": {"scheme": "paper"}}, "control.given: this"),
    ],
)
def test_refusals(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        FullOrderModel(write_job(tmp_path, CHANNEL, **changes))


def test_one_cause_gives_one_warning(tmp_path):
    outputs = {name: {"field": "state", "on": "x == 0"} for name in "abc"}
    spare = {name: {"range": [0, 1]} for name in "fgh"}
    job = write_job(tmp_path, CHANNEL, outputs=outputs, parameters=spare)
    unused, on_walls = advice(job, "discretization.scheme=accurate")
    assert "f, g, h are used nowhere" in unused and "outputs.a, outputs.b, outputs.c" in on_walls


@pytest.mark.parametrize("alpha", [1e-2, 1e-5])
def test_the_last_state_alone_has_a_known_optimum(tmp_path, alpha):
    """One mode of the heat equation, whose Gramian is known."""
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [8, 2]},
        "equation": {"diffusion": 0.1},
        "objective": {"alpha": alpha},
        "observation": [{"target": "cos(pi*x)", "time": "final"}],
        "time": {"end": 1, "steps": 20},
    }
    rate = 0.1 * np.pi**2
    gramian = (1 - np.exp(-2 * rate)) / (2 * rate)
    cost = FullOrderModel(write_job(tmp_path, tables)).solve().values["cost"]
    assert cost == pytest.approx(alpha / (alpha + gramian) / 4, rel=0.005)


@pytest.mark.parametrize("control", [{}, {"actuators": ["y*(1 - y)"]}], ids=["free", "actuator"])
def test_a_controlled_inflow_carries_its_values_downstream(tmp_path, control):
    """Without diffusion the state is u(y) all along x. The control replaces the walls' value."""
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [8, 8]},
        "equation": {"diffusion": 1e-7, "velocity": [1, 0]},
        "dirichlet": [{"on": "x < 1", "value": 0}],
        "control": {"on": "x == 0", "kind": "dirichlet"} | control,
        "objective": {"target": "y*(1 - y)", "alpha": 0.1},
        "accuracy": {"tolerance": 1e-3},
    }
    price, square = 0.1 if control else 0.1 / 30, 1 / 30
    cost = FullOrderModel(write_job(tmp_path, tables)).solve().values["cost"]
    assert cost == pytest.approx(square * price / (square + price) / 2, rel=1e-3)


def test_an_output_of_nothing_is_zero(tmp_path):
    job = write_job(
        tmp_path, problem([]), control={"given": 0}, outputs={"u": {"field": "control"}}
    )
    assert FullOrderModel(job).solve([1]).values["u"] == 0
