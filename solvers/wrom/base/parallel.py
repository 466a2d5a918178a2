"""This module holds collective helpers, which every rank of the communicator must call.

mpi4py's own `gather`, `allgather` and `bcast` fail past 2 GiB with an MPI whose counts have 32
bits, such as Open MPI 5. Whatever grows with the mesh or the steps goes through these instead.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wrom.base.arrays import Floats
from wrom.base.stack import MPI, Comm

_BYTES_A_CALL = 2**30


@dataclass(frozen=True)
class RankGroup:
    """A `RankGroup` is one of `count` groups of ranks, which each solve at a parameter point."""

    comm: Comm
    index: int
    count: int


def own_range(size: int, comm: Comm) -> range:
    """Return this rank's share of so many rows."""
    return range(*(size * (comm.rank + k) // comm.size for k in (0, 1)))


def on_root[T](comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0. Its result, or its error, reaches every rank."""
    result: Any = None
    failure = None
    if comm.rank == 0:
        try:
            result = action()
        except Exception as error:
            failure = error
    shared_result, shared_failure = broadcast(comm, (result, failure))
    if shared_failure is not None:
        raise failure or shared_failure
    return shared_result  # type: ignore[no-any-return]


def broadcast[T](comm: Comm, value: T) -> T:
    """Give every rank the value that rank 0 has, however large it is."""
    if comm.size == 1:
        return value
    pickled = MPI.pickle.dumps(value) if comm.rank == 0 else b""
    size = comm.bcast(len(pickled))
    data = np.frombuffer(pickled, np.uint8) if comm.rank == 0 else np.empty(size, np.uint8)
    for start in range(0, size, _BYTES_A_CALL):
        comm.Bcast([data[start : start + _BYTES_A_CALL], MPI.BYTE])
    return value if comm.rank == 0 else MPI.pickle.loads(data.data)


def concatenated[T: np.generic](
    comm: Comm, part: NDArray[T], axis: int = 0, *, root: int | None = None
) -> NDArray[T]:
    """Join the ranks' arrays along `axis` in the order of the ranks, however large they are.

    Every rank gets the result. If a `root` is named, the others get one of length 0 on that axis.
    """
    rows = np.moveaxis(part, axis, 0)
    lengths, types = zip(*comm.allgather((len(rows), rows.dtype.str)), strict=True)
    rows = np.ascontiguousarray(rows, dtype=np.result_type(*set(types)))
    length = sum(lengths) if root in (None, comm.rank) else 0
    whole = np.empty((length, *rows.shape[1:]), rows.dtype)
    sent, received = (each.reshape(-1).view(np.uint8) for each in (rows, whole))
    bounds = np.cumsum([0, *lengths]) * rows.itemsize * int(np.prod(rows.shape[1:]))
    # Each call fills one window of the result, so that neither counts nor offsets overflow.
    for start in range(0, bounds[-1], _BYTES_A_CALL):
        cuts = bounds.clip(start, start + _BYTES_A_CALL)
        first, last = (cuts[comm.rank : comm.rank + 2] - bounds[comm.rank]).clip(min=0)
        window = received[start : start + _BYTES_A_CALL]
        counts = (np.diff(cuts).tolist(), (cuts[:-1] - start).tolist())
        if root is None:
            comm.Allgatherv([sent[first:last], MPI.BYTE], [window, counts, MPI.BYTE])
        else:
            into = [window, counts, MPI.BYTE] if comm.rank == root else None
            comm.Gatherv([sent[first:last], MPI.BYTE], into, root)
    return np.ascontiguousarray(np.moveaxis(whole, 0, axis))


def in_turn(comm: Comm, part: Floats) -> Iterator[Floats]:
    """Give rank 0 the ranks' parts one after another. The others must run through it too."""
    if comm.rank:
        comm.ssend(part, 0)
        return
    yield part
    yield from (comm.recv(source=rank) for rank in range(1, comm.size))


def from_each_rank[T](comm: Comm, value: T, *, root: int | None = None) -> list[T]:
    """List all ranks' values, which may hold arrays of any size, on every rank or on a `root`."""
    pickled = np.frombuffer(MPI.pickle.dumps(value), np.uint8)
    ends = np.cumsum(comm.allgather(len(pickled)))
    by_rank = np.split(concatenated(comm, pickled, root=root), ends[:-1])
    return [MPI.pickle.loads(each.data) for each in by_rank if len(each)]


def total(comm: Comm, local: Floats | float) -> Floats:
    """Sum the values over all ranks, entry by entry."""
    summed = np.array(local, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def extremes(comm: Comm, local: Floats) -> Floats:
    """Return the least and the largest of all ranks' values."""
    tops = np.array([-local.min(initial=np.inf), local.max(initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, tops, op=MPI.MAX)
    return np.array([-tops[0], tops[1]])


def anywhere(comm: Comm, condition: bool) -> bool:
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))
