import pytest

import wrom
from support import ACCURATE, CHANNEL, UNSTEADY, assert_same_errors, write_job
from wrom.base.parallel import on_root
from wrom.base.stack import MPI
from wrom_hpc import run_job

pytestmark = pytest.mark.mpi


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables", [CHANNEL, UNSTEADY, UNSTEADY | ACCURATE], ids=["steady", "unsteady", "accurate"]
)
def test_a_run_does_not_depend_on_the_ranks(world, shared_folder, tables):
    def alone():
        job = write_job(shared_folder, tables, reduction={"spaces": ["aggregated", "compact"]})
        run_job(job, shared_folder / "alone", report=False, quiet=True, comm=MPI.COMM_SELF)
        return job

    job = on_root(world, alone)
    expected = wrom.load_model(shared_folder / "alone")
    for size in sorted({1, world.size}):
        folder = shared_folder / f"by-{size}"
        summary = run_job(job, folder, ranks_per_solve=size, report=False, quiet=True, comm=world)
        assert summary["solves"] == {"computed": 19, "reused": 0}
        assert_same_errors(folder, shared_folder / "alone")
        found = wrom.load_model(folder).evaluate([90, 1.1])
        assert found == pytest.approx(expected.evaluate([90, 1.1]), rel=1e-5)

    spread, single = wrom.statistics(expected, 3000, comm=world), wrom.statistics(expected, 3000)
    for key in ("mean", "std", "quantiles", "max"):
        assert spread["cost"][key] == pytest.approx(single["cost"][key], rel=1e-12)
    assert spread["cost"]["sobol"]["total"] == pytest.approx(single["cost"]["sobol"]["total"])


@pytest.mark.slow
def test_more_groups_than_points(world, shared_folder):
    few = {"training": {"samples": 1}, "test": {"samples": 1}}
    job = on_root(world, lambda: write_job(shared_folder, UNSTEADY, **few))
    summary = run_job(job, shared_folder / "run", quiet=True, comm=world)
    assert summary["modes"] == {"monte-carlo": {"state": 1, "control": 1, "adjoint": 1}}
    assert "fewer than the 6 asked for" in summary["warnings"][-1]
    assert (shared_folder / "run" / "figures" / "state.png").exists()
