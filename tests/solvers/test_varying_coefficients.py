"""Coefficients that vary in time, against exact optima and exact states."""

from copy import deepcopy

import numpy as np
import pytest
from scipy.integrate import dblquad, quad
from sympy import Rational, cos, exp, lambdify, sin

from engineering import (
    COSTS,
    FEATURES,
    JOBS,
    T,
    X,
    Y,
    combined,
    forward,
    line,
    solved,
    text,
    values,
)
from wrom import FullOrderModel, InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def manufactured(final=False, actuator=None):
    """Return a job whose every coefficient varies in time, and its optimal cost."""
    capacity, gamma = 2 + X * sin(3 * T), (1 + T * X) / 50
    eta, sigma, weight, alpha = (
        cos(4 * T) * (1 + X),
        1 + sin(2 * T),
        1 + T + X * T**2,
        Rational(1, 5),
    )
    transfer, state = 2 + sin(5 * T), 1 + sin(2 * X) * cos(T) + T
    # The adjoint is zero at the Dirichlet end; at the other, its value and its slope are zero.
    adjoint = X * (1 - X) ** 2 * (exp(T) if final else (1 - T) * exp(T))
    control = adjoint / alpha
    if actuator is not None:
        amplitude = (actuator * adjoint).expand().integrate((X, 0, 1)) / alpha
        control = amplitude * actuator
    source = capacity * state.diff(T) - (gamma * state.diff(X)).diff(X) + eta * state.diff(X)
    dual = -(capacity * adjoint).diff(T) - (gamma * adjoint.diff(X) + eta * adjoint).diff(X)
    misfit = -(dual + sigma * adjoint) / weight
    job = {
        "mesh": line(24),
        "equation": {
            "capacity": text(capacity),
            "diffusion": text(gamma),
            "velocity": [text(eta)],
            "reaction": text(sigma),
            "source": text(source + sigma * state - control),
        },
        "dirichlet": [{"on": "x == 0", "value": text(state)}],
        "robin": [
            {
                "on": "x == 1",
                "coefficient": text(transfer),
                "value": text(state + gamma * state.diff(X) / transfer),
            }
        ],
        "objective": {"alpha": float(alpha)},
        "observation": [{"target": text(state - misfit), "weight": text(weight)}],
        "time": {"end": 1, "steps": 20, "initial": text(state)},
    }
    density = weight * misfit**2 + alpha * (control if actuator is None else amplitude) ** 2
    cost = dblquad(lambdify((X, T), density), 0, 1, 0, 1)[0] / 2
    if actuator is not None:
        job["control"] = {"actuators": [text(actuator)]}
    if final:
        last = -(capacity * adjoint).subs(T, 1) / 3
        job["observation"].append(
            {"target": text(state - last), "weight": "2 + t", "time": "final"}
        )
        cost += quad(lambdify(X, 3 * last**2), 0, 1)[0] / 2
    return job, cost


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"final": True}, {"actuator": 1 + X * T - X**2 * T**2}], ids=str
)
def test_an_optimum_converges_with_order_two_in_time(options):
    job, cost = manufactured(**options)
    errors = [abs(values(job, (), f"time.steps={n}")["cost"] / cost - 1) for n in (10, 20, 40)]
    assert errors[2] < 1e-3
    assert errors[0] > 3 * errors[1] > 9 * errors[2]


