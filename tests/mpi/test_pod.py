"""The distributed POD against a dense singular value decomposition."""

from types import SimpleNamespace

import numpy as np
import pytest

from wrom.base.stack import petsc_options
from wrom.errors import InputError
from wrom.mesh.box import box_mesh
from wrom.mesh.dofmap import DofMap
from wrom.operators.index_map import IndexMap
from wrom.operators.system import InnerProduct
from wrom.pod.modes import Truncation, weighted_pod
from wrom.pod.orthonormal import orthonormalize
from wrom.pod.snapshots import Snapshots

pytestmark = pytest.mark.mpi
STEPS = 2


@pytest.fixture
def case(world):
    index_map = IndexMap(DofMap(box_mesh([[0, 0], [1, 1]], [7, 6]).cells, 1), world)
    entries = np.where(index_map.rows == index_map.columns, 8.0 + index_map.rows % 3, -1.0)
    matrix = np.zeros((index_map.size, index_map.size))
    matrix[index_map.rows, index_map.columns] = entries
    root = np.linalg.cholesky(np.kron(world.allreduce(matrix), np.eye(STEPS)))

    def spread(rows):
        return rows.reshape(len(rows), index_map.size, STEPS)[:, index_map.slice].copy()

    def pod(sigmas, weights, block, truncation):
        """Snapshots made to have these weighted singular values, and the true modes."""
        random = np.random.default_rng(0)
        left = np.linalg.qr(random.standard_normal((len(weights), len(sigmas))))[0]
        right = np.linalg.qr(random.standard_normal((len(root), len(sigmas))))[0].T
        plain = (left * sigmas) @ right / np.sqrt(np.abs(weights))[:, None]
        vectors = spread(plain @ np.linalg.inv(root))
        snapshots = Snapshots(len(weights), block, lambda run: vectors[list(run)])
        found = weighted_pod(snapshots, weights, InnerProduct(index_map, entries), truncation)
        whole = np.concatenate(world.allgather(found.vectors), axis=1)
        return found.singular_values, whole.reshape(len(whole), len(root)) @ root, right, plain

    return SimpleNamespace(pod=pod, product=InnerProduct(index_map, entries), spread=spread)


@pytest.mark.parametrize("block", [40, 7, 1])
def test_modes_stay_true_far_below_the_gram_floor(case, block):
    sigmas = 10.0 ** -np.arange(0, 11.6, 0.5)
    values, modes, right, _ = case.pod(sigmas, np.geomspace(1, 1e-6, 40), block, Truncation(30))
    assert values == pytest.approx(sigmas, rel=1e-3, abs=0)
    assert modes @ modes.T == pytest.approx(np.eye(len(sigmas)), abs=1e-12)
    assert np.abs(np.sum(modes * right, axis=1)) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("tolerance", "count"), [(0.5, 1), (2e-6, 3), (2e-18, 9)])
def test_a_tolerance_keeps_just_enough(case, tolerance, count):
    truncation = Truncation(99, tolerance)
    assert len(case.pod(10.0 ** -np.arange(11), np.ones(20), 20, truncation)[1]) == count


@pytest.mark.parametrize(("sigmas", "snapshots"), [([1, 1, 1e-3], 9), ([2], 1), ([0], 2)])
def test_fewer_modes_than_asked_for(case, sigmas, snapshots):
    modes = case.pod(np.array(sigmas), np.ones(snapshots), 9, Truncation(5))[1]
    assert len(modes) == np.count_nonzero(sigmas)


def test_signed_weights_give_the_eigenvalues_of_w_d(case):
    weights = np.array([1, -0.2, 0.5, 2, -0.1, 0.7, 1.5, 0.3])
    values, modes, _, plain = case.pod(0.5 ** np.arange(8), weights, 3, Truncation(4))
    expected = np.sort(np.linalg.eigvals(weights[:, None] * (plain @ plain.T)).real)[::-1]
    assert values**2 == pytest.approx(expected[:6])
    assert modes @ (plain.T * weights) @ plain == pytest.approx(
        expected[:4, None] * modes, abs=1e-12
    )


