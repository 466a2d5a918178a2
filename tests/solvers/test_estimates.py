"""Estimated errors against true ones, and single solves to a tolerance."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.integrate import quad, solve_bvp

from support import ACCURATE, CHANNEL, CONVERGED, ROOT, effectivity, write_job
from wrom import FullOrderModel, InputError

ALPHA, TARGET = 0.1, 0.5
CEILING = 4  # An estimate is twice a gap between two solves, and may be twice that again.


def strip(gamma, d=2, start=0.0):
    """A flow along x between two cold walls, so that the answer is that of an ODE."""
    return {
        "mesh": {"box": [[0] * d, [1, 0.25, 0.25][:d]], "cells": [8, 1, 1][:d]},
        "equation": {"diffusion": gamma, "velocity": [1, 0, 0][:d]},
        "dirichlet": [{"on": "x == 0 or x == 1", "value": 0}],
        "objective": {"region": f"x > {start}", "target": TARGET, "alpha": ALPHA},
        "outputs": {"mean": {"field": "state", "region": "x > 0.75"}, "push": {"field": "control"}},
    }


@cache
def exact(gamma, d=2, start=0.0):
    """By SciPy's collocation, on a grid that follows both layers."""

    def slopes(x, v):
        y, dy, p, dp = v
        observed = (1 + np.tanh((x - start) / 1e-4)) / 2 if start else 1
        return np.array([dy, (dy - p / ALPHA) / gamma, dp, (observed * (y - TARGET) - dp) / gamma])

    def ends(left, right):
        return np.array([left[0], right[0], left[2], right[2]])

    near = np.geomspace(gamma / 100, 0.1, 200)
    grid = np.unique(np.concatenate([np.linspace(0, 1, 201), near, 1 - near]).round(12))
    solved = solve_bvp(slopes, ends, grid, np.zeros((4, len(grid))), tol=1e-6, max_nodes=10**5)
    assert solved.success

    def integral(function, low=0.0):
        points = [each for each in (10 * gamma, 1 - 10 * gamma) if low < each < 1]
        return quad(lambda x: function(*solved.sol(x)[::2]), low, 1, points=points, limit=500)[0]

    area, effort = 0.25 ** (d - 1), integral(lambda y, p: (p / ALPHA) ** 2)
    return {
        "cost": area * (integral(lambda y, p: (y - TARGET) ** 2, start) + ALPHA * effort) / 2,
        "state_l2": np.sqrt(area * integral(lambda y, p: y**2)),
        "control_l2": np.sqrt(area * effort),
        "mean": 4 * integral(lambda y, p: y, 0.75),
        "push": integral(lambda y, p: p / ALPHA),
    }


#: The diffusions go from a resolved layer to one that no degree sees.
CASES = list(
    product(
        ["accurate", "paper"],
        [0.1, 0.01, 1e-3, 2e-4],
        ["cost", "state_l2", "control_l2", "mean", "push"],
    )
)


@pytest.fixture(scope="module")
def effectivity_on_strip(tmp_path_factory):
    """Give the effectivity of a case. The quantities of one strip share a solve."""

    @cache
    def values(scheme, gamma):
        folder = tmp_path_factory.mktemp("strip")
        job = write_job(folder, strip(gamma), discretization={"scheme": scheme})
        return FullOrderModel(job).solve(estimate=True).values

    return lambda scheme, gamma, name: effectivity(values(scheme, gamma), name, exact(gamma)[name])


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "gamma", "name"), CASES)
def test_the_estimate_covers_the_true_error_and_is_near_it(
    effectivity_on_strip, scheme, gamma, name
):
    ceiling = 8 if (scheme, gamma, name) == ("accurate", 0.1, "push") else CEILING  # it cancels
    assert 1 <= effectivity_on_strip(scheme, gamma, name) < ceiling


@pytest.mark.parametrize(
    ("gamma", "d", "start", "tolerance"),
    [(0.003, 2, 0, 1e-3), (0.02, 3, 0, 0.01), (0.02, 2, 0.3, 3e-3)],
)
def test_a_solve_meets_its_tolerance(tmp_path, gamma, d, start, tolerance):
    """The last has a region that no refinement's edges will follow."""
    accuracy = {"tolerance": tolerance, "of": ["cost", "mean"]}
    solution = FullOrderModel(
        write_job(tmp_path, strip(gamma, d, start), accuracy=accuracy)
    ).solve()
    assert solution.fields["state"].shape == (1, len(solution.points)) and len(
        solution.points
    ) > 9 * 2 ** (d - 1)
    for name in accuracy["of"]:
        assert solution.values[f"{name}_error"] < tolerance
        assert 1 <= effectivity(solution.values, name, exact(gamma, d, start)[name]) < CEILING


