"""Unbounded, correlated and tabled laws: their rules, their regions, and how a job states them."""

import numpy as np
import pytest
from scipy import stats

from laws import LAWS, ROD, Law, banana, log_normal, normal, scale, write_rows
from support import write_job
from wrom import InputError
from wrom.algebra.tape import Tape
from wrom.job.file import load_job
from wrom.reading.build import build_problem
from wrom.reading.parameters import parameter_space, remarks_on_law
from wrom.sampling.region import Region
from wrom.sampling.rules import law_quadrature, training_set

SMOOTH = [name for name, law in LAWS.items() if not law.rows]


def moments(points, weights):
    means = weights @ points / weights.sum()
    covariance = (points - means).T * weights @ (points - means) / weights.sum()
    deviations = np.sqrt(covariance.diagonal())
    return means, deviations, covariance[0, 1] / deviations.prod()


def assert_follows(law, points, weights, slack):
    means, deviations, correlation = moments(points, weights)
    assert (means - law.means) / law.deviations == pytest.approx(0, abs=slack)
    assert deviations == pytest.approx(law.deviations, rel=slack)
    assert correlation == pytest.approx(law.correlation, abs=slack)


def space_of(folder, parameters, **law):
    return parameter_space(load_job(write_job(folder, ROD, parameters=parameters, law=law)))


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(
    ("rule", "samples", "slack"),
    [("monte-carlo", 100_000, 0.02), ("tempered", 2048, 0.01), ("uniform", 100_000, 0.08)],
)
def test_a_rule_that_draws_follows_the_joint_law(tmp_path, name, rule, samples, slack):
    law = LAWS[name]
    assert_follows(law, *law_quadrature(rule, law.space(tmp_path), samples, 0), slack)


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize(
    ("rule", "samples", "slack"),
    [
        ("gauss", 144, 1e-3),
        ("gauss-smolyak-signed", 400, 1e-3),
        ("clenshaw-curtis", 900, 1e-3),
        ("halton", 4000, 0.01),
    ],
)
def test_a_grid_reaches_the_joint_law_through_the_transform(tmp_path, name, rule, samples, slack):
    space = LAWS[name].space(tmp_path)
    found = training_set(rule, space, samples, 0)
    assert space.outside(found.points) is None
    assert_follows(LAWS[name], found.points, found.weights, slack)


@pytest.mark.parametrize("rule", ["halton", "gauss", "clenshaw-curtis-smolyak"])
def test_a_grid_is_refused_for_a_table(tmp_path, rule):
    with pytest.raises(InputError, match=f"'{rule}' needs independent.*law.samples.*monte-carlo"):
        training_set(rule, LAWS["many rows"].space(tmp_path), 10, 0)


def test_the_density_is_the_multivariate_one(tmp_path):
    space = LAWS["log-normal"].space(tmp_path)
    points, scales = space.draw(50, 1), np.array([scale(2, 1), scale(5, 1.5)])
    covariance = np.outer(scales, scales) * [[1, -0.7], [-0.7, 1]]
    logarithms = stats.multivariate_normal(np.log([2, 5]) - scales**2 / 2, covariance)
    expected = logarithms.pdf(np.log(points)) / points.prod(axis=1)
    assert space.density(points) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "a",
    [
        {"distribution": "beta", "shape": [0.7, 3], "range": [1, 2]},
        {"distribution": "log-uniform", "range": [1e-3, 10]},
        log_normal(1, 2) | {"range": [0.5, 3]},
    ],
)
def test_any_marginal_keeps_its_law_and_takes_the_copulas_ranks(tmp_path, a):
    parameters = {"a": a, "b": normal(0, 1)}
    tied = space_of(tmp_path, parameters, correlations=[["b", "a", -0.6]])
    points = tied.draw(20_000, 0)
    assert (
        stats.kstest(points[:, 0], space_of(tmp_path, parameters).draw(20_000, 1)[:, 0]).pvalue
        > 0.01
    )
    assert stats.spearmanr(*points.T)[0] == pytest.approx(6 / np.pi * np.arcsin(-0.3), abs=0.015)
    weighted = training_set("tempered", tied, 4096, 0)
    expected = moments(points, np.ones(len(points)))[2]
    assert moments(weighted.points, weighted.weights)[2] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("count", [2, 100])
