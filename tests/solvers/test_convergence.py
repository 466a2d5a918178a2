"""Manufactured optimal states and adjoints."""

import numpy as np
import pytest
import sympy
from sympy import cos, exp, pi, sin

from support import write_job
from wrom import FullOrderModel

x, y, z, t = sympy.symbols("x y z t")
ALPHA = 0.5


def errors(folder, d, cells, control, *, steps=0, supg=False, curved_in_time=False):
    """Root-mean-square nodal errors. The flow leaves through x = 1, which has a flux condition."""
    axes = (x, y, z)[:d]
    gamma = (1 + x * y / 2) * (1e-7 if supg else 1)
    eta, sigma = [1 + x / 2 + y / 4, y / 2 - x / 4, z / 3][:d], 1 + y
    across = sin(pi * y) * (sin(pi * z) if d == 3 else 1)
    state = cos(x + y) + x * across
    # The adjoint meets γ ∂p/∂n + (η·n) p = 0 at x = 1. Without SUPG it is not zero there.
    rate = -1 - (eta[0] / gamma).subs(x, 1)
    adjoint = across * x * ((1 - x) ** 2 if supg else exp(rate * (x - 1)))
    if steps:  # implicit Euler is exact for these, which leaves the error in space alone
        state *= cos(3 * t) if curved_in_time else 1 + t
        adjoint *= sin(2 - 2 * t) if curved_in_time else 1 + sympy.Rational(1, steps) - t

    def div(vector):
        return sum(part.diff(axis) for part, axis in zip(vector, axes, strict=True))

    def diffused(u):
        return sigma * u - div([gamma * u.diff(axis) for axis in axes])

    source = (
        state.diff(t)
        + diffused(state)
        + sum(e * state.diff(a) for e, a in zip(eta, axes, strict=True))
    )
    target = state - adjoint.diff(t) + diffused(adjoint) - div([e * adjoint for e in eta])
    u, flux = f"({adjoint / ALPHA})", str(gamma * state.diff(x))
    applied = {"everywhere": u, "region": f"where(x > 0.5, {u}, 0)", "flux": "0"}[control]
    tables = {
        "mesh": {"box": [[0] * d, [1] * d], "cells": [cells] * d},
        "equation": {
            "diffusion": str(gamma),
            "velocity": list(map(str, eta)),
            "reaction": str(sigma),
            "source": f"{source} - {applied}",
        },
        "dirichlet": [{"on": "x < 1", "value": str(state)}],
        "neumann": [{"on": "x == 1", "value": f"{flux} - {u}" if control == "flux" else flux}],
        "control": {"everywhere": {}, "region": {"region": "x > 0.5"}, "flux": {"on": "x == 1"}}[
            control
        ],
        "objective": {"target": str(target), "alpha": ALPHA},
        "time": {"end": 1, "steps": steps, "initial": str(state.subs(t, 0))} if steps else None,
        "stabilization": {"delta": 0.5 * supg},
    }
    solution = FullOrderModel(write_job(folder, tables)).solve()
    found = []
    for name, exact in (("state", state), ("adjoint", adjoint)):
        values = sympy.lambdify([*axes, t], exact)(*solution.points.T, solution.times[:, None])
        found.append(np.sqrt(np.mean((solution.fields[name] - values) ** 2)))
    return np.array(found)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.parametrize("control", ["everywhere", "region", "flux"])
def test_second_order_in_2d(tmp_path, control, steps):
    coarse, fine = (errors(tmp_path, 2, cells, control, steps=steps) for cells in (16, 32))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("control", "steps"), [("everywhere", 0), ("region", 2), ("flux", 2)])
def test_second_order_in_3d(tmp_path, control, steps):
    coarse, fine = (errors(tmp_path, 3, cells, control, steps=steps) for cells in (8, 12))
    assert np.log(coarse / fine) / np.log(1.5) == pytest.approx(2, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "cells", "steps"), [(2, 16, 0), (2, 16, 3), (3, 6, 0)])
def test_supg_has_at_least_order_three_halves(tmp_path, d, cells, steps):
    sizes = (cells, 2 * cells)
    coarse, fine = (errors(tmp_path, d, n, "everywhere", steps=steps, supg=True) for n in sizes)
    assert (np.log2(coarse / fine) > 1.5).all()


@pytest.mark.slow
def test_first_order_in_time(tmp_path):
    coarse, fine = (
        errors(tmp_path, 2, 48, "everywhere", steps=steps, curved_in_time=True)
        for steps in (10, 20)
    )
    assert np.log2(coarse / fine) == pytest.approx(1, abs=0.2)
