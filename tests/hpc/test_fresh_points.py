"""The points at which a growing model's error is estimated are none of the job's own."""

from types import SimpleNamespace

import numpy as np
import pytest

from support import CHANNEL, write_job
from wrom.job.file import load_job
from wrom.reading.build import build_problem
from wrom.reduction.truncation import TruncationCriterion
from wrom_hpc.run.plan import make_plan


@pytest.mark.parametrize("seed", [5, 0, 1])
def test_they_are_neither_training_nor_test_points(tmp_path, seed):
    training = {"rule": ["monte-carlo", "uniform"], "seed": seed}
    job = load_job(write_job(tmp_path, CHANNEL, training=training, test={"seed": seed}))
    plan, asked = make_plan(job, build_problem(job)), []

    def solve(points):
        asked.append(points)
        return SimpleNamespace(values=np.ones((len(points), 1)), indicator=np.ones(len(points)))

    tests = plan.tests["job"]
    enough = TruncationCriterion(
        plan.space, tests, {"state_l2": np.full(len(tests), 2.0)}, ["state_l2"], 0.01
    )
    enough.error(SimpleNamespace(solve=solve))
    fresh = max(asked, key=len)
    assert len(fresh) > len(tests)
    assert not set(plan.keys(fresh)) & set(plan.points())
