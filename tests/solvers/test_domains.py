"""Lines, bodies of revolution and periodic sides, against exact solutions."""

import numpy as np
import pytest
from scipy.special import i0, i1
from sympy import cos, integrate, pi

from engineering import X, Y, forward, line, solved, text, values
from wrom import FullOrderModel, InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SQUARE = {"box": [[0, 0], [1, 1]], "cells": [4, 4]}


def test_a_thin_layer_on_a_line_meets_a_tight_tolerance():
    job = forward(
        line(3),
        {"diffusion": 1e-5, "velocity": [1], "source": 1},
        dirichlet=[{"on": "all", "value": 0}],
        outputs={"wall": {"field": "state", "at": [1 - 1e-5]}},
        accuracy={"tolerance": 1e-5, "of": ["wall"]},
    )
    assert values(job)["wall"] == pytest.approx(1 - 1e-5 - np.exp(-1), rel=1e-5)


@pytest.mark.parametrize("kind", ["flux", "dirichlet"])
def test_a_control_at_the_end_of_a_line(kind):
    """The state is u x for either kind, so the cost is (u - 1)²/6 + α u²/2."""
    job = {
        "mesh": line(),
        "equation": {"diffusion": 1},
        "dirichlet": [{"on": "x == 0", "value": 0}],
        "control": {"on": "x == 1", "kind": kind},
        "objective": {"target": "x", "alpha": 0.5},
    }
    assert values(job)["cost"] == pytest.approx(0.1, rel=1e-6)


@pytest.mark.parametrize("axis", ["x", "y"])
def test_an_optimum_in_a_pipe_leaves_no_residual(axis):
    """Both fields are quadratics, which SUPG's strong residuals must leave exact."""
    r, z = (Y, X) if axis == "x" else (X, Y)
    state, adjoint, eta = r**2 + z**2 + 1, 1 - r**2, {r: -r / 2, z: 1 + z}

    def diffused(v):
        return -((r * v.diff(r)).diff(r) / r + v.diff(z, 2)).simplify() / 100

    carried = [sum(eta[k] * v.diff(k) for k in eta) for v in (state, adjoint)]
    job = {
        "mesh": SQUARE | {"axis": axis},
        "equation": {
            "diffusion": 0.01,
            "velocity": [text(eta[X]), text(eta[Y])],
            "source": text(diffused(state) + carried[0] - 2 * adjoint),
        },
        "dirichlet": [{"on": f"{r} == 1", "value": text(state)}],
        "robin": [
            {"on": f"{z} == 0", "coefficient": 1, "value": text(state)},
        ],
        "neumann": [{"on": f"{z} == 1", "value": 0.02}],
        "objective": {"alpha": 0.5, "target": text(state + diffused(adjoint) - carried[1])},
        "observation": [{"on": f"{z} == 1", "target": text(state + 2 * adjoint)}],
    }
    solution = solved(job)
    x, y = solution.points.T
    assert np.abs(solution.fields["state"][0] - (1 + x**2 + y**2)).max() < 1e-9
    inside = integrate(
        ((diffused(adjoint) - carried[1]) ** 2 + 2 * adjoint**2) * pi * r, (r, 0, 1), (z, 0, 1)
    )
    cost = inside + integrate(4 * adjoint**2 * pi * r, (r, 0, 1))
    assert solution.values["cost"] == pytest.approx(float(cost), rel=1e-9)


def test_a_cylinder_with_a_reaction_meets_bessels_solution():
    job = forward(
        SQUARE | {"axis": "y"},
        {"diffusion": 0.01, "reaction": 1},
        dirichlet=[{"on": "x == 1", "value": 1}],
        outputs={
            "total": {"kind": "integral"},
            "mean": {"field": "state"},
            "loss": {"kind": "flux", "on": "all"},
            "axis": {"kind": "min"},
        },
        accuracy={"tolerance": 1e-4, "of": ["total", "loss"], "absolute": {"axis": 1e-6}},
    )
    found, total = values(job), 2 * np.pi * i1(10) / (10 * i0(10))
    assert [found["total"], found["mean"] * np.pi, -found["loss"]] == pytest.approx(
        [total] * 3, rel=1e-4
    )
    assert found["axis"] == pytest.approx(1 / i0(10), abs=1e-6)


