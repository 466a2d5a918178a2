"""Every pair of features is right against a full-order solve, or is refused as the manual says."""

import re

import pytest

from crossed_jobs import CONFLICTS, covering, crossed, pairs, predicted_keys
from crossing import compare_with_a_solve, drawn, key_of, try_job
from support import ROOT, write_job
from wrom import InputError
from wrom_hpc import run_job

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.slow
@pytest.mark.parametrize("labels", covering(), ids=", ".join)
def test_a_model_of_features_that_combine_follows_its_solve(tmp_path, labels):
    job = write_job(tmp_path, crossed(labels, tmp_path))
    summary = run_job(job, tmp_path / "run", report=False, quiet=True)
    assert not summary["failed_solves"] and not summary["accuracy"]["shortfalls"]
    compare_with_a_solve(tmp_path / "run", labels)


@pytest.mark.parametrize("pair", pairs()[1], ids=", ".join)
def test_a_pair_that_does_not_combine_is_refused_by_its_key(tmp_path, pair):
    with pytest.raises(InputError) as refusal:
        run_job(write_job(tmp_path, crossed(pair, tmp_path)), tmp_path / "run", quiet=True)
    assert key_of(str(refusal.value)) in predicted_keys(pair)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_drawn_job_works_on_ranks_or_is_refused(tmp_path, seed):
    try_job(*drawn(seed), tmp_path, *["--no-report"] * (seed % 2))


@pytest.mark.slow
def test_ranks_exchange_a_tape_with_comparisons(tmp_path):
    labels = ["boundary", "dirichlet", "bounds", "cubic", "log-normal", "tolerance"]
    try_job(labels, (3, 3), tmp_path, "--no-report")


@pytest.mark.slow
@pytest.mark.parametrize("domain", ["axis", "periodic"])
def test_the_job_under_a_shared_control_keeps_its_domain(tmp_path, domain):
    try_job(["shared", "actuators", "tolerance", domain], (1, 1), tmp_path, "--no-report")


def test_the_manual_names_each_predicted_key():
    page = (ROOT / "docs" / "job-file.md").read_text(encoding="utf-8")
    table = page.partition("## What does not combine")[2].partition("\n## ")[0]
    assert {key for *_, key in CONFLICTS} <= set(re.findall(r"`([\w.]+)`", table))
