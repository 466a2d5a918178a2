"""Seeded random problems that are too coarse for their flow, to try the time stepping on."""

import numpy as np

from wrom.algebra.expression import symbol
from wrom.algebra.parser import parse
from wrom.algebra.tape import evaluate

_COORDINATES = {name: symbol(name) for name in "xyz"}


def coarse_unsteady(seed, *, open_inflow=False):
    """A job on the unit square or cube. Its data lie between 0 and 1, its speed near 1."""
    random = np.random.default_rng([seed, 12])

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def decades(low, high):
        return float(10 ** random.uniform(np.log10(low), np.log10(high)))

    d = pick(2, 2, 2, 2, 2, 3)
    cells = [int(each) for each in random.integers(*((4, 13) if d == 2 else (2, 5)), d)]
    angle, (a, b) = random.uniform(0, 2 * np.pi), random.uniform(0.2, 0.8, 2)
    c, s = np.cos(angle), np.sin(angle)
    velocity = pick(
        [c, s],
        ["4*y*(1 - y)", 0],
        [f"{c} + y", f"{s}*x"],
        [f"2*({a} - y)", f"2*(x - {b})"],
        ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"],
        [f"{c} + 0.8*sin(2*pi*y)", f"{s} + 0.8*cos(2*pi*x)"],
        [f"x - {a} + {b} - y", f"x - {a} + 0.5*(y - {b})"],
    ) + [pick(0, 0.3, "x - 0.5")] * (d == 3)
    sides = [f"{axis} == {end}" for axis in "xyz"[:d] for end in (0, 1)]
    walls = [side for side in sides if random.random() < 0.35] or ["x == 0"]
    open_sides = [side for side in sides if side not in walls]
    if not open_inflow:
        inflows = {side: _inflow(side, velocity, cells) for side in open_sides}
        walls += [place for place, _ in inflows.values() if place]
        open_sides = [side for side, (_, covered) in inflows.items() if not covered]
    regions = ("all", "x > 0.5", "y < 0.5", "x < 0.7 and y > 0.3")
    control = pick({}, {}, {"region": pick(*regions)}, {"on": open_sides[0]} if open_sides else {})
    steps = int(random.integers(10, 61))
    return {
        "mesh": {"box": [[0] * d, [1] * d], "cells": cells},
        "equation": {
            "diffusion": decades(1e-6, 1e-1),
            "velocity": [each if isinstance(each, str) else float(each) for each in velocity],
            "reaction": pick(0, 0, 1),
        },
        "dirichlet": [{"on": side, "value": pick(0, 1, "x*y")} for side in walls],
        "control": control,
        "objective": {
            "region": pick(*regions),
            "target": pick(0.5, 1, "x"),
            "alpha": decades(1e-6, 1),
        },
        "time": {
            "end": steps * decades(0.05, 20) / max(cells),
            "steps": steps,
            "initial": pick(0, 1),
        },
        "discretization": {"degree": pick(1, 2, 2)},
    }


def _inflow(side, velocity, cells):
    """The strips of a side's facets through which any flow enters, and whether that is all."""
    axis, outward = "xyz".index(side[0]), 1 if side.endswith("1") else -1
    along = int(axis == 0)  # the one coordinate that this component changes with, on that side
    strips = []
    for k in range(cells[along]):
        low, high = k / cells[along], (k + 1) / cells[along]
        at = {"xyz"[along]: np.linspace(low, high, 9), side[0]: float(side[-1])}
        flow = evaluate(parse(str(velocity[axis]), _COORDINATES), at.get)
        if np.min(outward * flow) < -1e-9:
            strips.append(f"{side} and {low} < {'xyz'[along]} < {high}")
    return strips, len(strips) == cells[along]