def test_a_wall_whose_thickness_is_a_parameter():
    job = forward(
        {"box": [[1, 0], [2, 1]], "cells": [24, 1], "axis": "y"},
        {"diffusion": 3},
        parameters={"w": {"range": [0.2, 2]}},
        geometry=[{"map": ["1 + w*(x - 1)", "2*y"]}],
        dirichlet=[{"on": "x == 1", "value": 1}, {"on": "x == 2", "value": 0}],
        outputs={"loss": {"kind": "flux", "on": "x == 2"}},
    )
    assert values(job, [0.5])["loss"] == pytest.approx(12 * np.pi / np.log(1.5), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "periodic", "tolerance"),
    [([3, 2], ["x", "y"], 1e-3), ([2, 3], ["x"], 1e-3), ([3, 3, 1], ["x", "y", "z"], 0.03)],
)
def test_a_wave_on_periodic_sides_has_its_exact_cost(cells, periodic, tolerance):
    """A target of one wave gives the cost α|L|² / (4 (1 + α|L|²)), for the operator's symbol L."""
    d, waves = len(cells), [2 * np.pi, 2 * np.pi * ("y" in periodic)]
    job = {
        "mesh": {"box": [[0] * d, [1] * d], "cells": cells, "periodic": periodic},
        "equation": {
            "diffusion": 0.01,
            "velocity": [1, 0.5 * ("y" in periodic), 0][:d],
            "reaction": 0.1,
        },
        "objective": {"target": f"sin({waves[0]}*x + {waves[1]}*y + 1)", "alpha": 0.01},
        "accuracy": {"tolerance": tolerance},
    }
    size = 0.01 * abs(0.01 * np.dot(waves, waves) + 0.1 + 1j * np.dot(waves, [1, 0.5])) ** 2
    solution = solved(job)
    assert solution.values["cost"] == pytest.approx(size / (4 * (1 + size)), rel=tolerance)
    points, state = solution.points, solution.fields["state"][0]
    low, high = (np.flatnonzero(points[:, 0] == side) for side in (0, 1))
    low, high = (k[np.lexsort(points[k].T)] for k in (low, high))
    assert np.array_equal(state[low], state[high]) and np.ptp(state) > 1


def test_a_shift_along_a_periodic_channel_changes_nothing():
    """The source and its oblique edges cross the seam, and layers lie along the walls."""
    found = []
    for centre in (0.5, 0.97):
        inside = f"cos(2*pi*(x - {centre} - 0.3*y)) > 0.8"
        job = forward(
            SQUARE | {"periodic": ["x"]},
            {"diffusion": 1e-3, "velocity": [1, 0.1], "reaction": 1, "source": inside},
            dirichlet=[{"on": "all", "value": 0}],
            accuracy={"tolerance": 2e-3},
        )
        found.append(values(job)["cost"])
    assert found[0] == pytest.approx(found[1], rel=2e-3)


def test_a_periodic_pipe():
    state = (1 - X**2) * cos(2 * pi * Y)
    source = -((X * state.diff(X)).diff(X) / X + state.diff(Y, 2)).simplify() + 3 * state.diff(Y)
    job = forward(
        SQUARE | {"axis": "y", "periodic": ["y"]},
        {"diffusion": 1, "velocity": [0, 3], "source": text(source)},
        dirichlet=[{"on": "all", "value": 0}],
        accuracy={"tolerance": 1e-3},
    )
    assert values(job)["cost"] == pytest.approx(np.pi / 12, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            ["mesh.axis=y", "mesh.box=[[-1, 0], [1, 1]]"],
            "x is the radius, but the mesh has it negative",
        ),
        (["mesh.axis=x", "mesh.box=[[0], [1]]", "mesh.cells=[3]"], "needs a 2D mesh"),
        (["mesh.axis=y", "dirichlet[0].on=x == 0"], "lies on the axis"),
        (["mesh.axis=y", "mesh.periodic=['x']"], "x is the radius, which cannot be periodic"),
        (["mesh.periodic=['z']"], "a 2D mesh has no axis z"),
        (["mesh.periodic=['x']", "dirichlet[0].on=x == 0"], "periodic sides are no walls"),
        (["mesh.periodic=['x', 'y']"], "all sides of the mesh are periodic"),
    ],
)
def test_mistakes_in_the_domain_are_named(changes, message):
    job = forward(SQUARE, {"diffusion": 1}, dirichlet=[{"on": "all", "value": 0}])
    with pytest.raises(InputError, match=message):
        FullOrderModel(job, changes)


def test_sides_that_do_not_match_are_refused(tmp_path):
    import meshio

    points = [[0, 0], [1, 0], [1, 1], [0, 1], [1, 0.5]]
    meshio.write(
        tmp_path / "m.vtu",
        meshio.Mesh(
            np.pad(points, ((0, 0), (0, 1))), {"triangle": [[0, 1, 4], [0, 4, 3], [3, 4, 2]]}
        ),
    )
    job = forward({"file": tmp_path / "m.vtu", "periodic": ["x"]}, {"diffusion": 1, "reaction": 1})
    with pytest.raises(InputError, match=r"mesh.periodic: the mesh's two sides along x must"):
        FullOrderModel(job)
