"""Limits on the state at full order, against exact optima."""

import re

import numpy as np
import pytest

from decisions import CONTROLS, FEATURES, REFUSED, small
from engineering import JOBS, line, solved, values
from wrom import FullOrderModel, InputError, SolveError


def beam(upper, cells=8, **more):
    """The state of -y'' = u, whose control would rather be 1."""
    return {
        "mesh": line(cells),
        "equation": {"diffusion": 1},
        "dirichlet": [{"on": "all", "value": 0}],
        "control": {"nominal": 1},
        "objective": {"alpha": 1},
        "limit": [{"upper": upper}],
        "outputs": {"peak": {"kind": "max"}},
    } | more


def beams_cost(upper):
    """The limit holds at the middle alone, or below 1/24 on all but a length at each end."""
    if upper >= 1 / 24:
        return 24 * max(1 / 8 - upper, 0) ** 2
    length = (6 * upper) ** 0.5
    return length / 3 + (1 - 2 * length) / 2


@pytest.mark.parametrize("upper", [0.01, 0.03, 0.08, 0.2])
def test_a_free_control_under_a_limit_has_the_exact_cost(upper):
    found = values(beam(upper, cells=5), (), "accuracy.tolerance=1e-3")
    assert found["cost"] == pytest.approx(beams_cost(upper), rel=1e-3, abs=1e-15)
    assert found["peak"] == pytest.approx(min(upper, 1 / 8), rel=1e-3)
    assert found["limit_excess"] == pytest.approx(max(found["peak"] - upper, 0), abs=1e-5 * upper)


@pytest.mark.parametrize("dimension", [1, 2])
def test_newtons_steps_hardly_grow_with_the_mesh(dimension):
    meshes = [
        {"box": [[0] * dimension, [1] * dimension], "cells": [cells] * dimension}
        for cells in ((64, 4096), (8, 32))[dimension - 1]
    ]
    steps = [values(beam(0.01, mesh=each))["newton_steps"] for each in meshes]
    assert steps[1] <= 1.5 * steps[0]


def test_a_limit_at_a_point_and_a_soft_one_there_have_their_exact_costs():
    """The Green's function at x has the squared norm x²(1 - x)²/3."""
    excess, gain = 0.3 * 0.7 / 2 - 0.05, (0.3 * 0.7) ** 2 / 3
    for weight, cost in ((None, excess**2 / gain / 2), (40, excess**2 / (gain + 1 / 40) / 2)):
        limit = {"at": [0.3], "upper": 0.05} | ({"weight": weight} if weight else {})
        found = values(beam(0, cells=7, limit=[limit]), (), "accuracy.tolerance=1e-3")
        assert found["cost"] == pytest.approx(cost, rel=1e-3)
    assert found["limit_excess"] == pytest.approx(excess / (1 + 40 * gain), rel=2e-3)


@pytest.mark.parametrize("control", [{}, {"actuators": [1]}], ids=["free", "actuator"])
def test_a_tank_that_must_be_full_in_time_fills_evenly(control):
    job = {
        "mesh": line(2),
        "equation": {"diffusion": 1},
        "control": control,
        "objective": {"alpha": 1},
        "limit": [{"lower": 3, "during": [0.7, 2]}],
        "time": {"end": 2, "steps": 6},
    }
    found = values(job, (), "accuracy.tolerance=2e-3")
    assert found["cost"] == pytest.approx(9 / 0.7 / 2, rel=2e-3)


@pytest.mark.parametrize("control", [{}, {"actuators": [1]}], ids=["free", "actuator"])
def test_a_limit_that_cannot_be_met_is_named_with_how_near_one_comes(control):
    """The least control, 0.4, leaves 0.05 at the middle."""
    limits = [{"lower": -1}, {"upper": 0.03}]
    job = beam(0, control=control | {"nominal": 1, "lower": 0.4}, limit=limits)
    with pytest.raises(SolveError, match=r"limit\[1\] cannot be met.* at \(0.5") as caught:
        values(job)
    assert float(re.search(r"passes it by (\S+),", str(caught.value))[1]) == pytest.approx(
        0.02, 0.02
    )


