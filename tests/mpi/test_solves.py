import numpy as np
import pytest

from endurance import SOLVERS, free_communicators
from limited_problems import FLOATING, MEAN_CONTROL, POINT
from linear_problems import problem
from real_flows import REAL_FLOWS, real_flow
from support import CHANNEL, UNSTEADY, write_job
from wrom import FullOrderModel, SolveError
from wrom.base.parallel import on_root
from wrom.base.stack import MPI
from wrom.kkt import footprint
from wrom.kkt.operator import KKTOperator
from wrom.kkt.solver import KKTSolver
from wrom.kkt.step_recipe import StepRecipe
from wrom.kkt.step_solver import StepSolver

pytestmark = pytest.mark.mpi

EVERYTHING = UNSTEADY | {
    "mesh": {"box": [[0, 0, 0], [2, 1, 1]], "cells": [6, 4, 2]},
    "geometry": [{"region": "x > 1", "map": ["1 + length*(x - 1)", "y", "z"]}],
    "equation": {
        "diffusion": "(1 + z)/peclet",
        "velocity": ["length + y", "x*z", 0],
        "source": "exp(-length*x)",
    },
    "neumann": [{"on": "z == 1", "value": "t*x"}],
    "control": {"on": "x > 1 and y == 1"},
    "time": {"end": 1, "steps": 3, "initial": "sin(x)*length"},
}
TINY = CHANNEL | {
    "mesh": {"box": [[0, 0], [2, 1]], "cells": [1, 1]},
    "geometry": None,
    "dirichlet": [{"on": "x == 0", "value": 1}],
    "objective": {"target": 0, "alpha": 1},
}
#: The flow enters and leaves each wall, with Dirichlet data and without.
SWIRL = CHANNEL | {
    "equation": {"diffusion": "0.1/peclet", "velocity": ["length - 2*y", "x - length"]},
    "dirichlet": [{"on": "x < 1.5", "value": "x*y"}],
}


def assert_same_as_alone(world, job, *overrides):
    spread = FullOrderModel(job, overrides, world).solve([90, 1.1])
    alone = FullOrderModel(job, ["solver.method=direct"], MPI.COMM_SELF).solve([90, 1.1])
    for key in ("cost", "state_l2", "control_l2", "outlet"):
        assert spread.values[key] == pytest.approx(alone.values[key], rel=1e-9)
    state = np.hstack(world.allgather(spread.fields["state"]))
    assert state == pytest.approx(alone.fields["state"], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL_FLOWS)
def test_the_terms_for_real_flows_do_not_depend_on_the_ranks(world, shared_folder, name):
    job = on_root(world, lambda: write_job(shared_folder, real_flow(name, shared_folder)))
    assert_same_as_alone(world, job)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["paper", "accurate"])
@pytest.mark.parametrize("tables", [EVERYTHING, TINY, SWIRL], ids=["everything", "tiny", "swirl"])
def test_a_solve_does_not_depend_on_the_ranks(world, shared_folder, tables, scheme):
    job = on_root(
        world, lambda: write_job(shared_folder, tables, discretization={"scheme": scheme})
    )
    assert_same_as_alone(world, job)


@pytest.mark.slow
@pytest.mark.parametrize("tables", [CHANNEL, UNSTEADY], ids=["steady", "unsteady"])
@pytest.mark.parametrize(
    "choice",
    SOLVERS,
)
def test_each_solver_works_without_its_fallback(world, shared_folder, tables, choice):
    job = on_root(world, lambda: write_job(shared_folder, tables))
    model = FullOrderModel(job, [f"solver.{choice}"], world)
    alone = FullOrderModel(job, ["solver.method=direct"], MPI.COMM_SELF)
    system, settings = model._assembled.discretization.system, model._assembled.job.tables.solver
    with KKTSolver(system, settings, remembered=2, fallbacks=False) as solver:
        for point in np.array([[90, 1.1], [30, 0.9], [91, 1.1]]):
            found = solver.solve(point)
            assert found.method != "pivoted sweep"
            expected = alone.solve(point).fields["adjoint"].T[system.index_map.slice]
            assert found.adjoint == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(("limit", "factored_by"), [(np.inf, "redundant"), (0, "lu")])
