"""A gauge within a layer is right, though the layer is a thousandth of the starting cells.

The ground is a kilometre deep, and at 283 K. Each truth is that of a half-space.
"""

import numpy as np
import pytest
from scipy.special import erfc, k0

from wrom import FullOrderModel

DAY, GAMMA, SIGMA = 86400, 1e-6, 1e-5
DECAY, SPREAD, SKIN = (GAMMA / SIGMA) ** 0.5, 2 * (GAMMA * DAY) ** 0.5, (GAMMA * DAY / np.pi) ** 0.5
A_DAY = {"end": DAY, "steps": 4, "initial": 283}


def relaxing(source="0"):
    return {"diffusion": GAMMA, "reaction": SIGMA, "source": f"283*{SIGMA} + {source}"}


def wall(value, x=0):
    return [{"on": f"x == {x}", "value": value}]


#: Each has its tables, the gauge's depth, and the true rise there.
CASES = {
    "a wall warms suddenly": (
        {"time": A_DAY, "dirichlet": wall(293)},
        0.3,
        10 * erfc(0.3 / SPREAD),
    ),
    "a wall follows the days": (
        {"time": A_DAY | {"end": 30.25 * DAY}, "dirichlet": wall(f"283 + 10*sin(2*pi*t/{DAY})")},
        0.1,
        10 * np.exp(-0.1 / SKIN) * np.cos(0.1 / SKIN),
    ),
    "a flux meets a reaction": (
        {"equation": relaxing(), "neumann": wall(1e-5)},
        0.3,
        10 * DECAY * np.exp(-0.3 / DECAY),
    ),
    "a flux meets the outflow": (
        {
            "equation": {"diffusion": GAMMA, "velocity": [1e-4, 0]},
            "dirichlet": wall(283),
            "neumann": wall(1e-3, x=1000),
        },
        1000,
        10,
    ),
    "a source ends": ({"equation": relaxing("1e-4*(x < 333)")}, 333.3, 5 * np.exp(-0.3 / DECAY)),
    "a source is a spot": (
        {"equation": relaxing("0.1*exp(-((x - 333)^2 + (y - 50)^2)/0.01^2)")},
        333.3,
        5 * k0(0.3 / DECAY),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_gauge_in_a_layer(name):
    tables, depth, rise = CASES[name]
    gauge = {"field": "state", "at": [depth, 50]} | ({"time": "final"} if "time" in tables else {})
    job = {
        "mesh": {"box": [[0, 0], [1000, 100]], "cells": [4, 1]},
        "equation": {"diffusion": GAMMA},
        "control": {"given": 0},
        "outputs": {"gauge": gauge},
        "accuracy": {"absolute": {"gauge": 0.02}},
    }
    values = FullOrderModel(job | tables).solve().values
    stated = values["gauge_error"] * values["gauge"]
    assert abs(values["gauge"] - 283 - rise) < max(1.5 * stated, 0.002) and stated < 0.02


def test_a_sensor_on_a_wall_draws_the_control_into_a_layer():
    """The state's response on the wall is exp(-m x)/(γ m), whose square has the integral 500."""
    job = {
        "mesh": {"box": [[0, 0], [2, 2]], "cells": [4, 4]},
        "equation": {"diffusion": 1e-6, "reaction": 1},
        "observation": [{"on": "x == 0", "target": 1}],
        "objective": {"alpha": 1000},
        "accuracy": {"tolerance": 0.01},
    }
    assert FullOrderModel(job).solve().values["cost"] == pytest.approx(1 / 1.5, rel=0.01)
