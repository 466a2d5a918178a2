"""The points at which a growing model's error is estimated are none of the job's own."""

import pytest

from support import CHANNEL, write_job
from wrom.job.file import load_job
from wrom.reading.build import build_problem
from wrom.sampling.rules import fresh_draws
from wrom_hpc.run.plan import make_plan


@pytest.mark.parametrize("seed", [5, 0, 1])
def test_they_are_neither_training_nor_test_points(tmp_path, seed):
    training = {"rule": ["monte-carlo", "uniform"], "seed": seed}
    job = load_job(write_job(tmp_path, CHANNEL, training=training, test={"seed": seed}))
    plan = make_plan(job, build_problem(job))
    assert not set(plan.keys(fresh_draws(plan.space))) & set(plan.points())
