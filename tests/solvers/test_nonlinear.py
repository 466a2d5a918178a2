"""Bounds, sparsity and terms in the state, against manufactured optima."""

import numpy as np
import pytest
import sympy
from sympy import cos, pi, sin

import wrom
from linear_problems import problem
from support import write_job

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
x, y, t, state = sympy.symbols("x y t state")
ALPHA, GAMMA, LOWER, UPPER, SPARSITY = 0.05, 0.1, -1, 2, 0.03
CASES = {
    "bounds": {"bounded": True},
    "sparsity": {"sparse": True},
    "sparsity and bounds": {"sparse": True, "bounded": True},
    "cubic": {"reaction": 5 * state**2},
    "source": {"source": -sympy.exp(state)},
    "radiation": {"loss": state**4},
    "Burgers with bounds": {"flow": (state, 0.3), "bounded": True, "unsteady": True},
}


def manufactured(
    cells, *, bounded=False, sparse=False, unsteady=False,
    reaction=0, source=0, flow=(1, 0.3), loss=None,
):  # fmt: skip
    """The job's tables, and the exact state and control as functions of x, y and t."""
    now = t if unsteady else 0
    exact = 1 + cos(x + 2 * y) * sin(1 + 2 * now) / 2
    adjoint = sin((2 if loss is None else 1.7) * pi * x) * sin(pi * y) * cos(pi * now / 2) / 5
    control = f"({adjoint / ALPHA})"
    if sparse:
        control = f"sign({control})*max(abs({control}) - {SPARSITY / ALPHA}, 0)"
    if bounded:
        control = f"min(max({control}, {LOWER}), {UPPER})"

    def at(term):
        return sympy.sympify(term).subs(state, exact)

    def diffused(u):
        return -GAMMA * (u.diff(x, 2) + u.diff(y, 2))

    moving, lower = list(zip(flow, (x, y), strict=True)), sympy.S(reaction * state - source)
    load = (
        exact.diff(t) + diffused(exact) + at(lower) + sum(at(v) * exact.diff(k) for v, k in moving)
    )
    target = exact - adjoint.diff(t) + diffused(adjoint) + at(lower.diff(state)) * adjoint
    target -= sum(at(v) * adjoint.diff(k) for v, k in moving)
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [cells] * 2},
        "equation": {
            "diffusion": GAMMA,
            "velocity": list(map(str, flow)),
            "reaction": str(reaction),
            "source": f"{load + source} - {control}",
        },
        "dirichlet": [{"on": "all" if loss is None else "x < 1", "value": str(exact)}],
        "control": {"lower": LOWER, "upper": UPPER} if bounded else None,
        "objective": {"target": str(target), "alpha": ALPHA}
        | ({"sparsity": SPARSITY} if sparse else {}),
        "time": {"end": 1, "steps": cells, "initial": str(exact.subs(t, 0))} if unsteady else None,
    }
    if loss is not None:
        seen = exact + GAMMA * adjoint.diff(x) + (flow[0] + at(loss.diff(state))) * adjoint
        tables["neumann"] = [
            {"on": "x == 1", "value": str(GAMMA * exact.diff(x) + at(loss) - loss)}
        ]
        tables["observation"] = [{"on": "x == 1", "target": str(seen)}]
    functions = {"state": exact, "control": sympy.sympify(control)}
    return tables, {name: sympy.lambdify([x, y, t], each) for name, each in functions.items()}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_manufactured_optimum_is_reached_in_as_many_steps_on_any_mesh(tmp_path, case):
    errors, steps = [], []
    for cells in (6, 12, 24):
        tables, exact = manufactured(cells, **CASES[case])
        found = wrom.FullOrderModel(write_job(tmp_path, tables)).solve()
        places = (*found.points.T, found.times[:, None])
        errors.append(
            [np.sqrt(np.mean((found.fields[k] - u(*places)) ** 2)) for k, u in exact.items()]
        )
        steps.append(found.values["newton_steps"])
    assert (np.log2(np.divide(errors[0], errors[2])) / 2 > 1.8).all(), errors
    assert max(errors[2]) < 5e-3 and steps[2] <= steps[0] + 1 <= 10, (errors, steps)
    if "bounds" in case:
        assert (found.fields["control"].min(), found.fields["control"].max()) == (LOWER, UPPER)


def values(folder, tables, *overrides, **changes):
    return wrom.FullOrderModel(write_job(folder, tables, **changes), overrides).solve([1.1]).values


def assert_same_answers(found, expected, rel=1e-8):
    for name in ("cost", "state_l2", "control_l2", "moment", "effort"):
        assert found[name] == pytest.approx(expected[name], rel=rel), name


