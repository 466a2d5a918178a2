"""Jobs that Python poses: dicts, DOLFINx's meshes and Functions, and Functions as results."""

import copy
import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest

import wrom
from dolfinx_problems import MPI, WRITTEN, box, fem, integral, interpolated, jobs, tagged
from support import CHANNEL, ROOT, UNSTEADY, write_job
from wrom import FullOrderModel, InputError


def cost(job, *overrides):
    return FullOrderModel(job, overrides).solve([1.1]).values["cost"]


def test_a_dict_is_the_job_of_its_file(tmp_path):
    expected = FullOrderModel(write_job(tmp_path, UNSTEADY), ["time.steps=3"]).solve([90, 1.1])
    job = UNSTEADY | {
        "mesh": {"box": np.array([[0, 0], [2, 1]]), "cells": (np.int64(12), 6)},
        "time": {"end": np.float32(1.5), "steps": 5, "initial": None},
    }
    before = repr(job)
    found = FullOrderModel(job, ["time.steps=3"]).solve([90, 1.1])
    assert found.values["cost"] == expected.values["cost"] and repr(job) == before


@pytest.mark.slow
def test_a_dicts_files_are_relative_to_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "jobs/earlier")
    model = FullOrderModel(WRITTEN | {"mesh": {"file": Path("channel.msh")}, "discretization": {}})
    monkeypatch.chdir(tmp_path)
    assert model.solve([1.1], estimate=True).values["cost_error"] > 0


@pytest.mark.parametrize(
    ("kind", "family"),
    [
        *(
            (kind, "Lagrange")
            for kind in ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
        ),
        ("triangle", "DG"),
        ("triangle", "BDM"),
    ],
)
def test_tags_and_functions_state_the_problem_that_expressions_do(kind, family):
    written, posed = jobs(box(MPI.COMM_SELF, kind), family)
    assert cost(posed) == pytest.approx(cost(written), rel=1e-9)


def test_a_refined_mesh_keeps_the_functions_degree():
    written, posed = (each | {"accuracy": {"tolerance": 1e-3}} for each in jobs(box(MPI.COMM_SELF)))
    solution = FullOrderModel(posed).solve([1.1])
    assert solution.values["cost"] == pytest.approx(cost(written), rel=2e-4)  # on another mesh
    state = solution.function("state")
    assert len(state.function_space.mesh.geometry.x) == len(solution.points) > 45


def test_far_from_the_origin_and_in_kelvins_nothing_changes():
    """The box is 2 km long at a map's coordinates, the time unit is a day, and φ gains 300."""
    domain, km, day = box(MPI.COMM_SELF), 1e3, 86400
    expected = cost(jobs(domain)[1], "equation.source=0", "equation.diffusion=m*0.02")
    domain.geometry.x[:] = domain.geometry.x * km + [4e5, 5e6, 0]

    def flow(places):
        x, y = (places[0] - 4e5) / km, (places[1] - 5e6) / km
        return np.array([4 * y * (1 - y), 0.1 * x**2]) * km / day

    job = WRITTEN | {
        "mesh": wrom.from_dolfinx(
            domain, fields={"flow": interpolated(domain, ("P", 2, (2,)), flow)}
        ),
        "equation": {"diffusion": f"m*{0.02 * km**2 / day}", "velocity": "flow"},
        "dirichlet": [{"on": "x == 4e5", "value": 301}, {"on": "y == 5e6", "value": "300 + m"}],
        "control": {"region": "x < 401000"},
        "objective": {"target": 302, "alpha": 0.1 * day**2},
    }
    assert cost(job) / km**2 == pytest.approx(expected, rel=1e-7)


