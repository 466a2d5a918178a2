"""The optimiser of a shared control, against dense solves of the same quadratic costs."""

import numpy as np
import pytest
from scipy.linalg import cholesky, eigvalsh, solve_triangular
from scipy.optimize import lsq_linear, minimize

from full_misfits import full_misfits
from support import write_job
from wrom.base.stack import MPI
from wrom.problem.control_file import read_control_table
from wrom.sampling.rules import law_quadrature
from wrom.shared import interior, optimizer
from wrom.shared.admissible import AdmissibleControls
from wrom.shared.risk import Risk
from wrom_hpc import run_job

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SAMPLES = 4
WEIGHTS = np.full(SAMPLES, 1 / SAMPLES)
WIND = {
    "parameters": {"heading": {"range": [-0.45, 0.45]}, "speed": {"range": [0.7, 1.3]}},
    "mesh": {"box": [[0, 0], [2, 1]], "cells": [4, 4]},
    "equation": {"diffusion": 0.01, "velocity": ["speed*cos(heading)", "speed*sin(heading)"]},
    "dirichlet": [{"on": "x == 0 or y == 0 or y == 1", "value": 0}],
    "control": {"region": "x < 1.5", "shared": True},
    "objective": {"region": "x > 1.5 and 0.25 < y < 0.75", "target": 1, "alpha": 1e-8},
    "training": {"rule": "halton", "samples": SAMPLES},
    "reduction": {"modes": 3},
    "test": {"samples": 2},
    "accuracy": {"check": False},
}


def posed(job):
    return full_misfits(job, lambda space: law_quadrature("halton", space, SAMPLES, 0)[0])


class Quadratics:
    """The misfits as dense quadratics in the control's values, from full-order solves."""

    def __init__(self, job):
        with posed(job) as (forward, points, misfits):
            controls, units = AdmissibleControls(forward, points), np.eye(SAMPLES)
            self.to_values = controls.to_values.toarray()
            [(_, mass)] = forward.basis.masses
            self.mass = self.to_values.T @ mass @ self.to_values
            self.constant, gradient = misfits(np.zeros(controls.shape))
            self.slope = np.array([gradient(each)[:, 0] for each in units])
            moved = (misfits(each[:, None])[1] for each in np.eye(len(self.mass)))
            slopes = np.array([[at(each)[:, 0] for each in units] for at in moved])
        self.hessian = (slopes - self.slope).swapaxes(0, 1)
        self.hessian = (self.hessian + self.hessian.swapaxes(1, 2)) / 2

    def __call__(self, values):
        slopes = self.slope + self.hessian @ values[:, 0]
        misfits = self.constant + (self.slope + slopes) @ values[:, 0] / 2
        return misfits, lambda weights: (weights @ slopes)[:, None]

    def costs(self, u, alpha, beta=0):
        own = alpha * u @ self.mass @ u / 2 + beta * self.mass.sum(axis=0) @ abs(u)
        return self(self.to_values @ u[:, None])[0] + own

    def best(self, weights, alpha, lower=-np.inf, upper=np.inf, beta=0):
        """Minimise a weighted sum by an active-set method. Sparsity needs `lower` ≥ 0."""
        hessian = self.to_values.T @ np.tensordot(weights, self.hessian, 1) @ self.to_values
        root = cholesky(hessian + alpha * self.mass)
        slope = weights @ self.slope @ self.to_values + beta * self.mass.sum(axis=0)
        load = -solve_triangular(root, slope, trans="T")
        return lsq_linear(root, load, (lower, upper), "bvls", tol=1e-15, max_iter=2000).x


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    return Quadratics(write_job(tmp_path_factory.mktemp("wind"), WIND))


def minimum(folder, dense, level=0, **changes):
    with posed(write_job(folder, WIND, **changes)) as (forward, points, _):
        controls = AdmissibleControls(forward, points)
    search = optimizer.Optimizer(controls, Risk(WEIGHTS, level), MPI.COMM_SELF)
    return search.minimize(dense, np.clip(0, controls.lower, controls.upper), 1e-5)


