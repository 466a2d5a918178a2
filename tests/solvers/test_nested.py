"""The solutions for every N from one elimination, against separate solves."""

import numpy as np
import pytest

from wrom.online.file import read_model
from wrom.online.system import TruncatedSystem
from wrom.reduction import nested


@pytest.mark.parametrize("spoil", [1, 1e-13, 0])
def test_leading_blocks_are_solved_also_past_a_singular_one(spoil):
    random = np.random.default_rng(3)
    matrix, load = random.normal(size=(260, 250)), random.normal(size=260)
    matrix[:40, 7] *= spoil
    ends = np.array([40, 45, 45, *range(50, 251, 5)])
    found = nested.solve_leading(matrix, load, ends)
    assert np.isnan(found[0, 0]) == (spoil == 0)
    for row, end in zip(found[1:], ends[1:], strict=True):
        expected = np.linalg.solve(matrix[:end, :end], load[:end])
        assert row[:end] == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())
        assert not row[end:250].any()
        assert row[250:] == pytest.approx(load[250:] - matrix[250:, :end] @ row[:end])


def test_each_n_gets_the_answers_of_its_own_system(trained, monkeypatch):
    monkeypatch.setattr(nested, "SOLVED_APART", 3)
    model, points = read_model(trained), np.array([[35.0, 0.9], [150.0, 1.3]])
    for system in model.systems:
        seen = []
        for each in nested.for_every_n(system, points):
            for row, (modes, k) in enumerate(zip(each.modes, each.points, strict=True)):
                expected = TruncatedSystem(system, modes).solve(points[[k]])
                assert each.answers.values[row] == pytest.approx(expected.values[0], rel=1e-7)
                assert each.answers.indicator[row] == pytest.approx(expected.indicator[0], rel=0.01)
                seen.append((modes, k))
        assert sorted(seen) == [(n, k) for n in range(1, model.modes + 1) for k in (0, 1)]