def test_steps_are_added_until_the_cost_is_that_of_the_ode(tmp_path):
    """With no walls the state is uniform: y' = u - y, with y(0) = 1 and the target 0."""
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [1, 1]},
        "equation": {"diffusion": 1, "velocity": [0, 0], "reaction": 1},
        "objective": {"target": 0, "alpha": 0.1},
        "time": {"end": 2, "steps": 3, "initial": 1},
        "outputs": {"early": {"field": "state", "time": 2 / 3}},
        "accuracy": {"tolerance": 1e-3, "of": ["cost", "early"]},
    }
    solution, rate = FullOrderModel(write_job(tmp_path, tables)).solve(), np.sqrt(11)

    def shape(left):
        return rate * np.cosh(rate * left) + np.sinh(rate * left)

    truth = {"cost": 0.5 / (1 + rate / np.tanh(2 * rate)), "early": shape(4 / 3) / shape(2)}
    for name, true in truth.items():
        assert solution.values[f"{name}_error"] < 1e-3
        assert effectivity(solution.values, name, true) >= 1
    assert len(solution.times) > 3 and len(solution.points) == 4
    assert np.abs(solution.times[:, None] - [2 / 3, 4 / 3, 2]).min(axis=0) == pytest.approx(0)


def test_the_steady_square_from_a_coarse_mesh():
    point, converged = CONVERGED["square-steady"]
    values = FullOrderModel(ROOT / "jobs/square-steady.toml").solve(point).values
    assert values["cost_error"] < 0.01
    assert 1 <= effectivity(values, "cost", converged["cost"]) < CEILING


def test_an_answer_that_is_exact_needs_no_refinement(tmp_path):
    inlet = [{"on": "x == 0", "value": TARGET}]
    job = write_job(tmp_path, strip(0.01), dirichlet=inlet, accuracy={"tolerance": 0.01})
    solution = FullOrderModel(job).solve()
    assert len(solution.points) < 24 and solution.values["cost_error"] == 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"accuracy": {"tolerance": 0.01, "of": ["outlte"]}}, "accuracy.of.*did you mean 'outlet'"),
        ({"accuracy": {"tolerance": 0.01, "of": []}}, "accuracy.of: the list is empty"),
        ({"accuracy": {"of": ["cost"]}}, "accuracy.of: this needs accuracy.tolerance"),
        ({"accuracy": {"tolerance": 1}}, "accuracy.tolerance"),
        ({"accuracy": {"tolerance": 0.01, "check": False}}, "accuracy.check"),
        (
            {"accuracy": {"tolerance": 0.01}, "discretization": {"scheme": "paper"}},
            'tolerance.*"accurate"',
        ),
        (
            ACCURATE | {"outputs": {"cost_error": {"field": "state"}}},
            "outputs.cost_error: an estimated",
        ),
    ],
)
def test_what_cannot_be_asked_for(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        FullOrderModel(write_job(tmp_path, CHANNEL, **changes)).solve([100, 1], estimate=True)


UNIFORM = {
    "mesh": {"box": [[0, 0], [1, 1]], "cells": [2, 2]},
    "equation": {"diffusion": 1e3, "velocity": [0, 0], "reaction": 1},
    "objective": {"target": 1, "alpha": 1e9},
    "outputs": {"mean": {"field": "state"}},
    "accuracy": {"tolerance": 0.02, "of": ["mean"]},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "time", "mean"),
    [
        ("exp(-((x - 0.3)^2 + (y - 0.57)^2)/0.008^2)/(pi*0.008^2)", None, 1),
        (
            "exp(-((t - 0.4)/0.012)^2)/(sqrt(pi)*0.012)",
            {"end": 1, "steps": 5},
            1 - np.exp(-0.6 + 0.012**2 / 4),
        ),
        (
            "2*sin(20*pi*t)^2",
            {"end": 1, "steps": 5},
            np.exp(-1) + (1 - np.exp(-1)) / (1 + (40 * np.pi) ** 2),
        ),
    ],
    ids=["spot", "pulse", "aliased"],
)
def test_data_that_the_first_solves_miss_are_found(tmp_path, source, time, mean):
    """With no walls and no control to speak of, the mean obeys y' + y = the source's mean."""
    job = write_job(tmp_path, UNIFORM, equation={"source": source}, time=time)
    values = FullOrderModel(job).solve().values
    assert values["mean_error"] < 0.02
    assert 1 <= effectivity(values, "mean", mean) < CEILING


def test_a_ragged_place_is_an_error_of_its_own_output_alone(tmp_path):
    """The state is x, so its mean over a disc is the disc's centre."""
    tables = strip(0.1) | ACCURATE | {"control": {"given": 0}}
    tables["equation"] = {"diffusion": 0.1, "velocity": [1, 0], "source": 1}
    tables["dirichlet"] = [{"on": "x == 0 or x == 1", "value": "x"}]
    tables["outputs"] = {"spot": {"field": "state", "region": "hypot(x - 0.57, y - 0.1) < 0.09"}}
    values = FullOrderModel(write_job(tmp_path, tables)).solve(estimate=True).values
    assert abs(values["spot"] / 0.57 - 1) > 0.01 and values["cost_error"] < 1e-9
    assert effectivity(values, "spot", 0.57) == pytest.approx(1, abs=0.05)
