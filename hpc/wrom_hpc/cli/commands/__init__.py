"""Each module has `execute(arguments)`, which returns an `Outcome`."""
