"""A wrong argument of the public functions is an `InputError` that names it."""

from functools import partial

import numpy as np
import pytest

from support import CHANNEL, FIXTURES, ROOT, write_job
from wrom import FullOrderModel, InputError, load_model, statistics
from wrom.base.stack import MPI
from wrom_hpc import ReducedFields, load_fields, run_job

RUN = FIXTURES / "format-1"
POINT = [high for _, high in load_model(RUN).ranges.values()]
PATHS = [3, b"run", ["run"], "", "a\0b", "x" * 5000]
OF_A_RUN = {
    "job": [None, {}, [CHANNEL], *PATHS],
    "output": PATHS,
    "overrides": [None, 3, [3], [None], {"training.samples": 3}, b"a=1"],
    "ranks_per_solve": ["1", 1.5, 0, True, [1]],
    "max_time": ["15m", -1, np.nan, [1], 1j],
    "memory": ["2G", 0, -1e9, np.nan, True],
    "report": ["no", 2, np.ones(2)],
    "quiet": ["yes", []],
    "comm": ["world", 0, MPI.COMM_NULL, MPI.COMM_WORLD.Get_group()],
}
OF_FIELDS = {
    "model": [None, *PATHS],
    "modes": [[3], "3", 2.5, 0, 10**6, True],
    "spaces": [["a"], 1, "nonesuch"],
    "method": [{}, np.ones(2), "nonesuch"],
    "bases": [*PATHS, __file__],
}


@pytest.mark.parametrize("name", OF_A_RUN)
def test_a_run_refuses_before_it_writes(tmp_path, name):
    sound = {"job": write_job(tmp_path, CHANNEL), "output": tmp_path / "run"}
    for value in OF_A_RUN[name]:
        with pytest.raises(InputError, match=f"^{name}"):
            run_job(**sound | {name: value})
    assert not sound["output"].exists()


@pytest.mark.parametrize("name", OF_FIELDS)
def test_fields_refuse_a_wrong_choice(name):
    for value in OF_FIELDS[name]:
        with pytest.raises(InputError, match=name):
            ReducedFields(**{"model": RUN, name: value})
        with pytest.raises(InputError, match=name):
            load_fields(**{"model": RUN, "parameters": POINT, name: value})


def test_fields_refuse_wrong_parameters():
    fields = ReducedFields(RUN, np.int64(2))
    for value in (None, "a", object(), {1: 2}, [[POINT]], [np.nan] * len(POINT), [POINT, [1]], []):
        with pytest.raises(InputError):
            fields.evaluate(value)
        with pytest.raises(InputError):
            load_fields(RUN, value)


def test_numpys_numbers_and_a_generator_are_taken(tmp_path):
    small = (f"{key}=2" for key in ("training.samples", "test.samples", "reduction.modes"))
    job = write_job(tmp_path, CHANNEL, accuracy={"check": False})
    options = {"ranks_per_solve": np.int32(1), "max_time": np.inf, "memory": np.inf}
    summary = run_job(job, tmp_path / "run", small, report=np.False_, quiet=1, **options)
    assert summary["solves"]["computed"] == 4


@pytest.mark.parametrize("name", ["modes", "spaces", "method"])
def test_a_model_refuses_a_wrong_choice_in_every_call(name):
    model = load_model(RUN)
    for value in (each for each in OF_FIELDS[name] if each is not True):
        for call in (model.evaluate, model.gradient, model.amplitudes, model.schedule):
            with pytest.raises(InputError, match=name):
                call(POINT, **{name: value})
        with pytest.raises(InputError, match=name):
            statistics(model, 10, **{name: value})


@pytest.mark.parametrize(
    "wrong",
    [
        {"exceed": {"cost": "a"}}, {"exceed": {"cost": [[1], [1, 2]]}}, {"exceed": [0.1]},
        {"exceed": {"cost": None}}, {"exceed": {3: 1}}, {"samples": "many"}, {"samples": np.inf},
        {"seed": None}, {"sobol_samples": [1]}, {"cvar": "worst"}, {"cvar": None}, {"comm": 0},
    ],
    ids=str,
)  # fmt: skip
def test_statistics_refuse_wrong_arguments(wrong):
    with pytest.raises(InputError):
        statistics(load_model(RUN), **{"samples": 10} | wrong)


def test_wrong_paths_and_points_are_refused(tmp_path):
    job, model = write_job(tmp_path, CHANNEL), load_model(RUN)
    calls = [
        partial(call, each) for call in (load_model, FullOrderModel) for each in (None, *PATHS)
    ]
    calls += [partial(FullOrderModel, job, [3]), partial(FullOrderModel, job, comm="world")]
    for call in (model.evaluate, model.gradient, FullOrderModel(job).solve):
        calls += [partial(call, each) for each in (None, "a", [None, None], {1: 2}, [[[1, 1]]])]
    for call in calls:
        with pytest.raises(InputError):
            call()


def test_no_points_give_empty_arrays():
    model = load_model(ROOT / "tests" / "release_2" / "folders" / "actuators")
    none = np.zeros((0, 1))
    assert model.evaluate(none)["cost"].shape == (0,)
    assert model.gradient(none)["cost"].shape == (0, 1)
    assert model.amplitudes(none).shape == model.schedule(none).values.shape == (0, 2, 3)
