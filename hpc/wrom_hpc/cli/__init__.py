"""This package is the `wrom` command. Each subcommand in `commands` is imported when it runs."""
