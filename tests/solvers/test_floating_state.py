"""Limited controls that must balance the sources, as no wall fixes the state's level."""

import numpy as np
import pytest
from scipy.optimize import minimize

import wrom
from limited_problems import FLOATING, MEAN_CONTROL, POINT
from support import write_job

BOX = ["control.lower=-1", "control.upper=-0.05"]
SPARSE = ["objective.sparsity=0.01"]


def values(folder, *overrides, **changes):
    job = write_job(folder, FLOATING, **changes)
    return wrom.FullOrderModel(job, overrides).solve(POINT).values


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*going on with")
@pytest.mark.parametrize("level", [0, 300])
@pytest.mark.parametrize("alpha", [10, 0.02, 1e-6])
@pytest.mark.parametrize("limits", [BOX, SPARSE, BOX + SPARSE, ["control.upper=-0.25"]], ids=str)
def test_the_control_balances_the_source(tmp_path, limits, alpha, level):
    found = values(tmp_path, *limits, f"objective.alpha={alpha}", f"objective.target={level}+0.2*y")
    assert found["mean"] == pytest.approx(MEAN_CONTROL, rel=1e-6)


def least_cost(lower, upper, sparsity, cells=100):
    """The problem depends on y alone. Finite volumes give its state, and SLSQP its optimum."""
    h, half = 1 / cells, cells // 2
    target = 0.5 + 0.2 * h * (np.arange(cells) + 0.5)
    twice_summed = np.tri(cells, k=-1) @ np.tri(cells) * -(h**2) * POINT[0]
    twice_summed -= twice_summed.mean(axis=0)  # the best level is the target's mean
    free = twice_summed.sum(axis=1) * 0.1 * POINT[1] - (target - target.mean())
    parts = np.hstack([np.eye(half), -np.eye(half)])  # u is the difference of two positive parts

    def cost(z):
        u = parts @ z
        misfit = twice_summed[:, :half] @ u + free
        slope = (misfit @ twice_summed[:, :half] + 0.02 * u) @ parts + sparsity
        return (misfit @ misfit + 0.02 * u @ u) / 2 + sparsity * z.sum(), slope

    bounds = [(0, max(upper, 0))] * half + [(max(-upper, 0), -lower)] * half
    balance = {"type": "eq", "fun": lambda z: (parts @ z).mean() - MEAN_CONTROL}
    start = np.repeat([0, -MEAN_CONTROL], half)
    options = {"ftol": 1e-12, "maxiter": 500}
    found = minimize(cost, start, jac=True, bounds=bounds, constraints=balance, options=options)
    assert found.success
    return h * found.fun


@pytest.mark.parametrize("limits", [(-1, -0.05, 0), (-50, 50, 0.01), (-0.4, 1, 0.1)], ids=str)
def test_the_cost_is_that_of_a_quadratic_programme(tmp_path, limits):
    keys = ("control.lower", "control.upper", "objective.sparsity")
    overrides = (f"{key}={each}" for key, each in zip(keys, limits, strict=True))
    found = values(tmp_path, *overrides, "mesh.cells=[2, 32]")
    assert found["cost"] == pytest.approx(least_cost(*limits), rel=2e-3)


def test_narrow_bounds_are_not_taken_for_infeasible(tmp_path):
    narrow = ("control.lower=-0.2652", "control.upper=-0.078", "objective.alpha=1e-6")
    found = values(tmp_path, *narrow, "mesh.cells=[16, 16]")
    assert found["mean"] == pytest.approx(MEAN_CONTROL, rel=1e-6)


def test_a_flux_balances_the_source(tmp_path):
    job = write_job(tmp_path, FLOATING | {"control": {"on": "y == 0"}})
    found = wrom.FullOrderModel(job, BOX + SPARSE).solve(POINT).values
    assert found["mean"] == pytest.approx(MEAN_CONTROL / 2, rel=1e-8)


@pytest.mark.filterwarnings("ignore:.*going on with")  # the step's matrix lacks the actuators
def test_an_actuator_balances_the_source(tmp_path):
    found = values(tmp_path, *BOX, *SPARSE, control={"actuators": [1]})
    assert found["amplitudes"] == pytest.approx([MEAN_CONTROL], rel=1e-8)


def test_a_control_that_is_zero_everywhere_is_found(tmp_path):
    """The state is then the target's mean, and the adjoint is known only up to a constant."""
    found = values(tmp_path, "equation.source=0", "objective.sparsity=L")
    assert found["control_l2"] == 0
    assert found["cost"] == pytest.approx(0.2**2 / 24, rel=1e-9)


def test_a_weak_reaction_and_a_nonlinear_flow_hardly_change_the_balance(tmp_path):
    for change in ("equation.reaction=1e-8", 'equation.velocity=["1e-7*state*x*(1 - x)", 0]'):
        assert values(tmp_path, *BOX, change)["mean"] == pytest.approx(MEAN_CONTROL, rel=1e-6)


@pytest.mark.parametrize("alpha", [1, 1e-6])
@pytest.mark.parametrize("bound", ["control.lower=-0.25", "control.upper=-0.27"])
def test_bounds_that_allow_no_balance_are_named(tmp_path, bound, alpha):
    with pytest.raises(wrom.SolveError, match="no control within its bounds balances"):
        values(tmp_path, bound, f"objective.alpha={alpha}")