def test_a_given_control_is_only_measured_against_its_limit():
    found = values(beam(0.1, control={"given": 1}))
    assert found["limit_excess"] == pytest.approx(1 / 8 - 0.1) and found["cost"] == pytest.approx(
        0.5
    )


@pytest.mark.parametrize("actuators", [True, False])
def test_a_limit_is_met_alike_in_kelvins_kilometres_and_days(actuators):
    def cost(zero, length, day):
        shape = f"exp(-100*(x/{length} - 0.3)^2)"
        own = {"actuators": [shape]} if actuators else {"region": f"x < {length}/2"}
        changes = {
            "mesh": line(20, end=length),
            "equation": {"diffusion": 0.02 * length**2 / day, "velocity": [0.5 * length / day]},
            "dirichlet": [{"on": "all", "value": zero}],
            "control": own | {"nominal": 1 / day},
            "objective": {"alpha": day / (1 if actuators else length)},
            "limit": [{"region": f"0.6 < x/{length} < 0.8", "upper": zero + 0.15}],
            "time": {"end": 2 * day, "steps": 16, "initial": zero},
        }
        return values(changes)["cost"]

    assert cost(300, 5000, 86400) == pytest.approx(cost(0, 1, 1), rel=2e-4)


@pytest.mark.slow
def test_a_state_that_only_touches_its_limit_costs_nothing_more():
    """A concentration stays above 0 of itself, though the scheme's wiggles do not."""
    limits = "limit=[{region = '0.6 < x < 0.8', upper = 0.15, lower = 0}]"
    assert values(JOBS / "beach.toml", [1], limits)["cost"] == pytest.approx(0.25613, rel=2e-3)


def test_the_actuators_schedule_keeps_the_limit_in_a_far_finer_equation():
    found = solved(JOBS / "beach.toml", [1])
    steps = zip(
        found.schedule.times[:-1], found.schedule.times[1:], found.schedule.values[0], strict=True
    )
    amplitude = " + ".join(f"{a}*({start} < t < {end})" for start, end, a in steps)
    instants = found.schedule.times[1:].tolist()
    finer = ("accuracy={}", "mesh.cells=[200]", f"time={{instants = {instants}, substeps = 8}}")
    given = f"control={{given = '({amplitude})*exp(-100*(x - 0.3)^2)'}}"
    peak = "outputs.peak={kind = 'max', region = '0.6 < x < 0.8', time = 'max'}"
    assert values(JOBS / "beach.toml", [1], *finer, given, peak)["peak"] == pytest.approx(
        0.15, 2e-3
    )


PAIRS = [(control, feature) for control in CONTROLS for feature in FEATURES]


@pytest.mark.slow
@pytest.mark.parametrize(("control", "feature"), PAIRS)
def test_each_control_has_one_optimum_by_every_method(control, feature):
    job = small(control, feature)
    if key := REFUSED.get((control, feature)):
        with pytest.raises(InputError, match=key):
            values(job, [1.1])
        return
    costs = [values(job, [1.1], f"solver.method={k}")["cost"] for k in ("auto", "direct")]
    assert costs[0] == pytest.approx(costs[1], rel=1e-4 if "limit" in feature else 1e-8)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({}, "give lower, upper or both"),
        ({"upper": 1, "probability": 0.9}, "needs control.shared"),
        ({"upper": 1, "probability": 1.5}, "probability"),
        ({"upper": 1, "weight": 1, "probability": 0.9}, "a soft limit"),
        ({"upper": 1, "weight": -1}, "weight"),
        ({"upper": 0, "lower": "x"}, r"limit\[0\]"),
        ({"upper": 1, "during": [0, 1]}, "during"),
        ({"upper": 1, "at": [2]}, "outside"),
        ({"upper": 1, "region": "x > 5"}, "region"),
        ({"upper": "log(x - 0.5)"}, "finite"),
        ({"upper": "state"}, "state"),
    ],
)
def test_a_bad_limit_is_refused_by_name(limit, message):
    with pytest.raises(InputError, match=message):
        FullOrderModel(beam(0, limit=[limit])).solve(np.empty(0))
