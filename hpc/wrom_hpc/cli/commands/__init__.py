"""Each module here is a subcommand, whose `execute(arguments)` returns an `Outcome`."""
