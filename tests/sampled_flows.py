"""Seeded flows as CFD codes export them: free of divergence, until they are sampled on a mesh."""

import meshio
import numpy as np
from scipy.spatial import Delaunay

SAMPLINGS = ("nodes", "cells", "noisy nodes", "noisy cells")
TURNOVER = np.pi  # round the circle that fits the unit square, at the greatest speed, which is 1


def _mesh(random, d):
    """The unit box, in rows of like cells or with its inner points shaken."""
    counts = random.integers(*((6, 15) if d == 2 else (3, 5)), d)
    axes = [np.linspace(0, 1, count + 1) for count in counts]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, d)
    if d == 2 and random.random() < 0.6:
        inner = (points > 0) & (points < 1)
        points = points + inner * random.uniform(-0.3, 0.3, points.shape) / counts
        return points, ("triangle", Delaunay(points).simplices)
    if random.random() < 0.5:
        points = 0.3 * points + 0.35 * (1 - np.cos(np.pi * points))  # finer at the walls
    numbers = np.arange(len(points)).reshape(counts + 1)
    around = [(0, 0), (1, 0), (1, 1), (0, 1)]
    offsets = around if d == 2 else [(*each, k) for k in (0, 1) for each in around]
    corners = [numbers[tuple(slice(1, None) if k else slice(-1) for k in each)] for each in offsets]
    kind = "quad" if d == 2 else "hexahedron"
    return points, (kind, np.column_stack([each.ravel() for each in corners]))


def _flow(random, d, through):
    """A function of the points: the curl of a few waves, which vanish on the walls."""
    power = random.integers(1, 3)  # at 2 the flow sticks to the walls
    planes = [(0, 1)] if d == 2 else [(0, 1), (1, 2), (2, 0)]
    waves = [
        (plane, random.normal(), random.uniform(0, 5, d), random.uniform(0, 7))
        for plane in planes
        for _ in range(random.integers(1, 4))
    ]
    stream = random.uniform(0.5, 3) * through

    def velocity(points):
        found = np.zeros(points.shape)
        across = np.prod(4 * points[:, 1:] * (1 - points[:, 1:]), axis=1)
        found[:, 0] = stream * across ** (power - 1)
        for (a, b), size, numbers, phase in waves:
            for component, axis, sign in ((a, b, 1), (b, a, -1)):
                x = points + 1e-30j * np.eye(d)[axis]  # a complex step gives the derivative
                wave = np.prod(4 * x * (1 - x), axis=1) ** power * np.cos(x @ numbers + phase)
                found[:, component] += sign * size * wave.imag * 1e30
        return found

    return velocity


def sampled_flow(seed, folder, turnovers=100):
    """A job without a control, whose data and exact state lie between 0 and 1."""
    random = np.random.default_rng([seed, 31])
    sampling, through = SAMPLINGS[seed % 4], seed // 4 % 3 == 2
    d = 3 if random.random() < 0.15 else 2
    points, (kind, cells) = _mesh(random, d)
    places = points if sampling.endswith("nodes") else points[cells].mean(axis=1)
    flow = _flow(random, d, through)(places)
    flow /= np.linalg.norm(flow, axis=1).max()
    if sampling.startswith("noisy"):
        # A tenth of the speed there, or of the greatest: the walls then leak too.
        scale = np.linalg.norm(flow, axis=1, keepdims=True) if random.random() < 0.5 else 1
        flow += 0.1 * scale * random.normal(size=flow.shape)
    points, flow = (np.pad(each, ((0, 0), (0, 3 - d))) for each in (points, flow))
    data = ({"U": flow}, {}) if sampling.endswith("nodes") else ({}, {"U": [flow]})
    meshio.write(folder / f"flow-{seed}.vtu", meshio.Mesh(points, [(kind, cells)], *data))
    return {
        "mesh": {"file": f"flow-{seed}.vtu"},
        "equation": {"diffusion": float(10 ** random.uniform(-9, -4)), "velocity": "U"},
        "dirichlet": [{"on": "x == 0", "value": "y"}] * through,
        "control": {"given": 0},
        "time": {
            "end": turnovers * TURNOVER,
            "steps": turnovers * int(random.choice([2, 6, 20])),
            "initial": str(random.choice(["x", "x*y", "sin(pi*x)*sin(pi*y)"])),
        },
        "discretization": {"degree": int(random.choice([1, 2, 2]))},
    }
