"""The capacity, against exact solutions and changes of units."""

import numpy as np
import pytest
from scipy.optimize import brentq

from linear_problems import problem
from wrom import FullOrderModel, InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_an_optimum_with_a_capacity_that_varies_in_space():
    """The state x² (1 + t) and the adjoint x (1 - x) (1 - t) leave no residual, even with SUPG."""
    capacity, state, adjoint = "m*(1 + x*y)", "x^2*(1 + t)", "x*(1 - x)*(1 - t)"
    job = {
        "parameters": {"m": {"range": [1, 9]}},
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [3, 3]},
        "equation": {
            "capacity": capacity,
            "diffusion": 0.01,
            "velocity": [1, 0],
            "source": f"{capacity}*x^2 + (2*x - 0.02)*(1 + t) - 2*{adjoint}",
        },
        "dirichlet": [{"on": "x == 0 or x == 1", "value": state}],
        "objective": {
            "target": f"{state} + {capacity}*x*(1 - x) + (2*x - 0.98)*(1 - t)",
            "alpha": 0.5,
        },
        "time": {"instants": [0.2, 0.3, 1], "initial": "x^2"},
    }
    solution = FullOrderModel(job).solve([7])
    t, x = solution.times[:, None], solution.points[:, 0]
    assert solution.fields["state"] == pytest.approx(x**2 * (1 + t), abs=1e-9)
    assert solution.fields["adjoint"] == pytest.approx(x * (1 - x) * (1 - t), abs=1e-9)


def test_steel_beside_air_cools_at_the_rate_of_its_slowest_mode():
    """Steel lies in x < 1 cm, and air between that and a wall at 300 K."""
    (steel, air), (k_steel, k_air), size = (3.6e6, 1.2e3), (45, 0.026), 0.01

    def waves(rate):
        return np.sqrt(rate * steel / k_steel), np.sqrt(rate * air / k_air)

    def jump_in_flux(rate):
        a, b = waves(rate)
        return k_steel * a * np.tan(a * size) - k_air * b / np.tan(b * size)

    a, b = waves(rate := brentq(jump_in_flux, 1e-6, 1e-2, xtol=1e-18))
    joined = np.cos(a * size) / np.sin(b * size)
    mode = f"where(x < {size}, cos({a}*x), {joined}*sin({b}*({2 * size} - x)))"
    job = {
        "mesh": {"box": [[0, 0], [2 * size, size]], "cells": [4, 1]},
        "equation": {
            "capacity": [
                {"region": "all", "value": air},
                {"region": f"x < {size}", "value": steel},
            ],
            "diffusion": f"where(x < {size}, {k_steel}, {k_air})",
        },
        "dirichlet": [{"on": f"x == {2 * size}", "value": 300}],
        "control": {"given": 0},
        "time": {"end": 4 * 3600, "steps": 100, "initial": f"300 + 80*{mode}"},
        "outputs": {"core": {"field": "state", "at": [0, size / 2], "time": "final"}},
    }
    found = FullOrderModel(job).solve().values["core"]
    assert found - 300 == pytest.approx(80 * np.exp(-rate * 4 * 3600), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["control.upper=0.4", "equation.reaction=state^2"]])
def test_a_capacity_is_a_change_of_the_unit_of_time(more):
    tables = problem(["actuators"], 2, unsteady=True) | {
        "dirichlet": [{"on": "x == 0", "value": 1}]
    }
    tables["outputs"] = {"last": {"field": "state", "at": [0.1, 0.5], "time": "final"}}
    plain = (
        FullOrderModel(tables, [*more, "equation.capacity=2", "time.end=1.6"])
        .solve([1.1], estimate=True)
        .values
    )
    slow = [*more, "equation.capacity=86400", f"time.end={0.8 * 86400}"]
    found = FullOrderModel(tables, slow).solve([1.1], estimate=True).values
    assert found["cost"] == pytest.approx(43200 * plain["cost"], rel=1e-9)
    for name in ("last", "cost_error", "last_error"):
        assert found[name] == pytest.approx(plain[name], rel=1e-5)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (0, "must be positive"),
        ("m - 1", "must be positive, but is -0.2"),
        ("state", "state"),
        ("1 - 2*t", "must be positive, but is -.* t = "),
    ],
)
def test_a_bad_capacity_is_named(value, words):
    with pytest.raises(InputError, match=f"equation.capacity: .*{words}"):
        FullOrderModel(problem([], 2, unsteady=True), [f"equation.capacity={value}"])
