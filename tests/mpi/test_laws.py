import numpy as np
import pytest

import wrom
from laws import LAWS
from wrom.base.parallel import on_root
from wrom_hpc import run_job

pytestmark = pytest.mark.mpi


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_a_runs_statistics_are_the_laws_closed_forms(world, shared_folder, name):
    law = LAWS[name]
    job = on_root(world, lambda: law.job(shared_folder))
    run_job(job, shared_folder / "run", report=False, quiet=True, comm=world)
    model = wrom.load_model(shared_folder / "run")
    found = wrom.statistics(model, 100_000, sobol_samples=0, comm=world)
    errors = 1e-6 if name.endswith("rows") else 4  # a table is summed whole
    for key, mean, deviation in zip(("left", "right"), law.means, law.deviations, strict=True):
        assert abs(found[key]["mean"] - mean) < errors * found[key]["mean_error"]
        assert abs(found[key]["std"] - deviation) < errors * found[key]["std_error"]
    a, middle, b = (found[key]["std"] for key in ("left", "middle", "right"))
    correlation = (4 * middle**2 - a**2 - b**2) / (2 * a * b)
    assert correlation == pytest.approx(law.correlation, abs=errors / np.sqrt(100_000))

    alone = wrom.statistics(model, 100_000, sobol_samples=0)
    for key in ("mean", "std", "quantiles"):
        assert found["middle"][key] == pytest.approx(alone["middle"][key], rel=1e-10)
