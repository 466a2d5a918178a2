"""The state at an instant, where data that jump make the midpoint rule ring."""

import numpy as np
import pytest

from support import advice, faulty, write_job
from wrom import FullOrderModel
from wrom.problem.time import FILTERED_MIDPOINT, TimeGrid

NUMBERS = np.pi * np.arange(1, 400)


def test_the_last_instant_beside_a_wall_that_the_initial_state_does_not_fit():
    solution = FullOrderModel(faulty("final-instant-rings")).solve([1])
    odd = NUMBERS[::2]

    def series(x):
        return np.sin(np.outer(x, odd)) @ (4 / odd * np.exp(-0.1 * odd**2))

    assert solution.values["near_wall"] == pytest.approx(series(0.025).item(), rel=0.005)
    assert solution.fields["state"][-1] == pytest.approx(series(solution.points[:, 0]), abs=2e-3)


@pytest.mark.parametrize("instant", ["final", 5400, 6750])
def test_an_initial_state_that_jumps_in_real_units(tmp_path, instant):
    """Half of an insulated bar of 2 m starts 50 K warmer."""
    tables = {
        "mesh": {"box": [[0, 0], [2, 0.5]], "cells": [40, 1]},
        "equation": {"diffusion": 4e-5},
        "control": {"given": 0},
        "time": {"end": 7200, "steps": 8, "initial": "where(x < 1, 350, 300)"},
        "outputs": {"probe": {"field": "state", "at": [1.025, 0.2], "time": instant}},
    }
    decay = np.exp(-4e-5 * (7200 if instant == "final" else instant) * (NUMBERS / 2) ** 2)
    exact = 100 / NUMBERS * np.sin(NUMBERS / 2) * np.cos(NUMBERS * 1.025 / 2) @ decay
    found = FullOrderModel(write_job(tmp_path, tables)).solve().values["probe"]
    assert found - 325 == pytest.approx(exact, abs=0.05)


def test_ringing_that_no_filter_can_take_out_is_told():
    job = faulty("final-instant-rings")
    assert not advice(job)
    for override in ("time.steps=4", "equation.velocity=['20*(mu - 0.5)', 0]"):
        [remark] = advice(job, override)
        assert "rings" in remark and "outputs.near_wall" in remark


@pytest.mark.parametrize("steps", [5, 7, 40, 5000])
def test_the_filter_is_exact_for_a_line_and_amplifies_little(steps):
    graded = (3 * np.linspace(0, 1, steps + 1) ** 2).tolist()
    for knots, substeps in (((0, 3), steps), (tuple(graded), 1)):
        time = TimeGrid(knots, substeps, FILTERED_MIDPOINT)
        for instant in (time.instants[0], 1.6, 3):
            weights = time.state_weights_at(instant)
            assert weights @ (3 + 2 * time.times) == pytest.approx(3 + 2 * instant)
            assert np.abs(weights).sum() < 5
