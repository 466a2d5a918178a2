"""Budgets, rates, smoothness, readings and initial states, against exact and independent optima."""

import numpy as np
import pytest

import peer_problems as peers
from engineering import JOBS, line, solved, values
from wrom import InputError, SolveError

TANK = {"mesh": line(2), "equation": {"diffusion": 1}, "time": {"end": 1, "steps": 40}}
ROD = {"mesh": line(16), "equation": {"diffusion": 1}, "dirichlet": [{"on": "all", "value": 0}]}


@pytest.mark.slow
def test_a_state_constraint_in_the_plane_has_the_independent_optimum():
    cost, control = peers.state_constraint_optimum()
    found = values(peers.STATE_CONSTRAINT, (), "accuracy.tolerance=0.002")
    assert found["cost"] == pytest.approx(cost, rel=5e-4)
    assert found["control_l2"] == pytest.approx(control, rel=5e-3)
    assert found["limit_excess"] < 0.002 * 0.1


def test_a_control_that_pays_only_for_its_rate_has_the_independent_optimum():
    found = values(peers.TIME_DISTRIBUTED, (), "time.steps=40")
    assert found["cost"] == pytest.approx(peers.time_distributed_optimum(), rel=1e-3)


@pytest.mark.slow
def test_the_most_probable_initial_state_is_the_independent_one(tmp_path):
    job, cost, output = peers.inversion(tmp_path)
    found = values(job, (), "mesh.cells=[24, 24]", "time.steps=50")
    assert found["cost"] == pytest.approx(cost, rel=0.01)
    assert found["found"] == pytest.approx(output, rel=0.01)


def test_a_budget_is_divided_by_the_actuators_own_prices_and_bounds():
    """Each falls below its nominal value by one price over its α, unless a bound holds it."""
    actuators = [
        {"name": "cheap", "shape": 1, "alpha": 1},
        {"name": "dear one", "shape": "x*t", "alpha": 4, "nominal": 2},
        {"shape": "x^2", "lower": 0.9},
    ]
    job = TANK | {
        "control": {"actuators": actuators, "nominal": 1, "budget": 2.9},
        "objective": {"alpha": 2},
        "limit": [{"upper": 100}],
    }
    found = solved(job)
    assert found.schedule.names == ("cheap", "dear one", "amplitude_3")
    assert found.schedule.values == pytest.approx(np.outer([0.2, 1.8, 0.9], np.ones(40)))
    assert found.values["cost"] == pytest.approx((0.8**2 + 4 * 0.2**2 + 2 * 0.1**2) / 2)
    with pytest.raises(SolveError, match=r"control.budget cannot be met.* 0.9, and .* 0.5"):
        values(job, (), "control.lower=0", "control.budget=0.5")


