"""Weak scaling in the mesh: the grown meshes, and the study that solves on them."""

import numpy as np
import pytest

from support import CHANNEL, ROOT, read_csv, write_job, wrom_command, wrom_json
from wrom.mesh.box import box_mesh
from wrom.mesh.growth import box_counts, refined_to
from wrom.mesh.mesh import simplex_measures
from wrom.mesh.true_shape import TrueShape

MODE = ("--mode", "weak-mesh")
FROM_A_FILE = {
    "mesh": {"file": str(ROOT / "jobs/earlier/channel.msh")},
    "equation": {"diffusion": 1, "source": 1},
    "dirichlet": [{"on": "all", "value": 0}],
    "objective": {"target": 1, "alpha": 0.1},
}


@pytest.mark.parametrize(
    ("counts", "cells", "expected"),
    [([20, 10], 1200, [20, 10]), ([20, 10], 1600, [40, 20]), ([3, 3, 6], 2592, [6, 6, 12])],
)
def test_a_box_keeps_its_grid_lines(counts, cells, expected):
    assert box_counts(counts, cells) == expected


@pytest.mark.parametrize("counts", [[9, 7], [4, 3, 3]])
@pytest.mark.parametrize("growth", [1, 1.5, 2, 3, 4, 8, 13])
def test_a_refined_mesh_has_the_cells_asked_for_and_conforms(counts, growth):
    d = len(counts)
    coarse = box_mesh([[0] * d, [1] * d], counts)
    mesh = refined_to(coarse, round(growth * len(coarse.cells)), TrueShape())
    assert len(mesh.cells) == pytest.approx(growth * len(coarse.cells), rel=0.02)
    assert mesh.volumes.sum() == pytest.approx(1)
    walls = mesh.points[mesh.facets[0].vertices[mesh.exterior]]
    assert simplex_measures(walls).sum() == pytest.approx(2 * d)
    flattest = [np.min(each.volumes / each.diameters**d) for each in (coarse, mesh)]
    assert flattest[1] > flattest[0] / 4


@pytest.mark.slow
def test_each_point_is_the_solve_on_a_larger_box(tmp_path):
    job, at = write_job(tmp_path, CHANNEL), ("--at", "peclet=120", "--at", "length=1.3")
    given = (job, "--set", "mesh.cells=[8, 4]", *at)
    study = ("scale", *given, *MODE, "--ranks", "1,2", "--cells-per-rank", 128)
    first, second = wrom_json(*study, cwd=tmp_path)["measured"]
    assert first["cells"] == pytest.approx(128, rel=0.02) and second["cells"] == 256
    plain = wrom_json("solve", job, "--set", "mesh.cells=[16, 8]", *at)
    assert second["cost"] == pytest.approx(plain["cost"], rel=1e-9)
    assert second["efficiency"] == pytest.approx(
        (128 / second["solve_seconds"]) / (first["cells"] / first["solve_seconds"])
    )
    table = read_csv(tmp_path / "job-scaling/weak-mesh.csv")
    assert [int(row["unknowns"]) for row in table] == [first["unknowns"], 3 * 17 * 9]
    assert (tmp_path / "job-scaling/weak-mesh.png").stat().st_size > 10_000
    assert wrom_json(*study, "--dry-run", cwd=tmp_path) == {"commands": {}}
    collect = ("scale", job, *MODE, "--ranks", "1,2,4", "--collect")
    assert "weak-mesh-4 has not finished" in wrom_command(*collect, cwd=tmp_path).stdout
    refused = wrom_command(*study, "--cells-per-rank", 99, status=2, cwd=tmp_path)
    assert "another folder" in refused.stderr


@pytest.mark.slow
def test_a_mesh_file_is_refined_for_a_job_without_parameters(tmp_path):
    job = write_job(tmp_path, FROM_A_FILE)
    first, second = wrom_json("scale", job, *MODE, "--ranks", "1,2", cwd=tmp_path)["measured"]
    assert second["cells"] == pytest.approx(2 * first["cells"], rel=0.02)
    assert second["cost"] == pytest.approx(first["cost"], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--cells-per-rank", 50), "need --mode weak-mesh"),
        ((*MODE, "--ranks-per-solve", 2), "a solve has all ranks"),
        ((*MODE, "--cells-per-rank", 5), "can only be refined"),
        ((*MODE, "--cells-per-rank", "2e7"), "the limit is 20,000,000"),
        ((*MODE, "--at", "speed=1"), "speed"),
    ],
)
def test_a_study_that_cannot_work_is_refused_before_it_starts(tmp_path, flags, cause):
    job = write_job(tmp_path, FROM_A_FILE)
    done = wrom_command("scale", job, "--ranks", "1,2", *flags, status=2, cwd=tmp_path)
    assert cause in done.stderr and list(tmp_path.iterdir()) == [job]
