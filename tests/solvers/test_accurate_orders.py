"""The accurate scheme against manufactured optimal states and controls."""

from dataclasses import dataclass

import numpy as np
import pytest
import sympy
from sympy import cos, pi, sin

from support import write_job
from wrom import FullOrderModel

x, y, z, t, a = sympy.symbols("x y z t a")
ALPHA, FLOW, DIFFUSION = 0.5, 1e-7, 0.5


@dataclass(frozen=True)
class Case:
    """div η ≠ 0. The flow enters the wall y = 0 for a > 0, and leaves by it for a < 0.

    With `turning`, the sign changes along that wall too. With `mapped`, a shears and stretches.
    """

    gamma: float
    degree: int
    d: int = 2
    at: float = 0.6
    mapped: bool = False
    turning: bool = False
    flux_wall: bool = False

    def job(self, folder, cells, steps, in_time):
        axes = (x, y, z)[: self.d]
        images = [(1 + a / 4) * x + a * y / 5, y + a * x / 10, z + a * x / 5][: self.d]
        jacobian = sympy.Matrix(images if self.mapped else axes).jacobian(axes).subs(a, self.at)
        inverse = jacobian.inv()

        def grad(u):
            return inverse.T * sympy.Matrix([u.diff(axis) for axis in axes])

        def div(vector):
            return sum(grad(part)[k] for k, part in enumerate(vector))

        gamma, sigma = self.gamma * (1 + x * y / 2), 1 + y
        written = [1 + x / 2 + y / 4, a + y / 2 - int(self.turning) * x, z / 3 + 0.2][: self.d]
        eta = sympy.Matrix(written).subs(a, self.at)
        across = sin(pi * y) * (sin(pi * z) if self.d == 3 else 1)
        timed = (cos(x + y) + x * across) * in_time(1 + t)
        adjoint = across * sin(pi * x) * (1 - x if self.flux_wall else 1)
        adjoint *= in_time(1 - t) if steps else 1
        state = timed if steps else timed.subs(t, 0)

        def undirected(u):
            return sigma * u - div(gamma * grad(u))

        source = state.diff(t) + undirected(state) + eta.dot(grad(state)) - adjoint / ALPHA
        target = state - adjoint.diff(t) + undirected(adjoint) - div(eta * adjoint)
        normal = inverse.T[:, 0] / inverse.T[:, 0].norm()
        tables = {
            "parameters": {"a": {"range": [-1, 1]}},
            "mesh": {"box": [[0] * self.d, [1] * self.d], "cells": [cells] * self.d},
            "geometry": [{"map": list(map(str, images))}] if self.mapped else None,
            "equation": {
                "diffusion": str(gamma),
                "velocity": list(map(str, written)),
                "reaction": str(sigma),
                "source": str(source),
            },
            "dirichlet": [{"on": "x < 1" if self.flux_wall else "all", "value": str(state)}],
            "neumann": [{"on": "x == 1", "value": str(gamma * normal.dot(grad(state)))}]
            * self.flux_wall,
            "objective": {"target": str(target), "alpha": ALPHA},
            "time": {"end": 1, "steps": steps, "initial": str(state.subs(t, 0))} if steps else None,
            "discretization": {"scheme": "accurate", "degree": self.degree},
        }
        return write_job(folder, tables), {"state": state, "control": adjoint / ALPHA}

    def errors(self, folder, cells, steps=0, in_time=lambda time: time):
        """Root-mean-square errors over all nodes. The midpoint rule is exact for lines in time."""
        job, exact = self.job(folder, cells, steps, in_time)
        assembled = FullOrderModel(job)._assembled
        fields = assembled.solve(np.array([self.at])).fields
        places = assembled.problem.mesh.points[
            assembled.discretization.index_map.dofmap.parents
        ].mean(axis=1)
        arguments = (*places.T[:, :, None], assembled.problem.time.instants)
        axes = (x, y, z)[: self.d]
        gaps = [fields[k] - sympy.lambdify([*axes, t], u)(*arguments) for k, u in exact.items()]
        return np.sqrt(np.mean(np.square(gaps), axis=(1, 2)))

    def order(self, folder, coarse, fine, steps=0):
        ratio = self.errors(folder, coarse, steps) / self.errors(folder, fine, steps)
        return np.log(ratio) / np.log(fine / coarse)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("gamma", [FLOW, DIFFUSION])
@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"at": 0.6}, 0),
        ({"at": -0.6}, 0),
        ({"turning": True}, 0),
        ({"mapped": True, "flux_wall": True}, 0),
        ({"mapped": True, "at": -0.7}, 3),
    ],
    ids=["inflow", "outflow", "turning", "mapped-flux", "mapped-unsteady"],
)
def test_order_in_space(tmp_path, gamma, degree, options, steps):
    # Where a streamline grazes the wall, k + ½ is sharp, and is reached from below.
    coarse = 32 if "turning" in options else 16
    order = Case(gamma, degree, **options).order(tmp_path, coarse, 2 * coarse, steps)
    assert (order >= degree + 0.5).all(), order


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "coarse", "fine"), [(1, 6, 9), (2, 4, 6)])
@pytest.mark.parametrize(("gamma", "steps"), [(FLOW, 0), (DIFFUSION, 2)])
def test_order_in_space_in_3d(tmp_path, gamma, steps, degree, coarse, fine):
    order = Case(gamma, degree, d=3, mapped=not steps).order(tmp_path, coarse, fine, steps)
    assert (order >= degree + 0.5).all(), order


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [FLOW, DIFFUSION])
def test_second_order_in_time(tmp_path, gamma):
    case = Case(gamma, 2, mapped=True)
    coarse, fine = (case.errors(tmp_path, 24, n, lambda time: sin(3 * time)) for n in (10, 20))
    assert (np.log2(coarse / fine) > 1.9).all(), np.log2(coarse / fine)
