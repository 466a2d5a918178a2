"""A job on a DOLFINx mesh that is spread over the ranks."""

import numpy as np
import pytest

from dolfinx_problems import MPI, box, integral, jobs
from wrom import FullOrderModel, load_model
from wrom_hpc import run_job

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("kind", ["triangle", "hexahedron"])
def test_the_ranks_change_nothing(world, kind):
    alone = FullOrderModel(jobs(box(MPI.COMM_SELF, kind))[0], comm=MPI.COMM_SELF).solve([1.1])
    job = jobs(box(world, kind))[1]
    for comm in (world, MPI.COMM_SELF):
        solution = FullOrderModel(job, comm=comm).solve([1.1])
        assert solution.values["cost"] == pytest.approx(alone.values["cost"], rel=1e-9)
        state = solution.function("state")
        assert state.function_space.mesh.comm.size == comm.size
        norm = np.sqrt(integral(state, lambda f, x: f**2))
        assert norm == pytest.approx(alone.values["state_l2"], rel=1e-9)


def test_a_run_is_resumed_by_one_rank_from_a_mesh_of_its_own(world, shared_folder):
    study = {"training": {"samples": 6}, "test": {"samples": 2}, "reduction": {"modes": 5}}
    quietly = {"output": shared_folder / "run", "report": False, "quiet": True}
    first = run_job(jobs(box(world))[1] | study, **quietly)
    if world.rank == 0:
        job = jobs(box(MPI.COMM_SELF))[1] | study
        again = run_job(job, comm=MPI.COMM_SELF, **quietly)
        assert again["solves"] == {"computed": 0, "reused": first["solves"]["computed"]}
        exact = FullOrderModel(job, comm=MPI.COMM_SELF).solve([1.1]).values["cost"]
        assert load_model(quietly["output"]).evaluate([1.1])["cost"] == pytest.approx(
            exact, rel=1e-6
        )
