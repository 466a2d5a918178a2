"""Real flows and materials give the same answers on any number of ranks."""

import pytest

import decisions
from engineering import CONTROLS, FEATURES, JOBS, combined, values
from wrom.base.stack import MPI

pytestmark = pytest.mark.mpi


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feature", "control"), [*zip(FEATURES, [*CONTROLS][:-1] * 2, strict=False)]
)
def test_a_solve_is_the_same_as_alone(world, feature, control):
    job = combined(feature, control)
    spread, alone = (values(job, [0.9], comm=each) for each in (world, MPI.COMM_SELF))
    for name in (k for k in alone if k.startswith(("cost", "out", "total", "peak"))):
        assert spread[name] == pytest.approx(alone[name], rel=1e-7, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rod", "ring", "tide", "beach", "pumps", "spill"])
def test_an_adapted_solve_is_the_same_as_alone(world, name):
    spread, alone = (values(JOBS / f"{name}.toml", [1], comm=k) for k in (world, MPI.COMM_SELF))
    assert spread["cost"] == pytest.approx(alone["cost"], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("control", "feature"),
    [*zip([*decisions.CONTROLS][::-1] * 3, decisions.FEATURES, strict=False)],
)
def test_a_limited_or_priced_solve_is_the_same_as_alone(world, control, feature):
    job = decisions.small(control, feature)
    spread, alone = (values(job, [0.9], comm=each) for each in (world, MPI.COMM_SELF))
    for name in ("cost", "control_l2", "effort", "total"):
        assert spread[name] == pytest.approx(alone[name], rel=1e-6), name


@pytest.mark.slow
@pytest.mark.parametrize("place", [{"on": "x == 1 and y > 0.7"}, {"at": [0.51, 0.47]}])
@pytest.mark.parametrize("control", ["source", "actuators"])
def test_a_limit_may_lie_on_one_rank_or_between_them(world, control, place):
    job = decisions.crossed(control, "limit") | {"limit": [place | {"upper": 0.2}]}
    spread, alone = (values(job, [0.9], comm=each)["cost"] for each in (world, MPI.COMM_SELF))
    assert spread == pytest.approx(alone, rel=1e-6)