KINDS = [[], ["flux"], ["dirichlet"], ["actuators"], ["flux", "actuators", "final"]]


@pytest.mark.slow
@pytest.mark.parametrize("unsteady", [False, True])
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_bounds_that_are_never_active_change_nothing(tmp_path, kind, unsteady):
    tables = problem([*kind, "outputs", "moved"], 2, unsteady)
    bounded = values(tmp_path, tables, "control.lower=-1e3*m", "control.upper=1e3")
    assert_same_answers(bounded, values(tmp_path, tables))


@pytest.mark.slow
@pytest.mark.parametrize("unsteady", [False, True])
@pytest.mark.parametrize("kind", KINDS[:3], ids=str)
def test_a_control_between_equal_bounds_is_that_given_one(tmp_path, kind, unsteady):
    tables, plain = (
        problem([*kind, "outputs"], 2, unsteady),
        ("objective.sparsity=0.1*m", "stabilization.delta=0"),
    )
    held = values(tmp_path, tables, *plain, "control.lower=m*y", "control.upper=m*y")
    assert_same_answers(held, values(tmp_path, tables, *plain, "control.given=m*y"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_sweep_and_the_direct_solver_agree(tmp_path, kind):
    tables = problem([*kind, "outputs"], 2, True)
    limits = ("control.upper=0.1 + t", "objective.sparsity=0.01", "equation.reaction=state^2")
    swept = values(tmp_path, tables, *limits)
    for choice in ("solver.method=direct", "solver.blocks=iterative"):
        assert_same_answers(swept, values(tmp_path, tables, *limits, choice))
    assert swept["cost"] > 1.01 * values(tmp_path, tables)["cost"]


def test_a_flux_that_is_linear_in_the_state_is_a_robin_condition(tmp_path):
    tables = problem(["robin", "outputs"], 2, True)
    flux = [{"on": "y == 0", "value": "m*(1 + x)*(m*x*t - state)"}]
    found = values(tmp_path, tables, robin=None, neumann=flux)
    assert "newton_steps" not in found
    assert_same_answers(found, values(tmp_path, tables))


@pytest.mark.parametrize("alpha", [1e-4, 1e-7])
def test_a_nearly_bang_bang_control_is_found(tmp_path, alpha):
    overrides = (
        f"objective.alpha={alpha}",
        "control.lower=-1",
        "control.upper=6",
        "mesh.cells=[16, 16]",
    )
    found = values(tmp_path, problem([]), *overrides)
    dearer = values(tmp_path, problem([]), *overrides, "objective.alpha=1e-3")
    assert (
        dearer["cost"] - 1e-3 * dearer["control_l2"] ** 2 / 2 > found["cost"] - alpha * 18 / 2 > 0
    )
    assert found["residual"] < 1e-10


@pytest.mark.parametrize(
    ("overrides", "kind", "message"),
    [
        (["control.lower=m", "control.upper=1.2"], wrom.InputError, "bounds cross.*m = 1.3"),
        (["control.lower=2e-15", "control.upper=1e-15"], wrom.InputError, "bounds cross"),
        (["control.lower=x", "control.upper=0.3"], wrom.InputError, "bounds cross"),
        (["objective.sparsity=1 - m"], wrom.InputError, "objective.sparsity.*at least 0"),
        (["equation.diffusion=1 + state"], wrom.InputError, "equation.diffusion.*state"),
        (["equation.reaction=exp(1e4*state)"], wrom.InputError, "equation.reaction.*not finite"),
        (["control.given=0", "equation.source=1e3*exp(state)"], wrom.SolveError, "equation.source"),
        (["control.upper=1", "discretization.scheme=paper"], wrom.InputError, "needs.*accurate"),
    ],
)
def test_what_has_no_answer_is_named(tmp_path, overrides, kind, message):
    with pytest.raises(kind, match=message):
        values(tmp_path, problem([]), *overrides)


@pytest.mark.parametrize("scheme", ["paper", "accurate"])
def test_a_coefficient_with_no_split_is_taken_exactly(tmp_path, scheme):
    def cost(m, *overrides):
        equation = {"diffusion": f"0.1*exp(sin(9*{m}*x*y))", "reaction": f"exp({m}*x)"}
        job = write_job(tmp_path, problem([]), equation=equation, discretization={"scheme": scheme})
        return (
            wrom.FullOrderModel(job, ["stabilization.delta=0", *overrides])
            .solve([1.25])
            .values["cost"]
        )

    assert cost("m", "interpolation.max_terms=2") == pytest.approx(cost(1.25), rel=1e-10)
