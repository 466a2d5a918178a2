def set_blocked(thread: int, signal: int, blocked: bool, /) -> bool:
    """Blocks or unblocks a signal in another thread, given by the kernel's number for it.

    The result says whether the thread did so. It is False on any system but Linux.
    """