def test_a_solution_is_a_function_of_the_full_degree_on_the_users_mesh():
    """Without a control, the state is x² + t y, which degree 2 holds exactly."""
    domain = box(MPI.COMM_SELF)
    job = {
        "mesh": wrom.from_dolfinx(domain),
        "equation": {"diffusion": 1, "velocity": [1, 0], "source": "y - 2 + 2*x"},
        "dirichlet": [{"on": "all", "value": "x^2 + t*y"}],
        "control": {"given": 0},
        "time": {"instants": [0.5, 0.7, 2], "initial": "x^2"},
    }
    solution = FullOrderModel(job).solve()
    for step, t in ((0, 0.5), (1, 0.7), (-1, 2)):
        state = solution.function("state", step)
        assert state.function_space.mesh is domain and state.name == "state"
        assert integral(state, lambda f, x, t=t: (f - x[0] ** 2 - t * x[1]) ** 2) < 1e-18
    again = job | {"mesh": wrom.from_dolfinx(domain, fields={"state": solution.function("state")})}
    later = ["time.initial=state", "dirichlet.0.value=x^2 + (t + 2)*y"]
    state = FullOrderModel(again, later).solve().function("state")
    assert integral(state, lambda f, x: (f - x[0] ** 2 - 4 * x[1]) ** 2) < 1e-18


@pytest.mark.parametrize("scheme", ["paper", "accurate"])
def test_a_function_lies_on_the_deformed_domain(scheme):
    model = FullOrderModel(CHANNEL | {"discretization": {"scheme": scheme}})
    for length in (0.9, 1.3):
        solution = model.solve([90, length])
        for name in ("state", "control"):
            square = integral(solution.function(name), lambda f, x: f**2)
            assert np.sqrt(square) == pytest.approx(solution.values[f"{name}_l2"], rel=1e-10)


def test_a_solution_and_a_job_can_still_be_copied():
    job = jobs(box(MPI.COMM_SELF))[1]
    solution = FullOrderModel(copy.deepcopy(job)).solve([1.1])
    twin = pickle.loads(pickle.dumps(solution))  # noqa: S301
    assert twin.values == solution.values == dataclasses.asdict(solution)["values"]
    with pytest.raises(InputError, match="a copy of a solution"):
        twin.function("state")


def test_bad_input_is_named():
    domain, other = box(MPI.COMM_SELF), box(MPI.COMM_SELF)
    scalar = interpolated(domain, ("P", 1), lambda x: x[0])
    solution = FullOrderModel(CHANNEL).solve([90, 1])
    tags, endless = tagged(domain, 1, {1: lambda x: x[0] < 1e-9}), {}
    endless["mesh"] = endless
    tensor = fem.Function(fem.functionspace(domain, ("P", 1, (2, 2))))
    broken = interpolated(domain, ("P", 2), lambda x: np.where(x[0] > 1, np.nan, 0))
    for action, words in [
        (lambda: wrom.from_dolfinx("mesh.xdmf"), "mesh must be a dolfinx.mesh.Mesh"),
        (lambda: wrom.from_dolfinx(domain, tags), "cell_tags: they tag entities of dimension 1"),
        (lambda: wrom.from_dolfinx(other, None, tags), "facet_tags: they belong to another mesh"),
        (lambda: wrom.from_dolfinx(domain, fields=[scalar]), "fields must be a dict"),
        (lambda: wrom.from_dolfinx(domain, fields={"x": scalar}), "'x' is reserved"),
        (lambda: wrom.from_dolfinx(domain, fields={"k": 1.0}), "must be a dolfinx.fem.Function"),
        (lambda: wrom.from_dolfinx(other, fields={"k": scalar}), "lives on another mesh"),
        (lambda: wrom.from_dolfinx(domain, fields={"k": tensor}), "one real scalar or vector"),
        (lambda: wrom.from_dolfinx(domain, fields={"k": broken}), r"fields\['k'\]: .* not finite"),
        (lambda: FullOrderModel(CHANNEL | {"mesh": domain}), "mesh: .*wrom.from_dolfinx"),
        (lambda: FullOrderModel(CHANNEL | {"equation": {"diffusion": scalar}}), "from_dolfinx"),
        (lambda: FullOrderModel(CHANNEL | {"equation": {"difusion": 1}}), "job: equation.difusion"),
        (lambda: FullOrderModel({1: 2}), "a key must be a string"),
        (lambda: FullOrderModel(endless), "nested too deeply"),
        (lambda: solution.function("temperature"), "unknown field"),
        (lambda: solution.function("state", 1), "step must be a whole number from -1 to 0"),
    ]:
        with pytest.raises(InputError, match=words):
            action()
