"""Features against each other. `python tests/crossing.py` tries more."""

import re
from itertools import combinations

import pytest

from crossing import CONFLICTS, FEATURES, crossed, key_of, predicted_keys, try_job
from linear_problems import NAMES
from support import ROOT, write_job
from wrom import FullOrderModel, InputError


@pytest.mark.parametrize("seed", [*range(6), 17])  # 17: ranks exchange a tape with comparisons
def test_a_drawn_job_works_or_is_refused_as_the_manual_says(tmp_path, seed):
    try_job(seed, tmp_path)


def refused_keys(folder, labels):
    """Give the key under which the job is refused as a set, which is empty if it is accepted."""
    tables = crossed(labels, 2, unsteady=any("final" in each for each in labels))
    tables["mesh"]["cells"] = [2, 2]
    try:
        model = FullOrderModel(write_job(folder, tables))
        if "given" in labels:  # Its price is first put together by a solve.
            model.solve([1] * len(model.parameters))
    except InputError as refusal:
        return {key_of(str(refusal))}
    return set()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_exactly_the_predicted_pairs_are_refused(tmp_path):
    pairs = list(combinations([*NAMES, *FEATURES], 2))
    found = {pair: keys for pair in pairs if (keys := refused_keys(tmp_path, pair))}
    predicted = {pair: keys for pair in pairs if (keys := predicted_keys(pair))}
    assert found == predicted


def test_the_manual_names_each_predicted_key():
    page = (ROOT / "docs" / "job-file.md").read_text(encoding="utf-8")
    table = page.partition("## What does not combine")[2].partition("\n## ")[0]
    assert {key for _, _, key in CONFLICTS} <= set(re.findall(r"`([\w.]+)`", table))
