"""What has the mesh's size is made on one rank, and each host holds one copy for all its ranks.

The arrays lie in files of memory that have no name, so a killed run leaves nothing behind. A file
lasts as long as any array in it. Arrays that are shared already are passed on without a copy.
"""

import ctypes
import mmap
import os
import pickle
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from wrom.base.parallel import anywhere, broadcast, on_root
from wrom.base.stack import MPI, Comm

_SMALLEST, _ALIGNMENT = 256, 64  # bytes
_CLOSE_ON_EXEC = 1


class _Name(NamedTuple):
    """This names a file of memory, by a process that has it open."""

    process: int
    descriptor: int
    inode: int


class _Segment(mmap.mmap):
    """A segment is a file of memory, mapped for reading."""

    name: _Name
    address: int

    @classmethod
    def of(cls, descriptor: int) -> Self:
        segment = cls(descriptor, 0, access=mmap.ACCESS_READ)
        segment.name = _Name(os.getpid(), descriptor, os.fstat(descriptor).st_ino)
        segment.address = _address(memoryview(segment))
        weakref.finalize(segment, os.close, descriptor)
        _MAPPED[segment.name.inode] = segment
        return segment


_MAPPED: weakref.WeakValueDictionary[int, _Segment] = weakref.WeakValueDictionary()

type _Place = tuple[_Name, int, int]  # a buffer's segment, start and length


def made_once[T](comm: Comm, make: Callable[[], T]) -> T:
    """Run `make` on rank 0, and give every rank its result or its error. The call is collective.

    On several ranks, the result is a copy whose arrays cannot be changed.
    """
    if comm.size == 1:
        return make()
    buffers: list[memoryview] = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if not (small := buffer.raw().nbytes < _SMALLEST):
            buffers.append(buffer.raw())
        return small

    outline = on_root(comm, lambda: pickle.dumps(make(), 5, buffer_callback=is_small))
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    leaders = comm.Split(MPI.UNDEFINED if host.rank else 0)
    try:
        if not host.rank:
            buffers = _sent(leaders, buffers)
            leaders.Free()
        found: T = pickle.loads(outline, buffers=_shared(host, buffers))  # noqa: S301 (rank 0's)
        return found
    finally:
        host.Free()


def _sent(comm: Any, buffers: list[memoryview]) -> list[memoryview]:
    """Give every rank its own copy of rank 0's buffers."""
    if comm.size == 1:
        return buffers
    own = (bytes(buffers[k]) if buffers else b"" for k in range(comm.bcast(len(buffers))))
    return [memoryview(broadcast(comm, each)) for each in own]


def _shared(host: Any, buffers: list[memoryview]) -> list[memoryview]:
    """Let all ranks of a host see the first one's buffers, or copy them if the system refuses."""
    if host.size == 1:
        return buffers
    held: list[_Segment] = []
    views = None
    try:
        places = on_root(host, lambda: _placed(buffers, held))
        views = [memoryview(_opened(name, held))[at : at + size] for name, at, size in places]
    except OSError:  # as where each rank has a container of its own
        pass
    # The first rank's files stay open until all have passed this call.
    return _sent(host, buffers) if anywhere(host, views is None) else views or []


def _placed(buffers: list[memoryview], held: list[_Segment]) -> list[_Place]:
    """Find each buffer in a segment, and write those that lie in none to a new one."""
    places = [_found(each) for each in buffers]
    if all(places):
        return [each for each in places if each]
    starts, descriptor = {}, _memory_file()
    with open(descriptor, "wb", closefd=False) as file:
        for k in (k for k, place in enumerate(places) if not place):
            starts[k] = file.seek(-file.tell() % _ALIGNMENT, os.SEEK_CUR)
            file.write(buffers[k])
    held.append(segment := _Segment.of(descriptor))
    return [place or (segment.name, starts[k], buffers[k].nbytes) for k, place in enumerate(places)]


def _memory_file() -> int:
    """Open a new file of memory through the C library, as conda's Python has no such function."""
    create = getattr(ctypes.CDLL(None), "memfd_create", None)
    if not create or (descriptor := int(create(b"wrom", _CLOSE_ON_EXEC))) < 0:
        raise OSError("this system gives no files of memory")
    return descriptor


def _found(buffer: memoryview) -> _Place | None:
    address = _address(buffer)
    for segment in list(_MAPPED.values()):
        if 0 <= (start := address - segment.address) < len(segment):
            return segment.name, start, buffer.nbytes
    return None


def _opened(name: _Name, held: list[_Segment]) -> _Segment:
    if (segment := _MAPPED.get(name.inode)) is None:
        descriptor = os.open(f"/proc/{name.process}/fd/{name.descriptor}", os.O_RDONLY)
        if os.fstat(descriptor).st_ino != name.inode:
            os.close(descriptor)
            raise OSError("the ranks do not see the same processes")
        held.append(segment := _Segment.of(descriptor))
    return segment


def _address(buffer: memoryview) -> int:
    return int(np.frombuffer(buffer, np.uint8).ctypes.data)
