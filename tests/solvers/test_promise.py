"""A tolerance holds, whatever is thin and whatever the units are. The truths are closed forms."""

import numpy as np
import pytest

import promise
from promised_problems import Dice, channel, history
from support import CHANNEL, faulty, write_job
from wrom import FullOrderModel, InputError

#: Each of these jobs was once answered wrongly, with a claim to have met its tolerance.
TRUE = {
    "control-norm": {"control_l2": 0.03882605},
    "fast-start": {"cost": 34.12015},
    "final-time-output": {"final": 0.711732},
    "narrow-output-weight": {"outlet": 0.61},
    "point-in-skipped-layer": {"q": 1 - np.exp(-1) / 2},
    "roundoff-floor-offset": {"cost": 1.054405e-7},
    "roundoff-floor-units": {"dose": 6.161035e-10},
    "thin-liner": {"behind": 0.3 / 3.997, "cost": 0.0390146},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUE)
def test_what_is_thin_or_small_is_resolved(name):
    values = FullOrderModel(faulty(name)).solve().values
    tolerance = 1e-3 if name == "roundoff-floor-units" else 1e-2
    for key, true in TRUE[name].items():
        stated = values[f"{key}_error"]
        assert stated < tolerance
        assert abs(values[key] / true - 1) < max(1.5 * stated, tolerance / 10)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(20))
def test_one_random_problem_of_each_kind(number):
    verdict = promise.judge(0, number)
    assert not verdict.shortfall and not verdict.silent_misses and verdict.understatement < 1.5


@pytest.mark.slow
def test_days_that_the_steps_alias_are_found_at_288_kelvins():
    """The state follows 288 + 8 sin(2π t) through a filter. The cost is 2.27 a day."""
    job = faulty("kelvin-hides-time-data")
    costs = [FullOrderModel(job, [f"time.end={days}"]).solve().values["cost"] for days in (12, 36)]
    assert (costs[1] - costs[0]) / 24 == pytest.approx(816.353 / 360, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "seed"), [(channel, 0), (channel, 3), (history, 1)])
def test_no_decision_depends_on_the_units_or_on_the_zero(family, seed):
    found = []
    for length, time, state, offset in [(1, 1, 1, 0), (3e3, 86400, 0.02, 300), (1e-3, 1e-2, 50, 0)]:
        dice = Dice(seed)
        dice.length, dice.time, dice.state, dice.offset = length, time, state, offset
        dice.origin = np.zeros(3)
        tables = family(dice).tables | {"accuracy": {"tolerance": 2e-3, "of": ["cost", "mean"]}}
        solution = FullOrderModel(tables).solve()
        rise = (solution.values["mean"] - offset) / state
        found.append((len(solution.points), len(solution.times), rise))
    assert found[1] == pytest.approx(found[0], rel=1e-4) == found[2]


@pytest.mark.slow
def test_an_error_in_kelvins():
    job = faulty("kelvin-hides-error")
    true = FullOrderModel(job, ["constants.T0=0", "accuracy.tolerance=1e-3"]).solve([0.03])
    rise = true.values["hot"]
    relative = FullOrderModel(job).solve([0.03]).values
    assert abs(relative["hot"] - 300 - rise) < 0.01 * rise
    absolute = FullOrderModel(job, ["accuracy={absolute={hot=0.03}}"]).solve([0.03]).values
    assert abs(absolute["hot"] - 300 - rise) < 0.03 and "cost_error" not in absolute
    assert absolute["hot_error"] * absolute["hot"] < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("name", ["state", "control"])
def test_a_tolerance_on_a_field(tmp_path, name):
    problem = channel(Dice(5))
    problem.tables["accuracy"] = {"tolerance": 3e-3, "of": [name]}
    verdict = promise.solved(problem, write_job(tmp_path, problem.tables))
    assert verdict.true[0] < verdict.stated[0] < min(1, 5 * verdict.true[0])


def test_steps_are_short_at_the_start_at_a_switch_and_at_the_end():
    overrides = ['equation.source="10*sin(pi*x)*(t > 333.3)"']
    times = FullOrderModel(faulty("fast-start"), overrides).solve().times
    lengths, switch = np.diff(times, prepend=0), np.abs(times - 333.3).argmin()
    assert times[switch] == pytest.approx(333.3, rel=1e-12) and len(times) < 100
    assert lengths[[0, switch + 1, -1]].max() < 0.3 and lengths.max() > 100


