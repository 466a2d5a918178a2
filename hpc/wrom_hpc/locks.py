"""Lock files in a way that spans a cluster's nodes, which `flock` does not do on GPFS."""

import errno
import fcntl
import os
import struct
from typing import IO, Any


def acquire(file: IO[Any], *, shared: bool = False) -> bool:
    """Lock the file, and return False only if it is taken. A lack of locks stops no run."""
    try:
        _lock(file, shared)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _lock(file: IO[Any], shared: bool) -> None:
    # The lock of an open file, unlike that of a process, outlives other handles on that file.
    whole = struct.pack("hhqqi", fcntl.F_RDLCK if shared else fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
    try:
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, whole)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise
        fcntl.lockf(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