def test_the_control_cost_is_as_convex_as_the_gap_assumes(tmp_path, dense):
    with posed(write_job(tmp_path, WIND)) as (forward, points, _):
        assumed = AdmissibleControls(forward, points).convexity
    assert eigvalsh(dense.mass, np.diag(dense.mass.sum(axis=0)))[0] == pytest.approx(assumed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "bounds", "beta"),
    [
        (1e-2, {}, 0),
        (1e-10, {}, 0),
        (1e-8, {"lower": 0}, 0),
        (1e-8, {"lower": -5, "upper": 20}, 0),
        (1e-8, {"lower": 0}, 1e-5),
    ],
    ids=str,
)
def test_the_least_mean_is_reached_and_its_gap_is_true(tmp_path, dense, alpha, bounds, beta):
    objective = {"alpha": alpha} | ({"sparsity": beta} if beta else {})
    found = minimum(tmp_path, dense, control=bounds, objective=objective)
    best = dense.best(WEIGHTS, alpha, beta=beta, **bounds)
    ours = found.coefficients[:, 0]
    middle = (ours + best) / 2  # its slope gives a quadratic's difference with no cancellation
    slope = dense(dense.to_values @ middle[:, None])[1](WEIGHTS)[:, 0] @ dense.to_values
    slope += dense.mass @ (alpha * middle + beta)
    left = slope @ (ours - best) / dense.costs(ours, alpha, beta).mean()
    assert -1e-9 < left <= found.gap + 1e-9 and found.gap <= 1e-5
    assert (found.coefficients == 0).sum() >= 0.8 * (best == 0).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "lower"), [(1e-2, -np.inf), (1e-6, -np.inf), (1e-6, 0)])
def test_the_least_cvar_meets_its_dual(tmp_path, dense, alpha, lower):
    """The CVaR at 0.5 is the largest mean under weights up to 1/2, so any such mean bounds it."""
    control = {} if lower else {"lower": 0}
    found = minimum(tmp_path, dense, 0.5, control=control, objective={"alpha": alpha})
    ours = np.sort(dense.costs(found.coefficients[:, 0], alpha))[2:].mean()

    def dual(weights):
        costs = dense.costs(dense.best(weights, alpha, lower), alpha) / ours
        return -weights @ costs, -costs

    whole = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    bounds = [(0, 0.5)] * SAMPLES
    least = -minimize(dual, WEIGHTS, jac=True, bounds=bounds, constraints=whole, tol=1e-10).fun
    assert -1e-8 < 1 - least <= found.gap + 1e-8 and found.gap <= 1e-5


@pytest.mark.slow
def test_a_confirmed_control_has_nothing_left_to_gain(tmp_path, dense):
    summary = run_job(write_job(tmp_path, WIND), tmp_path / "run", report=False, quiet=True)
    values = read_control_table(tmp_path / "run" / "control.npz").values[:, 0]
    controls = np.linalg.solve(dense.to_values, values), dense.best(WEIGHTS, 1e-8)
    ours, least = (dense.costs(each, 1e-8).mean() for each in controls)
    assert summary["shared_control"]["confirmed"] and ours == pytest.approx(least, rel=3e-5)


@pytest.mark.slow
def test_an_optimiser_at_its_limits_confirms_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(optimizer, "_MOST_ITERATIONS", 1)
    monkeypatch.setattr(interior, "_MOST_STEPS", 0)
    monkeypatch.setattr("wrom.shared.search._MOST_ROUNDS", 8)
    found = run_job(write_job(tmp_path, WIND), tmp_path / "run")["shared_control"]
    assert not found["confirmed"] and found["gap"] > 3e-5
    assert "not confirmed as optimal" in capsys.readouterr().err
    assert "This control is not confirmed" in (tmp_path / "run" / "report.html").read_text()
