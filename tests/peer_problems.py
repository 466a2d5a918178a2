"""Problems of the kinds that other packages show, each with a minimisation that shares no code.

All lie on the unit square. The truths are Galerkin's method in sines or cosines.
"""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import least_squares, nnls

SQUARE = {"box": [[0, 0], [1, 1]], "cells": [6, 6]}
WALLS = [{"on": "all", "value": 0}]


def gauss(count):
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


class Waves:
    """Orthonormal products of sines or of cosines, with their values at a Gauss rule's points."""

    def __init__(self, count, *, sines):
        self.numbers, self.phase = np.pi * (np.arange(count) + sines), -np.pi / 2 * sines
        self.scales = np.where(self.numbers > 0, 2**0.5, 1)
        self.eigenvalues = np.add.outer(self.numbers**2, self.numbers**2).ravel()
        line, weights = gauss(2 * count + 8)
        self.x, self.y = (each.ravel() for each in np.meshgrid(line, line, indexing="ij"))
        self.weights, self.values = np.outer(weights, weights).ravel(), self.at(self.x, self.y)
        self.slopes = self.at(self.x, self.y, (1, 0)), self.at(self.x, self.y, (0, 1))

    def at(self, x, y, derivatives=(0, 0)):
        along, across = (
            self.scales
            * self.numbers**order
            * np.cos(np.outer(each, self.numbers) + self.phase + order * np.pi / 2)
            for each, order in zip((x, y), derivatives, strict=True)
        )
        return (along[:, :, None] * across[:, None]).reshape(len(along), -1)

    def coefficients(self, values):
        return (self.weights * values) @ self.values


STATE_CONSTRAINT = {
    "mesh": SQUARE,
    "equation": {"diffusion": 1},
    "dirichlet": WALLS,
    "objective": {"target": "sin(2*pi*x*y)", "alpha": 1e-3},
    "limit": [{"upper": 0.1}],
}


def state_constraint_optimum():
    """Return the cost and the control's norm, by non-negative least squares on the dual."""
    waves, line = Waves(30, sines=True), np.linspace(0, 1, 51)[1:-1]
    target = np.sin(2 * np.pi * waves.x * waves.y)
    aim, root = waves.coefficients(target), np.sqrt(1 + 1e-3 * waves.eigenvalues**2)
    rows = waves.at(*(each.ravel() for each in np.meshgrid(line, line))) / root
    # This is Lawson and Hanson's reduction of the least distance to a polyhedron.
    matrix = np.vstack([-rows.T, rows @ (aim / root) - 0.1])
    unit = np.arange(len(matrix)) == len(root)
    left = matrix @ nnls(matrix, unit, maxiter=100_000)[0] - unit
    state = (aim / root - left[:-1] / left[-1]) / root
    control = np.linalg.norm(waves.eigenvalues * state)
    return (waves.weights @ (waves.values @ state - target) ** 2 + 1e-3 * control**2) / 2, control


TIME_DISTRIBUTED = {
    "mesh": SQUARE,
    "equation": {"diffusion": 1e-5},
    "dirichlet": WALLS,
    "objective": {"rate": 0.1},
    "observation": [{"target": "16*x*(x - 1)*y*(y - 1)*sin(pi*t)", "weight": 2}],
    "time": {"end": 2, "steps": 10},
}


def time_distributed_optimum():
    """Return the cost. Each sine's amplitude is a polynomial in time, which gives its control."""
    t, weights = gauss(40)
    t, root, cost = 2 * t, np.sqrt(2 * weights), 0
    ramp = np.polynomial.Legendre([1, 1], domain=[0, 2])
    basis = [ramp * np.polynomial.Legendre.basis(k, domain=[0, 2]) for k in range(18)]
    states, slopes, bends = (np.array([k.deriv(n)(t) for k in basis]).T for n in range(3))
    for m, n in np.pi * (2 * np.array(list(np.ndindex(5, 5))) + 1):
        rates = bends + 1e-5 * (m**2 + n**2) * slopes
        matrix = np.vstack([root[:, None] * states, 0.05**0.5 * root[:, None] * rates])
        aim = np.append(root * 512 / (m * n) ** 3 * np.sin(np.pi * t), 0 * t)
        cost += np.linalg.lstsq(matrix, aim)[1][0]
    return cost


