"""The samples of a report fit its budget, and its page says what they were."""

import re
from itertools import count

import numpy as np
import pytest

import wrom
from support import ACCURATE, CHANNEL, write_job, wrom_command
from wrom.base.stack import MPI
from wrom.online.file import read_model
from wrom_hpc import run_job
from wrom_hpc.report import budget, spread
from wrom_hpc.report.sample import Sample
from wrom_hpc.report.spread import SpreadSystem

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MANY = {"training": {"samples": 60}, "reduction": {"modes": 40}, "accuracy": {"check": False}}


def uncertainty(folder):
    page = (folder / "report.html").read_text()
    return page[page.index('<h2 id="uncertainty">') :].partition("<h3>Mean fields")[0]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    place = tmp_path_factory.mktemp("modes")
    job = write_job(place, CHANNEL | ACCURATE | MANY)
    assert "report: statistics from" in wrom_command("run", job, "-o", place / "run").stderr
    return place / "run"


@pytest.mark.slow
def test_fewer_modes_give_the_statistics_of_all(folder):
    text, model = uncertainty(folder), wrom.load_model(folder)
    assert re.search(rf"use \d+ of the {model.modes} modes", text) and "pairs of samples" in text
    mean, error = map(float, re.search(r"<td>cost<td>(\S+) ± ([^<]+)", text).groups())
    nodes, weights = np.polynomial.legendre.leggauss(12)
    peclet, length = (each.ravel() for each in np.meshgrid(110 + 90 * nodes, 1.1 + 0.3 * nodes))
    density = np.outer(weights, weights * (1 + nodes) ** 4 * (1 - nodes) ** 2).ravel()
    costs = model.evaluate({"peclet": peclet, "length": length})["cost"]
    assert mean == pytest.approx(np.average(costs, weights=density), abs=3 * error)


@pytest.mark.slow
def test_the_ranks_change_no_statistic(folder):
    alone = uncertainty(folder).partition("<img")[0], uncertainty(folder).partition("<h3>")[2]
    wrom_command("run", folder, ranks=2)
    assert all(each in uncertainty(folder) for each in alone)


def test_a_costly_model_gets_few_samples_and_the_page_says_so(folder, monkeypatch):
    monkeypatch.setattr(budget, "_FLOP", 1e-4)
    run_job(folder, folder, quiet=True)
    assert "From 32 reduced solves" in uncertainty(folder)
    assert "Sobol indices would take too many solves" in uncertainty(folder)


@pytest.mark.parametrize("parameters", [1, 14, 200])
@pytest.mark.parametrize("seconds_each", [1e-6, 1e-4, 1e-2])
def test_a_sample_keeps_to_its_seconds(folder, parameters, seconds_each):
    solver = SpreadSystem(read_model(folder).truncated(), MPI.COMM_SELF)
    solver.seconds_each = seconds_each
    sample = Sample.within(1.0, solver, parameters)
    assert (sample.size + sample.pairs * (parameters + 2)) * seconds_each <= 1
    assert sample.size >= 50 and (sample.pairs == 0 or sample.pairs >= 32)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_only_a_slow_newton_method_lets_a_clock_count(tmp_path, monkeypatch, nonlinear):
    job = write_job(tmp_path, CHANNEL | ACCURATE, control={"upper": 0.5} if nonlinear else None)
    run_job(job, tmp_path / "run", ["accuracy.check=false"], report=False, quiet=True)
    model = read_model(tmp_path / "run")
    monkeypatch.setattr(spread.time, "thread_time", count().__next__)  # a second for each batch
    solver = SpreadSystem(model.truncated(), MPI.COMM_SELF)
    solver.probe(model.space.draw(10, 0))
    assert solver.is_slow == nonlinear == (0.05 <= solver.seconds_each <= 0.2)