def test_a_fields_budget_cuts_its_nominal_value_down_to_a_level():
    """u = max(x - 1/2, 0) spends 1/8."""
    job = ROD | {
        "control": {"nominal": "x", "lower": 0, "budget": 1 / 8},
        "objective": {"alpha": 1},
        "limit": [{"upper": 100}],
        "outputs": {"spent": {"field": "control", "kind": "integral"}},
    }
    found = values(job)
    assert (found["cost"], found["spent"]) == pytest.approx((1 / 12, 1 / 8), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("control", [{}, {"actuators": [1]}], ids=["free", "actuator"])
@pytest.mark.parametrize("day", [1, 86400])
def test_a_rate_damps_a_nominal_cosine_as_it_should(control, day):
    job = TANK | {
        "control": control | {"nominal": f"cos(pi*t/{day})"},
        "objective": {"alpha": 2 / day, "rate": 0.3 * day},
        "limit": [{"upper": 1e9}],
        "time": {"end": day, "steps": 8},
    }
    exact = 2 * 0.3 * np.pi**2 / (2 + 0.3 * np.pi**2) / 4
    assert values(job, (), "accuracy.tolerance=2e-3")["cost"] == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("length", [1, 5000])
def test_a_smoothness_damps_a_nominal_cosine_as_it_should(length):
    job = ROD | {
        "mesh": line(3, end=length),
        "control": {"nominal": f"cos(pi*x/{length})"},
        "objective": {"alpha": 2 / length, "smoothness": 0.3 * length},
        "limit": [{"upper": 1e9}],
    }
    exact = 2 * 0.3 * np.pi**2 / (2 + 0.3 * np.pi**2) / 4
    assert values(job, (), "accuracy.tolerance=1e-3")["cost"] == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("zero", [0, 300])
@pytest.mark.parametrize("when", [{"time": 0.13}, {"during": [0.07, 0.23]}, {"time": "final"}])
def test_an_initial_state_is_found_from_its_decayed_mode(when, zero):
    job = ROD | {
        "dirichlet": [{"on": "all", "value": zero}],
        "control": {"kind": "initial", "nominal": zero},
        "objective": {"alpha": 0.01},
        "observation": [{"target": f"{zero} + sin(pi*x)", **when}],
        "time": {"end": 0.3, "steps": 10},
    }
    t = np.linspace(*when.get("during", [{"final": 0.3}.get(k := when.get("time"), k)] * 2), 20_000)
    decay, span = np.exp(-(np.pi**2) * t), np.ptp(t) or 1
    exact = (span - (span * decay.mean()) ** 2 / (span * (decay**2).mean() + 0.01)) / 4
    assert values(job, (), "accuracy.tolerance=2e-3")["cost"] == pytest.approx(exact, rel=2e-3)


def readings(folder, text, **keys):
    (folder / "log.csv").write_text(text)
    return TANK | {
        "objective": {"alpha": 1},
        "observation": [{"file": str(folder / "log.csv")} | keys],
    }


def test_readings_have_the_cost_of_their_gaussian_process(tmp_path):
    """One actuator fills a tank, whose level then has the covariance min(s, t)."""
    t, value, weight = np.array([[0.21, 0.5, 0.5, 0.93], [1, 2, 1.5, 0.5], [3, 1, 2, 5]])
    rows = "".join(
        f"{a};0,{k};{b};{c};well {k}\n"
        for k, (a, b, c) in enumerate(zip(t, value, weight, strict=True))
    )
    job = readings(tmp_path, "T [s];X;Value;weight;name\n" + rows.replace(".", ","), weight=2)
    exact = value @ np.linalg.solve(np.minimum.outer(t, t) + np.diag(0.5 / weight), value) / 2
    found = values(job | {"control": {"actuators": [1]}}, (), "accuracy.tolerance=2e-3")
    assert found["cost"] == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("x,t\n0.5,0.5\n", {}, "value"),
        ("t,value\n0.5,1\n", {}, "x"),
        ("x,t,value\n1.5,0.5,1\n", {}, "outside the mesh"),
        ("x,t,value\n0.5,1.5,1\n", {}, "during"),
        ("x,t,value\n0.5,0.5,high\n", {}, "line 2"),
        ("x,t,value,weight\n0.5,0.5,1,-1\n", {}, "at least 0"),
        ("x,t,value\n0.5,0.5,1\n", {"time": 0.5}, "takes no time"),
        ("x,t,value\n0.5,0.5,1\n", {"target": 1}, "its own places and values"),
        ("x,t,value\n0.5,0.5,1\n", {"during": [0.6, 1]}, "none of its readings"),
        ("x,y,t,value\n0.5,0,0.5,1\n0.5,1,0.5,1\n", {}, "the mesh is 1D"),
    ],
)
def test_bad_readings_are_refused_with_their_cause(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=message):
        values(readings(tmp_path, text, **keys))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("control.actuators=[{name = 'a', shape = 1}, {name = 'A', shape = 'x'}]", "is taken"),
        ("control.actuators=[{name = '=1+1', shape = 1}]", "starts with a letter"),
        ("control.actuators=[{shape = 1, lower = 2, upper = 1}]", r"actuators\[0\]"),
        ("control.actuators=[{shape = 1, alpha = -1}]", r"actuators\[0\].alpha"),
        ("control.actuators=[{shape = 1, nominal = 'x'}]", "cannot vary in space"),
        ("control.budget='t'", "control.budget"),
        ("control.kind=initial", "control"),
        ("objective.rate=-1", "objective.rate"),
        ("objective.smoothness=1", "objective.smoothness"),
    ],
)
def test_a_bad_price_is_refused_by_name(override, message):
    with pytest.raises(InputError, match=message):
        values(JOBS / "pumps.toml", [1], override)
