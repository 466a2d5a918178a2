"""Arrays and values cross the ranks whole, in however many calls they need."""

import numpy as np
import pytest

from wrom.base import parallel

pytestmark = pytest.mark.mpi


@pytest.fixture(params=[2**30, 37], autouse=True)
def bytes_a_call(request, monkeypatch):
    """The small size cuts through numbers, rows and ranks' parts, as 1 GiB would."""
    monkeypatch.setattr(parallel, "_BYTES_A_CALL", request.param)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("kind", [float, np.int32, bool])
def test_arrays_are_joined_in_the_order_of_the_ranks(world, axis, kind):
    def part(rank):
        shape = [3, 2, 4]
        shape[axis] = (5, 0, 2)[rank % 3]
        return np.random.default_rng(rank).integers(0, 3, shape[::-1]).astype(kind).T

    whole = np.concatenate([part(rank) for rank in range(world.size)], axis)
    everywhere = parallel.concatenated(world, part(world.rank), axis)
    np.testing.assert_array_equal(everywhere, whole, strict=True)
    on_last = parallel.concatenated(world, part(world.rank), axis, root=world.size - 1)
    expected = whole if world.rank == world.size - 1 else whole.take([], axis)
    np.testing.assert_array_equal(on_last, expected, strict=True)


def test_empty_arrays_and_mixed_types_are_joined(world):
    assert parallel.concatenated(world, np.empty((2, 0))).shape == (2 * world.size, 0)
    mixed = parallel.concatenated(world, np.array([world.rank if world.rank else 0.5]))
    assert mixed.tolist() == [0.5, *range(1, world.size)]


def test_values_reach_every_rank(world):
    def value(rank):
        return {"rank": rank, "numbers": list(range(40 * rank + 30))}

    assert parallel.from_each_rank(world, value(world.rank)) == [*map(value, range(world.size))]
    assert parallel.broadcast(world, value(world.rank)) == value(0)
    assert parallel.broadcast(world, np.zeros(3)).flags.writeable
