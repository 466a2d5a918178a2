"""Steps with their own lengths and coefficients."""

from dataclasses import replace

import numpy as np
import pytest

from linear_problems import problem
from minimiser import Minimiser
from support import UNSTEADY
from wrom import FullOrderModel, InputError
from wrom.algebra.expression import TIME, apply, symbol
from wrom.job.schema import Solver
from wrom.kkt import choice
from wrom.kkt.operator import KKTOperator
from wrom.kkt.solver import KKTSolver

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def graded(end, steps):
    return end * np.linspace(0, 1, steps + 1)[1:] ** 2


def jagged(end, steps):
    """Short and long steps take turns, so that no grading is smooth at any resolution."""
    return end * np.cumsum(np.resize([1, 4], steps)) / (2.5 * steps)


def on(instants, tables):
    return tables | {"time": {"instants": instants, "initial": tables["time"].get("initial", 0)}}


#: The optimal state is x² cos(3 t), and the adjoint x (1 - x) sin(3 (1 - t)). Degree 2 holds both.
EXACT = {
    "constants": {"alpha": 0.5},
    "mesh": {"box": [[0, 0], [1, 1]], "cells": [3, 2]},
    "equation": {
        "diffusion": 0.2,
        "velocity": [1, 0],
        "source": "-3*x^2*sin(3*t) + (2*x - 0.4)*cos(3*t) - x*(1 - x)*sin(3*(1 - t))/alpha",
    },
    "dirichlet": [{"on": "x == 0 or x == 1", "value": "x^2*cos(3*t)"}],
    "objective": {
        "target": "x^2*cos(3*t) + 3*x*(1 - x)*cos(3*(1 - t)) + (2*x - 0.6)*sin(3*(1 - t))",
        "alpha": "alpha",
    },
    "time": {"initial": "x^2"},
}


@pytest.mark.parametrize("grid", [graded, jagged])
def test_unequal_steps_converge_with_order_2(grid):
    errors = []
    for steps in (20, 40, 80):
        solution = FullOrderModel(on(grid(1, steps), EXACT)).solve()
        assert solution.times == pytest.approx(grid(1, steps), rel=1e-15)
        t, x = solution.times[:, None], solution.points[:, 0]
        exact = {"state": x**2 * np.cos(3 * t), "control": 2 * x * (1 - x) * np.sin(3 * (1 - t))}
        norm = np.sqrt((0.5 + np.sin(6) / 12) / 5)
        gaps = [np.abs(solution.fields[name] - each).max() for name, each in exact.items()]
        errors.append([*gaps, abs(solution.values["state_l2"] - norm)])
    orders = -np.diff(np.log2(errors), axis=0)
    assert (orders > 1.85).all() and (orders[-1] > 1.9).all(), orders


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [["outputs", "robin"], ["actuators", "final"], ["dirichlet", "boundary"], ["given", "moved"]],
    ids=" and ".join,
)
def test_unequal_steps_find_the_least_cost(names):
    tables = problem(names, 2, unsteady=True)
    truth = Minimiser(tables, {"m": 1.2}, 6, 14)
    found = FullOrderModel(on(graded(0.8, 30), tables), ["mesh.cells=[10, 10]"]).solve([1.2]).values
    assert found["cost"] == pytest.approx(truth.cost, rel=2e-3)
    for name, output in tables.get("outputs", {}).items():
        assert found[name] == pytest.approx(truth.mean(output), rel=5e-3)


def test_the_papers_scheme_takes_unequal_steps_with_order_1():
    """A uniform state that decays is the product of 1/(1 + Δt_j)."""
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [2, 2]},
        "equation": {"diffusion": 1, "reaction": 1},
        "objective": {"target": 0, "alpha": 1e14},
        "time": {"instants": [0.1, 0.5, 0.6, 2], "initial": 1},
        "discretization": {"scheme": "paper"},
    }
    state = FullOrderModel(tables).solve().fields["state"]
    assert state[:, 0] == pytest.approx(np.cumprod(1 / (1 + np.array([0.1, 0.4, 0.1, 1.4]))))


