from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import wrom
from support import ROOT
from wrom.online.model import TrainedModel
from wrom.online.statistics import StatisticsRequest, monte_carlo
from wrom.sampling import grids
from wrom.sampling.distributions import Beta
from wrom.sampling.space import ParameterSpace


def surveyed(function, request):
    """The statistics of a known function of three uniform parameters, in the cost's place."""
    space = ParameterSpace({name: Beta(-np.pi, np.pi) for name in "abc"})

    def solve(points):
        values = np.column_stack([function(*points.T), points[:, 0], 0 * points[:, 0] + 2])
        return SimpleNamespace(
            values=values, estimate=(ones := np.ones(len(points))), indicator=ones
        )

    model = TrainedModel("", space, (), [], "")
    return monte_carlo(
        model, SimpleNamespace(solve=solve, calibration=np.ones(3)), request, None
    ).quantities


def test_ishigami_moments_and_sobol_indices():
    def ishigami(a, b, c):
        return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2

    found = surveyed(ishigami, StatisticsRequest(100_000))
    parts = {"a": (1 + np.pi**4 / 50) ** 2 / 2, "b": 49 / 8, "c": 0}
    both = 8 * 0.01 * np.pi**8 / 225
    variance, cost = sum(parts.values()) + both, found["cost"]
    assert abs(cost["mean"] - 3.5) < 4 * cost["mean_error"] < 0.05
    assert abs(cost["std"] - variance**0.5) < 4 * cost["std_error"] < 0.05
    for name, part in parts.items():
        for kind, exact in (("first", part), ("total", part + both * (name != "b"))):
            gap = abs(cost["sobol"][kind][name] - exact / variance)
            assert gap < 4 * cost["sobol"][f"{kind}_error"][name] < 0.06
    constant = found["control_l2"]
    assert (constant["std"], constant["quantiles"]["0.99"], constant["sobol"]["total"]["a"]) == (
        0,
        2,
        0,
    )


def test_quantiles_exceedance_and_histogram():
    found = surveyed(
        lambda a, b, c: np.exp(a), StatisticsRequest(200_000, exceed={"cost": [10, 99]})
    )["cost"]
    truth = stats.loguniform(np.exp(-np.pi), np.exp(np.pi))
    for level, value in found["quantiles"].items():
        exact = truth.ppf(float(level))
        assert abs(value - exact) < 4 * found["quantile_errors"][level] < 0.05 * exact
    likely, never = found["exceedance"]
    assert abs(likely["probability"] - truth.sf(10)) < 4 * likely["error"]
    assert never["probability"] == 0 < never["error"]
    expected = np.diff(truth.cdf(found["histogram"]["edges"])) * 200_000
    assert sum(found["histogram"]["counts"]) == 200_000
    assert (np.abs(found["histogram"]["counts"] - expected) < 5 * np.sqrt(expected)).all()


def test_cvar_is_the_mean_of_the_tail():
    found = surveyed(lambda a, b, c: np.exp(a), StatisticsRequest(200_000, cvar=[0.5, 0.99]))[
        "cost"
    ]
    for level in (0.5, 0.99):
        width = 2 * np.pi * (1 - level)
        exact = np.exp(np.pi) * (1 - np.exp(-width)) / width
        gap = abs(found["cvar"][str(level)] - exact)
        assert gap < 4 * found["cvar_errors"][str(level)] < 0.02 * exact


def test_stated_errors_match_the_scatter_between_seeds():
    runs = [
        surveyed(lambda a, b, c: a**2 + a * b, StatisticsRequest(1500, seed, cvar=[0.9]))["cost"]
        for seed in range(60)
    ]
    for value, error in (
        (lambda r: r["mean"], lambda r: r["mean_error"]),
        (lambda r: r["cvar"]["0.9"], lambda r: r["cvar_errors"]["0.9"]),
        (lambda r: r["std"], lambda r: r["std_error"]),
        (lambda r: r["quantiles"]["0.75"], lambda r: r["quantile_errors"]["0.75"]),
        (lambda r: r["sobol"]["total"]["b"], lambda r: r["sobol"]["total_error"]["b"]),
    ):
        assert np.std(list(map(value, runs))) == pytest.approx(
            np.mean(list(map(error, runs))), 0.35
        )


@pytest.mark.slow
def test_the_cost_agrees_with_a_gauss_rule_of_full_order_solves(trained):
    model, full = wrom.load_model(trained), wrom.FullOrderModel(trained / "job.toml")
    points, weights = grids.tensor(grids.gauss, model._trained.space, 36)
    costs = np.array([full.solve(point).values["cost"] for point in points])
    mean = weights @ costs
    found = wrom.statistics(model, 20_000, sobol_samples=0)["cost"]
    assert abs(found["mean"] - mean) < 3 * found["mean_error"]
    assert abs(found["std"] - np.sqrt(weights @ (costs - mean) ** 2)) < 3 * found["std_error"]
    assert wrom.statistics(model, 100, seed=1) == wrom.statistics(model, 100, seed=1)
    assert wrom.statistics(model, 100, seed=1) != wrom.statistics(model, 100, seed=2)


def test_one_level_needs_no_list_and_a_path_is_no_model():
    folder = ROOT / "tests/release_2/folders/shared"
    assert list(wrom.statistics(wrom.load_model(folder), 100, cvar=0.9)["cost"]["cvar"]) == ["0.9"]
    with pytest.raises(wrom.InputError, match="load_model"):
        wrom.statistics(folder, 100)
