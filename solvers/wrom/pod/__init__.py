"""From snapshots to modes, and from modes to a reduced model and its errors."""