@pytest.mark.parametrize("scheme", ["paper", "accurate"])
def test_equal_instants_are_equal_steps_with_one_matrix(scheme):
    tables = UNSTEADY | {"discretization": {"scheme": scheme}}
    tables["dirichlet"] = [{"on": "x == 0", "value": "(t > 0.7)*y + sin(length*t)"}]
    model = FullOrderModel(on([0.3, 0.6, 0.9, 1.2, 1.5], tables))
    found, expected = (each.solve([90, 1.1]).values for each in (model, FullOrderModel(tables)))
    assert found["cost"] == pytest.approx(expected["cost"], rel=1e-12)
    assert not model._assembled.discretization.system.distinct_steps.any()


def test_substeps_keep_each_instant_to_the_bit():
    job = on([0.1, 0.7, 1], EXACT)
    assert FullOrderModel(job, ["time.substeps=3"]).solve().times[2::3].tolist() == [0.1, 0.7, 1]


def test_steps_of_one_length_share_their_matrix():
    system = FullOrderModel(on(jagged(1, 12), EXACT))._assembled.discretization.system
    operator = KKTOperator(system)
    assert len(operator.matrices) == 2
    operator.destroy()


@pytest.mark.slow
@pytest.mark.parametrize("names", [[], ["actuators", "final"]], ids=["local", "nonlocal"])
@pytest.mark.parametrize("limits", [[], ["control.upper=0.4", "equation.reaction=state^2"]])
def test_every_solver_agrees_on_unequal_steps(monkeypatch, names, limits):
    job = on(graded(0.8, 9), problem(names, 2, unsteady=True))

    def state(*settings):
        return FullOrderModel(job, [*limits, *settings]).solve([1.1]).fields["state"]

    expected = state("solver.method=direct")
    for blocks in ("lu", "iterative"):
        assert state(f"solver.blocks={blocks}") == pytest.approx(expected, abs=1e-9)
    monkeypatch.setattr(choice, "MOST_FACTORISATIONS", 2)
    assert state() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "settings", [Solver(), Solver(method="direct"), Solver(blocks="iterative")]
)
def test_each_step_may_have_coefficients_of_its_own(settings):
    """An equation that is multiplied by a function of time has the same solution."""
    system = FullOrderModel(problem([], 2, unsteady=True))._assembled.discretization.system
    wave = apply("sin", symbol(TIME) * symbol("m") * 7)
    factors = dict.fromkeys(("state_mass", "state_operator", "control", "state_load"), wave + 2)
    factors |= dict.fromkeys(
        ("adjoint_mass", "adjoint_operator", "observation", "adjoint_load"), wave**2 + 1
    )
    varying = replace(
        system, **{name: getattr(system, name) * each for name, each in factors.items()}
    )
    with (
        KKTSolver(system, Solver()) as plain,
        KKTSolver(varying, settings, remembered=9, fallbacks=False) as solver,
    ):
        for point in np.linspace([0.9], [1.2], 6):
            found, expected = solver.solve(point), plain.solve(point)
            assert found.state == pytest.approx(expected.state, abs=1e-9)
            assert found.adjoint == pytest.approx(expected.adjoint, abs=1e-9)


def test_a_tolerance_divides_the_stated_steps():
    instants = [0.1, 0.35, 1]
    job = on(instants, EXACT) | {"accuracy": {"tolerance": 1e-3, "of": "state_l2"}}
    solution = FullOrderModel(job).solve()
    assert len(solution.times) > 3 and set(instants) <= set(solution.times.tolist())
    error = abs(solution.values["state_l2"] / np.sqrt((0.5 + np.sin(6) / 12) / 5) - 1)
    assert error < solution.values["state_l2_error"] < 1e-3


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"instants": [0, 1]}, r"time.instants\[0\]: .* without the start at 0"),
        ({"instants": [1, 3, 2]}, r"time.instants\[2\]: 2.0 does not come clearly after 3.0"),
        ({"instants": [1, 1 + 1e-13]}, r"time.instants\[1\]"),
        ({"instants": [-2, -1]}, r"time.instants\[0\]"),
        ({"instants": []}, "the list is empty"),
        ({"instants": [1, float("inf")]}, r"time.instants\[1\]"),
        ({"instants": [1, 2], "end": 2}, "either instants, or end and steps"),
        ({"instants": [1, 2], "substeps": 60_000}, "pass the limit"),
        ({"end": 1, "steps": 2, "substeps": 2}, "time.substeps: this needs time.instants"),
        ({"end": 1}, "time.steps: this key is missing"),
    ],
)
def test_a_bad_grid_is_named(table, words):
    with pytest.raises(InputError, match=words):
        FullOrderModel(UNSTEADY | {"time": table})
