"""A term that is written in the statement reaches the adjoint, SUPG and the remainder."""

import pytest

from linear_problems import problem
from wrom import FullOrderModel
from wrom.problem.calculus import PHI, P, div
from wrom.problem.statement import Equation

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROUGH = "exp(sin(9*m*x))"  # one term cannot interpolate it


def solved(monkeypatch, term, **equation):
    plain = Equation.weak_form
    with monkeypatch.context() as patch:
        patch.setattr(Equation, "weak_form", lambda self: plain(self) + term(self))
        tables = problem([], 2, unsteady=True) | {"interpolation": {"max_terms": 1}}
        tables["equation"] |= equation
        # The reaction sizes the accurate scheme's τ, and not the paper's.
        return FullOrderModel(tables, ["discretization.scheme=paper"]).solve([1.1]).fields


@pytest.mark.parametrize("value", ["m*x", ROUGH])
def test_a_square_of_a_coefficient(monkeypatch, value):
    found = solved(monkeypatch, lambda e: e.reaction.symbol**2 * PHI * P, reaction=value)
    expected = solved(monkeypatch, lambda _: 0, reaction=f"{value} + ({value})^2")
    for name, each in expected.items():
        assert found[name] == pytest.approx(each, abs=1e-9)


@pytest.mark.parametrize(
    ("speed", "slope"), [("m*x^2", "2*m*x"), (ROUGH, f"9*m*cos(9*m*x)*{ROUGH}")]
)
def test_the_conservative_form_of_advection(monkeypatch, speed, slope):
    found = solved(monkeypatch, lambda e: div(e.eta) * PHI * P, velocity=[speed, 0.4])
    expected = solved(monkeypatch, lambda _: 0, velocity=[speed, 0.4], reaction=slope)
    for name, each in expected.items():
        assert found[name] == pytest.approx(each, abs=1e-9)


@pytest.mark.parametrize("term", [lambda _: PHI**3 * P, lambda e: PHI * P / e.capacity.symbol])
def test_a_form_that_cannot_be_assembled_is_not_taken_for_another(monkeypatch, term):
    with pytest.raises(NotImplementedError):
        solved(monkeypatch, term)
