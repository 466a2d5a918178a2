"""Totals, peaks, fluxes and lists of instants, against exact values and against balances."""

import numpy as np
import pytest

from engineering import forward, line, values
from wrom import FullOrderModel, InputError
from wrom.online.peaks import InTime

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SIDES = {"west": "x == 0", "east": "x == 2", "south": "y == 0", "north": "y == 1"}


def puff(outputs, **accuracy):
    """A Gaussian of variance 0.005 + 0.004 t passes along a line, with a mass of 1."""
    return forward(
        line(10, 2),
        {"diffusion": 0.002, "velocity": [1]},
        dirichlet=[{"on": "x == 0", "value": 0}],
        time={"end": 1, "steps": 10, "initial": "exp(-100*(x - 0.45)^2)*10/sqrt(pi)"},
        outputs=outputs,
        accuracy=accuracy,
    )


def height(t, x=None):
    variance = 0.005 + 0.004 * t
    return np.exp(-(0 if x is None else (x - 0.45 - t) ** 2) / (2 * variance)) / np.sqrt(
        2 * np.pi * variance
    )


TIMES = np.linspace(0, 1, 100_001)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("output", "exact"),
    [
        ({"kind": "integral", "time": "final"}, 1),
        ({"kind": "max", "time": "final"}, height(1)),
        ({"kind": "max", "time": "max"}, height(0)),
        ({"kind": "max", "time": "min"}, height(1)),
        ({"kind": "max"}, height(TIMES).mean()),
        (
            {"kind": "max", "time": "max", "region": "x > 1"},
            height(TIMES, np.maximum(1, 0.45 + TIMES)).max(),
        ),
        ({"field": "state", "at": [1.03], "time": "max"}, height(TIMES, 1.03).max()),
        ({"kind": "min", "time": 0.5, "region": "0.85 < x < 1.0"}, height(0.5, 0.85)),
    ],
    ids=str,
)
def test_a_peak_or_a_total_meets_its_tolerance(output, exact):
    found = values(puff({"q": output}, tolerance=2e-3, of=["q"]))
    assert abs(found["q"] / exact - 1) < min(2e-3, 1.5 * found["q_error"] + 1e-5)


def test_a_list_of_instants_gives_a_key_for_each():
    instants = [0, 0.01, 0.25, 0.3]
    job = puff({"c": {"field": "state", "at": [0.6], "time": instants}}, absolute={"c": 0.01})
    found = values(job)
    assert [found[k] for k in ("c@0", "c@0.01", "c@0.25", "c@0.3")] == pytest.approx(
        height(np.array(instants), 0.6), abs=0.01
    )
    assert "c@0.25_error" in found and "c" not in found


@pytest.mark.slow
def test_outputs_with_an_at_sign_in_their_own_names_are_no_list():
    outputs = {f"c@{k}": {"field": "state", "at": [x]} for k, x in (("bank", 0.6), ("far", 1.6))}
    named = values(puff(outputs, tolerance=0.05, of=[*outputs]))
    plain = {name[2:]: each for name, each in outputs.items()}
    found = values(puff(plain, tolerance=0.05, of=[*plain]))
    for name in ("bank", "far", "bank_error", "far_error"):
        assert named[f"c@{name}"] == pytest.approx(found[name], rel=1e-9)


def test_a_flux_through_a_layer_that_the_mesh_skips():
    """All that the source adds must leave, though no cell is as thin as the wall's layer."""
    job = forward(
        line(5),
        {"diffusion": 1e-6, "velocity": [2], "source": 3},
        dirichlet=[{"on": "all", "value": 0}],
        outputs={"out": {"kind": "flux", "on": "x == 1"}, "back": {"kind": "flux", "on": "x == 0"}},
    )
    found = values(job)
    assert [found["out"], found["back"]] == pytest.approx([3 - 1.5e-6, 1.5e-6], rel=1e-3, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "control",
    [
        {"region": "x < 1"},
        {"on": "y == 0"},
        {"on": "y == 0", "lower": -0.02},
        {"on": "y == 0", "kind": "dirichlet"},
        {"on": "y == 0", "kind": "dirichlet", "lower": 0.1},
        {"on": "y == 0", "actuators": ["x*t", "1"], "lower": -0.05},
        {"on": "y == 0", "given": "x*t"},
    ],
    ids=str,
)
def test_the_fluxes_of_a_tide_balance_the_source_and_the_storage(control):
    outputs = {name: {"kind": "flux", "on": side} for name, side in SIDES.items()}
    outputs["stored"] = {"kind": "integral", "weight": "1 + 2*(x > 1)", "time": [0, 3]}
    if "region" in control:
        outputs["added"] = {"kind": "integral", "field": "control"}
    job = {
        "mesh": {"box": [[0, 0], [2, 1]], "cells": [8, 4]},
        "equation": {
            "capacity": "1 + 2*(x > 1)",
            "diffusion": 0.01,
            "velocity": ["0.2 + cos(2*t)*(1 + y)", "0.2*sin(2*t)"],
            "source": "y*t",
        },
        "dirichlet": [{"on": "x == 0", "value": "0.1*t"}],
        "robin": [
            {"on": "x == 2", "coefficient": "2.5 + sin(t)", "value": 0.2},
            {"on": "y == 0", "coefficient": 0.3, "value": 0},
        ],
        "neumann": [{"on": "y == 1", "value": "-0.05*state^3"}],
        "control": control,
        "objective": {"target": 0, "alpha": 1},
        "time": {"end": 3, "steps": 60, "initial": "0.1*x"},
        "outputs": outputs,
    }
    found = values(job)
    left = 3 * (sum(found[name] for name in SIDES) - found.get("added", 0))
    assert left + found["stored@3"] - found["stored@0"] == pytest.approx(4.5, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [0.01, 0.001])