def test_small_factors_are_held_whole_and_large_ones_spread(
    world, shared_folder, monkeypatch, limit, factored_by
):
    monkeypatch.setattr(footprint, "_SMALL_FACTORS", limit)
    job = on_root(world, lambda: write_job(shared_folder, UNSTEADY))
    operator = KKTOperator(FullOrderModel(job, (), world)._assembled.discretization.system)
    solver = StepSolver(operator, StepRecipe("lu"))
    assert solver.ksp.getPC().getType() == (factored_by if world.size > 1 else "lu")
    solver.destroy()
    operator.destroy()
    assert_same_as_alone(world, job)


def test_an_error_on_the_root_reaches_every_rank(world):
    with pytest.raises(ZeroDivisionError):
        on_root(world, lambda: 1 / 0)


@pytest.mark.slow
@pytest.mark.parametrize("tables", [CHANNEL, UNSTEADY], ids=["steady", "unsteady"])
@pytest.mark.parametrize(
    "choice",
    SOLVERS,
)
def test_solves_leak_no_communicators(world, shared_folder, tables, choice):
    if world.size != 2:
        pytest.skip("two ranks show it, and more count slowly on two cores")
    model = FullOrderModel(
        on_root(world, lambda: write_job(shared_folder, tables)), [f"solver.{choice}"], world
    )
    counts = []
    for _ in range(2):
        for _ in range(3):
            model.solve([90, 1.1])
        counts.append(free_communicators(world))
    assert counts[1] >= counts[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["auto", "direct"])
@pytest.mark.parametrize(
    "names",
    [
        ["dirichlet", "point", "final", "moved", "outputs"],
        ["actuators", "final point", "boundary", "robin", "outputs"],
        ["given", "tensor", "point", "outputs"],
    ],
    ids=lambda names: names[0],
)
def test_controls_and_observations_on_any_ranks(world, shared_folder, names, method):
    job = on_root(world, lambda: write_job(shared_folder, problem(names, 2, True)))
    found = FullOrderModel(job, [f"solver.method={method}"], world).solve([1.1])
    alone = FullOrderModel(job, (), MPI.COMM_SELF).solve([1.1])
    for name in ("cost", "control_l2", "moment", "effort"):
        assert found.values[name] == pytest.approx(alone.values[name], rel=1e-9)
    expected = alone.fields["control"][:, np.argsort(alone.vertices)][:, found.vertices]
    assert found.fields["control"] == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("names", [[], ["actuators", "point"], ["dirichlet"]], ids=str)
def test_bounds_and_nonlinear_terms_on_any_ranks(world, shared_folder, names):
    job = on_root(world, lambda: write_job(shared_folder, problem(names, 2, True)))
    terms = ["control.upper=0.6", "equation.reaction=state^2", "objective.sparsity=0.01"]
    found = FullOrderModel(job, terms, world).solve([1.1]).values
    alone = FullOrderModel(job, terms, MPI.COMM_SELF).solve([1.1]).values
    assert found["newton_steps"] > 1
    for name in ("cost", "control_l2"):
        assert found[name] == pytest.approx(alone[name], rel=1e-9)


def test_a_limited_control_balances_the_source_on_any_ranks(world, shared_folder):
    job = on_root(world, lambda: write_job(shared_folder, FLOATING))
    terms = ["control.upper=-0.05", "objective.sparsity=0.01"]
    found = FullOrderModel(job, terms, world).solve(POINT).values
    alone = FullOrderModel(job, terms, MPI.COMM_SELF).solve(POINT).values
    assert found["mean"] == pytest.approx(MEAN_CONTROL, rel=1e-8)
    assert found["cost"] == pytest.approx(alone["cost"], rel=1e-8)
    with pytest.raises(SolveError, match="no control within its bounds"):
        FullOrderModel(job, ["control.lower=0"], world).solve(POINT)
