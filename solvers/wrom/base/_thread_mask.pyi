def set_blocked(thread: int, signal: int, blocked: bool, /) -> bool:
    """Set a signal's mask in the thread of this Linux id; return success (False off Linux)."""
