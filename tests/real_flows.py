"""Small jobs that each need one of the scheme's terms for real flows, with two parameters."""

import meshio
import numpy as np


def with_a_line(folder):
    """A mesh of the unit square, whose diagonal x + y = 1 has the tag 7."""
    axis = np.linspace(0, 1, 9)
    points = np.stack(np.meshgrid(axis, axis, [0], indexing="ij"), axis=-1).reshape(-1, 3)
    first = np.arange(81).reshape(9, 9)[:-1, :-1].reshape(-1, 1)
    cells = np.vstack([first + np.array([0, 9, 1]), first + np.array([9, 10, 1])])
    line = 8 * np.arange(1, 9)[:, None] + np.array([0, 8])
    tags = {"tag": [np.zeros(len(cells), int), np.full(len(line), 7)]}
    mesh = meshio.Mesh(points, [("triangle", cells), ("line", line)], cell_data=tags)
    meshio.write(folder / "line.vtu", mesh)
    return {"file": "line.vtu"}


def real_flow(name, folder):
    tables = {
        "parameters": {"peclet": {"range": [60, 300]}, "length": {"range": [0.8, 1.4]}},
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [6, 5]},
        "geometry": [{"map": ["length*x", "y"]}],
        "equation": {"diffusion": "0.1/peclet", "velocity": ["length", 0.2], "reaction": 0.3},
        "dirichlet": [{"on": "y == 0", "value": "x"}],
        "control": {"region": "x < 0.5"},
        "objective": {"target": "0.5*length", "alpha": 0.1},
        "time": {"end": 6, "steps": 4, "initial": "x"},
        "discretization": {"scheme": "accurate"},
        "outputs": {"outlet": {"field": "state", "on": "x == 1", "time": "final"}},
    }
    eddy = [{"region": "all", "value": ["x*(1 - x)*(1 - 2*y)*length", "(2*x - 1)*y*(1 - y)*3"]}]
    eddy += [{"region": "x > 0.5 and y > 0.6", "value": [0.1, 0]}]
    return (
        tables
        | {
            "divergence": {"equation": {"diffusion": "0.01/peclet", "velocity": eddy}},
            "inlet": {
                "robin": [
                    {"on": "x == 0 and y > 0.4", "coefficient": "0.1*length", "value": "t/6"}
                ],
                "neumann": [{"on": "x == 0", "value": "0.01/peclet"}],
                "control": {"on": "x == 0 and y > 0.4"},
            },
            "line": {
                "mesh": with_a_line(folder),
                "dirichlet": [
                    {"on": "x == 0 or y == 0", "value": 0},
                    {"on": 7, "value": "length*t/6"},
                ],
                "control": {"actuators": ["x", "y"]},
                "observation": [{"target": 1, "time": "final"}],
            },
            "burgers": {
                "equation": {"diffusion": "0.5/peclet", "velocity": ["state", 0]},
                "dirichlet": [{"on": "x == 0 or x == 1", "value": "0.5 - x"}],
                "time": {"end": 0.4, "steps": 3, "initial": "0.5 - x"},
            },
            "ringing": {
                "equation": {"diffusion": "100/peclet"},
                "time": {"end": 0.2, "steps": 6, "initial": 2},
            },
        }[name]
    )


REAL_FLOWS = ("divergence", "inlet", "line", "burgers", "ringing")
