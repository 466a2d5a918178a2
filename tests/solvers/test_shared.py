"""The gradient, the risk and the file of a control that is shared by all parameters."""

import numpy as np
import pytest

import wrom
from full_misfits import full_misfits
from linear_problems import problem
from support import write_job
from wrom.problem.control_file import read_control_table
from wrom.shared.admissible import AdmissibleControls
from wrom.shared.reduced_misfit import ReducedMisfit
from wrom.shared.risk import Risk

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
POINTS, WEIGHTS = np.array([[0.85], [1.2]]), np.array([0.3, 0.7])
KINDS = [
    ([], False),
    (["moved", "point", "robin"], True),
    (["flux", "final"], True),
    (["dirichlet", "boundary"], False),
    (["dirichlet", "moved"], True),
    (["actuators", "tensor"], True),
    (["actuators", "flux"], False),
]


def shared_job(folder, names=(), unsteady=False, **changes):
    tables = problem(names, 2, unsteady)
    tables["control"] |= {"shared": True}
    return write_job(folder, tables, **changes)


@pytest.mark.slow
@pytest.mark.parametrize(("names", "unsteady"), KINDS, ids=str)
def test_the_gradient_is_that_of_the_cost_under_a_given_control(tmp_path, names, unsteady):
    """The differences are of solves that take the control from its file."""
    job = shared_job(tmp_path, names, unsteady)
    with full_misfits(job, lambda _: POINTS) as (forward, _, misfits):
        controls = AdmissibleControls(forward, POINTS)
        control, direction = np.random.default_rng(0).standard_normal((2, *controls.shape))
        found, gradient = misfits(controls.to_values @ control)
        slope = controls.to_values.T @ gradient(WEIGHTS)
    slope += controls.control_cost_slopes(control, WEIGHTS)[0]

    def costs(coefficients):
        controls.table(coefficients).write(tmp_path / "control.npz")
        full = wrom.FullOrderModel(
            job, ["control.shared=false", "control.given={file='control.npz'}"]
        )
        return np.array([full.solve(each).values["cost"] for each in POINTS])

    above, below = costs(control + direction), costs(control - direction)  # it is quadratic
    assert np.vdot(slope, direction) == pytest.approx(WEIGHTS @ (above - below) / 2, rel=1e-7)
    assert found + controls.control_costs(control, abs(control)) == pytest.approx(
        costs(control), rel=1e-8
    )


@pytest.mark.parametrize("diffusion", ["0.3*m", "0.3*exp(m*sin(9*m*x*y))"])
def test_on_a_whole_basis_the_reduced_misfits_are_the_full_ones(tmp_path, diffusion):
    job = shared_job(
        tmp_path,
        ["moved"],
        mesh={"box": [[0, 0], [1, 1]], "cells": [2, 2]},
        equation={"diffusion": diffusion},
        interpolation={"max_terms": 2},
    )
    with full_misfits(job, lambda _: POINTS) as (forward, _, misfits):
        control = np.random.default_rng(1).standard_normal((len(forward.nodes), 1))
        reduced = ReducedMisfit(forward, np.eye(forward.index_map.size)[:, :, None], POINTS)(
            control
        )
        full = misfits(control)
        assert reduced[0] == pytest.approx(full[0], rel=1e-9)
        assert reduced[1](WEIGHTS) == pytest.approx(full[1](WEIGHTS), rel=1e-7, abs=1e-12)


def test_the_cvar_is_the_mean_of_the_worst_share():
    costs = np.random.default_rng(2).permutation(100) + 1.0
    risk = Risk(np.full(100, 0.01), 0.9)
    assert risk.exact(costs)[0] == pytest.approx(95.5)
    value, slopes = risk.smoothed(costs, 0.3)
    assert 95.5 <= value < 95.6
    change = 1e-5 * np.cos(costs)
    above, below = (risk.smoothed(costs + sign * change, 0.3)[0] for sign in (1, -1))
    assert slopes @ change == pytest.approx((above - below) / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"control": {"upper": "m"}}, "cannot depend on parameters"),
        ({"control": {"given": 1}}, "does not go with control.shared"),
        ({"control": {"shared": False}, "objective": {"risk": "mean"}}, "needs control.shared"),
        ({"objective": {"risk": {"cvar": 1}}}, "objective.risk"),
        ({"outputs": {"p": {"field": "adjoint"}}}, "no adjoint"),
        ({"discretization": {"scheme": "paper"}}, "control.shared"),
        ({}, "wrom run"),
    ],
)
def test_what_cannot_be_shared_is_refused(tmp_path, changes, message):
    with pytest.raises(wrom.InputError, match=message):
        wrom.FullOrderModel(shared_job(tmp_path, **changes)).solve([1])


@pytest.mark.slow
def test_a_control_file_serves_a_finer_mesh_and_shorter_steps_and_nothing_else(tmp_path):
    job = shared_job(tmp_path, unsteady=True)
    with full_misfits(job, lambda _: POINTS) as (forward, _, _):
        controls = AdmissibleControls(forward, POINTS)
        x = forward.problem.mesh.points[forward.index_map.dofmap.parents[forward.nodes]].mean(
            axis=1
        )
        values = np.outer(x[:, 0] ** 2 - x[:, 1], np.arange(6))
        controls.table(controls.from_values(values)).write(path := tmp_path / "control.npz")

    def cost(given, *overrides):
        changes = ["control.shared=false", f"control.given={given}", *overrides]
        return wrom.FullOrderModel(job, changes).solve([1]).values["cost"]

    file, finer = "{file='control.npz'}", ["mesh.cells=[6, 7]", "time.steps=12"]
    assert cost(file, *finer) == pytest.approx(cost("(x^2 - y)*floor(t*6/0.8)", *finer), rel=1e-9)
    for change, message in {
        "time.steps=7": "6 step",
        "control.region=x > 0.75": "another place",
        "control.actuators=[1]": "holds a field",
    }.items():
        with pytest.raises(wrom.InputError, match=message):
            cost(file, change)
    whole, random = path.read_bytes(), np.random.default_rng(3)
    for place in random.integers(len(whole), size=60):
        for damaged in (whole[:place], whole[:place] + b"\xff" + whole[place + 1 :]):
            path.write_bytes(damaged)
            try:
                assert read_control_table(path).values == pytest.approx(values)
            except wrom.InputError:
                continue
