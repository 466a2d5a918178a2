"""Where SUPG makes the time stepping unstable, no such solution may pass for an answer."""

import warnings

import numpy as np
import pytest

from support import UNSTABLE, UNSTEADY, write_job
from wrom import FullOrderModel, SolveError

STEEP, MILD = [1e3, 1], [2, 1]


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_the_default_delta_is_lowered_only_where_it_must_be(tmp_path, method):
    job = write_job(tmp_path, UNSTABLE, solver={"method": method})
    model = FullOrderModel(job)
    with pytest.warns(UserWarning, match=r"unstable at peclet = 1000.*delta = 0\.5 instead"):
        found = model.solve(STEEP)
    stated = FullOrderModel(job, ["stabilization.delta=0.5"]).solve(STEEP)
    assert found.values["stabilization_delta"] == 0.5
    assert found.values["cost"] == pytest.approx(stated.values["cost"], rel=1e-10)
    assert np.abs(found.fields["state"]).max() < 2  # the data lie between 0 and 1
    assert model.solve(MILD).values["stabilization_delta"] == 1


def test_a_stated_delta_is_kept_and_the_solve_refused(tmp_path):
    model = FullOrderModel(write_job(tmp_path, UNSTABLE), ["stabilization.delta=1"])
    with pytest.raises(SolveError, match=r"unstable.*lower stabilization\.delta"):
        model.solve(STEEP)


def test_growth_that_the_equation_has_is_left_alone(tmp_path):
    settings = ["equation.reaction=-6", "time.steps=60", "objective.alpha=1e6"]
    found = FullOrderModel(write_job(tmp_path, UNSTEADY), settings).solve([100, 1])
    assert found.values["stabilization_delta"] == 1
    assert found.fields["state"].max() > 100


@pytest.mark.parametrize("time", [None, {"end": 2, "steps": 20}], ids=["steady", "unsteady"])
def test_a_mesh_too_coarse_for_alpha_is_warned_of_with_a_delta_that_helps(tmp_path, time):
    job = write_job(tmp_path, UNSTABLE, time=time, objective={"alpha": 1e-3})
    with pytest.warns(UserWarning, match="coarse for so small an alpha") as caught:
        model = FullOrderModel(job)
    assert np.abs(model.solve([1e4, 1]).fields["state"]).max() > 10
    advised = str(caught.pop(UserWarning).message).rpartition(" ")[2]
    with warnings.catch_warnings(action="error"):
        sound = FullOrderModel(job, [f"stabilization.delta={advised}"]).solve([1e4, 1])
    assert np.abs(sound.fields["state"]).max() < 2


def test_an_instability_that_leaves_a_small_residual_is_caught(tmp_path):
    """The steps are long, and α lies in the narrow band where a mode grows all the same.

    With δ = 1 the state would reach 260, at a residual of 3e-15.
    """
    job = write_job(tmp_path, UNSTABLE, time={"end": 3, "steps": 30}, objective={"alpha": 1e-4})
    model = FullOrderModel(job, ["mesh.cells=[32, 16]"])
    with pytest.warns(UserWarning, match="unstable"):
        assert model.solve([1e3, 1.2]).fields["state"].max() < 2
