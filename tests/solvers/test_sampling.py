from itertools import product

import numpy as np
import pytest
from scipy import stats

from wrom import InputError
from wrom.sampling import grids
from wrom.sampling.distributions import Beta, Normal, PowerLaw
from wrom.sampling.rules import RULES, training_set
from wrom.sampling.space import ParameterSpace

LAWS = [
    (Beta(1, 3, 5, 2), stats.beta(5, 2, 1, 2)),
    (Beta(-1, 2), stats.uniform(-1, 3)),
    (PowerLaw(0.01, 2), stats.loguniform(0.01, 2)),
    (Normal(0, 2, 0.5, 0.6), stats.truncnorm(-0.5 / 0.6, 1.5 / 0.6, 0.5, 0.6)),
]
ALL_LAWS = ParameterSpace({f"p{k}": law for k, (law, _) in enumerate(LAWS)})


def space_of(*laws):
    return ParameterSpace({f"p{k}": law for k, law in enumerate(laws)})


def moment(truth, power):
    return truth.expect(lambda x: x**power, epsabs=1e-13, epsrel=1e-12)


@pytest.mark.parametrize(("law", "truth"), LAWS)
def test_densities_quantiles_and_gauss_rules(law, truth):
    u = np.linspace(0.01, 0.99, 9)
    x = law.quantile(u)
    assert x == pytest.approx(truth.ppf(u))
    assert law.density(x) == pytest.approx(truth.pdf(x))
    assert np.ptp(np.log(law.tempered().density(x) ** 3 / truth.pdf(x))) < 1e-10
    nodes, weights = law.gauss(5)
    for power in range(10):
        assert weights @ nodes**power == pytest.approx(moment(truth, power), 1e-10)
    assert weights @ nodes**10 != pytest.approx(moment(truth, 10), 1e-10)


def test_gauss_rule_of_a_narrow_normal():
    nodes, weights = Normal(0, 1e4, 300, 0.01).gauss(3)
    assert (nodes - 300) / 0.01 == pytest.approx([-(3**0.5), 0, 3**0.5], abs=1e-8)
    assert weights == pytest.approx([1 / 6, 2 / 3, 1 / 6])


def test_gauss_smolyak_integrates_total_degree():
    points, weights = grids.smolyak_level(grids.gauss, ALL_LAWS, 2)
    moments = [[moment(truth, k) for k in range(6)] for _, truth in LAWS]
    for powers in (each for each in product(range(6), repeat=4) if sum(each) <= 5):
        exact = np.prod([row[k] for row, k in zip(moments, powers, strict=True)])
        assert weights @ np.prod(points**powers, axis=1) == pytest.approx(exact, 1e-9)


@pytest.mark.parametrize("rule", ["gauss", "clenshaw-curtis", "clenshaw-curtis-smolyak"])
def test_quadrature_with_asymmetric_beta_laws(rule):
    found = training_set(rule, space_of(Beta(1, 3, 3, 2), Beta(0, 2, 1, 2)), 150, 0)
    x, y = found.points.T
    exact = moment(stats.beta(3, 2, 1, 2), 2) * moment(stats.beta(1, 2, 0, 2), 1)
    assert found.weights @ (x**2 * y) == pytest.approx(exact, 1e-12)


@pytest.mark.parametrize(
    ("rule", "shape", "nodes", "zeros"),
    [
        ("gauss-smolyak", (5, 3), 91, 0),
        ("gauss-smolyak", (10, 10), 89, 0),
        ("clenshaw-curtis-smolyak", (5, 3), 93, 48),
        ("clenshaw-curtis", (5, 3), 100, 36),
    ],
)
def test_the_papers_node_counts(rule, shape, nodes, zeros):
    found = training_set(rule, space_of(Beta(1, 1e5, *shape), Beta(0.9, 1.5, *shape)), 100, 0)
    assert (len(found.weights), (found.weights == 0).sum()) == (nodes, zeros)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("space", [space_of(LAWS[0][0]), ALL_LAWS, space_of(*[Beta(0, 1)] * 9)])
def test_every_rule_stays_in_the_box(rule, space):
    found = training_set(rule, space, 90, 3)
    assert space.outside(found.points) is None
    assert np.abs(found.pod_weights).sum() == pytest.approx(1)
    assert (found.pod_weights >= 0).all() or rule.endswith("-signed")


@pytest.mark.parametrize("rule", ["uniform", "monte-carlo", "halton", "tempered"])
def test_more_samples_extend_fewer(rule):
    few, many = (training_set(rule, ALL_LAWS, count, 1).points for count in (10, 37))
    assert (many[:10] == few).all()


def test_weights_of_the_random_rules():
    def density(points):
        return np.prod([truth.pdf(x) for (_, truth), x in zip(LAWS, points.T, strict=True)], axis=0)

    for rule in ("monte-carlo", "halton"):
        found = training_set(rule, ALL_LAWS, 20, 0)
        assert found.weights == pytest.approx(density(found.points))
    tempered = training_set("tempered", ALL_LAWS, 8192, 0)
    means = tempered.weights @ tempered.points / 8192
    assert means == pytest.approx([truth.mean() for _, truth in LAWS], 0.02)


def test_grids_too_large_are_refused_with_their_size():
    with pytest.raises(InputError, match=r"2\^40 = 1,099,511,627,776 nodes"):
        training_set("gauss", space_of(*[Beta(0, 1)] * 40), 100, 0)
    assert len(training_set("gauss-smolyak", space_of(*[Beta(0, 1)] * 40), 100, 0).weights) == 81


def test_clenshaw_curtis_refuses_an_infinite_density():
    with pytest.raises(InputError, match="shape below 1"):
        training_set("clenshaw-curtis", space_of(Beta(0, 1, 0.5, 2)), 9, 0)