def test_the_cuts_together_lose_under_a_millionth(tmp_path, count):
    parameters = {f"k{k}": (normal if k % 2 else log_normal)(300, 60) for k in range(count)}
    job = load_job(write_job(tmp_path, ROD, parameters=parameters))
    space, s = parameter_space(job), scale(300, 60)
    laws = [stats.lognorm(s, scale=300 * np.exp(-(s**2) / 2)), stats.norm(300, 60)] * (count // 2)
    lost = sum(
        k.cdf(low) + k.sf(high) for k, (low, high) in zip(laws, space.ranges.values(), strict=True)
    )
    assert 5e-7 < lost < 1e-6
    assert (
        f"k1 is cut to the range [{space.low[1]:.6g}, " in [*remarks_on_law(job.tables, space)][1]
    )


@pytest.mark.parametrize("name", LAWS)
def test_the_region_holds_the_law_and_no_more(tmp_path, name):
    space = LAWS[name].space(tmp_path)
    region, draws = Region.of(space), space.draw(100_000, 5)
    assert np.mean(region.radii(draws) <= 1 + 1e-9) > 0.998
    cover = region.cover(200, 0)
    assert space.outside(cover) is None
    assert np.quantile(region.radii(draws), 0.99) <= region.radii(cover).max() + 1e-9
    if table := space.table_law:
        assert set(cover[:, 0]) <= set(table.rows[:, 0])
    elif space.joint:
        assert np.corrcoef(cover.T)[0, 1] == pytest.approx(LAWS[name].correlation, abs=0.2)
    stored = Region.from_rows(space, region.as_rows())
    formula = Tape.record([stored.squared_radius()], space.names).table(draws[:100])[:, 0]
    assert formula == pytest.approx(region.radii(draws[:100]) ** 2, rel=1e-6)


def test_a_tables_law_is_the_same_in_any_order_and_units(tmp_path):
    rows, _ = banana(300)
    counts = 1 + np.arange(300) % 3
    weighted = Law.of_rows(rows, counts).space(tmp_path)
    repeated = np.random.default_rng(0).permutation(np.repeat(rows, counts, axis=0))
    assert Law.of_rows(repeated, None).space(tmp_path).digests == weighted.digests
    scaled = Law.of_rows(rows * [1e-9, 1e6], counts).space(tmp_path)
    for found, expected in (
        (scaled.tempered().draw(100, 0), weighted.tempered().draw(100, 0)),
        (scaled.median, weighted.median),
        (Region.of(scaled).cover(50, 0), Region.of(weighted).cover(50, 0)),
    ):
        assert found / [1e-9, 1e6] == pytest.approx(expected, rel=1e-12)


def test_a_table_replaces_the_laws_of_its_columns_alone(tmp_path):
    (tmp_path / "rows.csv").write_text(
        "# no weight here\nstep,B,a,lp\n1,2,3,-9\n2,4,7,-8\n3,9,9,0\n"
    )
    parameters = {"a": normal(0, 1), "c": normal(1, 1), "b": {"range": [0, 10]}, "d": normal(0, 1)}
    space = space_of(tmp_path, parameters, samples="rows.csv", correlations=[["c", "d", 0.5]])
    assert [*space.groups] == ["a+b", "c+d"]
    assert (space.ranges["a"], space.ranges["b"]) == ((3, 9), (0, 10))
    assert {(a, b) for a, _, b, _ in space.draw(99, 0)} == {(3, 2), (7, 4), (9, 9)}


THREE = {name: normal(0, 1) for name in "abc"}


@pytest.mark.parametrize(
    ("parameters", "law", "message"),
    [
        (
            THREE,
            [["a", "b", 0.9], ["b", "c", 0.9]],
            "a, b, c is not positive definite.*counts as 0",
        ),
        (THREE, [["a", "b", 1]], r"correlations\[0\].*strictly between"),
        (THREE, [["a", "a", 0.5]], "not a twice"),
        (THREE, [["a", "bb", 0.5]], "did you mean 'b'"),
        (THREE, [["a", "b", 0.5], ["b", "a", 0.6]], "already have the correlation 0.5"),
        (THREE, [["a", 0.5]], "two names and a number"),
        (THREE, [[1, 0.5], [0.5, 1]], "two names and a number"),
        ({"a": {}, "b": {}}, [], "parameters.a: range: this key is missing"),
        ({"a": log_normal(-2, 1)}, [], "not of its logarithm"),
        ({"a": log_normal(1, 1e3)}, [], "90 times its mean"),
        ({"a": log_normal(1, 0.1) | {"range": [50, 60]}}, [], "8 standard deviations"),
        ({"a": {"distribution": "log-normal", "mean": 1}}, [], "needs std"),
    ],
)
def test_a_bad_law_is_refused(tmp_path, parameters, law, message):
    with pytest.raises(InputError, match=message):
        space_of(tmp_path, parameters, correlations=law)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,c\n1,2\n2,3\n", "no column named b; to draw a parameter independently"),
        ("a,b,weight\n1,2,1\n2,3,-1\n", "that of row 2 is -1"),
        ("a,b,weight\n1,2,0\n2,3,0\n", "all weights are 0"),
        ("a,b,log_weight\n1,2,0\n2,3,-1\n", "log_weight is not read"),
        ("a,b\n1,2\n1,3\n", "parameters.a: every row.*make it a constant"),
        ("a,b\n1,2\n2,30\n", r"value 30, outside the range \[0, 10\]"),
        ("a,b\n1,2\n2,nan\n", "line 3"),
        ("a,b\n", "no rows"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, message):
    (tmp_path / "rows.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        space_of(tmp_path, {"a": {}, "b": {"range": [0, 10]}}, samples="rows.csv")


def test_a_refusal_explains_a_range_that_the_job_does_not_state(tmp_path):
    write_rows(tmp_path / "rows.csv", [[2, 1], [5, 4]])
    for changes, message in (
        ({"parameters": {"a": normal(1, 0.3), "b": normal(0, 1e-3)}}, "a has no range.*log-normal"),
        ({"parameters": {"a": {}, "b": {}}, "law": {"samples": "rows.csv"}}, "whole box"),
    ):
        with pytest.raises(InputError, match=f"must be positive.*{message}"):
            build_problem(
                load_job(write_job(tmp_path, ROD, equation={"diffusion": "a - b"}, **changes))
            )