WELLS = [(x, y) for x in (0.3, 0.7) for y in (0.3, 0.7)]
SEMILINEAR = {
    "parameters": {"a": {"range": [-1, 1]}, "b": {"range": [-1, 1]}},
    "mesh": SQUARE,
    "equation": {"diffusion": "0.1*exp(a*cos(pi*x)/2 + b*cos(pi*y)/2)", "reaction": "3*state^2"},
    "dirichlet": WALLS,
    "control": {
        "actuators": [f"exp(-30*((x - {x})^2 + (y - {y})^2))" for x, y in WELLS],
        "lower": -8,
        "upper": 30,
        "shared": True,
    },
    "objective": {"target": "sin(2*pi*x)*sin(pi*y)*(1 + y)", "alpha": 1e-5},
}


def semilinear_optimum():
    """Return the amplitudes of least mean cost, and that mean as a function of any amplitudes."""
    waves, (line, weights) = Waves(12, sines=True), gauss(3)
    x, y, values = waves.x, waves.y, waves.values
    loads = np.array(
        [waves.coefficients(np.exp(-30 * ((x - a) ** 2 + (y - b) ** 2))) for a, b in WELLS]
    )
    target, matrices = np.sin(2 * np.pi * x) * np.sin(np.pi * y) * (1 + y), []
    for a in 2 * line - 1:
        for b in 2 * line - 1:
            diffusion = 0.1 * np.exp((a * np.cos(np.pi * x) + b * np.cos(np.pi * y)) / 2)
            matrices.append(sum(k.T * (waves.weights * diffusion) @ k for k in waves.slopes))
    states = np.zeros((len(matrices), values.shape[1]))

    def residuals(amplitudes):
        for matrix, state in zip(matrices, states, strict=True):
            step = np.ones(1)
            while np.abs(step).max() > 1e-9:
                at = values @ state
                tangent = matrix + values.T * (9 * waves.weights * at**2) @ values
                left = amplitudes @ loads - matrix @ state - waves.coefficients(3 * at**3)
                state += (step := np.linalg.solve(tangent, left))
        shares = np.outer(np.outer(weights, weights), waves.weights)
        return np.append(np.sqrt(shares) * (states @ values.T - target), 1e-5**0.5 * amplitudes)

    best = least_squares(residuals, np.ones(4), bounds=(-8, 30), diff_step=1e-5).x
    return best, lambda amplitudes: np.sum(residuals(amplitudes) ** 2) / 2


NOISE, INVERSION_PRIOR = 0.01, {"alpha": 8, "smoothness": 1}


def inversion(folder):
    """Write noisy readings of a puff in an eddy. Return the job, its cost and its output."""
    waves, random = Waves(22, sines=False), np.random.default_rng(0)
    x, y = waves.x, waves.y
    flow = -np.sin(np.pi * x) * np.cos(np.pi * y) / 2, np.cos(np.pi * x) * np.sin(np.pi * y) / 2
    carried = sum(speed[:, None] * slope for speed, slope in zip(flow, waves.slopes, strict=True))
    matrix = np.diag(0.01 * waves.eigenvalues) + waves.values.T * waves.weights @ carried
    sensors, times = random.uniform(0.1, 0.9, (2, 20)), [0.4, 0.7, 1]
    seen = np.vstack([waves.at(*sensors) @ expm(-t * matrix) for t in times])
    data = seen @ waves.coefficients(np.exp(-30 * ((x - 0.35) ** 2 + (y - 0.7) ** 2)))
    data += NOISE * random.standard_normal(len(data))
    table = np.column_stack([*np.tile(sensors, len(times)), np.repeat(times, 20), data])
    np.savetxt(folder / "readings.csv", table, delimiter=",", header="x,y,t,value", comments="")
    root, mean = np.sqrt(8 + waves.eigenvalues), waves.coefficients(0.25 + 0 * x)
    whole = np.vstack([seen / NOISE, np.diag(root)]), np.append(data / NOISE, root * mean)
    best, (squares,) = np.linalg.lstsq(*whole)[:2]
    job = {
        "mesh": SQUARE,
        "equation": {
            "diffusion": 0.01,
            "velocity": ["-sin(pi*x)*cos(pi*y)/2", "cos(pi*x)*sin(pi*y)/2"],
        },
        "control": {"kind": "initial", "nominal": 0.25},
        "objective": INVERSION_PRIOR,
        "observation": [{"file": str(folder / "readings.csv"), "weight": NOISE**-2}],
        "time": {"end": 1, "steps": 10},
        "outputs": {"found": {"field": "control", "weight": "x*y"}},
    }
    return job, squares / 2, waves.coefficients(x * y) @ best
