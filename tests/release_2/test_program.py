"""A program against release 0.2.0 goes on working, with its results. These tests are never edited.

A later release may add keys, and may take no key away.
"""

import json

import pytest

import wrom
import wrom_hpc
from release_2 import program

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EXPECTED = json.loads((program.HERE / "expected.json").read_text())


def assert_holds(found, expected, rel, path="found"):
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{path} lacks {key!r}"
            assert_holds(found[key], value, rel, f"{path}[{key!r}]")
    elif isinstance(expected, list):
        assert len(found) == len(expected), path
        for k, value in enumerate(expected):
            assert_holds(found[k], value, rel, f"{path}[{k}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=rel, abs=1e-10), path
    elif expected != program.ANY:
        assert found == expected, path


@pytest.mark.parametrize("name", program.POINTS)
def test_full_order_solves(name):
    assert_holds(program.full_order(name), EXPECTED["full order"][name], 1e-8)


def test_a_linear_model_by_its_commands_and_from_python(tmp_path):
    folder = tmp_path / "run"
    assert_holds(program.model_commands(folder, tmp_path), EXPECTED["model commands"], 1e-6)
    assert_holds(program.linear_model(folder), EXPECTED["linear model"], 1e-6)


@pytest.mark.parametrize(
    ("part", "rel"),
    [
        ("nonlinear_model", 1e-4),  # its quadrature's sites may differ
        ("shared_control", 2e-3),  # its search ends within 0.1%
        ("to_a_tolerance", 0.02),  # each release is within 1% of the PDE
        ("job_commands", 1e-8),
        ("cluster_commands", 0),
    ],
)
def test_runs_and_commands(tmp_path, part, rel):
    assert_holds(getattr(program, part)(tmp_path), EXPECTED[part], rel)


def test_errors_and_warnings(tmp_path):
    with pytest.raises(wrom.InputError, match="shared"):
        wrom.FullOrderModel(program.job("shared")).solve([1])
    with pytest.warns(wrom.OutOfRangeWarning):
        wrom.FullOrderModel(program.job("vortex")).solve([2])
    with pytest.raises(wrom.SolveError):
        wrom.FullOrderModel(program.job("bounded"), ["equation.source=100*exp(state^2)"]).solve([1])
    with pytest.raises(wrom_hpc.Stopped) as stop:
        wrom_hpc.run_job(program.job("heated"), tmp_path / "run", max_time=0, quiet=True)
    assert stop.value.summary["state"] == "stopped"
