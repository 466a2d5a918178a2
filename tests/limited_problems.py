"""Two small jobs with limited controls: one with insulated walls, and one nearly bang-bang."""

POINT = [17, 1.3]
MEAN_CONTROL = -0.2 * POINT[1]  # on half of the square, it takes out what the source puts in

FLOATING = {
    "parameters": {"pe": {"range": [10, 30]}, "L": {"range": [0.8, 1.6]}},
    "mesh": {"box": [[0, 0], [1, 1]], "cells": [4, 4]},
    "equation": {"diffusion": "1/pe", "source": "0.1*L"},
    "control": {"region": "y < 0.5"},
    "objective": {"target": "0.5 + 0.2*y", "alpha": 0.02},
    "discretization": {"degree": 2},
    "accuracy": {"check": False},
    "training": {"rule": "halton", "samples": 8},
    "test": {"samples": 4},
    "outputs": {"mean": {"field": "control"}},
}
BANG_BANG = FLOATING | {
    "equation": {"diffusion": "1/pe", "velocity": [1, 0.2], "source": "0.1*L"},
    "dirichlet": [{"on": "x == 0", "value": "y"}],
    "control": {"region": "y < 0.5", "lower": -0.5, "upper": 0.5},
    "objective": {"target": "0.5 + 0.2*y", "alpha": 1e-6},
}