#: The matrix is formed, applied through snapshots in memory, and projected from blocks.
MANY = pytest.mark.parametrize(("count", "block"), [(600, 250), (2100, 2100), (2100, 800)])


@MANY
def test_many_snapshots_keep_their_small_modes(case, count, block):
    sigmas, weights = 10.0 ** -np.arange(0, 11.6, 0.5), np.geomspace(1, 1e-6, count)
    values, modes, right, _ = case.pod(sigmas, weights, block, Truncation(30))
    assert values == pytest.approx(sigmas, rel=1e-3, abs=0)
    assert modes @ modes.T == pytest.approx(np.eye(len(sigmas)), abs=1e-12)
    assert np.abs(np.sum(modes * right, axis=1)) == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
@MANY
@pytest.mark.parametrize("repeats", [1, 2, 5])
def test_many_snapshots_whose_spectrum_decays_slowly_or_repeats(case, count, block, repeats):
    sigmas = np.repeat(np.arange(1, 111 // repeats + 1) ** -0.5, repeats)
    values, modes, right, _ = case.pod(sigmas, np.ones(count), block, Truncation(10))
    assert values[:10] == pytest.approx(sigmas[:10], rel=1e-12) and len(values) == 30
    assert modes.T @ modes == pytest.approx(right[:10].T @ right[:10], abs=1e-10)


@pytest.mark.slow
@MANY
@pytest.mark.parametrize("tolerance", [0.3, 1e-8, 1e-15])
def test_a_tolerance_counts_the_energy_that_was_not_sought(case, count, block, tolerance):
    sigmas = 0.83 ** np.arange(110)
    left = np.cumsum(sigmas[::-1] ** 2)
    modes = case.pod(sigmas, np.ones(count), block, Truncation(1000, tolerance))[1]
    assert len(modes) == np.count_nonzero(left > tolerance * left[-1])


@pytest.mark.slow
@MANY
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("sigmas", [[1, 1, 1e-3], [2], [0]])
def test_many_snapshots_of_low_rank(case, count, block, sigmas, sign):
    weights = np.append(np.ones(count - 1), sign)
    modes = case.pod(np.array(sigmas), weights, block, Truncation(5))[1]
    assert len(modes) == np.count_nonzero(sigmas)


@pytest.mark.parametrize("block", [900, 250])
@pytest.mark.parametrize("truncation", [Truncation(8), Truncation(1000, 1e-6)])
def test_many_signed_weights(case, block, truncation):
    weights = np.random.default_rng(2).uniform(-1, 1.05, 900)
    values, modes, _, plain = case.pod(0.85 ** np.arange(110), weights, block, truncation)
    operator = (plain.T * weights) @ plain
    expected = np.linalg.eigvalsh(operator)[::-1].clip(min=0)
    left = np.cumsum(expected[::-1])
    count = np.count_nonzero(left > 1e-6 * left[-1]) if truncation.tolerance else 8
    assert len(modes) == count
    assert values[:count] ** 2 == pytest.approx(expected[:count], rel=1e-8, abs=0)
    assert modes @ operator == pytest.approx(expected[:count, None] * modes, abs=1e-13)


def test_orthonormalising_drops_only_dependent_vectors(case):
    rows = np.random.default_rng(1).standard_normal((6, 56 * STEPS))
    rows[2], rows[3], rows[4] = rows[0] - rows[1], 0, rows[1] + 1e-9 * rows[4]
    vectors = case.spread(rows)
    basis, kept = orthonormalize(vectors, case.product)
    assert kept.tolist() == [0, 1, 4, 5]
    assert case.product(basis, basis) == pytest.approx(np.eye(4), abs=1e-13)
    assert np.triu(case.product(vectors[kept], basis), 1) == pytest.approx(0, abs=1e-12)


def test_a_failure_of_slepc_reaches_the_ranks_that_hold_no_rows(case):
    options = petsc_options({"pod_eps_type": "unknown"}, override=True)
    with options, pytest.raises(InputError, match="refuses an option pod_"):
        case.pod(np.ones(2), np.ones(3), 3, Truncation(2))