def test_the_flux_of_a_daily_wave_into_soil_meets_its_tolerance(tolerance):
    """Short steps after long ones would show the midpoint rule's ringing as a flux."""
    omega = 2 * np.pi / 86400
    depth = np.sqrt(2 * 1.5 / 2e6 / omega)
    wave = f"285 + 10*exp(-x/{depth})*cos({omega}*t - x/{depth})"
    flux = {"kind": "flux", "on": "x == 0"}
    job = forward(
        line(6, 3),
        {"capacity": 2e6, "diffusion": 1.5},
        dirichlet=[{"on": "x == 0", "value": wave}],
        time={"end": 172800, "steps": 4, "initial": wave},
        outputs={"most": flux | {"time": "max"}, "last": flux | {"time": "final"}},
        accuracy={"tolerance": tolerance, "of": ["most", "last"]},
    )
    found, exact = values(job), 15 / depth * np.array([2**0.5, -1])
    assert [found["most"], found["last"]] == pytest.approx(exact, rel=tolerance)


def test_a_controlled_walls_flux_and_peak_follow_a_ramp():
    """The copper is thin, so it takes its capacity times the ramp's slope."""
    job = {
        "mesh": line(2, 0.01),
        "equation": {"capacity": 3.4e6, "diffusion": 400},
        "control": {"on": "x == 0", "kind": "dirichlet"},
        "objective": {"target": "300 + 50*t/3600", "alpha": 1e-8},
        "time": {"end": 3600, "steps": 4, "initial": 300},
        "outputs": {
            "q": {"kind": "flux", "on": "x == 0", "time": 1800},
            "hottest": {"kind": "max", "time": 1800},
        },
        "accuracy": {"tolerance": 0.01, "of": ["q", "hottest"]},
    }
    found = values(job)
    assert [found["q"], found["hottest"]] == pytest.approx([-3.4e4 * 50 / 3600, 325], rel=1e-4)


def test_the_peak_of_a_control_keeps_to_its_bounds():
    job = {
        "mesh": line(20, periodic=["x"]),
        "equation": {"diffusion": 1e-9, "reaction": 1},
        "objective": {"target": "sin(2*pi*x + 1)", "alpha": 1},
        "outputs": {kind: {"kind": kind, "field": "control"} for kind in ("max", "min")},
    }
    found, bounded = values(job), values(job, (), "control.upper=0.3")
    assert [found["max"], found["min"]] == pytest.approx([0.5, -0.5], rel=1e-3)
    assert bounded["max"] == pytest.approx(0.3, rel=1e-12)


@pytest.mark.parametrize(
    ("function", "exact", "error"),
    [
        (lambda t: np.cos(3 * (t - 0.47)), 1, 2e-4),
        (lambda t: 1 - np.abs(t - 0.5), 1, 1e-12),
        (lambda t: 1.0 * (t > 0.4), 1, 1e-12),
        (lambda t: 2 * t, 2, 1e-12),
    ],
)
def test_a_peak_in_time_lies_between_the_stages_but_passes_no_jump(function, exact, error):
    times = (np.arange(10) + 0.5) / 10
    [weights] = InTime(times, np.ones(10), 1, (0, 1))(function(times)[None])
    assert weights @ function(times) == pytest.approx(exact, abs=error)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"kind": "flux"}, "through a boundary: give on"),
        ({"kind": "flux", "field": "control", "on": "all"}, 'that of field = "state"'),
        ({"kind": "integral", "at": [1]}, "a point has no integral"),
        ({"kind": "max", "weight": 2}, "takes no weight"),
        ({"kind": "peak"}, "unknown choice 'peak'"),
        ({"kind": "mean", "time": []}, "the list of instants is empty"),
        ({"kind": "mean", "time": [0.5, 0.5]}, "'q@0.5' would stand for two outputs"),
        ({"kind": "mean", "time": [0.5, 2]}, "time must lie between 0 and 1, and is 2"),
    ],
)
def test_mistakes_in_an_output_are_named(output, message):
    with pytest.raises(InputError, match=f"outputs.q.*{message}"):
        FullOrderModel(puff({"q": output}))


@pytest.mark.parametrize("centre", [0.8, 1.5], ids=["inside", "at the end"])
def test_a_peak_in_time_need_not_lie_beside_the_largest_stage(centre):
    def function(t):
        return np.maximum(
            1 - 9 * (t - 0.25) ** 2, 1.01 - 9 * (t - centre) ** 2 + 2.25 * (centre > 1)
        )

    times = np.arange(0.05, 1, 0.1)
    [weights] = InTime(times, np.ones(10), 1, (0, 1))(function(times)[None])
    assert function(times).argmax() == 2
    assert weights @ function(times) == pytest.approx(1.01, abs=0.07 * (centre > 1) + 1e-9)
    assert weights[:4] == pytest.approx(0)