@pytest.mark.slow
@pytest.mark.parametrize("limits", [{}, {"lower": "0.3 + 0.1*t", "upper": 0.6}], ids=str)
def test_all_solvers_agree_on_a_moving_actuator(limits):
    job, _ = manufactured(actuator=1 + X * T)
    job["control"] |= limits | {"actuators": ["1 + x*t", "exp(-20*(x - t)^2)"]}
    job["time"]["steps"] = 7
    found = [values(job, (), f"solver.method='{each}'") for each in ("auto", "direct")]
    assert found[0]["cost"] == pytest.approx(found[1]["cost"], rel=1e-9)
    assert np.allclose(found[0]["amplitudes"], found[1]["amplitudes"], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", COSTS)
def test_the_engineering_jobs_meet_their_known_costs(name):
    found = values(JOBS / f"{name}.toml", [1])
    assert abs(found["cost"] / COSTS[name] - 1) < min(0.002, found["cost_error"] + 2e-4)


@pytest.mark.parametrize("velocity", ["k*cos(t)", "k - 1 + cos(t)", "cos(t + k - 1)"])
def test_a_wall_lets_the_state_out_at_ebb_and_sets_it_at_flood(velocity):
    """Nothing diffuses, so the state is that of the water's origin, with no layer at a wall."""
    job = forward(
        line(60),
        {"diffusion": 1e-7, "velocity": [f"0.4*({velocity})"]},
        parameters={"k": {"range": [0.8, 1.2]}},
        dirichlet=[{"on": "all", "value": 0}],
        time={"end": 1.5 * np.pi, "steps": 240, "initial": "sin(pi*x)^4"},
    )
    solution, x = solved(job, [1]), np.linspace(0, 1, 61)
    order = np.argsort(solution.points[:, 0])
    at_high_water = np.sin(np.pi * (x - 0.4)) ** 4 * (x > 0.4)
    errors = np.abs(solution.fields["state"][79, order] - at_high_water)
    assert errors[:-4].max() < 0.005
    if velocity == "k*cos(t)":  # otherwise slack water is uncertain, and the wall acts a bit early
        assert errors.max() < 0.02
    # What left through x = 1 has not come back, and the front at 0.2 is smeared a little.
    at_low_water = np.sin(np.pi * (x + 0.4)) ** 4 * (x < 0.2)
    errors = np.abs(solution.fields["state"][-1, order] - at_low_water)
    assert errors[(np.abs(x - 0.2) > 0.1) & (x > 0.05)].max() < 0.03


def test_a_travelling_eddy_of_many_terms_carries_an_exact_state():
    stream = (
        exp(-8 * ((X - Rational(3, 10) - T * Rational(2, 5)) ** 2 + (Y - Rational(1, 2)) ** 2)) / 4
    )
    eta, state = (stream.diff(Y), -stream.diff(X)), X * Y + (1 + T) * X**2
    source = state.diff(T) + eta[0] * state.diff(X) + eta[1] * state.diff(Y) - 2e-4 * (1 + T)
    job = forward(
        {"box": [[0, 0], [1, 1]], "cells": [5, 5]},
        {"diffusion": 1e-4, "velocity": [*map(text, eta)], "source": text(source)},
        dirichlet=[{"on": "all", "value": text(state)}],
        time={"end": 1, "steps": 16, "initial": text(state)},
    )
    model = FullOrderModel(job)
    assert len(model._assembled.problem.equation.velocity[0].terms) > 8
    assert len(model._assembled.discretization.system.state_operator) < 150
    solution = model.solve()
    x, y = solution.points.T
    assert np.abs(solution.fields["state"][-1] - (x * y + 2 * x**2)).max() < 1e-8


def test_steps_a_period_apart_share_their_matrices():
    job = forward(
        line(),
        {"diffusion": 0.1, "velocity": ["sin(2*pi*t)"], "source": 1},
        dirichlet=[{"on": "all", "value": 0}],
        time={"end": 5, "steps": 40},
    )
    assert FullOrderModel(job)._assembled.discretization.system.distinct_steps.max() < 8


@pytest.mark.parametrize("control", [{"on": "x == 1"}, {"actuators": ["x/L"]}, {"region": "all"}])
def test_no_answer_depends_on_the_units(control):
    """One tide is posed in units of 1, and in kilometres and days given in metres and seconds."""
    found = []
    for length, day in ((1, 1), (1000, 86400)):
        scale = {"on": day / length, "actuators": day / length**0.5, "region": day}[
            next(iter(control))
        ]
        scale /= length**0.5 if "on" in control else 1
        job = {
            "constants": {"L": length, "D": day},
            "mesh": line(6, length),
            "equation": {"diffusion": "0.01*L^2/D", "velocity": ["L/D*cos(3*t/D)"]},
            "robin": [{"on": "all", "coefficient": "L/D", "value": 300}],
            "control": {key: "x == L" if key == "on" else each for key, each in control.items()},
            "objective": {
                "target": "300 + x/L",
                "alpha": 1e-3
                * scale**2
                * (length**2 if "on" in control or "actuators" in control else 1),
            },
            "time": {"end": "2*D", "steps": 12, "initial": 300},
        }
        found.append(values(job)["cost"] / (length * day))
    assert found[0] == pytest.approx(found[1], rel=1e-6)


@pytest.mark.slow
def test_steel_beside_air():
    """Two bodies of capacities 3,000 to 1 that touch take a temperature by their effusivities."""
    steel, air = (3.6e6, 50.0), (1.2e3, 0.026)
    job = forward(
        {"box": [[-0.2], [0.2]], "cells": [4]},
        {
            key: [{"region": "all", "value": air[k]}, {"region": "x < 0", "value": steel[k]}]
            for k, key in enumerate(("capacity", "diffusion"))
        },
        time={
            "end": 60,
            "steps": 6,
            "initial": [{"region": "all", "value": 350}, {"region": "x < 0", "value": 300}],
        },
        outputs={"air": {"field": "state", "at": [0.02], "time": "final"}},
        accuracy={"absolute": {"air": 0.05}},
    )
    from scipy.special import erf

    a, b = np.sqrt(np.prod(steel)), np.sqrt(np.prod(air))
    contact = (300 * a + 350 * b) / (a + b)
    exact = contact + (350 - contact) * erf(0.02 / (2 * np.sqrt(air[1] / air[0] * 60)))
    assert values(job)["air"] == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            "equation.diffusion=0.5 - t",
            r"equation.diffusion: the value must be positive, but is -.* t = ",
        ),
        ("equation.capacity=1 + (t > 0.5)", "equation.capacity: it jumps in time"),
        (
            "observation[0].weight=cos(3*t)",
            r"observation\[0\].weight: the value must be at least 0",
        ),
        ("robin[0].coefficient=cos(3*t)", r"robin\[0\].coefficient: the value must be at least 0"),
        ("objective.alpha=1 + t", "objective.alpha: 't' needs a"),
        ("discretization.scheme=paper", 'this needs discretization.scheme = "accurate"'),
    ],
)
def test_mistakes_in_time_are_named(change, message):
    with pytest.raises(InputError, match=message):
        FullOrderModel(manufactured()[0], [change])


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_no_answer_depends_on_the_zero_of_the_state(feature):
    """The flux gains what the flow carries of the shift, so it is left out."""
    job, warm = (deepcopy(combined(feature, "source")) for _ in range(2))
    equation = warm["equation"]
    equation["source"] = f"{equation['source']} + 300*({equation['reaction']})"
    tables = [*warm["dirichlet"], *warm.get("robin", ()), warm["objective"], warm.get("time", {})]
    for table in tables:
        for key in table.keys() & {"value", "target", "initial"}:
            table[key] = f"300 + {table[key]}"
    found, shifted = values(job, [0.9]), values(warm, [0.9])
    for name, shift in (("cost", 0), ("control_l2", 0), ("peak", 300)):
        assert shifted[name] - shift == pytest.approx(found[name], rel=1e-6)
