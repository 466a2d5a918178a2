"""A wrong argument of the public functions is an `InputError` that names it."""

import numpy as np
import pytest

from support import CHANNEL, FIXTURES, write_job
from wrom import InputError, load_model
from wrom.base.stack import MPI
from wrom_hpc import ReducedFields, load_fields, run_job

RUN = FIXTURES / "format-1"
POINT = [high for _, high in load_model(RUN).ranges.values()]
PATHS = [3, b"run", ["run"], "", "a\0b", "x" * 5000]
OF_A_RUN = {
    "job": [None, CHANNEL, *PATHS],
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
