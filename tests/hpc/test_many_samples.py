"""What must not grow as the square of the samples: listings, openings, choices and memory."""

import numpy as np

from support import CHANNEL, write_job, wrom_json
from wrom.sampling import greedy
from wrom_hpc import run_job
from wrom_hpc.run.queue import Queue
from wrom_hpc.store import adios


def test_helpers_share_a_long_queue_and_seldom_list_it(tmp_path, monkeypatch):
    listed, listings = Queue._listed, []
    monkeypatch.setattr(Queue, "_listed", lambda queue: listings.append(1) or listed(queue))
    tasks = [str(k) for k in range(3000)]
    shares = [tasks[:2980], tasks[2980:2990], tasks[2990:]]
    groups, taken = [iter(Queue(tmp_path, shares, k)) for k in range(3)], []
    while turn := [task for each in groups if (task := next(each, None))]:
        taken += turn
    assert sorted(taken) == sorted(tasks) and len(listings) < 200


def test_smaller_blocks_open_the_store_no_more_often(tmp_path, monkeypatch):
    reading, opened = adios.reading, []
    monkeypatch.setattr(adios, "reading", lambda path: opened.append(path) or reading(path))
    job, counts = write_job(tmp_path, CHANNEL), []
    for name, memory in (("all", None), ("blocks", 1e6)):
        run_job(job, tmp_path / name, memory=memory, report=False, quiet=True)
        counts.append(sum(path.is_relative_to(tmp_path / name) for path in opened))
    assert 0 < counts[1] <= counts[0]


def test_greedy_takes_the_largest_residuals_once_no_direction_is_left():
    random = np.random.default_rng(0)
    points, residuals = random.random((300, 2)), random.standard_normal((300, 5))
    chosen = greedy.worst(points, points[:10], 100, residuals)
    by_size = np.argsort(-np.linalg.norm(residuals, axis=1))
    assert chosen[5:] == [k for k in by_size if k >= 10 and k not in chosen[:5]][:95]


def test_the_forecast_counts_the_samples_but_not_their_square(tmp_path):
    job, tiny = write_job(tmp_path, CHANNEL), ("--set", "mesh.cells=[4, 4]")
    needed = wrom_json("check", job, *tiny, "--set", "training.samples=100000")["memory_bytes"]
    assert 600e6 < needed < 1200e6