@pytest.mark.slow
def test_a_bounded_control_needs_few_steps():
    solution = FullOrderModel(faulty("bounded-refinement-runs-away")).solve([0.05, 2])
    assert len(solution.times) <= 30 and solution.values["cost"] == pytest.approx(79.05, rel=0.01)


def test_a_thin_liner_in_3d_and_at_a_slant():
    """The state is nearly a function of s = x + 0.3 y + 0.2 z alone, as its walls' data say."""
    s = "(x + 0.3*y + 0.2*z)"
    resistance = f"({s} + 999*min(max({s} - 0.6, 0), 0.001))"
    tables = {
        "mesh": {"box": [[0, 0, 0], [1, 1, 1]], "cells": [2, 2, 2]},
        "equation": {"diffusion": f"where(0.6 < {s} < 0.601, 1e-3, 1)"},
        "dirichlet": [{"on": "all", "value": resistance}],
        "control": {"given": 0},
        "outputs": {"behind": {"field": "state", "at": [0.4, 0.5, 0.5]}},
        "accuracy": {"tolerance": 1e-3, "of": ["behind"]},
    }
    solution = FullOrderModel(tables).solve()
    assert solution.values["behind"] == pytest.approx(0.65 + 0.999, rel=1e-6)
    assert len(solution.points) < 400


@pytest.mark.parametrize("degree", [1, 2])
def test_a_jump_on_the_faces_of_tetrahedra_needs_no_tolerance(degree):
    tables = {
        "mesh": {"box": [[0, 0, 0], [1, 1, 1]], "cells": [2, 2, 2]},
        "equation": {"diffusion": "where(x < 0.5, 0.01, 1)"},
        "dirichlet": [{"on": "x == 0", "value": 0}, {"on": "x == 1", "value": 50.5}],
        "control": {"given": 0},
        "discretization": {"scheme": "accurate", "degree": degree},
        "outputs": {"joint": {"field": "state", "at": [0.5, 0.3, 0.4]}},
    }
    assert FullOrderModel(tables).solve().values["joint"] == pytest.approx(50, rel=1e-8)


def test_a_liner_too_thin_to_cut_is_owned_up_to():
    liner = 'equation.diffusion="where(0.37 < x < 0.37 + 1e-8, 1e-8, 1)"'
    with pytest.warns(UserWarning, match="not met.*equation.diffusion are too thin"):
        FullOrderModel(faulty("thin-liner"), [liner]).solve()


@pytest.mark.slow
@pytest.mark.parametrize("number", [22, 269, 326, 334, 392])
def test_problems_whose_estimates_are_easily_misled(number):
    """They have slivers, a time between steps, a control's edge, a half-resolved wall, a speck."""
    verdict = promise.judge(3, number)
    assert not verdict.shortfall and verdict.understatement < 1.5


def test_the_chords_of_a_round_source_take_little_of_the_tolerance():
    assert promise.judge(5, 113).true[0] < 0.05


@pytest.mark.slow
def test_a_source_that_moves_with_a_parameter_is_seen():
    tables = {
        "parameters": {"a": {"range": [0.3, 0.33]}},
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [2, 2]},
        "equation": {"diffusion": 1, "reaction": 1},
        "control": {"given": "exp(-((x - a)^2 + (y - 0.6)^2)/0.02^2)/(pi*0.02^2)"},
        "outputs": {"mean": {"field": "state"}},
        "accuracy": {"tolerance": 0.01, "of": ["mean"]},
    }
    assert FullOrderModel(tables).solve([0.31]).values["mean"] == pytest.approx(1, rel=0.01)


def test_rounding_is_named_where_it_is_the_limit():
    model = FullOrderModel(faulty("roundoff-floor-offset"), ["accuracy.tolerance=1e-4"])
    with pytest.warns(UserWarning, match="not met.*as rounding limits"):
        model.solve()


@pytest.mark.parametrize(
    ("accuracy", "cause"),
    [
        ({"absolute": {"outlte": 0.1}}, "accuracy.absolute.*did you mean 'outlet'"),
        ({"absolute": {"outlet": 0}}, "accuracy.absolute.outlet: the value must be greater than 0"),
        ({"absolute": 0.1}, "accuracy.absolute: expected a table"),
        ({"absolute": {"outlet": 0.1}, "of": ["cost"]}, "cost needs accuracy.tolerance"),
    ],
)
def test_a_wrong_absolute_tolerance_is_refused(tmp_path, accuracy, cause):
    with pytest.raises(InputError, match=cause):
        FullOrderModel(write_job(tmp_path, CHANNEL, accuracy=accuracy))
